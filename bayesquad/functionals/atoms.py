"""The few kinds of functional that all others are sums of, on float64 tensors.

Embeddings are written for atoms, so `Uniform`, `Lebesgue`, a diagonal `Gaussian` and their
marginals all share one formula.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..kernels.warps import LinearMap, Rescale, Select, Warp
from ..support.arrays import distinct_rows

Cubature: TypeAlias = tuple[Tensor, Tensor]
"""Points `n x d` and their weights `n`."""

REPLICATES = 8
"""A random cubature is made of this many independent ones, whose spread gives its error."""

SURROGATE_POINTS = 8192
"""The size of the cubature that stands in for a measure with no exact embedding."""


def sobol(count: int, dim: int, seed: int, device: torch.device) -> Tensor:
    """Scrambled Sobol points strictly inside the unit cube."""
    points = qmc.Sobol(dim, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return torch.from_numpy(points + 2.0**-31).to(device)


def child_seed(seed: int, index: int) -> int:
    return int(np.random.SeedSequence([seed, index]).generate_state(1)[0])


def equal_weights(points: Tensor) -> Cubature:
    return points, points.new_full((len(points),), 1 / len(points))


def tensor_rule(rules: list[tuple[np.ndarray, np.ndarray]], device: torch.device) -> Cubature:
    """The product of one-dimensional rules, with weights that sum to 1."""
    points, weights = (
        torch.cartesian_prod(*(torch.from_numpy(a).to(device) for a in part)).reshape(
            -1, len(rules)
        )
        for part in zip(*rules, strict=True)
    )
    weights = weights.prod(-1)
    return points, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Atom:
    """A functional with no parts. The defaults are those of a probability measure."""

    source: Any = field(default=None, kw_only=True, repr=False)
    """The public functional that is exactly this atom, if there is one."""

    def mass(self) -> float:
        """L applied to the constant 1."""
        return 1.0

    def mass_error(self) -> float:
        """The standard error of `mass`."""
        return 0.0

    def first_moment(self) -> Tensor | None:
        """L applied to the coordinates, where that is known exactly."""
        return None

    def push(self, warp: Warp) -> Atom | None:
        """The atom g ↦ L(g ∘ warp), where that is known exactly."""
        return None

    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """The box in which nodes may move, with infinite sides where there is no bound."""
        return None


class Measure(Atom, ABC):
    """An atom that can be sampled."""

    @abstractmethod
    def sample(self, count: int, seed: int) -> Cubature:
        """An unbiased random cubature."""

    def grid(self, order: int) -> Cubature | None:
        """A Gauss rule with `order` points per dimension, if there is one."""
        return None

    def replicates(self, count: int, seed: int) -> list[Cubature]:
        """Independent cubatures with about `count` points in all."""
        size = max(1, count // REPLICATES)
        return [self.sample(size, child_seed(seed, index)) for index in range(REPLICATES)]


@dataclass(frozen=True, eq=False)
class ProductMeasure(Measure):
    """Independent coordinates: uniform on [lower, upper], or normal about lower = upper."""

    lower: Tensor
    upper: Tensor
    variance: Tensor

    @staticmethod
    def box(lower: Tensor, upper: Tensor, source: object = None) -> ProductMeasure:
        return ProductMeasure(lower, upper, torch.zeros_like(lower), source=source)

    @property
    def normal(self) -> Tensor:
        return self.variance > 0

    def first_moment(self) -> Tensor:
        return (self.lower + self.upper) / 2

    def bounds(self) -> tuple[Tensor, Tensor]:
        room = torch.where(self.normal, math.inf, 0.0)
        return self.lower - room, self.upper + room

    def _place(self, uniform: Tensor, normal: Tensor) -> Tensor:
        return torch.lerp(self.lower, self.upper, uniform) + self.variance.sqrt() * normal

    def sample(self, count: int, seed: int) -> Cubature:
        unit = sobol(count, len(self.lower), seed, self.lower.device)
        return equal_weights(self._place(unit, torch.special.ndtri(unit)))

    def grid(self, order: int) -> Cubature:
        from scipy.special import roots_hermitenorm, roots_sh_legendre

        rules = [(roots_hermitenorm if n else roots_sh_legendre)(order) for n in self.normal]
        points, weights = tensor_rule(rules, self.lower.device)
        return self._place(points, points), weights

    def push(self, warp: Warp) -> Atom | None:
        if isinstance(warp, Select) and len(set(warp.dims)) == len(warp.dims):
            return ProductMeasure(warp(self.lower), warp(self.upper), warp(self.variance))
        if isinstance(warp, Rescale):
            return ProductMeasure(warp(self.lower), warp(self.upper), self.variance / warp.scale**2)
        if self.normal.all():
            return NormalMeasure(self.lower, self.variance.sqrt().diag()).push(warp)
        return None


@dataclass(frozen=True, eq=False)
class NormalMeasure(Measure):
    """The law of mean + root @ z for standard normal z."""

    mean: Tensor
    root: Tensor

    @staticmethod
    def of(mean: Tensor, root: Tensor, source: object = None) -> Measure:
        """A `ProductMeasure` if the coordinates are uncorrelated to rounding."""
        covariance = root @ root.T
        variance = covariance.diagonal()
        cross = (covariance - variance.diag()).abs()
        if (cross <= 1e-13 * torch.outer(variance.sqrt(), variance.sqrt())).all():
            return ProductMeasure(mean, mean, variance.clone(), source=source)
        return NormalMeasure(mean, root, source=source)

    @property
    def covariance(self) -> Tensor:
        return self.root @ self.root.T

    def _standard(self) -> ProductMeasure:
        zero = self.root.new_zeros(self.root.shape[1])
        return ProductMeasure(zero, zero, zero + 1)

    def first_moment(self) -> Tensor:
        return self.mean

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.mean - math.inf, self.mean + math.inf

    def sample(self, count: int, seed: int) -> Cubature:
        points, weights = self._standard().sample(count, seed)
        return self.mean + points @ self.root.T, weights

    def grid(self, order: int) -> Cubature:
        root = torch.linalg.qr(self.root.T, mode="r").R
        zero = root.new_zeros(len(root))
        points, weights = ProductMeasure(zero, zero, zero + 1).grid(order)
        return self.mean + points @ root, weights

    def push(self, warp: Warp) -> Atom | None:
        if isinstance(warp, Select | LinearMap):
            return NormalMeasure.of(warp(self.mean), warp(self.root.T).T)
        if isinstance(warp, Rescale):
            return NormalMeasure.of(warp(self.mean), self.root / warp.scale[:, None])
        return None


@dataclass(frozen=True, eq=False)
class SphereMeasure(Measure):
    """The uniform law on the unit sphere about `origin`, which is zero."""

    origin: Tensor

    def first_moment(self) -> Tensor:
        return self.origin

    def sample(self, count: int, seed: int) -> Cubature:
        dim, device = len(self.origin), self.origin.device
        if dim > 3:
            normal = torch.special.ndtri(sobol(count, dim, seed, device))
            return equal_weights(normal / normal.norm(dim=-1, keepdim=True))
        # Maps that preserve area keep the Sobol points' even spread.
        unit = sobol(count, dim - 1, seed, device)
        angle = 2 * math.pi * unit[:, :1]
        circle = torch.cat([angle.cos(), angle.sin()], -1)
        if dim == 2:
            return equal_weights(circle)
        height = 2 * unit[:, 1:] - 1
        return equal_weights(torch.cat([circle * (1 - height**2).sqrt(), height], -1))


@dataclass(frozen=True, eq=False)
class PointMasses(Atom):
    """Σ weightsᵢ f(pointsᵢ)."""

    points: Tensor
    weights: Tensor

    def mass(self) -> float:
        return self.weights.sum().item()

    def first_moment(self) -> Tensor:
        return self.weights @ self.points

    def push(self, warp: Warp) -> Atom:
        return PointMasses(warp(self.points), self.weights)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.points[0] - math.inf, self.points[0] + math.inf

    def merged(self) -> PointMasses:
        """The same sum over distinct points."""
        first, place = distinct_rows(self.points)
        weights = self.weights.new_zeros(len(first)).index_add_(0, place, self.weights)
        return PointMasses(self.points[first], weights, source=self.source)


@dataclass(frozen=True, eq=False)
class PointDerivative(Atom):
    """∂f/∂x_axis at `point`."""

    point: Tensor
    axis: int

    def mass(self) -> float:
        return 0.0

    def first_moment(self) -> Tensor:
        direction = torch.zeros_like(self.point)
        direction[self.axis] = 1
        return direction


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
    """A functional whose independent cubatures were drawn once and for all, from `base`."""

    cubatures: list[Cubature]
    base: Atom

    def replicates(self, count: int, seed: int) -> list[Cubature]:
        return self.cubatures

    def sample(self, count: int, seed: int) -> Cubature:
        return pooled(self.cubatures)

    def bounds(self) -> tuple[Tensor, Tensor] | None:
        return self.base.bounds()


def pooled(cubatures: list[Cubature]) -> Cubature:
    """The mean of several cubatures."""
    points, weights = zip(*cubatures, strict=True)
    return torch.cat(points), torch.cat(weights) / len(cubatures)
