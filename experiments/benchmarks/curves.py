"""Figures derived from a curve, beside a run that reduces the curve first.

python experiments/benchmarks/curves.py [--seeds 8] [PROBLEM ...]

`make curves` runs this in an environment that has the simulators. Each problem's runs go to
results/curves/, and the tables are made from all that are there. The variable FIRST_SEED moves the
seeds: those from 100 on were used in development.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
from accuracy_report import ratio_text, table, where
from curve_problems import GENERATORS, Curve, generated
from published import Model
from real import REFERENCES
from scipy import stats
from simulators import CURVES, SIMULATORS
from workers import run_parts

import bayesquad as bq

FOLDER = Path("results/curves")
CALLS = 64
LEVELS = np.array([0.05, 0.5, 0.95])
TAIL = 0.995
"""A yield at which most runs of 64 calls see no failure. Only generated curves have a reference."""

SETS, POINTS = 8, 2**13
"""Scrambled Sobol sets for the reference of a generated curve, and the points in each."""


def _simulator(name):
    """The curve, and each figure's references as (value, standard error)."""
    build, inputs, _ = SIMULATORS[name]
    known = REFERENCES[name]
    sd = known["variance"] ** 0.5
    # The file has no errors for its quantiles. Sobol points have about half those of random ones.
    chances = np.sqrt(LEVELS * (1 - LEVELS) / known["points"]) / 2
    errors = sd * chances / stats.norm.pdf(stats.norm.ppf(LEVELS))
    quantiles = np.array(list(known["quantiles"].values()))
    reference = {
        "sobol": known["sobol_errors"][str(CALLS)],
        "mean": (known["mean"], known["mean_se"]),
        "sd": (sd, known["variance_se"] / sd / 2),
        "quantiles": (quantiles, errors),
        "limits": quantiles,
        "yields": (LEVELS, chances),
    }
    laws = tuple(law for _, law in inputs)
    return Curve(build(curve=True), laws, {name: CURVES[name]}), {name: reference}


def _reference(sets, short):
    def pooled(statistic):
        return statistic(sets.ravel()), stats.sem([statistic(values) for values in sets])

    limits = np.quantile(sets, [*LEVELS, TAIL])
    return {
        "sobol": stats.gmean(abs(short.mean(1) - sets.mean())),
        "mean": pooled(np.mean),
        "sd": pooled(np.std),
        "quantiles": pooled(partial(np.quantile, q=LEVELS)),
        "limits": limits,
        "yields": pooled(lambda values: (values[:, None] <= limits).mean(0)),
    }


def _generated(name, seed):
    curve = generated(name, seed)
    model = Model(name, curve.f, curve.laws)

    def figures(count, seeds):
        curves = (curve.f(model.sobol(count, seed)) for seed in seeds)
        return np.stack([[g(y) for g in curve.figures.values()] for y in curves], 1)

    both = figures(POINTS, range(SETS)), figures(CALLS, range(SETS, SETS + 16))
    return curve, dict(zip(curve.figures, map(_reference, *both), strict=True))


def _checked(quantity, truth, error):
    """Whether each interval holds, within the reference's error, and its width where that shows."""
    low, high, mean, truth, error = np.broadcast_arrays(
        *np.atleast_1d(*quantity.interval(), quantity.mean, truth, error)
    )
    held = (low - 2 * error <= truth) & (truth <= high + 2 * error)
    half, miss = (high - low) / 2, np.maximum(abs(mean - truth), 1e-300)
    width = np.where(half > 4 * error, half / miss, np.nan)
    return list(zip(held.tolist(), width.tolist(), strict=True))


def _figure(curve, g, result, known, integrated):
    derived = bq.derive(result, g, vectorized=True)
    first = integrated(lambda x: g(curve.f(x)))
    chances = bq.probability(result, lambda y: g(y)[:, None] <= known["limits"], vectorized=True)
    yields = _checked(chances, *known["yields"])
    truth, error = known["mean"]
    return {
        "gain": known["sobol"] / max(abs(derived.mean - truth), error),
        "first": known["sobol"] / max(abs(first.mean - truth), error),
        "mean": _checked(derived, truth, error),
        "sd": _checked(bq.standard_deviation(derived), *known["sd"]),
        "quantiles": _checked(bq.quantile(derived, LEVELS), *known["quantiles"]),
        "yields": yields[: len(LEVELS)],
        "far yield": yields[len(LEVELS) :],
    }


def run(name, seed):
    curve, references = _simulator(name) if name in CURVES else _generated(name, seed)
    options = {"vectorized": True, "budget": CALLS, "seed": seed, "progress": False}
    integrated = partial(bq.integrate, L=bq.Independent(curve.laws), **options)
    result = integrated(curve.f)
    return [
        {"problem": name, "figure": figure, "seed": seed}
        | _figure(curve, g, result, references[figure], integrated)
        for figure, g in curve.figures.items()
    ]


def plan(count):
    first = int(os.environ.get("FIRST_SEED", "0"))
    seeds = range(first, first + count)
    jobs = {name: [partial(run, name, seed) for seed in seeds] for name in [*CURVES, *GENERATORS]}
    return jobs | {"release": []}


KINDS = ("mean", "sd", "quantiles", "yields", "far yield")


def _coverage(rows, kind):
    checks = [check for row in rows for check in row[kind]]
    if not checks:
        return ""
    held, widths = np.array(checks).T
    width = "–" if np.isnan(widths).all() else ratio_text(np.nanmedian(widths))
    return f"{held.mean():.0%}, {width}"


def _line(label, rows):
    gains = [stats.gmean([row[key] for row in rows]) for key in ("gain", "first")]
    return [label, *map(ratio_text, gains), *(_coverage(rows, kind) for kind in KINDS)]


def main():
    rows = run_parts(__doc__, plan, FOLDER, seeds=8)
    lines = []
    for label, names in ("the simulators", CURVES), ("the generated curves", GENERATORS):
        own = [row for name in names for row in where(rows, problem=name)]
        for name, figure in dict.fromkeys((row["problem"], row["figure"]) for row in own):
            title = name if name == figure else f"{name}: {figure}"
            lines.append(_line(title, where(own, problem=name, figure=figure)))
        lines += [_line(f"**{label}**", own)] if own else []
    print(text := table(["figure", "gain", "reducing first", *KINDS], lines))
    (FOLDER / "table.md").write_text(text + "\n")


if __name__ == "__main__":
    main()
