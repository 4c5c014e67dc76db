"""Weights and leave-one-out residuals from one Cholesky factor."""

from __future__ import annotations

import torch
from torch import Tensor

from .likelihood import JITTER
from .newton import cholesky


class System:
    """A GP on nodes, with the noise `ratio`. If it is `fitted`, its mean is an unknown constant."""

    def __init__(self, matrix: Tensor, ratio: float, fitted: bool):
        self._factor = cholesky(matrix + (ratio + fitted * JITTER * matrix.diagonal()).diag())
        self._ones = self._forward(matrix.new_ones(len(matrix), 1)) if fitted else None

    def _forward(self, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, right, upper=False)

    def _backward(self, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.T, right, upper=True)

    def _level(self, half: Tensor, total: float = 0.0) -> tuple[Tensor, Tensor]:
        """The multiple of the constant that leaves `half` with this sum, and what is left."""
        if self._ones is None:
            return torch.zeros_like(half[0]), half
        level = (self._ones[:, 0] @ half - total) / self._ones.square().sum()
        return level, half - self._ones * level

    def weights(self, embedded: Tensor, total: float) -> Tensor:
        """The optimal weights; with a constant mean, the optimal ones that sum to `total`."""
        weights = self._backward(self._level(self._forward(embedded[:, None]), total)[1])[:, 0]
        if self._ones is None:
            return weights
        # Rounding in the sum would be multiplied by any offset of f.
        return weights + (total - weights.sum()) / len(weights)

    def explain(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each column's constant and squared norm, its leave-one-out residuals, and their sds."""
        level, half = self._level(self._forward(y))
        inverse = self._level(self._forward(torch.eye(len(y)).to(y)))[1]
        precision = inverse.square().sum(0).clamp(min=1e-300)[:, None]
        return level, half.square().sum(0), self._backward(half) / precision, precision.rsqrt()
