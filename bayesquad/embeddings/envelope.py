"""Kernels under a log-quadratic envelope m, on boxes and under Gaussians.

m times a normal or discrete law is another. Along a uniform axis the integrand is smooth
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
from .product_measures import cost, pair_factors, point_factors


def _tilt_axes(
    axes: ProductMeasure, linear: Tensor, quadratic: Tensor
) -> tuple[Tensor, ProductMeasure]:
    """The log of the mass and the law of exp(linear x + quadratic x²) times these axes.

    None of them may be uniform.
    """
    mean, variance = axes.lower, axes.variance
    slope = linear + 2 * quadratic * mean
    shrink = 1 / (1 - 2 * quadratic * variance)
    log_mass = (
        mean * (linear + quadratic * mean) + (shrink.log() + slope**2 * variance * shrink) / 2
    )
    shift = slope * variance * shrink
    supports = {}
    for axis, (points, masses) in axes.supports.items():
        logs = masses.log() + points * (linear[axis] + quadratic[axis] * points)
        log_mass[axis] = logs.logsumexp(0)
        supports[axis] = (points, logs.softmax(0))
    tilted = ProductMeasure(axes.lower + shift, axes.upper + shift, variance * shrink, supports)
    return log_mass.sum(), tilted


def _integrable(axes: ProductMeasure, kernel: Enveloped) -> bool:
    return bool((2 * kernel.quadratic * axes.variance < 1).all())


def tilt(
    measure: ProductMeasure | NormalMeasure, kernel: Enveloped
) -> tuple[Tensor, Measure] | None:
    """The mass and the law of m times a measure. None if that has a uniform axis, or no mass."""
    if isinstance(measure, ProductMeasure):
        if measure.uniform.any() or not _integrable(measure, kernel):
            return None
        log_mass, axes = _tilt_axes(measure, kernel.linear, kernel.quadratic)
        return (kernel.offset + log_mass).exp(), axes
    mean = measure.mean
    root = measure.root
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
        keep = axes.uniform
        self.lower, self.upper = axes.lower[keep], axes.upper[keep]
        self._linear = kernel.linear[keep]
        self._quadratic = kernel.quadratic[keep]
        self._profile = profile
        self._rate = rate[keep]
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
        near = x.clamp(self.lower, self.upper)
        reach = self._profile.reach / self._rate
        # Signed lengths of the two sides, `2 x n x 1 x d`.
        sides = torch.stack([self.lower - near, self.upper - near]).clamp(-reach, reach)[:, :, None]
        y = near[:, None] + sides * points
        values = self.envelope(y) * self._profile.value(self._rate * (y - x[:, None]).abs())
        sums = weights @ (values * sides)
        return (sums[1] - sums[0]) / self.width


def _parts(
    axes: ProductMeasure, kernel: Enveloped
) -> tuple[LineProfile, Tensor, Tensor, ProductMeasure] | None:
    """The profile and rates of a product kernel, and the other axes tilted, with their mass."""
    base = kernel.base
    others = ~axes.uniform
    if isinstance(base, Separable) and base.share == 1:
        profile = base.profile
    elif isinstance(base, Radial) and base.profile is RBF:
        profile = RBF
    else:
        return None
    if not _integrable(axes, kernel):
        return None
    plain = axes.select(others.nonzero()[:, 0].tolist())
    log_mass, tilted = _tilt_axes(plain, kernel.linear[others], kernel.quadratic[others])
    return profile, base.rate, (kernel.offset + log_mass).exp(), tilted


def potential(axes: ProductMeasure, kernel: Enveloped) -> Potential | None:
    parts = _parts(axes, kernel)
    if parts is None:
        return None
    profile, rate, mass, tilted = parts
    sides = _Sides(axes, kernel, profile, rate)
    others = ~axes.uniform
    mixed = bool(others.any())

    def at(x: Tensor) -> Tensor:
        value = mass * kernel.envelope(x) * sides.factors(x[:, ~others] if mixed else x).prod(-1)
        if mixed:
            value = value * point_factors(profile, rate[others], tilted, x[:, others]).prod(-1)
        return value

    return in_chunks(at, max(8 * sides.order * len(rate), cost(axes)))


def inner(axes: Atom, other: Atom, kernel: Enveloped) -> Tensor | None:
    """The squared norm. Two different boxes have no formula."""
    if not (isinstance(axes, ProductMeasure) and isinstance(other, ProductMeasure)):
        return None
    parts = _parts(axes, kernel)
    ends = [torch.stack([box.lower, box.upper, box.variance]) for box in (axes, other)]
    masses = [[m.tolist() for _, m in box.supports.values()] for box in (axes, other)]
    if parts is None or not torch.equal(*ends) or masses[0] != masses[1]:
        return None
    profile, rate, mass, tilted = parts
    sides = _Sides(axes, kernel, profile, rate)
    levels = 1 + math.ceil(math.log2(1 + sides.decay))
    points, weights = (part.to(rate.device) for part in _gauss(sides.order + 4, levels))
    x = sides.lower + sides.width * points
    value = mass**2 * (weights @ (sides.envelope(x) * sides.factors(x))).prod()
    if tilted.dim:
        value = value * pair_factors(profile, rate[~axes.uniform], tilted, tilted).prod()
    return value
