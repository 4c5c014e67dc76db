"""Levels of a simulator as a chain of GPs: f = ρ · (the level below) + δ, with δ independent.

The model is Kennedy and O'Hagan's (2000), conditioned one level at a time as by Le Gratiet and
Garnier (2014). Given the lower levels' values, the level below is a GP with mean m and covariance
C. So f is a GP with mean ρ m and covariance ρ² C + s² K, and levels need not share any point.

Each level is an ordinary `FittedGP` under that covariance. This module supplies C. It passes the
lower levels' Newton bases upwards, as computing them anew would take time exponential in the depth.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...functionals.base import mass
from ...gp.likelihood import JITTER
from ...gp.paths import cross_covariance
from ...kernels.functions import KernelFunction, Sum
from ...models.fit import Fit, FittedGP
from ...rules.optimal import Problem
from ...support.arrays import row_places
from .relation import Relation

_BLOCK = 2048
"""Points are taken this many at a time, as each has a Newton basis at every level."""


@dataclass(frozen=True, eq=False)
class Belief:
    """What the values up to one level say about it at `... x N x d` points `x`, or about L of it.

    Attributes:
        x: None stands for L.
        mean: `... x N`.
        unseen: 0 at the level's own nodes, where nothing is in doubt, and otherwise 1.
        basis: `... x N x n`, the Newton basis, which lowers the prior covariance.
        slope: `... x N`, the sd that the doubt about ρ adds, with its sign.
        below: The same about the level below.
    """

    x: Tensor | None
    mean: Tensor
    unseen: Tensor
    basis: Tensor
    slope: Tensor
    below: Belief | None

    def grouped(self, shape: torch.Size) -> Belief:
        """With the points arranged in `shape`."""
        assert self.x is not None
        parts = (self.x, self.mean, self.unseen, self.basis, self.slope)
        x, mean, unseen, basis, slope = (part.unflatten(0, shape) for part in parts)
        return Belief(x, mean, unseen, basis, slope, self.below and self.below.grouped(shape))


class Term(NamedTuple):
    """One level's part in the estimate of L of a level at or above it.

    Attributes:
        factor: The product of the ρs in between.
        weights: Of the level's values, `n`.
        std: The posterior sd from the level's δ and ρ. Its square adds to those of the others.
    """

    factor: float
    weights: Tensor
    std: float


class ChainedLevel:
    """One output of one level, given its values and those of the levels below.

    Args:
        problem: L under K.
        own: The posterior under K alone, on the level's distinct nodes. Outputs may share it.
        values: At those nodes, `n`.
        relation: ρ and s.
        below: None for a level that stands alone.

    Attributes:
        gp: The posterior of (f − ρ m) / s, for a known ρ.
        ratio: ρ / s.
        inherits: Whether the level below is in doubt at any of this level's nodes.
    """

    def __init__(
        self,
        problem: Problem,
        own: FittedGP,
        values: Tensor,
        relation: Relation,
        below: ChainedLevel | None = None,
    ):
        self.problem = problem
        self.own = own
        self.values = values
        self.relation = relation
        self.below = below
        self.nodes = own.nodes
        self._at_nodes = below.belief(self.nodes) if below else None
        self.ratio = relation.factor / relation.sd
        self.inherits = self._at_nodes is not None and bool(self._at_nodes.unseen.any())
        trend = torch.zeros_like(values) if self._at_nodes is None else self._at_nodes.mean
        # The GP is that of (f − ρ m) / s.
        self.gp = own.given((values - relation.factor * trend) / relation.sd)
        if self.inherits:
            self.gp = self._conditioned(slope=False)
        self._trend = self.gp.given(trend)

    def _conditioned(self, slope: bool) -> FittedGP:
        assert self.below is not None and self._at_nodes is not None
        noise = JITTER * self.own.kernel.diagonal(self.nodes)
        noise = noise + self.ratio**2 * self.below.rounding(self._at_nodes)
        kernel = Sum((self.own.kernel, _Inherited(self, slope)))
        return Fit(kernel, nugget=0.0).condition(self.nodes, self.gp.values, noise)

    def rounding(self, belief: Belief) -> Tensor:
        """A variance that exceeds the rounding error of `covariance` at the points, `N`."""
        assert belief.x is not None
        size = JITTER * self.own.kernel.diagonal(belief.x)
        if self.below and belief.below:
            size = size + self.ratio**2 * self.below.rounding(belief.below)
        return self.relation.sd**2 * belief.unseen * size

    def _basis(self, covariances: Tensor, below: Belief | None) -> Tensor:
        """Of quantities with these covariances with the nodes under K."""
        if self.inherits:
            assert self.below and below and self._at_nodes
            inherited = self.below.covariance(below, self._at_nodes)
            covariances = covariances + self.ratio**2 * inherited
        return self.gp.whiten(covariances)

    def _mass(self, x: Tensor | None) -> float:
        return mass(self.problem.embedding.functional) if x is None else 1.0

    def _belief(self, x: Tensor | None, covariances: Tensor, below: Belief | None) -> Belief:
        gp = self.gp
        relation = self.relation
        total = self._mass(x)
        basis = self._basis(covariances, below)
        trend = basis.new_zeros(len(basis)) if below is None else below.mean
        mean = relation.factor * trend + relation.sd * gp.mean(basis, total)
        slope = relation.factor_sd / relation.sd * (trend - self._trend.mean(basis, total))
        if x is None:
            return Belief(x, mean, torch.ones_like(mean), basis, slope, below)
        # The nugget must not blur a value that was seen: δ may be far smaller than that blur.
        rows = row_places(x, self.nodes)
        mean = torch.where(rows < 0, mean, self.values[rows])
        return Belief(x, mean, (rows < 0).to(mean), basis, slope, below)

    def belief(self, x: Tensor) -> Belief:
        """At `N x d` points."""
        below = self.below.belief(x) if self.below else None
        return self._belief(x, self.own.kernel.matrix(x, self.nodes), below)

    def _embedded(self, x: Tensor) -> Tensor:
        return self.problem.scale * self.problem.embedding(x)[None]

    def integral(self) -> Belief:
        """About L of this level."""
        below = self.below.integral() if self.below else None
        return self._belief(None, self._embedded(self.nodes), below)

    def covariance(self, first: Belief, second: Belief) -> Tensor:
        """The posterior covariance of the quantities, `... x N x M`. Only `first` may be of L."""
        assert second.x is not None
        if first.x is None:
            total = self._embedded(second.x)
        else:
            total = self.own.kernel.matrix(first.x, second.x)
        if self.below and first.below and second.below:
            total = total + self.ratio**2 * self.below.covariance(first.below, second.below)
        total = total + first.slope[..., None] * second.slope[..., None, :]
        total = cross_covariance(self.gp, total, first.basis, second.basis, self._mass(first.x))
        return self.relation.sd**2 * first.unseen[..., None] * second.unseen[..., None, :] * total

    def mean(self, x: Tensor) -> Tensor:
        """At `N x d` points, `N`."""
        return torch.cat([self.belief(block).mean for block in x.split(_BLOCK)])

    def offset(self, x: Tensor) -> Tensor:
        """ρ m at `N x d` points."""
        if self.below is None:
            return x.new_zeros(len(x))
        return self.relation.factor * self.below.mean(x)

    def remainder(self) -> FittedGP:
        """The posterior of (f − `offset`) / s, with all the doubt of the levels below."""
        return self._conditioned(slope=True) if self.below else self.gp

    def terms(self) -> Iterator[Term]:
        """The parts of the estimate of L f, from this level down.

        Each level's weights serve L less the rule of the levels above it.
        """
        level: ChainedLevel | None = self
        whole: Belief | None = self.integral()
        points = self.nodes[:0]
        used = self.values[:0]
        factor = 1.0
        total = mass(self.problem.embedding.functional)
        while level and whole:
            rows = row_places(points, level.nodes)
            shared = torch.zeros_like(level.values).index_add_(0, rows[rows >= 0], used[rows >= 0])
            points = points[rows < 0]
            used = used[rows < 0]
            basis = whole.basis[0]
            rest = whole.slope[0]
            if len(points):
                above = level.belief(points)
                basis = basis - used @ above.basis
                rest = rest - used @ above.slope
            weights = level.gp.weights(basis, total - used.sum().item())
            points = torch.cat([points, level.nodes])
            used = torch.cat([used, weights])
            error = torch.hypot(level.problem.error(points, used), rest).item()
            yield Term(factor, factor * (weights - shared), abs(factor) * level.relation.sd * error)
            factor *= level.relation.factor
            level = level.below
            whole = whole.below


@dataclass(frozen=True, eq=False)
class _Inherited(KernelFunction):
    """(ρ/s)² C for a level and, with `slope`, what the doubt about ρ adds between its nodes."""

    level: ChainedLevel
    slope: bool

    def _parts(self, x: Tensor) -> tuple[Belief, Tensor]:
        """The belief about the level below, and the slope's part, at `... x N x d` points."""
        flat = x.flatten(0, -2)
        shape = x.shape[:-1]
        if not self.slope:
            assert self.level.below
            return self.level.below.belief(flat).grouped(shape), x.new_zeros(shape)
        own = self.level.belief(flat).grouped(shape)
        assert own.below
        return own.below, own.unseen * own.slope

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        level = self.level
        assert level.below
        if x.ndim == 2 and y is level.nodes and not level.inherits:
            return x.new_zeros(len(x), len(y))
        if x.ndim == y.ndim == 2 and len(x) > _BLOCK:
            return torch.cat([self.matrix(block, y) for block in x.split(_BLOCK)])
        first, left = self._parts(x)
        second, right = (first, left) if y is x else self._parts(y)
        slopes = left[..., None] * right[..., None, :]
        return level.ratio**2 * level.below.covariance(first, second) + slopes

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        ends = torch.broadcast_tensors(x, y)
        first, second = (end.reshape(-1, 1, x.shape[-1]).split(_BLOCK) for end in ends)
        pairs = zip(first, first if y is x else second, strict=True)
        return torch.cat([self.matrix(a, b) for a, b in pairs]).view(ends[0].shape[:-1])
