"""Spread, a percentile and Sobol indices, beside polynomial chaos and Saltelli's method.

    python experiments/benchmarks/quantities.py [develop | report | generated] [--seeds 2]

The models are those with 4 to 10 inputs among the published ones, or among the first generated
ones. Everything is kept in results/quantities; after a change to the method, delete its runs/.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path

import corpus
import numpy as np
import published
from peers import sparse_chaos
from published import Model
from scipy import stats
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


def kept(path: Path, compute: Callable[..., dict], *arguments) -> dict:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute(*arguments), default=lambda array: array.tolist()))
    return {key: np.array(value) for key, value in json.loads(path.read_text()).items()}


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
    found = {kind: np.mean([one[kind] for one in each], 0) for kind in KINDS}
    found |= {f"{kind} error": stats.sem([one[kind] for one in each]) for kind in KINDS}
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
    found = {kind: np.array([q.mean, *q.interval()]) for kind, q in zip(KINDS, parts, strict=True)}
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("which", nargs="*", default=["develop", "report"])
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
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
