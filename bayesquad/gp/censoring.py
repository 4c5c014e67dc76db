"""Values that are only bounds: the function is at most, or at least, what was seen."""

from __future__ import annotations

import torch
from scipy.optimize import nnls
from torch import Tensor

_NUGGET = 1e-11
"""Keeps the factor finite. Which bounds bind does not depend on its size."""


def binding(matrix: Tensor, values: Tensor, sides: Tensor) -> Tensor:
    """Which of `n` values the likeliest function under a GP with a constant mean passes through.

    `sides` is 0 for an exact value, −1 if the function may lie below it, and 1 if above. Given the
    rest, the posterior mean keeps the bounds that do not bind, so they can be left out. They are
    found by non-negative least squares, as a support vector machine's would be.
    """
    kept = sides == 0
    if kept.all():
        return kept
    factor, failed = torch.linalg.cholesky_ex(matrix + (_NUGGET * matrix.diagonal()).diag())
    columns = torch.column_stack([torch.ones_like(values), values, sides.diag()[:, ~kept]])
    white = torch.linalg.solve_triangular(factor, columns, upper=False)
    ones = white[:, 0] / white[:, 0].norm()
    white = white[:, 1:] - torch.outer(ones, ones @ white[:, 1:])
    if failed or not white.isfinite().all():
        return torch.ones_like(kept)
    target, moves = -white[:, 0].cpu().numpy(), white[:, 1:].cpu().numpy()
    try:
        slack = nnls(moves, target)[0]
    except RuntimeError:  # it ran out of iterations
        return torch.ones_like(kept)
    return kept.masked_scatter(~kept, torch.from_numpy(slack == 0).to(kept.device))
