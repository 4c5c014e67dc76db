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

Z95 = -float(ndtri(0.025))
"""The half-width of a standard normal law's 95% interval."""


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
    """

    scale: Tensor
    dof: float = math.inf
    least: Tensor | None = None
    extra: Tensor | None = None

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
        tail = (1 - level) / 2
        normal = -float(ndtri(tail))
        width = (normal if math.isinf(self.dof) else -float(stdtrit(self.dof, tail))) * self.scale
        if self.least is not None:
            # Strictly outside, however the ends of the interval are rounded.
            width = torch.maximum(width, 1.02 * normal * self.least.view_as(width))
        return width if self.extra is None else width + normal * self.extra.view_as(width)
