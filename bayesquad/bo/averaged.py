"""The posterior of g(x) = ∫ f(x, w) dμ(w) for one output, on float64 tensors."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..functionals.base import Functional, mass, terms_of
from .columns import Columns
from .maps import Affine, Pointwise
from .means import apply_to_mean, cubature_for
from .output import ModelOutput
from .partial import integrate_columns
from .reading import spread_rows
from .variance_reduction import VarianceReduction

_SITES = 4
"""The error of a cubature over w depends on x, and is checked at this many nodes."""

_MEAN_POINTS = 512
"""The size of the cubature of a prior mean that is not affine. Every prediction pays for it."""

_ELEMENTS = 2**18
"""The most numbers in one temporary array, which bounds the memory."""


def _averaged_mean(
    mean: Affine | Pointwise, measure: Functional, columns: Columns, sites: Tensor
) -> tuple[Callable[[Tensor], Tensor], float]:
    """The prior mean of g, from `... x dx` to `... x 1`, and an estimate of its error."""
    if isinstance(mean, Affine):
        x = list(columns.x)
        w = list(columns.w)
        level, error = apply_to_mean(measure, Affine(mean.centre[w], mean.level, mean.slope[w]))
        slope = mass(measure) * mean.slope[x]
        return Affine(mean.centre[x], slope.new_tensor([level]), slope), error

    def at_sites(w: Tensor) -> Tensor:
        return mean(columns.join(sites, w[:, None]))[..., 0]

    terms = terms_of(measure)
    found = [(c, *cubature_for(atom, at_sites, measure.dim, _MEAN_POINTS)) for c, atom in terms]
    points = torch.cat([cubature[0] for _, cubature, _ in found])
    weights = torch.cat([c * cubature[1] for c, cubature, _ in found])

    def averaged(x: Tensor) -> Tensor:
        chunks = x.flatten(0, -2).split(max(1, _ELEMENTS // len(points)))
        values = [weights @ mean(columns.join(chunk[:, None], points)) for chunk in chunks]
        return torch.cat(values).unflatten(0, x.shape[:-1])

    return averaged, sum(abs(c) * error for c, _, error in found)


class Averaged:
    """A process with its columns w integrated out.

    Attributes:
        error: An estimate of the error of any cubature over w, as a standard deviation of g.
    """

    def __init__(self, process: ModelOutput, measure: Functional, columns: Columns):
        self.process = process
        nodes = process.nodes if len(process.nodes) else process.nodes.new_ones(1, columns.dim)
        sites = spread_rows(nodes[:, columns.x], _SITES)
        self._parts = integrate_columns(process.kernel, measure, columns, sites)
        self._nodes = [part.prepare(nodes) for part in self._parts]
        self._mean, gap = _averaged_mean(process.prior_mean, measure, columns, sites)
        self.error = gap + math.hypot(*(part.error for part in self._parts))

    def _cross(self, x: Tensor, prepared: list[Tensor]) -> Tensor:
        parts = [part.cross(x, rows) for part, rows in zip(self._parts, prepared, strict=True)]
        return sum(parts[1:], parts[0])

    def _basis(self, x: Tensor) -> Tensor:
        return self.process.posterior.whiten(
            self._cross(x, self._nodes)[..., : len(self.process.nodes)]
        )

    def posterior(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At `... x q x dx` points: the mean, the covariance and the prior variance."""
        gp = self.process.posterior
        basis = self._basis(x)
        prior = torch.stack([part.prior(x) for part in self._parts]).sum(0)
        mean = self._mean(x)[..., 0] + gp.mean(basis)
        # One cubature serves every x, so its error is common to them.
        return mean, gp.covariance(prior, basis) + self.error**2, prior.diagonal(dim1=-2, dim2=-1)

    def reduction(self, x: Tensor, noise: float) -> VarianceReduction:
        """What new observations of f do for the variance of g at `k x dx` points."""

        def embedding(z: Tensor) -> Tensor:
            return self._cross(x, [part.prepare(z) for part in self._parts]).T

        return VarianceReduction(self.process, embedding, self._basis(x), noise)
