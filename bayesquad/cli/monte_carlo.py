"""The error of a mean over draws that is due to the draws themselves, not to the runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..support.limits import TINY
from .inputs import Inputs

if TYPE_CHECKING:
    from ..results.estimate import Estimate

_BATCHES = 512
"""Longer chains are summed in this many batches. That also reaches across the walkers of an
ensemble, which are correlated only at multiples of their number."""

_ROWS_AT_A_TIME = 8192
"""Constants are joined to so many draws at once, which bounds the memory."""


def variance_of_sum(terms: np.ndarray, chains: list[int]) -> float:
    """The variance of the sum of centred `terms`, which run through one chain after another.

    It is Geyer's (1992) initial monotone sequence estimator. The terms are centred on the mean of
    all chains, so chains that disagree count as strongly correlated.
    """
    size = -(-len(terms) // _BATCHES)
    parts = [part for part in np.split(terms, np.cumsum(chains)[:-1]) if len(part)]
    sums = [np.add.reduceat(part, np.arange(0, len(part), size)) for part in parts]
    lags = np.zeros(max(map(len, sums)) + 1)
    for part in sums:
        lags[: len(part)] += np.correlate(part, part, "full")[len(part) - 1 :]
    pairs = np.minimum.accumulate(lags[:-1:2] + lags[1::2]).clip(min=0)
    # Antithetic chains can beat independent draws, but an estimate that says so is unreliable.
    return float(max(2 * pairs.sum() - lags[0], lags[0]))


def monte_carlo_error(result: Estimate, inputs: Inputs) -> np.ndarray | None:
    """Each output's standard error from the draws, with the model standing in for f at them."""
    if (draws := inputs.draws) is None or len(draws.points) < 2:
        return None
    count = len(draws.points)
    weights = np.full(count, 1 / count) if draws.weights is None else draws.weights
    blocks = np.split(draws.points, range(_ROWS_AT_A_TIME, count, _ROWS_AT_A_TIME))
    predictions = [result.predict(inputs.with_constants(block)) for block in blocks]
    mean, sd = (np.concatenate(part).reshape(count, -1) for part in zip(*predictions, strict=True))
    terms = weights[:, None] * (mean - weights @ mean)
    variance = np.array([variance_of_sum(column, draws.chains) for column in terms.T])
    # What the model cannot predict varies from draw to draw too, and is taken to be as correlated.
    inflation = np.maximum(variance / (np.square(terms).sum(0) + TINY), 1)
    return np.sqrt(variance + inflation * (weights**2 @ sd**2))
