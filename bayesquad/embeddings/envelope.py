"""Kernels under a log-quadratic envelope m, on boxes and under Gaussians.

m times a normal density is another normal density. Along a uniform axis the integrand is smooth
on either side of x, where a Gauss rule is exact to rounding.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from ..functionals.atoms import Atom, Measure, NormalMeasure, ProductMeasure
from ..kernels.functions import Enveloped, Radial, Separable
from ..kernels.profiles import RBF, LineProfile
from .formula import Potential, in_chunks
from .product_measures import pair_factors, point_factors


def _tilt_axes(
    axes: ProductMeasure, linear: Tensor, quadratic: Tensor
) -> tuple[Tensor, ProductMeasure]:
    """The log of the mass and the law of exp(linear x + quadratic x²) times normal axes."""
    mean, variance = axes.lower, axes.variance
    slope, shrink = linear + 2 * quadratic * mean, 1 / (1 - 2 * quadratic * variance)
    log_mass = (
        mean * (linear + quadratic * mean) + (shrink.log() + slope**2 * variance * shrink) / 2
    )
    moved = mean + slope * variance * shrink
    return log_mass.sum(), ProductMeasure(moved, moved, variance * shrink)


def _integrable(axes: ProductMeasure, kernel: Enveloped) -> bool:
    return bool((2 * kernel.quadratic * axes.variance < 1).all())


def tilt(
    measure: ProductMeasure | NormalMeasure, kernel: Enveloped
) -> tuple[Tensor, Measure] | None:
    """The mass and the law of m times a normal measure. None if it is no normal law."""
    if isinstance(measure, ProductMeasure):
        if not measure.normal.all() or not _integrable(measure, kernel):
            return None
        log_mass, axes = _tilt_axes(measure, kernel.linear, kernel.quadratic)
        return (kernel.offset + log_mass).exp(), axes
    mean, root = measure.mean, measure.root
    precision = torch.eye(root.shape[1]).to(root) - 2 * (root.T * kernel.quadratic) @ root
    factor, diverges = torch.linalg.cholesky_ex(precision)
    if diverges:
        return None
    root = torch.linalg.solve_triangular(factor, root.T, upper=False).T
    pull = (kernel.linear + 2 * kernel.quadratic * mean) @ root
    log_mass = kernel.log_envelope(mean) + pull @ pull / 2 - factor.diagonal().log().sum()
    return log_mass.exp(), NormalMeasure.of(mean + root @ pull, root)


@cache
def _gauss(order: int, levels: int = 0) -> tuple[Tensor, Tensor]:
    """A Gauss rule on [0, 1], on panels that halve `levels` times towards each end."""
    halves = 0.5 ** np.arange(1, levels + 1)
    edges = np.unique(np.concatenate([[0, 1], halves, 1 - halves]))
    points, weights = roots_sh_legendre(order)
    widths = np.diff(edges)[:, None]
    rule = (edges[:-1, None] + widths * points, widths * weights)
    return torch.from_numpy(rule[0].reshape(-1, 1)), torch.from_numpy(rule[1].ravel())


class _Sides:
    """The uniform axes of a measure under a product kernel."""

    def __init__(self, axes: ProductMeasure, kernel: Enveloped, profile: LineProfile, rate: Tensor):
        keep = ~axes.normal
        self.lower, self.upper = axes.lower[keep], axes.upper[keep]
        self._linear, self._quadratic = kernel.linear[keep], kernel.quadratic[keep]
        self._profile, self._rate = profile, rate[keep]
        self.width = self.upper - self.lower
        self.decay = (self._rate * self.width).max().item()
        # How many e-folds the integrand can span sets the order.
        slopes = [self._linear + 2 * self._quadratic * end for end in (self.lower, self.upper)]
        growth = (torch.stack(slopes).abs() * self.width).max().item()
        span = min(self.decay, profile.reach)
        self.order = 10 + math.ceil(3 * math.sqrt(growth + (span**2 if profile is RBF else span)))

    def envelope(self, x: Tensor) -> Tensor:
        return torch.exp(x * (self._linear + x * self._quadratic))

    def factors(self, x: Tensor) -> Tensor:
        """The mean of m(y) φ(rate |x − y|) along each axis, `n x d`."""
        points, weights = (part.to(x.device) for part in _gauss(self.order))
        near, reach = x.clamp(self.lower, self.upper), self._profile.reach / self._rate
        # Signed lengths of the two sides, `2 x n x 1 x d`.
        sides = torch.stack([self.lower - near, self.upper - near]).clamp(-reach, reach)[:, :, None]
        y = near[:, None] + sides * points
        values = self.envelope(y) * self._profile.value(self._rate * (y - x[:, None]).abs())
        sums = weights @ (values * sides)
        return (sums[1] - sums[0]) / self.width


def _parts(
    axes: ProductMeasure, kernel: Enveloped
) -> tuple[LineProfile, Tensor, Tensor, ProductMeasure] | None:
    """The profile and rates of a product kernel, and the tilted normal axes with their mass."""
    base, normal = kernel.base, axes.normal
    if isinstance(base, Separable) and base.share == 1:
        profile = base.profile
    elif isinstance(base, Radial) and base.profile is RBF:
        profile = RBF
    else:
        return None
    if not _integrable(axes, kernel):
        return None
    plain = ProductMeasure(axes.lower[normal], axes.upper[normal], axes.variance[normal])
    log_mass, tilted = _tilt_axes(plain, kernel.linear[normal], kernel.quadratic[normal])
    return profile, base.rate, (kernel.offset + log_mass).exp(), tilted


def potential(axes: ProductMeasure, kernel: Enveloped) -> Potential | None:
    parts = _parts(axes, kernel)
    if parts is None:
        return None
    profile, rate, mass, tilted = parts
    sides, normal = _Sides(axes, kernel, profile, rate), axes.normal
    mixed = bool(normal.any())

    def at(x: Tensor) -> Tensor:
        value = mass * kernel.envelope(x) * sides.factors(x[:, ~normal] if mixed else x).prod(-1)
        if mixed:
            value = value * point_factors(profile, rate[normal], tilted, x[:, normal]).prod(-1)
        return value

    return in_chunks(at, 8 * sides.order * len(rate))


def inner(axes: Atom, other: Atom, kernel: Enveloped) -> Tensor | None:
    """The squared norm. Two different boxes have no formula."""
    if not (isinstance(axes, ProductMeasure) and isinstance(other, ProductMeasure)):
        return None
    parts = _parts(axes, kernel)
    ends = [torch.stack([box.lower, box.upper, box.variance]) for box in (axes, other)]
    if parts is None or not torch.equal(*ends):
        return None
    profile, rate, mass, tilted = parts
    sides = _Sides(axes, kernel, profile, rate)
    levels = 1 + math.ceil(math.log2(1 + sides.decay))
    points, weights = (part.to(rate.device) for part in _gauss(sides.order + 4, levels))
    x = sides.lower + sides.width * points
    value = mass**2 * (weights @ (sides.envelope(x) * sides.factors(x))).prod()
    if axes.normal.any():
        value = value * pair_factors(profile, rate[axes.normal], tilted, tilted).prod()
    return value
