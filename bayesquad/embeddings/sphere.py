"""Isotropic kernels on the sphere, as one-dimensional integrals over the polar angle."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from ..functionals.atoms import Shell
from ..kernels.forms import Constant, Form, Product, Radial, Scaled, Sum
from .formula import Potential, in_chunks


def _isotropic(form: Form) -> bool:
    if isinstance(form, Radial):
        return bool((form.rate == form.rate[0]).all())
    return isinstance(form, Constant | Scaled | Sum | Product) and all(
        _isotropic(child) for child in form.children()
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


def _profile(form: Form, square: Tensor) -> Tensor:
    """The kernel at squared distances."""
    if isinstance(form, Radial):
        # By symmetry each of the equal lengthscales has an equal part in the gradient.
        return form.profile.of_square(form.rate.square().mean() * square)
    if isinstance(form, Scaled):
        return form.scale * _profile(form.base, square)
    if isinstance(form, Sum | Product):
        return form.fold([_profile(part, square) for part in form.parts])
    return form.tensors()[0].expand_as(square)


def potential(shell: Shell, form: Form) -> Potential | None:
    if not _isotropic(form):
        return None
    chords, weights = (t.to(form.tensors()[0].device) for t in _angle_rule(len(shell.origin)))

    def at(x: Tensor) -> Tensor:
        radius = x.norm(dim=-1, keepdim=True)
        return _profile(form, (1 - radius) ** 2 + radius * chords) @ weights

    return in_chunks(at, len(chords))


def inner(first: Shell, second: Shell, form: Form) -> Tensor | None:
    if not _isotropic(form):
        return None
    chords, weights = (t.to(form.tensors()[0].device) for t in _angle_rule(len(first.origin)))
    return _profile(form, chords) @ weights
