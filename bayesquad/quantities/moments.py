"""How much the output varies."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from ..functionals.base import law_error
from ..results.doubts import Doubt, DoubtKind, about
from ..results.estimate import Estimate, spread_of
from ..results.quantity import Figures, Quantity
from ..sampling.tails import tail_index
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from ..support.limits import TINY
from .group import Group
from .outputs import Outputs
from .sample import standard_error

_FEWEST_BEYOND = 32
"""A tail's index is read where at least this many points of the sample lie further out."""

_TAIL = 2e-2
_FAR_TAIL = 3e-3
"""A tail begins at the first chance. Before the second, a bounded output can look endless."""

_HEAVY = 0.25
_ENDLESS = 0.45
"""The indices ξ from which the kurtosis is infinite, and at which the variance may be."""

_DECADE = 10
"""The index is read between two chances this far apart: wide enough for the sample's noise."""

_PREDICTED = 1e-4
"""A model that predicts the most extreme value to this share is believed about the tail."""

_NO_VARIANCE = Doubt(
    DoubtKind.INFINITE_VARIANCE,
    "The output's tail is so heavy that its variance may be infinite, or may lie mostly where no "
    "node has been, so the standard deviation has no upper bound.",
    "Percentiles describe it better.",
)


def _missed(means: Tensor, weights: Tensor, values: Tensor) -> float:
    """The variance that a sample of the model may miss beyond the most extreme of the `values`.

    No kernel grows like a power law. If the distance D from the mean has the chance P ∝ D^(−1/ξ) of
    being exceeded, then the variance beyond it is P D² / (1 − 2ξ).
    """
    centre = weights @ means
    distances, order = (means - centre).abs().sort(descending=True)
    weights, chances = weights[order], weights[order].cumsum(0)
    edge = max(int((distances > (values - centre).abs().max()).sum()), _FEWEST_BEYOND)
    if edge >= len(chances) or chances[edge] > _TAIL:
        return 0.0
    inner = distances[torch.searchsorted(chances, _DECADE * chances[edge])]
    sizes = torch.stack([distances[edge], inner]).clamp(min=TINY)
    index = tail_index(sizes, sizes.new_tensor([1, _DECADE])).item()
    if index > _ENDLESS and chances[edge] < _FAR_TAIL:
        return math.inf
    beyond = chances[edge] * distances[edge] ** 2 / (1 - 2 * min(index, _ENDLESS))
    counted = weights[: edge + 1] @ distances[: edge + 1].square()
    # Past the most extreme value the model may level off, even where no sample reaches.
    farthest = (values - centre).abs().max().maximum(distances[edge])
    levelled = 2 * index * beyond * (farthest / distances[edge]) ** min(2 - 1 / max(index, TINY), 0)
    return torch.maximum(beyond - counted, levelled).item() if index > _HEAVY else 0.0


def tail_variance(group: Group) -> Tensor:
    """The variance that may lie beyond each output's most extreme value, `m`."""
    missed = torch.zeros_like(group.extreme_miss)
    for output in ((group.extreme_miss > _PREDICTED) & (not group.sample.exact)).nonzero()[:, 0]:
        missed[output] = _missed(
            group.means[:, output], group.sample.weights, group.values[:, output]
        )
    group.add_doubts(about(_NO_VARIANCE, missed.isinf()))
    return missed


def spread(group: Group, power: float) -> Figures:
    """Each output's variance to this power.

    For a path m + δ the variance is that of m, plus 2 cov(m, δ) + var(δ). The first needs a closed
    form or many points, and the rest few.
    """
    sample = group.sample
    rows, weights = group.pilot
    centred = group.means - group.means[0]
    centred = centred - sample.weights @ centred
    if sample.exact or group.exact_variances is None:
        replicates = sample.replicates @ centred.square()
        rounding = torch.zeros_like(replicates[0])
    else:
        replicates = group.exact_variances[..., 0].clamp(min=0)
        rounding = group.variance_rounding
    replicates = replicates + group.noise.square()
    plain = replicates.mean(0)
    if chi := law_error(group.outputs.functional):
        squares = centred.square() - sample.weights @ centred.square()
        rounding = rounding + chi * (sample.weights @ squares.square()).sqrt()
    error = torch.hypot(
        standard_error(replicates**power), (plain + rounding) ** power - plain**power
    )

    def change(output: int, deviation: Tensor) -> Tensor:
        deviation = deviation * (group.seen[rows] < 0)
        deviation = deviation - (deviation @ weights / weights.sum())[..., None]
        return deviation * (2 * centred[rows, output] + deviation) @ weights

    changes = [change(*pair) for pair in enumerate(group.deviations(sample.points[rows]))]
    noise = group.noise_draws.square() - group.noise.square()
    draws = (plain + torch.stack(changes, -1) + noise).clamp(min=0)
    figures = group.figures(plain**power, draws**power, error)
    missed = tail_variance(group)
    figures = figures.reaching((figures.high ** (1 / power) + missed) ** power, missed > 0)
    # As for the mean: by the rule of three, an event of size 1 may have been missed.
    unsure = spread_of(group.outputs.result).scale.flatten()[group.places] > 0
    blank = group.constant & ~group.values.any(0) & unsure & (not sample.exact)
    figures = figures.reaching((3 / max(len(group.values), 1)) ** power, blank)
    return figures.map(lambda part: part * group.unit**power * group.unit**power)


def _spread(result: Estimate, what: str, power: float, with_noise: bool) -> Quantity:
    outputs = Outputs(result, what, with_noise)
    (figures,) = outputs.each(partial(spread, power=power))
    if figures.mean.isinf().any():
        raise InputError("The variance is too large for float64. Ask for standard_deviation.")
    return outputs.quantity(figures, 0.0, math.inf)


@outside_inference_mode
def variance(result: Estimate, *, with_noise: bool = False) -> Quantity:
    """The variance of f under the law of the inputs, from a finished run.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`.
        with_noise: Include the noise of a run with `noise`, to describe single noisy calls.

    Returns:
        A quantity in the shape of `result.mean`.

    Raises:
        InputError: If the run's functional is not a probability measure.
    """
    return _spread(result, "variance", 1.0, with_noise)


@outside_inference_mode
def standard_deviation(result: Estimate, *, with_noise: bool = False) -> Quantity:
    """The standard deviation of f under the law of the inputs, from a finished run.

    This says how much the output varies, whereas `result.std` says how well its mean is known.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`.
        with_noise: Include the noise of a run with `noise`, to describe single noisy calls.

    Returns:
        A quantity in the shape of `result.mean`.

    Raises:
        InputError: If the run's functional is not a probability measure.
    """
    return _spread(result, "standard_deviation", 0.5, with_noise)
