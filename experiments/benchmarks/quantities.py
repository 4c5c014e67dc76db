"""Spread, a percentile and Sobol indices, beside polynomial chaos and Saltelli's method.

    python experiments/benchmarks/quantities.py [develop | report | generated] [--seeds 2]
    python experiments/benchmarks/quantities.py [dependent | curves] [--seeds 1]

The models are those with 4 to 10 inputs among the published ones, or among the first generated
ones. `dependent` joins the inputs of generated ones by a copula, for Shapley effects and the
indices of groups, and `curves` is for aggregated indices. Everything is kept in results/quantities;
after a change to the method, delete its runs/.
"""

import argparse
import json
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import corpus
import curve_problems
import numpy as np
import published
from peers import sparse_chaos
from published import Model
from scipy import special, stats
from scipy.stats import qmc

import bayesquad as bq

RESULTS = published.REFERENCES.parent / "quantities"
CALLS = 64
ROWS, SETS = 2**16, 4
"""A reference is the mean over this many scrambled Saltelli designs of this many rows."""

SALTELLI_ROWS = 2 ** np.arange(2, 15)
KINDS = {
    "sd": "standard deviation, relative",
    "percentile": "95th percentile, in sds",
    "exceedance": "chance of exceeding that percentile",
    "first": "first-order index, worst input",
    "total": "total index, worst input",
}

DEPENDENT_MODELS = 30
SUBSET_POINTS = 2**20
"""A reference for dependent inputs spreads this many points over all the subsets of the inputs."""

CURVES_OF_A_KIND = 4
CURVE_ROWS = 2**11
SHARES = {
    "shapley": "Shapley effect",
    "group first": "first-order index of a group",
    "group total": "total index of a group",
    "aggregated first": "aggregated first-order index",
    "aggregated total": "aggregated total index",
}


def kept(path: Path, compute: Callable[..., dict], *arguments) -> dict:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute(*arguments), default=lambda array: array.tolist()))
    return {key: np.array(value) for key, value in json.loads(path.read_text()).items()}


def averaged(each: list[dict]) -> dict:
    """The mean of each figure over independent estimates, and its standard error."""
    columns = {kind: [one[kind] for one in each] for kind in each[0]}
    errors = {f"{kind} error": stats.sem(column) for kind, column in columns.items()}
    return {kind: np.mean(column, 0) for kind, column in columns.items()} | errors


def ends(quantity) -> np.ndarray:
    return np.array([quantity.mean, *quantity.interval()])


def saltelli(values: np.ndarray) -> dict:
    """From `(d + 2, rows)` values: at a, at b, and at a with each input in turn taken from b."""
    a, b, *mixed = values - values.mean()
    changes, variance = np.array(mixed) - a, values[:2].var()
    return {"first": (b * changes).mean(1) / variance, "total": (changes**2).mean(1) / 2 / variance}


def saltelli_values(model: Model, rows: int, seed: int) -> np.ndarray:
    unit = qmc.Sobol(2 * model.dim, rng=seed).random(rows) + 2.0**-31
    a, b = model.from_unit(unit[:, ::2]), model.from_unit(unit[:, 1::2])
    mixed = (np.where(own, b, a) for own in np.eye(model.dim, dtype=bool))
    return np.array([model.f(a), model.f(b), *map(model.f, mixed)])


def reference(model: Model) -> dict:
    """Each figure and its standard error, and how Saltelli's error falls with the rows."""
    sets = [saltelli_values(model, ROWS, seed) for seed in range(SETS)]
    threshold = np.quantile(sets, 0.95)
    each = [
        {"sd": v.std(), "percentile": np.quantile(v, 0.95), "exceedance": (v > threshold).mean()}
        | saltelli(v)
        for v in sets
    ]
    found = averaged(each)
    errors = [
        np.median([abs(saltelli(v[:, :rows])["total"] - found["total"]).max() for v in sets])
        for rows in SALTELLI_ROWS
    ]
    return found | {"percentile": threshold, "saltelli": errors}


def figures(result: bq.Estimate, threshold: float) -> dict:
    """Each kind of figure as its estimate and the ends of its interval."""
    start = time.process_time()
    table = bq.summary(result)
    seconds = time.process_time() - start
    parts = [table.standard_deviation, table.percentiles, bq.exceedance(result, threshold)]
    parts += [table.indices.first, table.indices.total]
    found = dict(zip(KINDS, map(ends, parts), strict=True))
    return found | {"percentile": found["percentile"][:, -1], "summary": seconds}


def ours(model: Model, seed: int, threshold: float) -> dict:
    start = time.process_time()
    result = bq.integrate(model.f, model.measure, budget=CALLS, vectorized=True, seed=seed)
    return {"run": time.process_time() - start} | figures(result, threshold)


def chaos(model: Model, seed: int, threshold: float) -> dict:
    import openturns as ot

    best, standard = sparse_chaos(model, CALLS, seed)
    many = standard(qmc.Sobol(model.dim, rng=seed).random(2**16) + 2.0**-31)
    shares, values = ot.FunctionalChaosSobolIndices(best), np.array(best.getMetaModel()(many))
    return {
        "sd": ot.FunctionalChaosRandomVector(best).getCovariance()[0, 0] ** 0.5,
        "percentile": np.quantile(values, 0.95),
        "exceedance": (values > threshold).mean(),
        "first": [shares.getSobolIndex(axis) for axis in range(model.dim)],
        "total": [shares.getSobolTotalIndex(axis) for axis in range(model.dim)],
    }


def error(kind: str, estimate: np.ndarray, truth: dict) -> float:
    unit = truth["sd"] if kind in ("sd", "percentile") else 1.0
    return abs(estimate - truth[kind]).max() / unit


def calibration(kind: str, runs: list[tuple[dict, dict]]) -> tuple[float, float]:
    """Coverage and width, for pairs of a run and its reference.

    A reference has an error too. An interval may miss it by two standard errors, and an error
    counts as at least one. Inputs that do nothing at all are left out.
    """
    columns = [[*run[kind], truth[kind], truth[f"{kind} error"]] for run, truth in runs]
    table = np.column_stack([np.reshape(column, (5, -1)) for column in columns])
    mean, low, high, value, slack = table[:, table[3] != 0]
    covered = (low - 2 * slack <= value) & (value <= high + 2 * slack)
    return covered.mean(), np.median((high - low) / 2 / np.maximum(abs(mean - value), slack))


def saltelli_calls(truth: dict, wanted: float) -> float:
    """The calls at which Saltelli's error in the worst total index first falls to `wanted`."""
    enough = SALTELLI_ROWS[truth["saltelli"] <= wanted]
    return enough[0] * (len(truth["total"]) + 2) if len(enough) else np.inf


def models(which: str) -> list[Model]:
    if which == "generated":
        found = map(corpus.problem, range(88))
    else:
        found = map(published.model, published.names(which))
    return [model for model in found if 4 <= model.dim <= 10]


def copula(dim: int, seed: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """A correlation matrix, weak or strong, and the groups that are independent under it."""
    rng = np.random.default_rng([3, seed])
    groups = np.array_split(rng.permutation(dim), 2 + (dim > 6))
    cov = np.eye(dim)
    for group in groups:
        loadings = rng.choice([0.7, 1.5, 3]) * rng.normal(size=(len(group), 2))
        cov[np.ix_(group, group)] += loadings @ loadings.T
    return cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal())), groups


def unexplained_shares(model: Model, correlation: np.ndarray, seed: int) -> np.ndarray:
    """E Var[f | some inputs] / Var f by Jansen's formula, for each subset as a bit mask."""
    dim = model.dim
    z = special.ndtri(qmc.Sobol(2 * dim, rng=seed).random(SUBSET_POINTS >> dim) + 2.0**-31)
    a, b = (z[:, start::2] @ np.linalg.cholesky(correlation).T for start in (0, 1))
    values = []
    for mask in range(2**dim):
        known = [axis for axis in range(dim) if mask >> axis & 1]
        regression = np.linalg.solve(correlation[np.ix_(known, known)], correlation[known])
        values.append(model.f(model.from_unit(special.ndtr(b + (a - b)[:, known] @ regression))))
    left = np.square(values - values[-1]).mean(1)
    return left / left[0]


def dependent_reference(model: Model, correlation: np.ndarray, groups: list) -> dict:
    masks = np.arange(2**model.dim)
    weights = np.array([1 / model.dim / math.comb(model.dim - 1, k) for k in range(model.dim)])
    sizes = np.array([int(mask).bit_count() for mask in masks])
    members = np.array([(2**group).sum() for group in groups])

    def shares(left: np.ndarray) -> dict:
        effects = []
        for bit in 2 ** np.arange(model.dim):
            others = masks[masks & bit == 0]
            effects.append(weights[sizes[others]] @ (left[others] - left[others + bit]))
        first, total = 1 - left[members], left[masks[-1] - members]
        return {"shapley": effects, "group first": first, "group total": total}

    return averaged([shares(unexplained_shares(model, correlation, s)) for s in range(2 * SETS)])


def dependent_run(model: Model, correlation: np.ndarray, groups: list, seed: int) -> dict:
    law = bq.Copula(model.marginals, correlation)
    result = bq.integrate(model.f, law, budget=CALLS, vectorized=True, seed=seed)
    start = time.process_time()
    found = {"shapley": ends(bq.shapley_effects(result)), "seconds": time.process_time() - start}
    indices = bq.sobol_indices(result, groups=dict(enumerate(groups)))
    return found | {"group first": ends(indices.first), "group total": ends(indices.total)}


def curve_reference(model: Model) -> dict:
    def shares(values: np.ndarray) -> dict:
        """Side by side, the points of a centred curve have the sum of their variances."""
        values = values - values[:2].mean((0, 1))
        found = saltelli(values.reshape(len(values), -1))
        return {f"aggregated {kind}": share for kind, share in found.items()}

    return averaged([shares(saltelli_values(model, CURVE_ROWS, s)) for s in range(2 * SETS)])


def curve_run(model: Model, seed: int) -> dict:
    result = bq.integrate(model.f, model.measure, budget=CALLS, vectorized=True, seed=seed)
    start = time.process_time()
    whole = bq.sobol_indices(result).aggregated
    found = {"aggregated first": ends(whole.first), "aggregated total": ends(whole.total)}
    return found | {"seconds": time.process_time() - start}


def share_problems(which: str) -> Iterator[tuple[str, Callable, Callable]]:
    """The name of each, what gives its reference, and what gives a run with some seed."""
    if which == "dependent":
        for index, model in enumerate(models("generated")[:DEPENDENT_MODELS]):
            problem = (model, *copula(model.dim, index))
            name = f"dependent {model.name}"
            yield name, partial(dependent_reference, *problem), partial(dependent_run, *problem)
        return
    for kind, index in product(curve_problems.GENERATORS, range(CURVES_OF_A_KIND)):
        curve = curve_problems.generated(kind, index)
        model = Model(f"{kind} {index}", curve.f, curve.laws)
        yield model.name, partial(curve_reference, model), partial(curve_run, model)


def report_shares(which: str, seeds: int) -> None:
    runs = []
    for name, find_truth, run in share_problems(which):
        truth = kept(RESULTS / "references" / f"{name}.json", find_truth)
        for seed in range(seeds):
            runs.append((kept(RESULTS / "runs" / f"{name}-{seed}.json", run, seed), truth))
    print(f"{len(runs) // seeds} models, {seeds} seeds, {CALLS} calls\n")
    print("| figure | median error, worst input | coverage | width |\n|---|---|---|---|")
    for kind in (kind for kind in SHARES if kind in runs[0][1]):
        worst = np.median([error(kind, run[kind][0], truth) for run, truth in runs])
        coverage, width = calibration(kind, runs)
        print(f"| {SHARES[kind]} | {worst:.2g} | {coverage:.0%} | {width:.1f} |")
    seconds = [run["seconds"] for run, _ in runs]
    print(f"\nThe first takes {np.median(seconds):.1f} s, at most {max(seconds):.1f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("which", nargs="*", default=["develop", "report"])
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    if options.which in (["dependent"], ["curves"]):
        report_shares(options.which[0], options.seeds)
        return
    runs, peers = [], []
    for model in (model for which in options.which for model in models(which)):
        truth = kept(RESULTS / "references" / f"{model.name}.json", reference, model)
        for seed in range(options.seeds):
            name, arguments = f"{model.name}-{seed}.json", (model, seed, float(truth["percentile"]))
            runs.append((kept(RESULTS / "runs" / name, ours, *arguments), truth))
            peers.append((kept(RESULTS / "chaos" / name, chaos, *arguments), truth))
    print(f"{len(runs) // options.seeds} models, {options.seeds} seeds, {CALLS} calls\n")
    print("| median error of | bayesquad | polynomial chaos | runs won | coverage | width |")
    print("|---|---|---|---|---|---|")
    for kind, label in KINDS.items():
        own = np.array([error(kind, run[kind][0], truth) for run, truth in runs])
        other = np.array([error(kind, run[kind], truth) for run, truth in peers])
        coverage, width = calibration(kind, runs)
        print(
            f"| {label} | {np.median(own):.2g} | {np.median(other):.2g} "
            f"| {(own < other).mean():.0%} | {coverage:.0%} | {width:.1f} |"
        )
    calls = [saltelli_calls(truth, error("total", run["total"][0], truth)) for run, truth in runs]
    print(f"\nSaltelli's method needs a median of {np.median(calls):,.0f} calls to do as well,")
    print(f"and {np.median([saltelli_calls(truth, 0.005) for _, truth in runs]):,.0f} for 0.005.")
    times = np.array([[run["run"], run["summary"]] for run, t in runs if len(t["total"]) == 10])
    for name, seconds in zip(("a run", "its summary"), times.T, strict=False):
        print(
            f"With 10 inputs {name} takes {np.median(seconds):.1f} s, at most {max(seconds):.1f}."
        )


if __name__ == "__main__":
    main()
