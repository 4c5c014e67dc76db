"""Factorisations of kernel matrices: all at once, or one node at a time."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..kernels.functions import KernelFunction
from ..support.errors import InputError

PIVOT = 1e-13
"""A variance below this share of the prior variance is rounding noise."""

_WIDE = 12_000


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, after the least jitter that makes it trustworthy.

    Repeated nodes and long lengthscales make the matrix singular to rounding. Triangular solves
    with a slightly jittered factor stay accurate there; an explicit inverse does not.
    """
    diagonal = matrix.diagonal()
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed and (factor.diagonal().square() > 100 * PIVOT * diagonal).all():
        return factor
    size = diagonal.detach().clamp(min=1e-30 * diagonal.max().item() or 1.0)
    jitter = 1e-15 * math.sqrt(len(matrix))
    while jitter < 1e-4:
        factor, failed = torch.linalg.cholesky_ex(matrix + (jitter * size).diag())
        if not failed:
            return factor
        jitter *= 4
    raise InputError(
        "kernel is not positive definite on these points, or gives NaN. Check its parameters."
    )


class NewtonBasis:
    """The Newton basis on a set of points, and what is left of an embedding after projection.

    One more node costs one kernel column and one matrix-vector product, with no temporaries.

    Attributes:
        residual: r = v − Π v at the points: the posterior covariance of L f with f.
        variance: P², the squared power function: the posterior variance of f.
        diagonal: K(x, x).
        chosen: The indices of the nodes, in order.
    """

    def __init__(
        self,
        kernel: KernelFunction,
        points: Tensor,
        embedded: Tensor,
        capacity: int,
        noise: float = 0.0,
    ):
        self.points = points
        self.noise = noise
        self.residual = embedded.clone()
        self.diagonal = kernel.diagonal(points).contiguous()
        self.variance = self.diagonal.clone()
        self.chosen: list[int] = []
        self._fill = kernel.tiler(points, points)
        # torch's matrix-vector product may use one core only. As a batch of strips it uses all.
        wide = points.is_cpu and len(points) >= _WIDE
        self._strips = torch.get_num_threads() if wide else 1
        self._rows = points.new_empty(capacity, -(-len(points) // self._strips) * self._strips)
        self._threshold = PIVOT * self.diagonal - noise
        self._spent = torch.empty_like(self.residual, dtype=torch.bool)

    def spent(self) -> Tensor:
        """Which points can add nothing: the nodes, and those that rounding hides behind them."""
        return torch.le(self.variance, self._threshold, out=self._spent)

    def retire(self, index: int | slice | Tensor) -> None:
        """Never offer these points."""
        self._threshold[index] = math.inf

    def add(self, index: int, again: bool = False) -> float:
        """Make a point a node, and return its coefficient c: the squared error falls by c².

        With `again`, the point stays on offer, which makes sense when there is noise.
        """
        count = len(self.chosen)
        if count == len(self._rows):
            grown = self._rows.new_empty(count + count // 2 + 8, self._rows.shape[1])
            grown[:count] = self._rows
            self._rows = grown
        pivot = math.sqrt(max(self.variance[index].item(), 0.0) + self.noise)
        coefficient = self.residual[index].item() / pivot
        earlier, padded, strips = self._rows[:count], self._rows[count], self._strips
        row = padded[: len(self.points)]
        self._fill(slice(index, index + 1), slice(None), row[None])
        if len(padded) > len(row):
            padded[len(row) :] = 0
        if count and strips > 1:
            padded.view(strips, 1, -1).baddbmm_(
                earlier[:, index].contiguous().expand(strips, 1, count),
                earlier.view(count, strips, -1).transpose(0, 1),
                beta=1 / pivot,
                alpha=-1 / pivot,
            )
        elif count:
            row.addmv_(earlier.T, earlier[:, index].contiguous(), beta=1 / pivot, alpha=-1 / pivot)
        else:
            row.div_(pivot)
        self.residual.add_(row, alpha=-coefficient)
        self.variance.addcmul_(row, row, value=-1)
        self.chosen.append(index)
        if not again:
            self.retire(index)
        return coefficient
