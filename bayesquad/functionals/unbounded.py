"""Integrals with infinite ends, and the change of variables that makes them finite.

As in QUADPACK, the integral of f becomes the mean of f / p over the unit cube, where p is the
density of a law on the domain. Here that is a Cauchy law along each infinite side, whose tails are
heavy enough for most integrands, and which is placed where the evaluations show the mass to be.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.unbounded import CubeMap
from ..support.errors import InputError
from .atoms import Cubature, Measure, ProductMeasure, sobol
from .base import Functional, terms_of

NEEDS_FINITE_ENDS = (
    "Lebesgue with an infinite end works only in integrate, estimate or a Study, without kernel, "
    "noise or candidates, and not in a sum or a Density. Give finite ends, or write the integral "
    "as an expectation under Gaussian or Independent."
)

SCALE_RANGE = 1e60
"""Scales stay between this and its inverse, so that a divergent integral overflows nothing."""

_MIDDLE_DECADE = 0.8
_NEAR, _WIDE, _WIDEST = 1.6, 3.2, 7.0
"""The survey's distances are spread over so many decades to either side of 10^`_MIDDLE_DECADE`. The
first round covers 0.16 to 250, where most integrands live. Later rounds take turns at the other
two."""


@dataclass(frozen=True, eq=False)
class UnboundedBox(Measure):
    """Lebesgue measure on a box with an infinite side."""

    lower: Tensor
    upper: Tensor

    @cached_property
    def cube(self) -> ProductMeasure:
        """The uniform law on the unit cube with as many dimensions."""
        return ProductMeasure.box(torch.zeros_like(self.lower), torch.ones_like(self.lower))

    def is_domain_of(self, warp: CubeMap) -> bool:
        """Whether `warp` takes this very box to the cube."""
        return (
            isinstance(warp, CauchyMap)
            and torch.equal(warp.box.lower, self.lower)
            and torch.equal(warp.box.upper, self.upper)
        )

    def mass(self) -> float:
        return math.inf

    def sample(self, count: int, seed: int) -> Cubature:
        raise InputError(NEEDS_FINITE_ENDS)

    def survey(self, count: int, seed: int) -> Tensor:
        """A sequence of points at all scales, about the origin and the finite ends.

        The first lie within a few hundred of these, where formulas do not overflow yet.
        """
        dim = len(self.lower)
        device = self.lower.device
        u = sobol(count, dim, seed, device)
        index = torch.arange(count, device=device)[:, None] // first_survey(dim)
        decades = torch.where(index == 0, _NEAR, torch.where(index % 2 == 1, _WIDE, _WIDEST))
        side = 2 * u - 1

        def distance(share: Tensor) -> Tensor:
            return 10 ** (_MIDDLE_DECADE + decades * (2 * share - 1))

        around = side.sign() * distance(side.abs())
        below, above = self.lower.isfinite(), self.upper.isfinite()
        inward = torch.where(below, self.lower + distance(u), self.upper - distance(u))
        x = torch.where((around > self.lower) & (around < self.upper), around, inward)
        # The far side of the origin gives way to the end, if that is more than a few steps off.
        end = torch.where(below, self.lower, self.upper)
        near_end = (below ^ above) & (torch.arange(count, device=device)[:, None] % 4 == 3)
        x = torch.where(near_end | ((below ^ above) & (end == 0)), inward, x)
        return torch.where(below & above, self.lower + u * (self.upper - self.lower), x)


def first_survey(dim: int) -> int:
    """How many points are spent on all scales before any is chosen from the values."""
    return 8 * min(dim, 2)


@dataclass(frozen=True, eq=False)
class CauchyMap(CubeMap):
    """To the unit cube: by a truncated Cauchy law along an infinite side, else linearly."""

    box: UnboundedBox
    centre: Tensor
    scale: Tensor

    @property
    def _finite(self) -> Tensor:
        return (self.box.upper - self.box.lower).isfinite()

    def moved(self, centre: Tensor, scale: Tensor) -> CauchyMap:
        """With another centre and scale, as far as float64 allows."""
        scale = torch.maximum(scale, 1e-12 * centre.abs()).clamp(1 / SCALE_RANGE, SCALE_RANGE)
        return CauchyMap(self.box, centre.clamp(-SCALE_RANGE, SCALE_RANGE), scale)

    def _angle(self, x: Tensor) -> Tensor:
        return torch.where(self._finite, x, ((x - self.centre) / self.scale).atan())

    def _ends(self) -> tuple[Tensor, Tensor]:
        start = self._angle(self.box.lower)
        return start, self._angle(self.box.upper) - start

    def __call__(self, x: Tensor) -> Tensor:
        start, span = self._ends()
        return (self._angle(x) - start) / span

    def inverse(self, z: Tensor) -> Tensor:
        start, span = self._ends()
        angle = start + span * z
        x = torch.where(self._finite, angle, self.centre + self.scale * angle.tan())
        return x.clamp(self.box.lower, self.box.upper)

    def jacobian(self, x: Tensor) -> Tensor:
        stretch = self.scale * (1 + ((x - self.centre) / self.scale).square())
        return (torch.where(self._finite, 1.0, stretch) * self._ends()[1]).prod(-1)


def has_infinite_end(functional: Functional) -> bool:
    return any(isinstance(atom, UnboundedBox) for _, atom in terms_of(functional))
