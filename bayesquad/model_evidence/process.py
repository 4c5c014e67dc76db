"""A zero-mean Gaussian process given values that each have their own noise."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..support.linalg import cholesky
from ..support.optimise import minimise

JITTER = 1e-12
"""A share of each diagonal entry. The entries span many orders of magnitude."""

_BLOCK = 256


class Covariance(Protocol):
    def matrix(self, x: Tensor, y: Tensor) -> Tensor: ...

    def diagonal(self, x: Tensor) -> Tensor: ...


def _with_noise(matrix: Tensor, noise: Tensor) -> Tensor:
    return matrix + (noise + JITTER * matrix.diagonal()).diag()


def _kernel_sums(kernel: Covariance, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    return torch.cat([kernel.matrix(block, y) @ weights for block in x.split(_BLOCK)])


class Process:
    """The posterior given `values` at `nodes`, with noise of variance `noise`, `n`."""

    def __init__(self, kernel: Covariance, nodes: Tensor, values: Tensor, noise: Tensor):
        self.kernel, self.nodes = kernel, nodes
        self._factor = cholesky(_with_noise(kernel.matrix(nodes, nodes), noise))
        self._white = self._solve(values[:, None])[:, 0]

    def head(self, count: int) -> Process:
        """The posterior given only the first `count` nodes."""
        head = copy.copy(self)
        head.nodes, head._white = self.nodes[:count], self._white[:count]
        head._factor = self._factor[:count, :count].contiguous()
        return head

    def _solve(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns, upper=False)

    def basis(self, z: Tensor) -> Tensor:
        """The Newton basis of the nodes at `m` points, `n x m`."""
        return self._solve(self.kernel.matrix(z, self.nodes).T)

    def moments(self, z: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance, from `basis(z)`."""
        prior = self.kernel.diagonal(z)
        return self._white @ basis, (prior - basis.square().sum(0)).maximum(JITTER * prior)

    def predict(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation."""
        parts = [self.moments(block, self.basis(block)) for block in z.split(_BLOCK)]
        mean, variance = (torch.cat(part) for part in zip(*parts, strict=True))
        return mean, variance.sqrt()

    def sum_errors(self, z: Tensor, weights: Tensor) -> tuple[float, float]:
        """Two errors of Σ weights · f(z): its posterior sd, and the jackknife's estimate."""
        projected = self.basis(z) @ weights
        prior = _kernel_sums(self.kernel, z, z, weights)
        variance = weights @ prior - projected @ projected
        inverse = self._solve(torch.eye(len(self.nodes), dtype=z.dtype))
        left_out = (self._white @ inverse) / inverse.square().sum(0)
        return variance.clamp(min=0).sqrt().item(), (projected @ inverse * left_out).norm().item()


class Lookahead:
    """What a process would still not know on a pool of points, were some of them evaluated.

    Attributes:
        mean: The posterior mean at each point.
        variance: The posterior variance.
        residual: The posterior covariance of each point with the sum given to `aim`.
    """

    def __init__(self, process: Process, pool: Tensor):
        self._kernel, self._pool, self._rows = process.kernel, pool, process.basis(pool)
        self.mean, self.variance = process.moments(pool, self._rows)
        self._floor = JITTER * self._kernel.diagonal(pool)
        self.residual = torch.zeros_like(self.mean)

    def aim(self, places: Tensor, weights: Tensor) -> None:
        """Follow Σ weights · f(pool[places])."""
        prior = _kernel_sums(self._kernel, self._pool, self._pool[places], weights)
        self.residual = prior - (self._rows[:, places] @ weights) @ self._rows

    def observe(self, place: int, noise: Tensor | float = 0.0) -> None:
        prior = self._kernel.matrix(self._pool[place, None], self._pool)[0]
        pivot = (self.variance[place] + self._floor[place] + noise).sqrt()
        row = (prior - self._rows[:, place] @ self._rows) / pivot
        self.residual = self.residual - row * self.residual[place] / pivot
        self.variance = (self.variance - row.square()).maximum(self._floor)
        self._rows = torch.cat([self._rows, row[None]])


def fit_parameters(
    model: Callable[[Tensor], tuple[Tensor, Tensor, Tensor, Tensor]],
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    steps: int,
) -> tuple[Tensor, float]:
    """The parameters of highest marginal likelihood, and minus its logarithm.

    `model` maps parameters to the kernel matrix, the noise, the values and a penalty.
    """

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            parameters = torch.tensor(point, requires_grad=True)
            matrix, noise, values, penalty = model(parameters)
            matrix = _with_noise(matrix, noise)
            factor, failed = torch.linalg.cholesky_ex(matrix.detach())
            if failed:
                return torch.inf, point
            solved = torch.cholesky_solve(values.detach()[:, None], factor)[:, 0]
            slope = torch.addr(torch.cholesky_inverse(factor), solved, solved, beta=0.5, alpha=-0.5)
            # This has the loss's gradient, without the cost of differentiating the factor.
            tangent = (slope * matrix).sum() + solved @ values + penalty
            (gradient,) = torch.autograd.grad(tangent, parameters)
        loss = solved @ values / 2 + factor.diagonal().log().sum() + penalty
        return loss.item(), gradient.numpy()

    best, least = minimise(objective, start.numpy(), lower.numpy(), upper.numpy(), steps, 1e-5)
    return torch.from_numpy(best), least
