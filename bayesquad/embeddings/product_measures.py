"""Means of a profile along independent uniform, normal or discrete axes.

Each function returns one factor per axis, in the last dimension.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..functionals.atoms import ProductMeasure
from ..kernels.profiles import RBF, LineProfile
from .intervals import interval_mean, pair_mean

_ELEMENTS = 2**20
"""The most numbers in one temporary array, which bounds the memory."""


def cost(axes: ProductMeasure) -> int:
    """How many numbers `point_factors` holds at once for one point and one RBF."""
    return max([axes.dim, *(len(points) for points, _ in axes.supports.values())])


def _places(axes: ProductMeasure, i: Tensor | slice) -> list[int]:
    return list(range(axes.dim)) if isinstance(i, slice) else i.tolist()


def _by_kind(kinds: Tensor, formulas: dict[int, Callable[[Tensor | slice], Tensor]]) -> Tensor:
    """Apply to each axis the formula for its kind."""
    present = kinds.unique().tolist()
    if len(present) == 1:
        return formulas[present[0]](slice(None))
    groups = [(kinds == kind).nonzero()[:, 0] for kind in present]
    parts = [formulas[kind](group) for kind, group in zip(present, groups, strict=True)]
    return torch.cat(parts, -1)[..., torch.cat(groups).argsort()]


def _smoothed(
    profile: LineProfile,
    rate: Tensor,
    variance: Tensor,
    shape: Callable[[Tensor], Tensor],
    ndim: int,
) -> Tensor:
    """`shape`, a function of an RBF's rate, after the profile is convolved with a normal law.

    A Matérn's own formula cancels at short lengthscales; its mixture of RBFs does not.
    """
    weights, precisions = profile.mixture(1, rate)
    precision = precisions.reshape(-1, *[1] * ndim) * rate**2
    widening = 1 + 2 * precision * variance
    return torch.tensordot(weights, shape((precision / widening).sqrt()) / widening.sqrt(), 1)


def point_factors(profile: LineProfile, rate: Tensor, axes: ProductMeasure, x: Tensor) -> Tensor:
    """E φ(rateᵢ |xᵢ − Yᵢ|) for Y ~ axes. `rate` and `x` are `... x d`, and broadcast."""
    ndim = max(rate.ndim, x.ndim)

    def uniform(i: Tensor | slice) -> Tensor:
        return interval_mean(profile, rate[..., i], axes.lower[i], axes.upper[i], x[..., i])

    def normal(i: Tensor | slice) -> Tensor:
        offset = x[..., i] - axes.lower[i]
        return _smoothed(
            profile, rate[..., i], axes.variance[i], lambda r: RBF.value(r * offset), ndim
        )

    def discrete(i: Tensor | slice) -> Tensor:
        columns = []
        for axis in _places(axes, i):
            points, masses = axes.rule(axis)
            t = rate[..., axis, None] * (x[..., axis, None] - points)
            # Unlike |t|, t² has the right derivatives where x is one of the values.
            columns.append(profile.of_square(t * t) @ masses)
        return torch.stack(columns, -1)

    return _by_kind(axes.normal + 2 * axes.discrete, {0: uniform, 1: normal, 2: discrete})


def pair_factors(
    profile: LineProfile, rate: Tensor, first: ProductMeasure, second: ProductMeasure
) -> Tensor:
    """E φ(rateᵢ |Xᵢ − Yᵢ|) for independent X ~ first and Y ~ second. `rate` is `... x d`."""
    variance = first.variance + second.variance

    def uniform(i: Tensor | slice) -> Tensor:
        ends = [(axes.lower[i], axes.upper[i]) for axes in (first, second)]
        return pair_mean(profile, rate[..., i], *ends)

    def mixed(i: Tensor | slice) -> Tensor:
        normal = first.normal
        lower = torch.where(normal, second.lower, first.lower)[i]
        upper = torch.where(normal, second.upper, first.upper)[i]
        mean = torch.where(normal, first.lower, second.lower)[i]
        return _smoothed(
            profile,
            rate[..., i],
            variance[i],
            lambda r: interval_mean(RBF, r, lower, upper, mean),
            rate.ndim,
        )

    def normal(i: Tensor | slice) -> Tensor:
        offset = first.lower[i] - second.lower[i]
        return _smoothed(
            profile, rate[..., i], variance[i], lambda r: RBF.value(r * offset), rate.ndim
        )

    def discrete(i: Tensor | slice) -> Tensor:
        columns = []
        for axis in _places(first, i):
            summed, other = (first, second) if first.discrete[axis] else (second, first)
            points, masses = summed.rule(axis)
            line = other.select([axis])
            size = max(1, _ELEMENTS // (len(points) * rate.numel()))
            parts = [
                point_factors(profile, rate[..., axis, None, None], line, chunk[:, None])[..., 0]
                for chunk in points.split(size)
            ]
            columns.append(torch.cat(parts, -1) @ masses)
        return torch.stack(columns, -1)

    kinds = torch.where(first.discrete | second.discrete, 3, first.normal.long() + second.normal)
    return _by_kind(kinds, {0: uniform, 1: mixed, 2: normal, 3: discrete})
