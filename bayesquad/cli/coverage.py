"""Whether runs spread over the inputs as they were stated, or were designed for other ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .inputs import Inputs

if TYPE_CHECKING:
    from ..results.doubts import Doubt

_ENOUGH = 0.75
"""Runs that span this much of an input's probability draw no warning, however many they are."""

_CHANCE = 0.002
"""Nor do runs whose span is as small as random points would give with this probability."""


def _spanned(inputs: Inputs, name: str, low: float, high: float) -> float:
    """The probability that an input lies from `low` to `high`."""
    if inputs.draws is not None:
        column = inputs.draws.points[:, inputs.names.index(name)]
        slack = 1e-3 * np.ptp(column) + 1e-3 * abs(low) * (np.ptp(column) == 0)  # for rounding
        inside = (low - slack <= column) & (column <= high + slack)
        return float(np.average(inside, weights=inputs.draws.weights))
    law = inputs.laws[name]
    lowest = law.pmf(low) if hasattr(getattr(law, "dist", law), "pmf") else 0.0
    return float(law.cdf(high) - law.cdf(low) + lowest)


def coverage_doubts(inputs: Inputs, x: np.ndarray) -> Iterator[Doubt]:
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
