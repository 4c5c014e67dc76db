"""Expectations under a normal distribution."""

from __future__ import annotations

import torch
from torch import Tensor

from ..support.arrays import Array, ArrayKind, as_tensor, as_vector, is_scalar
from ..support.errors import InputError
from ..support.limits import check_dimensions
from .atoms import Measure, NormalMeasure, ProductMeasure
from .base import Functional, Terms, brief


class Gaussian(Functional):
    """The expectation of f under N(mean, cov).

    Args:
        mean: Of shape `(d,)`, or a scalar.
        cov: A variance (not a standard deviation), `(d,)` variances, or a `(d, d)` matrix.
    """

    def __init__(self, mean: Array, cov: Array):
        like = ArrayKind.of(mean, cov)
        centre = as_vector(mean, "mean", like.device)
        spread = as_tensor(cov, "cov", like.device).detach()
        if is_scalar(mean) and spread.ndim:
            check_dimensions(len(spread), "cov")
            centre = centre.repeat(len(spread))
        dim = len(centre)
        if spread.shape not in ((), (dim,), (dim, dim)):
            raise InputError(
                f"mean has {dim} dimensions, so cov must be a scalar or have shape ({dim},) or "
                f"({dim}, {dim}), but its shape is {tuple(spread.shape)}."
            )
        variance = spread.diagonal() if spread.ndim == 2 else spread.expand(dim)
        if (variance <= 0).any():
            axis = int(variance.argmin())
            raise InputError(
                f"cov must be positive definite, but the variance of dimension {axis} is "
                f"{variance[axis].item()}. Make it positive, or drop that dimension."
            )
        super().__init__(dim)
        self._like = like
        self._mean = centre
        self._cov = (spread + spread.T) / 2 if spread.ndim == 2 else variance.diag()
        self._measure: Measure = (
            NormalMeasure.of(centre, _root(spread), source=self)
            if spread.ndim == 2
            else ProductMeasure(centre, centre, variance.contiguous(), source=self)
        )

    @property
    def mean(self) -> Array:
        return self._like(self._mean)

    @property
    def cov(self) -> Array:
        """The full `(d, d)` matrix."""
        return self._like(self._cov)

    def _terms(self) -> Terms:
        return [(1.0, self._measure)]

    def __repr__(self) -> str:
        return f"Gaussian(mean={brief(self._mean)}, variances={brief(self._cov.diagonal())})"


def _root(cov: Tensor) -> Tensor:
    """The Cholesky factor, checked on the correlations so that units do not matter."""
    scale = cov.diagonal().sqrt()
    correlation = cov / scale / scale[:, None]
    if (correlation - correlation.T).abs().max() > 1e-6:
        raise InputError("cov must be symmetric, but it is not. Is it a Cholesky factor?")
    factor, failed = torch.linalg.cholesky_ex((correlation + correlation.T) / 2)
    if failed or factor.diagonal().min() < 3e-8:
        smallest = torch.linalg.eigvalsh(correlation)[0].item()
        raise InputError(
            "cov must be positive definite, but its correlation matrix has the eigenvalue "
            f"{smallest:.3g}. Check the entries, or drop dimensions that depend on others."
        )
    return scale[:, None] * factor
