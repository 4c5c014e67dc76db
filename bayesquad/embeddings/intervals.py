"""Means of a profile over one interval or a pair of them, accurate at every lengthscale.

Closed forms are differences of antiderivatives, which cancel when an interval is short against
the lengthscale. There a Gauss rule is exact to rounding, and takes over.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from ..kernels.profiles import LineProfile

_SHORT = 0.25
_POINTS, _WEIGHTS = (torch.from_numpy(array) for array in roots_sh_legendre(8))
"""Over an interval shorter than `_SHORT` lengthscales, the closed forms cancel. A Gauss rule of
this order is exact to rounding there."""


def _gauss(function: Callable[[Tensor], Tensor], start: Tensor, width: Tensor) -> Tensor:
    points = start[..., None] + width[..., None] * _POINTS.to(start.device)
    return width * (function(points) @ _WEIGHTS.to(start.device))


def _beyond(profile: LineProfile, gap: Tensor, width: Tensor) -> Tensor:
    """∫ φ over [gap, gap + width]."""
    closed = profile.tail(gap) - profile.tail(gap + width)
    return torch.where(width < _SHORT, _gauss(profile.value, gap, width), closed)


def _within(profile: LineProfile, width: Tensor) -> Tensor:
    """∫∫ φ(|x − y|) over an interval and itself."""
    safe = torch.where(width > 0, width, 1.0)
    return torch.where(width > 0, 2 * (safe * profile.head(safe) - profile.head_moment(safe)), 0.0)


def _between(profile: LineProfile, first: Tensor, gap: Tensor, second: Tensor) -> Tensor:
    """∫∫ φ(|x − y|) over two intervals of these widths, `gap` apart."""
    short = torch.minimum(first, second)
    long = torch.maximum(first, second)
    twice = profile.double_tail
    closed = twice(gap) - twice(gap + short) - twice(gap + long) + twice(gap + short + long)
    summed = _gauss(lambda t: _beyond(profile, t, long[..., None]), gap, short)
    return torch.where(short < _SHORT, summed, closed)


def interval_mean(
    profile: LineProfile, rate: Tensor, lower: Tensor, upper: Tensor, x: Tensor
) -> Tensor:
    """The mean of φ(rate · |x − y|) over y in [lower, upper]. All broadcast."""
    left = rate * (x - lower)
    right = rate * (upper - x)
    width = rate * (upper - lower)
    outside = (x < lower) | (x > upper)
    if not outside.any():
        return profile.head(left).add_(profile.head(right)) / width
    outside = outside.expand_as(left)
    inner = profile.head(left.masked_fill(outside, 0)) + profile.head(right.masked_fill(outside, 0))
    gap = -torch.minimum(left, right)[outside]
    outer = _beyond(profile, gap, width.expand_as(left)[outside])
    return inner.masked_scatter(outside, outer) / width


def pair_mean(
    profile: LineProfile, rate: Tensor, first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]
) -> Tensor:
    """The mean of φ(rate · |x − y|) over x and y in two intervals. All broadcast."""
    a, b = first
    c, d = second
    area = rate * (b - a) * rate * (d - c)
    if torch.equal(a, c) and torch.equal(b, d):
        return _within(profile, rate * (b - a)) / area
    # The four ends cut the line into a left piece, an overlap or a gap, and a right piece.
    start, stop = torch.maximum(a, c), torch.minimum(b, d)
    left = rate * (torch.minimum(start, stop) - torch.minimum(a, c))
    right = rate * (torch.maximum(b, d) - torch.maximum(start, stop))
    overlap = rate * (stop - start).clamp(min=0)
    touching = torch.zeros_like(left)
    staggered = (a < c) == (b < d)
    total = (
        _within(profile, overlap)
        + _between(profile, left, touching, overlap)
        + _between(profile, overlap, touching, right)
        + staggered * _between(profile, left, rate * (stop - start).abs(), right)
    )
    return total / area
