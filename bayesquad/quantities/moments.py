"""How much the output varies."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from ..estimates.estimate import Estimate
from ..support.inference_mode import outside_inference_mode
from .outputs import Group, Outputs
from .quantity import Figures, Quantity
from .sample import standard_error


def spread(group: Group, power: float) -> Figures:
    """Each output's variance to this power.

    For a path m + δ the variance is that of m, plus 2 cov(m, δ) + var(δ). The first needs a closed
    form or many points, and the rest few.
    """
    sample, (rows, weights) = group.sample, group.pilot
    centred = group.means - group.means[0]
    centred = centred - sample.weights @ centred
    if sample.exact or group.exact_variances is None:
        replicates = sample.replicates @ centred.square()
    else:
        replicates = group.exact_variances[..., 0].clamp(min=0)
    plain = replicates.mean(0)

    def change(output: int, deviation: Tensor) -> Tensor:
        deviation = deviation * (group.seen[rows] < 0)
        deviation = deviation - (deviation @ weights / weights.sum())[..., None]
        return deviation * (2 * centred[rows, output] + deviation) @ weights

    changes = [change(*pair) for pair in enumerate(group.deviations(sample.points[rows]))]
    draws = (plain + torch.stack(changes, -1)).clamp(min=0)
    figures = group.figures(plain**power, draws**power, standard_error(replicates**power))
    # As for the mean: by the rule of three, an event of size 1 may have been missed.
    blank = group.constant & ~group.values.any(0) & (not sample.exact)
    return figures.reaching((3 / max(len(group.values), 1)) ** power, blank)


def _spread(result: Estimate, what: str, power: float) -> Quantity:
    outputs = Outputs(result, what)
    (figures,) = outputs.each(partial(spread, power=power))
    return outputs.quantity(figures, 0.0, math.inf)


@outside_inference_mode
def variance(result: Estimate) -> Quantity:
    """The variance of f under the law of the inputs, from a finished run.

    Noise in the evaluations is not part of f, and is left out.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`.

    Returns:
        A quantity in the shape of `result.mean`.

    Raises:
        InputError: If the run's functional is not a probability measure.
    """
    return _spread(result, "variance", 1.0)


@outside_inference_mode
def standard_deviation(result: Estimate) -> Quantity:
    """The standard deviation of f under the law of the inputs, from a finished run.

    This says how much the output varies, whereas `result.std` says how well its mean is known.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`.

    Returns:
        A quantity in the shape of `result.mean`.

    Raises:
        InputError: If the run's functional is not a probability measure.
    """
    return _spread(result, "standard_deviation", 0.5)
