"""The law of an estimate's error, from which its intervals are read."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from ..support.arrays import as_number
from ..support.errors import InputError


def student(dof: float, level: float = 0.95) -> float:
    """The half-width of a central interval of Student's t, which for infinite `dof` is normal."""
    tail = (1 - level) / 2
    return -float(ndtri(tail) if math.isinf(dof) else stdtrit(dof, tail))


Z95 = student(math.inf)

_OUTSIDE = 1.02
"""Keeps an interval strictly outside that of `least`, however the ends of the two are rounded."""


def as_level(level: object) -> float:
    value = as_number(level, "level")
    if not 0 < value < 1:
        raise InputError(f"level must be between 0 and 1, not {level!r}. For 95%, pass 0.95.")
    return value


@dataclass(frozen=True, eq=False)
class ErrorDistribution:
    """The law of an estimate's error: `scale` times Student's t, or a normal by default.

    No interval is narrower than that of a normal law with the standard deviation `least`. That of
    a normal law with the standard deviation `extra` is added to each.

    Where the scale is itself uncertain by a wide factor, most errors are far inside the 95%
    interval. With `core`, the intervals inside that one have the shape of Student's t with these
    degrees of freedom instead, and `least` does not hold for them.
    """

    scale: Tensor
    dof: float = math.inf
    least: Tensor | None = None
    extra: Tensor | None = None
    core: float | None = None

    def times(self, factor: Tensor) -> ErrorDistribution:
        return self.map(lambda part: factor * part)

    def map(self, change: Callable[[Tensor], Tensor]) -> ErrorDistribution:
        """With `change` applied to each part that has an entry for every output."""
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        changed: dict[str, Any] = {k: change(v.view_as(self.scale)) for k, v in parts.items()}
        return replace(self, **changed)

    def half_width(self, level: float = 0.95) -> Tensor:
        if self.dof <= 0:
            return torch.full_like(self.scale, math.inf)
        outer = level if self.core is None else max(level, 0.95)
        width = student(self.dof, outer) * self.scale
        if self.least is not None:
            least = _OUTSIDE * student(math.inf, outer) * self.least.view_as(width)
            width = torch.maximum(width, least)
        if self.core is not None:
            width = width * (student(self.core, level) / student(self.core, outer))
        if self.extra is not None:
            width = width + student(math.inf, level) * self.extra.view_as(width)
        return width


@dataclass(frozen=True, eq=False)
class Interval:
    """The intervals of an estimate at every level. Every result's `interval()` is read from one.

    Attributes:
        below, above: The law of the error on each side of `centre`.
        bounds: The range in which the true value must lie.
    """

    centre: Tensor
    below: ErrorDistribution
    above: ErrorDistribution
    bounds: tuple[float, float] = (-math.inf, math.inf)

    @staticmethod
    def around(centre: Tensor, spread: ErrorDistribution) -> Interval:
        return Interval(centre, spread, spread)

    @staticmethod
    def through(
        centre: Tensor, low: Tensor, high: Tensor, dof: float, bounds: tuple[float, float]
    ) -> Interval:
        """With these ends at 95%, and the shape of Student's t at other levels."""
        # Rounded outwards, so that an end on a bound, such as a probability of 0, stays on it.
        unit = (1 + 4 * torch.finfo(centre.dtype).eps) / student(dof)
        below = ErrorDistribution((centre - low) * unit, dof)
        above = ErrorDistribution((high - centre) * unit, dof)
        return Interval(centre, below, above, bounds)

    def ends(self, level: object = 0.95) -> tuple[Tensor, Tensor]:
        below, above = (side.half_width(as_level(level)) for side in (self.below, self.above))
        centre = self.centre.to(below.device)
        # An infinite side reaches to the bound, even from a centre at the other infinity.
        low = (centre - below).masked_fill(below.isinf(), -math.inf)
        high = (centre + above).masked_fill(above.isinf(), math.inf)
        return low.clamp(*self.bounds), high.clamp(*self.bounds)
