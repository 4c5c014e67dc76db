"""The posterior of a Gaussian process (Rasmussen and Williams, sections 2.2, 2.7 and 5.4.2)."""

from __future__ import annotations

import copy
from functools import cached_property

import torch
from torch import Tensor

from ..kernels.functions import KernelFunction
from ..support.limits import TINY
from ..support.linalg import cholesky, solve_lower, solve_upper

_BLOCK = 2**18
"""Predictions are made in blocks of this many kernel values, which stay in the cache."""


class Posterior:
    """f ~ GP(0 or an unknown constant, kernel), given noisy values at `n` nodes.

    Any linear quantity a = L f enters through its `basis`: its prior covariances with the values,
    in the Newton basis of the nodes. Its `mass` is L applied to the constant 1.

    Args:
        kernel: The prior covariance.
        nodes: `n x d`. There may be none.
        values: `n`, or `n x m` for outputs that share the kernel. Weights and variances need none.
        noise: The noise variance, one or `n`.
        nugget: Further noise, as a share of each node's prior variance.
        constant_mean: Integrate a constant mean out, under a flat prior.

    Attributes:
        factor: The lower Cholesky factor of the covariance of the values.
    """

    def __init__(
        self,
        kernel: KernelFunction,
        nodes: Tensor,
        values: Tensor | None = None,
        noise: Tensor | float = 0.0,
        *,
        nugget: float = 0.0,
        constant_mean: bool = False,
    ):
        self.kernel = kernel
        self.nodes = nodes
        self.constant_mean = constant_mean
        self.values = nodes.new_zeros(len(nodes)) if values is None else values
        matrix = self._with_nodes(nodes)
        self.factor = cholesky(matrix + (noise + nugget * matrix.diagonal()).diag())

    def _like(self, nodes: Tensor, values: Tensor, factor: Tensor) -> Posterior:
        other = copy.copy(self)
        for cached in ("_ones", "level", "innovations"):
            vars(other).pop(cached, None)
        other.nodes = nodes
        other.values = values
        other.factor = factor
        return other

    def given(self, values: Tensor) -> Posterior:
        """The posterior for other values at the same nodes, with no new factorisation."""
        return self._like(self.nodes, values, self.factor)

    def head(self, k: int) -> Posterior:
        """The posterior given only the first `k` values."""
        return self._like(self.nodes[:k], self.values[:k], self.factor[:k, :k].contiguous())

    def _with_nodes(self, x: Tensor) -> Tensor:
        if not len(self.nodes):
            return x.new_zeros(len(x), 0)
        return self.kernel.matrix(x, self.nodes)

    def whiten(self, covariances: Tensor) -> Tensor:
        """The basis of quantities with these prior covariances with the values, `... x n`."""
        return solve_lower(self.factor, covariances)

    def basis(self, x: Tensor) -> Tensor:
        """The Newton basis at `N x d` points, `N x n`."""
        return self.whiten(self._with_nodes(x))

    @cached_property
    def _ones(self) -> Tensor:
        return self.whiten(self.factor.new_ones(len(self.factor)))

    def unexplained_mass(self, basis: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """The posterior sd that the unknown constant adds to a quantity, with its sign: `...`."""
        if not self.constant_mean:
            return basis.new_zeros(basis.shape[:-1])
        return (mass - basis @ self._ones) / self._ones.norm()

    @cached_property
    def level(self) -> Tensor:
        """The posterior mean of each output's constant."""
        if not self.constant_mean:
            return self.values.new_zeros(self.values.shape[1:])
        return self.whiten(self.values.t()) @ self._ones / self._ones.square().sum()

    @cached_property
    def innovations(self) -> Tensor:
        """The values less their constant, whitened. Under the prior they are standard normal."""
        return self.whiten((self.values - self.level).t()).t()

    def mean(self, basis: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """Of quantities with a `... x n` basis: `...`, or `... x m`."""
        return mass * self.level + basis @ self.innovations

    def variance(self, prior: Tensor, basis: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """Of quantities with `...` prior variances. Rounding can leave it slightly below zero."""
        return prior - basis.square().sum(-1) + self.unexplained_mass(basis, mass).square()

    def covariance(self, prior: Tensor, basis: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """Among `q` quantities with a `... x q x q` prior covariance and a `... x q x n` basis."""
        extra = self.unexplained_mass(basis, mass)
        return prior - basis @ basis.mT + extra[..., None] * extra[..., None, :]

    def weights(self, basis: Tensor, mass: float = 1.0) -> Tensor:
        """The `... x n` weights w with mean = w · values: the solution of equation (3).

        With a constant mean they are the best ones among those that sum to `mass`.
        """
        if not self.constant_mean:
            return solve_upper(self.factor, basis)
        direction = self._ones / self._ones.norm()
        shifted = basis + self.unexplained_mass(basis, mass)[..., None] * direction
        weights = solve_upper(self.factor, shifted)
        # Rounding in the sum would be multiplied by any offset of f.
        return weights + (mass - weights.sum(-1, keepdim=True)) / len(self.nodes)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of f at `N x d` points, `N` or `N x m`, and its variance, `N`."""
        means, variances = [], []
        for block in x.split(max(1, _BLOCK // max(1, len(self.nodes)))):
            basis = self.basis(block)
            means.append(self.mean(basis))
            variances.append(self.variance(self.kernel.diagonal(block), basis).clamp(min=0))
        return torch.cat(means), torch.cat(variances)

    def _precision_root(self, rows: Tensor) -> Tensor:
        """These rows of an R whose R Rᵀ is the precision matrix of the values."""
        root = self.whiten(torch.eye(len(self.nodes)).to(self.factor)[rows])
        if not self.constant_mean:
            return root
        return root - torch.outer(root @ self._ones, self._ones) / self._ones.square().sum()

    def leave_out(self, rows: Tensor, residuals: Tensor) -> Tensor:
        """The residuals of `k x m` rows if each column is left out whole, from those one by one."""
        distinct, places = rows.T.unique(return_inverse=True)
        root = self._precision_root(distinct)
        blocks = (root @ root.T)[places[:, :, None], places[:, None]]
        return torch.linalg.solve_ex(blocks, blocks.diagonal(dim1=1, dim2=2) * residuals.T).result.T

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each value less its prediction from the others, and the `n` sds of these residuals."""
        precision = (
            self._precision_root(torch.arange(len(self.nodes))).square().sum(1).clamp(min=TINY)
        )
        residuals = solve_upper(self.factor, self.innovations.t()) / precision
        return residuals.t(), precision.rsqrt()
