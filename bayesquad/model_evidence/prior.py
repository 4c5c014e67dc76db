"""The prior in standard coordinates, where each axis is uniform on [0, 1] or standard normal."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..functionals.atoms import NormalMeasure, ProductMeasure
from ..functionals.base import Functional
from ..functionals.box import Uniform
from ..functionals.gaussian import Gaussian
from ..functionals.independent import Independent, Marginals
from ..kernels.warps import LinearMap, Rescale
from ..models.transforms import InputTransform, transforms_of
from ..support.arrays import CPU
from ..support.errors import InputError

MAX_PARAMETERS = 20

_LARGEST_SCORE = 7.5
"""Quantile functions are not trusted further out, where 3e-14 of a marginal's mass lies."""


def _transform(prior: Functional) -> InputTransform:
    atom = prior._terms()[0][1]
    if not isinstance(atom, NormalMeasure):
        return transforms_of(prior, torch.empty(0))[0]
    sd = atom.root.norm(dim=1)
    whiten = LinearMap(torch.linalg.inv(atom.root / sd[:, None]).T)
    return InputTransform((Rescale(atom.mean, sd), whiten), torch.ones_like(sd), "radial")


class StandardPrior:
    """Maps the user's points to standard ones on the CPU, and back.

    Attributes:
        centre: The mean in standard coordinates, `d`.
        spread: The standard deviations there, `d`.
    """

    def __init__(self, prior: Functional):
        if not isinstance(prior, Uniform | Gaussian | Independent):
            raise InputError(
                f"prior must be a bayesquad.Uniform, Gaussian or Independent, not {prior!r:.60}. "
                "For another prior, pass one of these that covers it, and add the log of the "
                "ratio of their densities to log_likelihood."
            )
        if prior.dim > MAX_PARAMETERS:
            raise InputError(
                f"prior has {prior.dim} dimensions, but the limit for evidence is "
                f"{MAX_PARAMETERS}. Integrate some parameters out, or use nested sampling."
            )
        atom = prior._terms()[0][1]
        if isinstance(atom, Marginals) and any(m.discrete for m in atom.marginals):
            axis = [m.discrete for m in atom.marginals].index(True)
            raise InputError(
                f"prior is discrete in dimension {axis}, but evidence needs continuous "
                "parameters. Sum over that one inside log_likelihood."
            )
        self.dim, self._device = prior.dim, prior._like.device
        self._transform = _transform(prior)
        self.spread = self._transform.spread.cpu()
        self._normal = self.spread == 1
        self.centre = (~self._normal).double() / 2
        self._axes = ProductMeasure(
            torch.zeros_like(self.centre), 2 * self.centre, self._normal.double()
        )
        self._furthest = _LARGEST_SCORE if isinstance(atom, Marginals) else math.inf

    def standard(self, x: Tensor) -> Tensor:
        return self._transform(x).to(CPU) if len(x) else x.to(CPU)

    def original(self, z: Tensor) -> Tensor:
        return self._transform.inverse(z.to(self._device))

    def sample(self, count: int, seed: int) -> Tensor:
        """The first `count` points of a scrambled Sobol sequence."""
        return self._axes.sample(count, seed)[0]

    def contains(self, z: Tensor) -> Tensor:
        """Which points may be evaluated."""
        return torch.where(self._normal, z.abs() < self._furthest, (z > 0) & (z < 1)).all(-1)

    def at_limit(self, z: Tensor) -> Tensor:
        """Which points lie where the tail of a marginal is cut off."""
        return (self._normal & (z.abs() > self._furthest - 0.25)).any(-1)

    def log_density(self, z: Tensor) -> Tensor:
        """At points of the support."""
        return -(z[:, self._normal].square() + math.log(2 * math.pi)).sum(-1) / 2
