"""Sums of points that stand in for a functional with no exact embedding (paper, section 6).

Each comes with an estimate of ε = ‖v − ṽ‖.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..functionals.atoms import SURROGATE_POINTS, Atom, Cubature, Measure, Points, pooled
from ..kernels.forms import Form
from ..kernels.sums import kernel_sum
from ..kernels.warps import Select
from .compression import EXACT_POINTS, compress
from .table import used_dims

_MAX_GRID_DIMS = 5
_MAX_ORDER = 1024


def _gram(form: Form, cubatures: list[Cubature]) -> Tensor:
    """The inner products of the embeddings of several cubatures."""
    points = torch.cat([points for points, _ in cubatures])
    weights = torch.block_diag(*(weights[:, None] for _, weights in cubatures))
    return weights.T @ kernel_sum(form, points, points, weights)


def _root(square: Tensor, gram: Tensor) -> float:
    return math.sqrt(max(square.item(), 1e-16 * gram.diagonal().max().item()))


def _from_replicates(form: Form, cubatures: list[Cubature]) -> tuple[Points, float]:
    points, weights = pooled(cubatures)
    left_out = 0.0
    if len(points) > EXACT_POINTS:
        points, each, left_out = compress(form, cubatures, (points, weights))
        gram, weights = each.T @ form.matrix(points, points) @ each, each.mean(-1)
    else:
        gram = _gram(form, cubatures)
    spread = (gram.diagonal().mean() - gram.mean()) / (len(cubatures) - 1)
    return Points(points, weights), math.hypot(_root(spread, gram), left_out)


def _from_grids(form: Form, fine: Cubature, coarse: Cubature) -> tuple[Points, float]:
    """The distance to a coarser Gauss rule bounds the finer one's error, once they converge."""
    gram = _gram(form, [fine, coarse])
    return Points(*fine), _root(gram[0, 0] - 2 * gram[0, 1] + gram[1, 1], gram)


@torch.no_grad()
def surrogate(atom: Atom, form: Form, dim: int) -> tuple[Points, float]:
    """The better of a Gauss grid and randomised quasi-Monte Carlo points, and its error."""
    if isinstance(atom, Points):
        whole = (atom.points, atom.weights)
        landmarks, weights, error = compress(form, [whole], whole)
        return Points(landmarks, weights[:, 0]), error
    assert isinstance(atom, Measure)
    # Coordinates that the kernel ignores need no points.
    dims = sorted(used_dims(form, dim)) or [0]
    marginal = atom.push(Select(tuple(dims))) if len(dims) < dim else None
    if not isinstance(marginal, Measure):
        marginal, dims = atom, list(range(dim))

    def lifted(cubature: Cubature) -> Cubature:
        points = cubature[0].new_zeros(len(cubature[0]), dim)
        points[:, dims] = cubature[0]
        return points, cubature[1]

    options = []
    order = min(_MAX_ORDER, int(SURROGATE_POINTS ** (1 / len(dims))))
    fine = marginal.grid(order) if len(dims) <= _MAX_GRID_DIMS else None
    coarse = fine and marginal.grid(order * 2 // 3)
    if fine and coarse:
        options.append(_from_grids(form, lifted(fine), lifted(coarse)))
        size = form.diagonal(options[0][0].points) @ fine[1]
        if options[0][1] ** 2 < 1e-9 * size:
            return options[0]
    cubatures = [lifted(part) for part in marginal.replicates(SURROGATE_POINTS, 0)]
    return min([*options, _from_replicates(form, cubatures)], key=lambda option: option[1])
