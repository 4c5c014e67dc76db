"""Measures that are known only through random cubatures."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .base import Atom, Measure
from .cubature import (
    SURROGATE_POINTS,
    Cubature,
    pooled,
)


class Estimated(Measure):
    """A measure of which even the mass is known only through samples."""

    @cached_property
    def _masses(self) -> Tensor:
        return torch.stack([weights.sum() for _, weights in self.replicates(SURROGATE_POINTS, 0)])

    def mass(self) -> float:
        return self._masses.mean().item()

    def mass_error(self) -> float:
        return self._masses.std().item() / math.sqrt(len(self._masses))


@dataclass(frozen=True, eq=False)
class Sampled(Estimated):
    """A functional that is known only through `draw(count, seed)`, a random cubature."""

    draw: Callable[[int, int], Cubature]

    def sample(self, count: int, seed: int) -> Cubature:
        return self.draw(count, seed)


@dataclass(frozen=True, eq=False)
class Presampled(Estimated):
    """A functional whose independent cubatures were drawn once and for all, from `base`.

    Attributes:
        reweigh: Turns any other cubature of `base` into one of this functional.
    """

    cubatures: list[Cubature]
    base: Atom
    reweigh: Callable[[Cubature], Cubature]

    def replicates(self, count: int, seed: int) -> list[Cubature]:
        return self.cubatures

    def sample(self, count: int, seed: int) -> Cubature:
        return pooled(self.cubatures)

    def bounds(self) -> tuple[Tensor, Tensor] | None:
        return self.base.bounds()
