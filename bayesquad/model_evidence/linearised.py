"""Weighted sums of a Gaussian process, which stand for log Z to first order."""

from __future__ import annotations

import torch
from torch import Tensor

from ..gp.newton import NewtonBasis
from ..gp.posterior import Posterior

NUGGET = 1e-12
"""A share of each prior variance, below which a posterior variance is rounding noise."""


def mean_and_sd(process: Posterior, z: Tensor) -> tuple[Tensor, Tensor]:
    mean, variance = process.predict(z)
    return mean, variance.maximum(NUGGET * process.kernel.diagonal(z)).sqrt()


def _embedded(process: Posterior, x: Tensor, z: Tensor, weights: Tensor) -> Tensor:
    return torch.cat([process.kernel.matrix(block, z) @ weights for block in x.split(256)])


def sum_errors(process: Posterior, z: Tensor, weights: Tensor) -> tuple[float, float]:
    """Two errors of Σ weights · f(z): its posterior sd, and the jackknife's estimate."""
    basis = weights @ process.basis(z)
    variance = process.variance(weights @ _embedded(process, z, z, weights), basis)
    changes = process.weights(basis) * process.leave_one_out()[0]
    return variance.clamp(min=0).sqrt().item(), changes.norm().item()


def basis_for_sum(
    process: Posterior, pool: Tensor, places: Tensor, weights: Tensor, noise: Tensor | float = 0.0
) -> NewtonBasis:
    """The Newton basis on `pool`, whose residual follows Σ weights · f(pool[places])."""
    known = process.basis(pool)
    residual = _embedded(process, pool, pool[places], weights) - known @ (weights @ known[places])
    noise = noise + NUGGET * process.kernel.diagonal(pool)
    return NewtonBasis(process.kernel, pool, residual, 16, noise, known)
