"""The marginal likelihood of a kernel matrix (Rasmussen and Williams, sections 2.7 and 5.4.1)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..support.arrays import binary_unit
from ..support.limits import TINY

JITTER = 1e-13
"""The share by which a fitted kernel's diagonal is raised, to stay above rounding noise."""

_ROUNDING = 1e-13
"""Values whose sd is this share of their mean differ as one formula does with its rounding errors,
once a few terms have cancelled."""


def standardise(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The columns of `n x m` values with mean 0 and variance 1, their means and their sds.

    Columns that are constant to rounding become zero, with sd 0.
    """
    unit = binary_unit(y)  # so that no sum or square overflows
    y = y / unit
    mean = y[0] + (y - y[0]).mean(0)
    sd = (y - mean).square().mean(0).sqrt()
    varies = sd > _ROUNDING * mean.abs()
    return torch.where(varies, (y - mean) / sd, 0.0), unit * mean, unit * sd * varies


def negative_log_likelihood(
    matrix: Tensor, y: Tensor, scale: float | None = None, constant_mean: bool = True
) -> tuple[float, Tensor, Tensor]:
    """Of y ~ N(constant, s² matrix), up to a constant, with its gradients in `matrix` and `y`.

    Each of the `n x m` values' columns has its own constant, which is integrated out, and its own
    s², which is profiled out unless `scale` gives it. Outputs tend to move together, so they
    count as one: the loss is their mean.
    """
    n, outputs = y.shape
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        return math.inf, matrix, y
    half = torch.linalg.solve_triangular(factor, torch.cat([y, y.new_ones(n, 1)], 1), upper=False)
    white = half[:, :-1]
    ones = half[:, -1:]
    dof = n - constant_mean
    volume = factor.diagonal().log().sum()
    if constant_mean:
        length = ones.norm()
        ones /= length
        white -= ones @ (ones.T @ white)
        volume += length.log()
    else:
        ones.zero_()
    misfit = white.square().sum(0)
    scales = misfit / dof if scale is None else torch.full_like(misfit, scale)
    loss = (misfit / scales + dof * scales.log()).mean() / 2 + volume
    roots = (outputs * scales).sqrt()
    white /= roots
    solved = torch.linalg.solve_triangular(factor.T, half, upper=True)
    gradient = torch.addmm(torch.cholesky_inverse(factor), solved, solved.T, beta=0.5, alpha=-0.5)
    return loss.item(), gradient, solved[:, :-1] / roots


def variance_components(
    matrix: Tensor, z: Tensor, sd: Tensor, known: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Each output's own s² and noise variance, by likelihood over a grid of their ratios.

    `z` holds the `n x m` standardised values, and `sd` their scales. One eigendecomposition
    serves every output and ratio.
    """
    centred = matrix - matrix.mean(0) - matrix.mean(1, keepdim=True) + matrix.mean()
    # The shift puts the constant, which is integrated out, first.
    values, vectors = torch.linalg.eigh(centred - 1 / len(matrix))
    power = (vectors[:, 1:].T @ z).square()
    ratios = torch.logspace(-12, 4, 129, dtype=z.dtype, device=z.device)[:, None]
    variances = values[1:].clamp(min=0) + JITTER + ratios
    misfit = variances.reciprocal() @ power
    volume = variances.log().sum(1, keepdim=True)
    scales = misfit / len(power) if known is None else known / sd**2 / ratios
    if known is not None:
        scales = torch.where((known > 0) & (sd > 0), scales, misfit / len(power))
    scales = scales.clamp(min=TINY)
    losses = misfit / scales + len(power) * scales.log() + volume
    if known is not None:
        losses[1:] = torch.where(known > 0, losses[1:], torch.inf)
    best = losses.argmin(0, keepdim=True)
    scale = scales.gather(0, best)[0] * sd**2
    return scale, scale * ratios[best[0], 0] if known is None else known
