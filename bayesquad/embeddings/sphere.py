"""Isotropic kernels on the sphere, as one-dimensional integrals over the polar angle."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from ..functionals.atoms import SphereMeasure
from ..kernels.functions import Constant, KernelFunction, Product, Radial, Scaled, Sum
from .formula import Potential, in_chunks


def _isotropic(kernel: KernelFunction) -> bool:
    if isinstance(kernel, Radial):
        return bool((kernel.rate == kernel.rate[0]).all())
    return isinstance(kernel, Constant | Scaled | Sum | Product) and all(
        _isotropic(child) for child in kernel.children()
    )


@cache
def _angle_rule(dim: int) -> tuple[Tensor, Tensor]:
    """Squared chords and weights for the angle between a pole and a uniform point.

    Panels shrink towards the pole, which resolves any lengthscale and the kink of a Matérn.
    They are finer in high dimension, where the law of the angle is narrow.
    """
    per_octave = math.ceil(math.sqrt(dim) / 2)
    edges = math.pi * np.append(2.0 ** (-np.arange(36 * per_octave) / per_octave), 0.0)
    points, weights = roots_sh_legendre(20)
    widths = -np.diff(edges)[:, None]
    angles = (edges[1:, None] + widths * points).ravel()
    masses = (widths * weights).ravel() * np.sin(angles) ** (dim - 2)
    return torch.from_numpy(4 * np.sin(angles / 2) ** 2), torch.from_numpy(masses / masses.sum())


def _profile(kernel: KernelFunction, square: Tensor) -> Tensor:
    """The kernel at squared distances."""
    if isinstance(kernel, Radial):
        # By symmetry each of the equal lengthscales has an equal part in the gradient.
        return kernel.profile.of_square(kernel.rate.square().mean() * square)
    if isinstance(kernel, Scaled):
        return kernel.scale * _profile(kernel.base, square)
    if isinstance(kernel, Sum | Product):
        return kernel.fold([_profile(part, square) for part in kernel.parts])
    return kernel.tensors()[0].expand_as(square)


def potential(sphere: SphereMeasure, kernel: KernelFunction) -> Potential | None:
    if not _isotropic(kernel):
        return None
    chords, weights = (t.to(kernel.tensors()[0].device) for t in _angle_rule(len(sphere.origin)))

    def at(x: Tensor) -> Tensor:
        radius = x.norm(dim=-1, keepdim=True)
        return _profile(kernel, (1 - radius) ** 2 + radius * chords) @ weights

    return in_chunks(at, len(chords))


def inner(first: SphereMeasure, second: SphereMeasure, kernel: KernelFunction) -> Tensor | None:
    if not _isotropic(kernel):
        return None
    chords, weights = (t.to(kernel.tensors()[0].device) for t in _angle_rule(len(first.origin)))
    return _profile(kernel, chords) @ weights
