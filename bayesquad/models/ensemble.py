"""Linked GPs with drawn hyperparameters, and the kernels that stand for their average."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..gp.censoring import binding
from ..gp.likelihood import standardise
from ..gp.posterior import Posterior
from ..kernels.functions import KernelFunction, Linear, Sum, Tiler, Warped, modulated
from ..kernels.orthogonal import AxisBasis
from ..kernels.sums import kernel_sum
from ..kernels.warps import FeatureMap, LinearMap, Select
from ..support.linalg import solve_upper
from .directions import Latent, features_of
from .link import Richards

_NUGGET = 1e-11
"""Draws come as near to a singular kernel matrix as the likelihood's own jitter lets them."""

_FLATTEST = 0.1
"""The least steepness, for standardised values. A plateau may end, so it gets a few nodes too."""

_BLOCK = 2**20
"""Features are computed in blocks of this many numbers, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class Interpolant:
    """The posterior mean level + K(·, nodes) @ coefficients, without the rest of its posterior."""

    kernel: KernelFunction
    nodes: Tensor
    coefficients: Tensor
    level: Tensor

    @staticmethod
    def of(gp: Posterior) -> Interpolant:
        return Interpolant(gp.kernel, gp.nodes, solve_upper(gp.factor, gp.innovations), gp.level)

    def __call__(self, x: Tensor) -> Tensor:
        return self.level + kernel_sum(self.kernel, x, self.nodes, self.coefficients)


@dataclass(frozen=True, eq=False)
class Member:
    """One linked GP, given values from 0 to 1. Its points are `features_of`.

    Attributes:
        limits: The floor and the ceiling that the output reaches; infinite if it has none.
        slopes, projection, rest: The latent mean is linear in the features, plus `rest` of the
            first few times `projection`.
        values: The latent mean at the nodes, `n`.
        held_out: The same without each node's own value, `n`.
    """

    link: Richards
    limits: tuple[float, float]
    slopes: Tensor
    projection: Tensor
    rest: Interpolant
    values: Tensor
    held_out: Tensor

    @staticmethod
    def of(latent: Latent, features: Tensor, unit: Tensor, sides: Tensor) -> Member:
        main, projection, radial = latent.parts(unit)
        low = Select(tuple(range(len(projection))))
        kernel = Sum((main, Warped(Warped(radial, LinearMap(projection)), low)))
        seen = unit.new_tensor(latent.link.inverse(unit.cpu().numpy()))
        matrix = kernel.matrix(features, features)
        kept = binding(matrix, seen, sides)
        gp = Posterior(kernel, features[kept], seen[kept], nugget=_NUGGET, constant_mean=True)
        mean = Interpolant.of(gp)
        values = seen.where(kept, mean.level + matrix[:, kept] @ mean.coefficients)
        return Member(
            latent.link,
            (0.0 if (sides < 0).any() else -math.inf, 1.0 if (sides > 0).any() else math.inf),
            main.variance * (mean.coefficients @ gp.nodes),
            projection,
            Interpolant(radial, low(gp.nodes) @ projection, mean.coefficients, mean.level),
            values,
            values.masked_scatter(kept, gp.values - gp.leave_one_out()[0]),
        )

    def _latent(self, features: Tensor) -> Tensor:
        low = features[:, : len(self.projection)]
        return features @ self.slopes + self.rest(low @ self.projection)

    def _output(self, latent: Tensor) -> Tensor:
        return self.link(latent).clamp(*self.limits)

    def predict(self, features: Tensor) -> Tensor:
        return self._output(self._latent(features))

    def residuals(self) -> Tensor:
        """Each value of the output less its prediction from the others, `n`."""
        return self._output(self.values) - self._output(self.held_out)

    def steepness(self, features: Tensor) -> Tensor:
        """The change in the output for one sd of the latent function, over its typical error."""
        latent = self._latent(features)
        error = (self.values - self.held_out).square().mean().sqrt()
        change = self._output(latent + error) - self._output(latent - error)
        return self.values.std() * change / (2 * error)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Members whose predictions are averaged. `span` times theirs are in the values' units."""

    basis: AxisBasis
    members: tuple[Member, ...]
    span: float

    def _each(self, method: Callable[[Member, Tensor], Tensor], z: Tensor) -> Tensor:
        rows = []
        for block in z.reshape(-1, z.shape[-1]).split(_BLOCK // len(self.members[0].slopes)):
            features = features_of(self.basis, block)
            rows.append(torch.stack([method(member, features) for member in self.members], -1))
        return self.span * torch.cat(rows).view(*z.shape[:-1], len(self.members))

    def __call__(self, z: Tensor) -> Tensor:
        """Each member's prediction at `... x d` points, less a constant: `... x S`."""
        return self._each(Member.predict, z)

    def steepness(self, z: Tensor) -> Tensor:
        """The root mean square of the members', `...`."""
        return (self._each(Member.steepness, z).square().mean(-1) + _FLATTEST**2).sqrt()

    def latent_values(self) -> Tensor:
        """The mean of the members' standardised latent functions at the nodes."""
        return standardise(torch.stack([member.values for member in self.members], 1))[0].mean(1)

    def residuals(self) -> Tensor:
        """At each node, the root mean square of the members' leave-one-out residuals, with a sign.

        Their mean would be too small: each member's hyperparameters have seen the value left out.
        """
        each = self.span * torch.stack([member.residuals() for member in self.members])
        return each.square().mean(0).sqrt().copysign(each.mean(0))


@dataclass(frozen=True, eq=False)
class Forecasts(FeatureMap):
    """The features of an ensemble: its mean less `misses`, and each member less that mean.

    Under a linear kernel on these, the first has a coefficient of prior sd `confidence`. The others
    vanish at the nodes, and add the members' covariance to the posterior's.
    """

    ensemble: Ensemble
    misses: Interpolant
    centre: float
    confidence: float

    def __call__(self, x: Tensor) -> Tensor:
        z = x.reshape(-1, x.shape[-1])
        each = self.ensemble(z)
        mean = each.mean(1, keepdim=True)
        trend = self.confidence * (mean - self.misses(z)[:, None] - self.centre)
        features = torch.cat([trend, (each - mean) / max(each.shape[1] - 1, 1) ** 0.5], 1)
        return features.view(*x.shape[:-1], features.shape[1])

    def linear_kernel(self) -> Linear:
        return Linear(self.misses.level.new_ones(1 + len(self.ensemble.members)))


@dataclass(frozen=True, eq=False)
class Linearised(KernelFunction):
    """m(x) base(x, y) m(y), where m is the ensemble's `steepness`.

    To first order it is the covariance of the output, if `base` is that of the latent function.
    """

    base: KernelFunction
    ensemble: Ensemble

    def children(self) -> tuple[KernelFunction, ...]:
        return (self.base,)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.ensemble.steepness(x) * self.ensemble.steepness(y) * self.base.paired(x, y)

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        left, right = self.ensemble.steepness(x), self.ensemble.steepness(y)
        return modulated(self.base.tiler(x, y, exact), left, right)
