"""The few kinds of functional that all others are sums of, on float64 tensors.

Embeddings are written for atoms, so `Uniform`, `Lebesgue`, a diagonal `Gaussian` and their
marginals all share one formula.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..kernels.warps import LinearMap, Rescale, Select, Warp, Whitening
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


def tensor_rule(rules: Sequence[Sequence[Tensor]]) -> Cubature:
    """The product of one-dimensional rules, with weights that sum to 1."""
    points, weights = rules[0][0].new_empty(1, 0), rules[0][1].new_ones(1)
    for values, masses in rules:
        column = values.repeat(len(points))[:, None]
        points = torch.cat([points.repeat_interleave(len(values), 0), column], 1)
        weights = torch.outer(weights, masses).flatten()
    return points, weights / weights.sum()


def nearest(values: Tensor, x: Tensor) -> Tensor:
    """For each entry of `x`, the nearest of the sorted `values`."""
    return values[torch.bucketize(x.contiguous(), (values[1:] + values[:-1]) / 2)]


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


class Law(Measure):
    """A probability measure, as a function of `dim` independent random numbers."""

    independent = True
    """Whether the inputs are independent, so that input i depends on number i alone."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of inputs."""

    @property
    @abstractmethod
    def fixed(self) -> Tensor:
        """Which inputs take only one value."""

    @abstractmethod
    def from_scores(self, z: Tensor) -> Tensor:
        """The points, `n x dim`, that follow the law if `z`, `n x dim`, is standard normal."""

    def from_unit(self, u: Tensor) -> Tensor:
        """The same for `u` that is uniform strictly inside the unit cube."""
        return self.from_scores(torch.special.ndtri(u))

    def sample(self, count: int, seed: int) -> Cubature:
        return equal_weights(self.from_unit(sobol(count, self.dim, seed, self.fixed.device)))

    def candidates(self, count: int, seed: int) -> Tensor:
        """Points to choose nodes from."""
        return self.sample(count, seed)[0]


@dataclass(frozen=True, eq=False)
class ProductMeasure(Law):
    """Independent axes, each of one of three kinds.

    An axis with a variance is normal about lower = upper. One that is in `supports`, or has neither
    a variance nor a width, is discrete, with values from lower to upper. The others are uniform.

    Attributes:
        supports: For a discrete axis, its sorted values and their masses.
    """

    lower: Tensor
    upper: Tensor
    variance: Tensor
    supports: dict[int, Cubature] = field(default_factory=dict)

    @staticmethod
    def box(lower: Tensor, upper: Tensor, source: object = None) -> ProductMeasure:
        return ProductMeasure(lower, upper, torch.zeros_like(lower), source=source)

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def normal(self) -> Tensor:
        return self.variance > 0

    @property
    def fixed(self) -> Tensor:
        return (self.lower == self.upper) & (self.variance == 0)

    @property
    def discrete(self) -> Tensor:
        discrete = self.fixed
        if self.supports:
            discrete[list(self.supports)] = True
        return discrete

    @property
    def uniform(self) -> Tensor:
        return ~(self.normal | self.discrete)

    def first_moment(self) -> Tensor:
        mean = (self.lower + self.upper) / 2
        for axis, (points, masses) in self.supports.items():
            mean[axis] = masses @ points
        return mean

    def bounds(self) -> tuple[Tensor, Tensor]:
        room = torch.where(self.normal, math.inf, 0.0)
        return self.lower - room, self.upper + room

    def _place(self, uniform: Tensor, normal: Tensor) -> Tensor:
        x = torch.lerp(self.lower, self.upper, uniform) + self.variance.sqrt() * normal
        for axis, (points, masses) in self.supports.items():
            x[:, axis] = points[torch.bucketize(uniform[:, axis].clone(), masses.cumsum(0)[:-1])]
        return x

    def from_scores(self, z: Tensor) -> Tensor:
        return self._place(torch.special.ndtr(z), z)

    def from_unit(self, u: Tensor) -> Tensor:
        return self._place(u, torch.special.ndtri(u))

    def candidates(self, count: int, seed: int) -> Tensor:
        """A sample in which the rare values of discrete axes are more common."""
        roots = {a: (p, m.sqrt() / m.sqrt().sum()) for a, (p, m) in self.supports.items()}
        return replace(self, supports=roots).sample(count, seed)[0]

    def snap(self, x: Tensor) -> Tensor:
        """`n x dim` points with each discrete coordinate moved to its nearest value."""
        x = torch.where(self.fixed, self.lower, x)
        for axis, (points, _) in self.supports.items():
            x[:, axis] = nearest(points, x[:, axis])
        return x

    def rule(self, axis: int, order: int = 1) -> Cubature:
        """Points and weights for the mean along one axis.

        This is the Gauss rule of `order` points, or for a discrete axis all of its values.
        """
        from scipy.special import roots_hermitenorm, roots_sh_legendre

        if axis in self.supports:
            return self.supports[axis]
        lower, upper, sd = self.lower[axis], self.upper[axis], self.variance[axis].sqrt()
        if lower == upper and sd == 0:
            return lower[None], lower.new_ones(1)
        roots = roots_hermitenorm if sd > 0 else roots_sh_legendre
        points, weights = (lower.new_tensor(part) for part in roots(order))
        return lower + (upper - lower + sd) * points, weights / weights.sum()

    def grid(self, order: int) -> Cubature:
        return tensor_rule([self.rule(axis, order) for axis in range(self.dim)])

    def select(self, dims: Sequence[int]) -> ProductMeasure:
        """The law of some of the axes."""
        kept = list(dims)
        supports = {new: self.supports[old] for new, old in enumerate(kept) if old in self.supports}
        return ProductMeasure(self.lower[kept], self.upper[kept], self.variance[kept], supports)

    def push(self, warp: Warp) -> Atom | None:
        if isinstance(warp, Select) and len(set(warp.dims)) == len(warp.dims):
            return self.select(warp.dims)
        if isinstance(warp, Rescale):
            shift, scale = (part.expand(self.dim) for part in (warp.shift, warp.scale))
            supports = {a: ((p - shift[a]) / scale[a], m) for a, (p, m) in self.supports.items()}
            variance = self.variance / warp.scale**2
            return ProductMeasure(warp(self.lower), warp(self.upper), variance, supports)
        if (self.lower == self.upper).all():
            return NormalMeasure(self.lower, self.variance.sqrt().diag()).push(warp)
        return None


def standard_normal(dim: int, like: Tensor) -> ProductMeasure:
    zero = like.new_zeros(dim)
    return ProductMeasure(zero, zero, zero + 1)


@dataclass(frozen=True, eq=False)
class NormalMeasure(Law):
    """The law of mean + root @ z for standard normal z."""

    mean: Tensor
    root: Tensor

    independent = False

    @staticmethod
    def of(mean: Tensor, root: Tensor, source: object = None) -> Law:
        """A `ProductMeasure` if the coordinates are uncorrelated to rounding."""
        covariance = root @ root.T
        variance = covariance.diagonal()
        cross = (covariance - variance.diag()).abs()
        if (cross <= 1e-13 * torch.outer(variance.sqrt(), variance.sqrt())).all():
            return ProductMeasure(mean, mean, variance.clone(), source=source)
        return NormalMeasure(mean, root, source=source)

    @property
    def dim(self) -> int:
        return len(self.mean)

    @property
    def fixed(self) -> Tensor:
        return ~self.root.any(1)

    @property
    def covariance(self) -> Tensor:
        return self.root @ self.root.T

    def _narrow_root(self) -> Tensor:
        """A root with no more columns than rows."""
        wide = self.root.shape[1] > self.dim
        return torch.linalg.qr(self.root.T, mode="r").R.T if wide else self.root

    def first_moment(self) -> Tensor:
        return self.mean

    def bounds(self) -> tuple[Tensor, Tensor]:
        room = torch.where(self.fixed, 0.0, math.inf)
        return self.mean - room, self.mean + room

    def from_scores(self, z: Tensor) -> Tensor:
        root = self._narrow_root()
        return self.mean + z[:, : root.shape[1]] @ root.T

    def grid(self, order: int) -> Cubature:
        root = torch.linalg.qr(self.root.T, mode="r").R
        points, weights = standard_normal(len(root), root).grid(order)
        return self.mean + points @ root, weights

    def push(self, warp: Warp) -> Atom | None:
        if isinstance(warp, Select | LinearMap):
            return NormalMeasure.of(warp(self.mean), warp(self.root.T).T)
        if isinstance(warp, Rescale):
            return NormalMeasure.of(warp(self.mean), self.root / warp.scale[:, None])
        if isinstance(warp, Whitening) and warp.whitens(self.mean, self.root):
            return standard_normal(len(warp.dims), self.mean)
        if isinstance(warp, Whitening):
            return NormalMeasure.of(warp(self.mean), warp.forward.T @ self.root[list(warp.dims)])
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
