"""`bayesquad estimate`: the result from a table of runs, if they cover the inputs as stated."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..support.errors import InputError
from ..tables.runs import LEVEL_COLUMN, Runs
from ..tables.table import listed
from .description import described
from .inputs import ROUNDING, Inputs
from .report import report
from .terminal import say

if TYPE_CHECKING:
    from ..results.doubts import Doubt
    from ..results.estimate import Estimate

_ENOUGH = 0.75
"""Runs that span this much of an input's probability draw no warning, however many they are."""

_CHANCE = 0.002
"""Nor do runs whose span is as small as random points would give with this probability."""


def _spanned(inputs: Inputs, name: str, low: float, high: float) -> float:
    """The probability that an input lies from `low` to `high`."""
    if inputs.draws is not None:
        column = inputs.draws.points[:, inputs.names.index(name)]
        slack = ROUNDING * (np.ptp(column) or abs(low))
        inside = (low - slack <= column) & (column <= high + slack)
        return float(np.average(inside, weights=inputs.draws.weights))
    law = inputs.laws[name]
    lowest = law.pmf(low) if hasattr(getattr(law, "dist", law), "pmf") else 0.0
    return float(law.cdf(high) - law.cdf(low) + lowest)


def _coverage_doubts(inputs: Inputs, x: np.ndarray) -> Iterator[Doubt]:
    """One for each input of which the `n x d` runs cover too little."""
    from ..results.doubts import Doubt, DoubtKind

    n = len(x)
    for name, column in zip(inputs.names, x.T, strict=True):
        if name in inputs.constants or n < 2:
            continue
        share = _spanned(inputs, name, column.min(), column.max())
        # The distribution function of the range of n uniform numbers.
        if share < _ENOUGH and share ** (n - 1) * (n - (n - 1) * share) < _CHANCE:
            yield Doubt(
                DoubtKind.POOR_COVERAGE,
                f"The runs cover only {share:.0%} of the range of {name}, by probability: they "
                f"lie between {column.min():.4g} and {column.max():.4g}. The rest is "
                "extrapolated.",
                f"Check that {name} is stated as it was for the design.",
            )


def _of_levels(inputs: Inputs, runs: Runs, costs: list[float]) -> Estimate:
    from .. import estimate_levels

    x = runs.x[:, :-1]
    level = runs.x[:, -1]
    wanted = range(len(costs))
    if set(level) != set(wanted):
        found = [f"{value:g}" for value in sorted(set(level))]
        raise InputError(
            f"The study has the levels {listed(wanted)}, but the finished runs have "
            f"{listed(found)} in the column {LEVEL_COLUMN}."
        )
    pairs = [
        (x[level == index], dict(zip(runs.outputs, runs.y[level == index].T, strict=True)))
        for index in wanted
    ]
    return estimate_levels(pairs, inputs.functional(), costs=costs)


def estimate(options: Namespace) -> int:
    studies = [name for name in options.runs if name.lower().endswith(".toml")]
    options.runs = [name for name in options.runs if name not in studies]
    if len(studies) > 1 or not options.runs:
        raise InputError(
            "Give the tables of runs and at most one study, as in `bayesquad estimate study.toml "
            "runs.csv`. For a study that runs its own model, use `bayesquad run`."
        )
    options.study = next(iter(studies), None)
    job = described(options)
    inputs = job.inputs
    costs = job.costs
    files = listed(options.runs)
    columns = replace(inputs, names=inputs.names + [LEVEL_COLUMN] * bool(costs))
    runs = columns.runs(options.runs, job.outputs)
    if not runs.outputs:
        raise InputError(
            f"There is no output column in {files}, only the inputs {listed(inputs.names)}. Add "
            "a column with each run's result."
        )
    if not len(runs.x):
        raise InputError(
            f"No run in {files} has a value for {'all of ' * (len(runs.outputs) > 1)}"
            f"{listed(runs.outputs)}. Fill in results, or pick the outputs with --output."
        )
    if costs and job.noise is not None:
        raise InputError("A study with levels takes no noise. Leave out --noise.")
    result = (
        _of_levels(inputs, runs, costs)
        if costs
        else inputs.method(runs, job.noise).answer_as_it_stands()
    )
    from ..results.estimate import doubting

    for doubt in _coverage_doubts(inputs, result.nodes):
        say(f"warning: {doubt}")
        result = doubting(result, [doubt])
    report(result, job, options, len(runs.pending))
    return 0
