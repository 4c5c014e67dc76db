"""Replaces a very long sum of points by a short one, in time linear in its length.

The norm of an embedding of M points costs M² kernel values. Its projection on a fixed number of
landmarks costs M times that number, and what the projection leaves out can be estimated.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..functionals.atoms import Cubature
from ..functionals.empirical import weighted_subset
from ..gp.newton import NewtonBasis
from ..gp.posterior import Posterior
from ..kernels.functions import KernelFunction
from ..kernels.sums import kernel_sum

EXACT_POINTS = 32_768
"""Sums up to this length are embedded exactly."""

_LANDMARKS = 1024
_POOL = 16_384
_PROBES = 16_384
"""The short sum has `_LANDMARKS` points, chosen among `_POOL`. Its error is measured on `_PROBES`.
With these sizes, choosing and measuring take fewer kernel values than the longest exact sum."""


def _landmarks(kernel: KernelFunction, points: Tensor, weights: Tensor) -> Tensor:
    """Pivots drawn in proportion to the variance that is left (randomly pivoted Cholesky).

    Chen, Epperly, Tropp and Webber show that this nearly minimises the mean of that variance.
    """
    pool = points[weighted_subset(weights, _POOL, seed=0)]
    basis = NewtonBasis(kernel, pool, pool.new_zeros(len(pool)), _LANDMARKS)
    for draw in np.random.default_rng(0).random(_LANDMARKS):
        left = basis.variance.masked_fill(basis.spent(), 0).cumsum(0)
        if left[-1] <= 0:
            break
        basis.add(int(torch.searchsorted(left, draw * left[-1], right=True)))
    return pool[basis.chosen or [0]]


def _left_out(projection: Posterior, points: Tensor, weights: Tensor) -> float:
    """The norm of what the projection leaves out, measured on a random sample of the sum.

    The sample's own scatter adds to this, so it errs on the high side.
    """
    sizes = weights.abs()
    draws = torch.from_numpy(np.random.default_rng(1).random(_PROBES)).to(points.device)
    strata = (torch.arange(_PROBES, device=points.device) + draws) / _PROBES
    rows = torch.searchsorted(sizes.cumsum(0), strata * sizes.sum()).clamp(max=len(points) - 1)
    probes = points[rows]
    masses = weights[rows].sign() * sizes.sum() / _PROBES
    kernel = projection.kernel
    whole = masses @ kernel_sum(kernel, probes, probes, masses)
    embedded = kernel_sum(kernel, projection.nodes, probes, masses)
    projected = projection.whiten(embedded).square().sum()
    return torch.maximum(whole - projected, 1e-15 * whole).sqrt().item()


def compress(
    kernel: KernelFunction, cubatures: list[Cubature], whole: Cubature
) -> tuple[Tensor, Tensor, float]:
    """Landmarks `m x d`, each cubature's weights on them `m x k`, and the error for `whole`."""
    landmarks = _landmarks(kernel, *whole)
    projection = Posterior(kernel, landmarks)
    embedded = torch.stack([kernel_sum(kernel, landmarks, *part) for part in cubatures])
    weights = projection.weights(projection.whiten(embedded)).T
    return landmarks, weights, _left_out(projection, *whole)
