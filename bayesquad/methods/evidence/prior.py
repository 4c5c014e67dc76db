"""The prior in standard coordinates, where each axis is uniform on [0, 1] or standard normal."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...functionals.base import Functional, kind_of
from ...functionals.box import Uniform
from ...functionals.copula import Copula, CopulaMeasure, IndependentScores
from ...functionals.distribution import law_of
from ...functionals.gaussian import Gaussian
from ...functionals.independent import Independent, Marginals
from ...functionals.names import input_label
from ...models.transforms import transforms_of
from ...support.arrays import CPU
from ...support.errors import InputError

MAX_PARAMETERS = 20
"""The surrogate has d² hyperparameters, which the largest budget can hardly fit beyond this."""

_LARGEST_SCORE = 7.5
"""Quantile functions are not trusted further out, where 3e-14 of a marginal's mass lies."""


class StandardPrior:
    """Maps the user's points to standard ones on the CPU, and back. Constants are left out.

    Attributes:
        dim: The number of standard coordinates.
        bounded: Which of them are uniform.
        centre, spread: Their means and standard deviations.
    """

    def __init__(self, prior: Functional):
        law = (
            law_of(prior) if isinstance(prior, Uniform | Gaussian | Independent | Copula) else None
        )
        if law is None:
            raise InputError(
                "prior must be a bayesquad.Uniform, Gaussian, Independent or Copula, not "
                f"{prior!r:.60}. For another prior, pass one of these that covers it, and add the "
                "log of the ratio of their densities to log_likelihood."
            )
        free = int((~law.fixed).sum())
        if not free:
            raise InputError(
                "prior fixes every parameter, so log Z is just log_likelihood at that point."
            )
        if free > MAX_PARAMETERS:
            raise InputError(
                f"prior has {free} dimensions, but the limit for evidence is "
                f"{MAX_PARAMETERS}. Integrate some parameters out, or use nested sampling."
            )
        marginals = law.marginals if isinstance(law, Marginals | CopulaMeasure) else ()
        for axis, marginal in enumerate(marginals):
            if marginal.discrete and not marginal.fixed:
                raise InputError(
                    f"prior is discrete in {input_label(prior.names, axis)}, but evidence needs "
                    "continuous parameters. Sum over that one inside log_likelihood."
                )
        self._device = kind_of(prior).device
        self._transform, self._axes = next(
            (t, t.axes) for t in transforms_of(prior, torch.empty(0)) if t.axes is not None
        )
        self.spread = self._transform.spread.cpu()
        self.bounded = self._axes.uniform.cpu()
        self.dim = len(self.spread)
        self.centre = self.bounded.double() / 2
        self._furthest = _LARGEST_SCORE if marginals else math.inf

    def standard(self, x: Tensor) -> Tensor:
        return self._transform(x).to(CPU) if len(x) else self.centre.expand(0, -1)

    def original(self, z: Tensor) -> Tensor:
        return self._transform.inverse(z.to(self._device))

    def sample(self, count: int, seed: int) -> Tensor:
        """The first `count` points of a scrambled Sobol sequence."""
        return self._axes.sample(count, seed)[0].to(CPU)

    def _largest_score(self, z: Tensor) -> Tensor:
        warp = self._transform.warps[-1]
        if isinstance(warp, IndependentScores):
            z = warp.whitening.inverse(z.to(self._device)).to(CPU)
        return z.abs().amax(-1)

    def contains(self, z: Tensor) -> Tensor:
        """Which points may be evaluated."""
        inside = (~self.bounded | (z > 0) & (z < 1)).all(-1)
        return inside & (self._largest_score(z) < self._furthest)

    def at_limit(self, z: Tensor) -> Tensor:
        """Which points lie where the tail of a marginal is cut off."""
        return self._largest_score(z) > self._furthest - 0.25

    def reaches(self, x: Tensor) -> Tensor:
        """Which of the user's points lie in the support, its boundary included."""
        z = self.standard(x)
        nearest = self.original(torch.where(self.bounded, z.clamp(0, 1), z))
        size = self.original(self.sample(16, 0)).abs().amax(0)
        same = ((nearest - x).abs() <= 1e-9 * (size + x.abs())).all(-1).to(CPU)
        inside = (~self.bounded | (z >= -1e-12) & (z <= 1 + 1e-12)).all(-1)
        return same & inside & (self._largest_score(z) < self._furthest)

    def log_density(self, z: Tensor) -> Tensor:
        """At points of the support."""
        return -(z[:, ~self.bounded].square() + math.log(2 * math.pi)).sum(-1) / 2
