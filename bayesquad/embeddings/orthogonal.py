"""The orthogonal ANOVA kernel under independent axes.

It is linear in each axis's basis functions, so its embedding is the kernel at their means.
"""

from __future__ import annotations

from functools import cache

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from ..functionals.atoms import Atom, ProductMeasure
from ..kernels.orthogonal import OrthogonalAnova
from .formula import Potential, in_chunks

_POINTS = 641
_REACH = 16.0
"""The trapezoid rule on this grid resolves the fastest cosine of Φ(x) to rounding."""

_GAUSS_POINTS = 96
"""And so does this Gauss rule on the unit interval."""

_WIDEST = 1.001
"""A wider axis than the basis was made for is left to a numerical surrogate."""


@cache
def _standard_rule(normal: bool) -> tuple[Tensor, Tensor]:
    if not normal:
        points, weights = roots_sh_legendre(_GAUSS_POINTS)
        return torch.from_numpy(points), torch.from_numpy(weights)
    grid = torch.linspace(-_REACH, _REACH, _POINTS, dtype=torch.float64)
    return grid, (-(grid**2) / 2).softmax(0)


def _rules(axes: ProductMeasure) -> tuple[Tensor, Tensor]:
    """Points and weights for every axis, `N x d`, padded with weights of zero."""
    sizes = axes.upper - axes.lower + axes.variance.sqrt()
    rules = []
    for axis, (discrete, normal) in enumerate(zip(axes.discrete, axes.normal, strict=True)):
        points, weights = (part.to(sizes) for part in _standard_rule(bool(normal)))
        rules.append(
            axes.rule(axis) if discrete else (axes.lower[axis] + sizes[axis] * points, weights)
        )
    points, weights = (
        torch.nn.utils.rnn.pad_sequence(list(part)) for part in zip(*rules, strict=True)
    )
    return points, weights


def _means(axes: Atom, kernel: OrthogonalAnova) -> tuple[Tensor, Tensor] | None:
    """The mean of m, and those of the basis functions under the law tilted by m."""
    if not isinstance(axes, ProductMeasure):
        return None
    wide = (axes.variance > _WIDEST) | (axes.uniform & (axes.upper - axes.lower > _WIDEST))
    if (wide | (axes.normal & kernel.basis.uniform)).any():
        return None
    points, weights = _rules(axes)
    features = kernel.basis(points)
    logs = weights.log() + kernel.log_sizes(features)
    return logs.logsumexp(0).sum().exp(), (logs.softmax(0)[..., None] * features).sum(0)


def potential(axes: ProductMeasure, kernel: OrthogonalAnova) -> Potential | None:
    means = _means(axes, kernel)
    if means is None:
        return None

    def at(x: Tensor) -> Tensor:
        size, features = kernel.lifted(x)
        return means[0] * size * kernel.bracket(features, means[1])

    return in_chunks(at, kernel.joint.numel())


def inner(first: Atom, second: Atom, kernel: OrthogonalAnova) -> Tensor | None:
    one = _means(first, kernel)
    two = one if first is second else _means(second, kernel)
    if one is None or two is None:
        return None
    return one[0] * two[0] * kernel.bracket(one[1], two[1])
