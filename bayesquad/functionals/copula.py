"""Expectations under correlated inputs with any marginals: a Gaussian copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..kernels.warps import Warp
from ..support.arrays import Array, as_tensor
from ..support.errors import InputError
from .atoms import Atom, Cubature, Measure, NormalMeasure
from .base import Functional, Terms
from .independent import Independent, Marginals, NormalScores
from .marginals import Marginal


@dataclass(frozen=True, eq=False)
class CopulaMeasure(Measure):
    """Marginal laws whose normal scores are root @ z, for standard normal z."""

    marginals: tuple[Marginal, ...]
    root: Tensor

    @property
    def scores(self) -> NormalScores:
        return NormalScores(self.marginals, keep_uniform=False)

    def _normal(self) -> Measure:
        return NormalMeasure.of(torch.zeros_like(self.root[:, 0]), self.root)

    def sample(self, count: int, seed: int) -> Cubature:
        z, weights = self._normal().sample(count, seed)
        return self.scores.inverse(z), weights

    def bounds(self) -> tuple[Tensor, Tensor] | None:
        return Marginals(self.marginals, self.root.device).bounds()

    def push(self, warp: Warp) -> Atom | None:
        own = isinstance(warp, NormalScores) and warp.marginals == self.marginals
        return self._normal() if own else None


class Copula(Functional):
    """The expectation of f under marginals that are joined by a Gaussian copula.

    Args:
        marginals: As for `Independent`: a list, or a dict that names the inputs.
        correlation: The `(d, d)` correlation matrix of the inputs' normal scores.
    """

    def __init__(self, marginals: Sequence[Any] | Mapping[str, Any], correlation: Array):
        margins = Independent(marginals)
        super().__init__(margins.dim)
        self.marginals, self.names, self._like = margins.marginals, margins.names, margins._like
        matrix = as_tensor(correlation, "correlation", self._like.device).detach()
        if matrix.shape != (self.dim, self.dim):
            raise InputError(f"correlation must have shape ({self.dim}, {self.dim}).")
        root, failed = torch.linalg.cholesky_ex(matrix)
        if failed or not torch.allclose(matrix, matrix.T) or (matrix.diagonal() != 1).any():
            raise InputError(
                "correlation must be symmetric and positive definite, with 1 on its diagonal."
            )
        self._measure = CopulaMeasure(margins._marginals, root, source=self)

    def _terms(self) -> Terms:
        return [(1.0, self._measure)]
