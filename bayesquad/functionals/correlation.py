"""Square roots of covariance matrices that may be singular."""

from __future__ import annotations

import torch
from torch import Tensor

from ..support.errors import InputError

TOLERANCE = 1e-6
"""How far a correlation may be off by rounding, as in a matrix that was computed in float32."""

_SMALLEST_PIVOT = 3e-8
"""A Cholesky factor's diagonal below this is the root of a rounding error."""


def covariance_root(cov: Tensor, name: str) -> Tensor:
    """A `d x rank` matrix R with R Rᵀ = cov, checked on the correlations so that units drop out."""
    sd = cov.diagonal().sqrt()
    varies = sd > 0
    if cov[~varies].any() or cov[:, ~varies].any():
        raise InputError(
            f"{name} gives a covariance to a dimension whose variance is 0. Set that dimension's "
            "whole row and column to 0."
        )
    scale = sd[varies, None]
    part = scale * _correlation_root(cov[varies][:, varies] / scale / scale.T, name)
    return part.new_zeros(len(cov), part.shape[1]).index_put_((varies,), part)


def _correlation_root(correlation: Tensor, name: str) -> Tensor:
    if ((correlation - correlation.T).abs() > TOLERANCE).any():
        raise InputError(
            f"{name} must be symmetric, but it is not. Fill in both triangles; if it is a "
            "Cholesky factor R, pass R @ R.T."
        )
    correlation = (correlation + correlation.T) / 2
    factor, failed = torch.linalg.cholesky_ex(correlation)
    if not failed and (factor.diagonal() >= _SMALLEST_PIVOT).all():
        return factor
    values, vectors = torch.linalg.eigh(correlation)
    if values[0] < -TOLERANCE:
        raise InputError(
            f"{name} must be positive definite or semidefinite, but as a correlation matrix it "
            f"has the eigenvalue {values[0]:.3g}: no inputs can have all these correlations at "
            "once. Check the entries; if they were rounded, give more digits."
        )
    # An eigenvalue below zero shows how large the rounding errors are.
    kept = values > 10 * max(-values[0].item(), 1e-15 * values[-1].item())
    return vectors[:, kept] * values[kept].sqrt()
