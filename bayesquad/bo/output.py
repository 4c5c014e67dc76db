"""One output of a user's model, as a Gaussian process in the user's coordinates and units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..gp.newton import cholesky
from ..kernels.functions import KernelFunction
from .maps import Affine, Pointwise


@dataclass(frozen=True, eq=False)
class Process:
    """f ~ GP(prior_mean, form), observed at `n` nodes. All tensors are float64.

    Attributes:
        prior_mean: Maps `... x d` to `... x 1`.
        nodes: `n x d`.
        values: `n`.
        noise: The noise variance of each value, `n`.
        next_noise: That of a new observation, if the model has one for all points.
    """

    kernel: KernelFunction
    prior_mean: Affine | Pointwise
    nodes: Tensor
    values: Tensor
    noise: Tensor
    next_noise: float | None

    @cached_property
    def factor(self) -> Tensor:
        """The Cholesky factor of the covariance of the values."""
        return cholesky(self.at_nodes(self.nodes) + self.noise.diag())

    @cached_property
    def innovations(self) -> Tensor:
        """The values less their prior mean, whitened: `n`."""
        if not len(self.nodes):
            return self.values
        return self.whiten(self.values - self.prior_mean(self.nodes)[:, 0])

    def at_nodes(self, x: Tensor) -> Tensor:
        """The prior covariance of f at `N x d` points with f at the nodes, `N x n`."""
        if not len(self.nodes):
            return x.new_zeros(len(x), 0)
        return self.kernel.matrix(x, self.nodes)

    def whiten(self, covariances: Tensor) -> Tensor:
        """Prior covariances with the values, `... x n`, in the Newton basis of the nodes.

        For quantities a and b with results A and B, the posterior mean of a is its prior mean
        plus A · innovations, and the data lower their covariance by A · B.
        """
        rows = covariances.reshape(covariances.shape[:-1].numel(), len(self.nodes))
        solved = torch.linalg.solve_triangular(self.factor, rows.T, upper=False)
        return solved.T.reshape(covariances.shape)

    def posterior(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of f at `N x d` points."""
        basis = self.whiten(self.at_nodes(x))
        mean = self.prior_mean(x)[:, 0] + basis @ self.innovations
        return mean, self.kernel.matrix(x, x) - basis @ basis.T
