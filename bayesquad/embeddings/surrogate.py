"""Sums of points that stand in for a functional with no exact embedding (paper, section 6).

Each comes with an estimate of ε = ‖v − ṽ‖.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..functionals.atoms import SURROGATE_POINTS, Atom, Cubature, Measure, PointMasses, pooled
from ..kernels.functions import KernelFunction
from ..kernels.sums import kernel_sum
from ..kernels.warps import Select
from .compression import EXACT_POINTS, compress
from .table import used_dims

_MAX_GRID_DIMS = 5
"""In more dimensions a grid has too few points on each axis to beat Sobol points."""

_MAX_ORDER = 1024
"""The time to compute a Gauss rule grows with the square of its order."""

_CONVERGED = 1e-9
"""A grid whose squared error is below this share of the prior variance needs no rival."""


def gauss_grids(atom: Measure, dim: int, size: int, max_order: int) -> list[Cubature]:
    """A grid of at most `size` points, and a coarser one to check it by. There may be none."""
    order = min(max_order, int(size ** (1 / dim)))
    fine = atom.grid(order) if dim <= _MAX_GRID_DIMS else None
    coarse = fine and atom.grid(order * 2 // 3)
    return [fine, coarse] if fine and coarse else []


def _gram(kernel: KernelFunction, cubatures: list[Cubature]) -> Tensor:
    """The inner products of the embeddings of several cubatures."""
    points = torch.cat([points for points, _ in cubatures])
    weights = torch.block_diag(*(weights[:, None] for _, weights in cubatures))
    return weights.T @ kernel_sum(kernel, points, points, weights)


def _root(square: Tensor, gram: Tensor) -> float:
    return math.sqrt(max(square.item(), 1e-16 * gram.diagonal().max().item()))


def _from_replicates(
    kernel: KernelFunction, cubatures: list[Cubature]
) -> tuple[PointMasses, float]:
    points, weights = pooled(cubatures)
    left_out = 0.0
    if len(points) > EXACT_POINTS:
        points, each, left_out = compress(kernel, cubatures, (points, weights))
        gram = each.T @ kernel.matrix(points, points) @ each
        weights = each.mean(-1)
    else:
        gram = _gram(kernel, cubatures)
    spread = (gram.diagonal().mean() - gram.mean()) / (len(cubatures) - 1)
    return PointMasses(points, weights), math.hypot(_root(spread, gram), left_out)


def _from_grids(
    kernel: KernelFunction, fine: Cubature, coarse: Cubature
) -> tuple[PointMasses, float]:
    """The distance to a coarser Gauss rule bounds the finer one's error, once they converge."""
    gram = _gram(kernel, [fine, coarse])
    return PointMasses(*fine), _root(gram[0, 0] - 2 * gram[0, 1] + gram[1, 1], gram)


@torch.no_grad()
def surrogate(atom: Atom, kernel: KernelFunction, dim: int) -> tuple[PointMasses, float]:
    """The better of a Gauss grid and randomised quasi-Monte Carlo points, and its error."""
    if isinstance(atom, PointMasses):
        whole = (atom.points, atom.weights)
        landmarks, weights, error = compress(kernel, [whole], whole)
        return PointMasses(landmarks, weights[:, 0]), error
    assert isinstance(atom, Measure)
    # Coordinates that the kernel ignores need no points.
    dims = sorted(used_dims(kernel, dim)) or [0]
    marginal = atom.push(Select(tuple(dims))) if len(dims) < dim else None
    if not isinstance(marginal, Measure):
        marginal = atom
        dims = list(range(dim))

    def lifted(cubature: Cubature) -> Cubature:
        points = cubature[0].new_zeros(len(cubature[0]), dim)
        points[:, dims] = cubature[0]
        return points, cubature[1]

    options = []
    if grids := gauss_grids(marginal, len(dims), SURROGATE_POINTS, _MAX_ORDER):
        fine, coarse = grids
        options.append(_from_grids(kernel, lifted(fine), lifted(coarse)))
        size = kernel.diagonal(options[0][0].points) @ fine[1]
        if options[0][1] ** 2 < _CONVERGED * size:
            return options[0]
    cubatures = [lifted(part) for part in marginal.replicates(SURROGATE_POINTS, 0)]
    return min([*options, _from_replicates(kernel, cubatures)], key=lambda option: option[1])
