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
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from .group import Group
from .outputs import Outputs
from .sample import standard_error

_NO_VARIANCE = Doubt(
    DoubtKind.INFINITE_VARIANCE,
    "The output's tail is so heavy that its variance may be infinite, or may lie mostly where no "
    "node has been, so the standard deviation has no upper bound.",
    "Percentiles describe it better.",
)


def tail_variance(group: Group) -> Tensor:
    """The variance that may lie beyond each output's most extreme value, `m`."""
    group.add_doubts(about(_NO_VARIANCE, group.missed_variance.isinf()))
    return group.missed_variance


def _plain_variances(group: Group) -> tuple[Tensor, Tensor]:
    """`R x m` estimates of the posterior mean's variance, and the error that they share, `m`."""
    sample = group.sample
    if sample.exact or group.exact_variances is None:
        replicates = torch.cat([sample.replicates @ c.square_().T for c in group.centred()], 1)
        shared = torch.zeros_like(replicates[0])
    else:
        replicates = group.exact_variances[..., 0].clamp(min=0)
        shared = group.variance_rounding
    if chi := law_error(group.outputs.functional):
        squares = (centred.square_() for centred in group.centred())
        fourth = [(s - (s @ sample.weights)[:, None]).square_() @ sample.weights for s in squares]
        shared = shared + chi * torch.cat(fourth).sqrt()
    return replicates + group.noise.square(), shared


def _changes(group: Group) -> Tensor:
    """In each output's variance, from its posterior mean m to a path m + δ: `2 x S x m`.

    That is 2 cov(m, δ) + var(δ), which needs only a few points.
    """
    rows, weights = group.pilot
    deviations = group.deviations(group.sample.points[rows])
    paths = deviations.paths * (group.seen[rows] < 0)
    paths -= (paths @ weights / weights.sum())[..., None]
    weighted = paths * weights
    # The paths are centred, so any constant may be taken from the means.
    covariances = weighted @ (group.means[rows] - group.means[rows[0]])
    products = torch.einsum("ksn,lsn->kls", weighted, paths)
    noise = group.noise_draws().square() - group.noise.square()
    return deviations.linear(2 * covariances) + deviations.quadratic(products) + noise


def spread(group: Group, power: float) -> Figures:
    """Each output's variance to this power."""
    replicates, shared = _plain_variances(group)
    plain = replicates.mean(0)
    error = torch.hypot(standard_error(replicates**power), (plain + shared) ** power - plain**power)
    draws = (plain + _changes(group)).clamp(min=0)
    figures = group.figures(plain**power, draws**power, error)
    missed = tail_variance(group)
    figures = figures.reaching((figures.high ** (1 / power) + missed) ** power, missed > 0)
    # As for the mean: by the rule of three, an event of size 1 may have been missed.
    unsure = spread_of(group.outputs.result).scale.flatten()[group.places] > 0
    blank = group.constant & ~group.values.any(0) & unsure & (not group.sample.exact)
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
