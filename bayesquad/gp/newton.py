"""The Newton basis: a posterior on a fixed set of points, updated one node at a time."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..kernels.functions import KernelFunction
from ..support.linalg import PIVOT

_WIDE = 12_000
"""From this many points, the product with the basis is shared among the cores."""


class NewtonBasis:
    """The Newton basis on `N` points, and what is left of an embedding after projection on it.

    One more node costs one kernel column and one matrix-vector product, with no temporaries.

    Args:
        kernel: The prior covariance.
        points: `N x d`.
        embedded: v at the points, `N`; after `known`, the residual.
        capacity: How many nodes to make room for. More room is made as needed.
        noise: The noise variance of an observation, one or `N`.
        known: `Posterior.basis(points)`, `N x n`, to go on from nodes that are not among them.

    Attributes:
        residual: r = v − Π v at the points: the posterior covariance of L f with f.
        variance: P², the squared power function: the posterior variance of f.
        diagonal: K(x, x).
        chosen: The indices of the nodes, in order.
        coefficients: Their c = ⟨v, vₖ⟩. Each lowered the squared worst-case error by c².
    """

    def __init__(
        self,
        kernel: KernelFunction,
        points: Tensor,
        embedded: Tensor,
        capacity: int,
        noise: Tensor | float = 0.0,
        known: Tensor | None = None,
    ):
        known = points.new_empty(len(points), 0) if known is None else known
        self.points = points
        self.noise = noise
        self.residual = embedded.clone()
        self.diagonal = kernel.diagonal(points).contiguous()
        self.variance = self.diagonal - known.square().sum(1)
        self.chosen: list[int] = []
        self.coefficients: list[float] = []
        self._fill = kernel.tiler(points, points)
        self._known = known.shape[1]
        self._rows = points.new_empty(self._known + capacity, len(points))
        self._rows[: self._known] = known.T
        self._threshold = PIVOT * self.diagonal - noise
        self._spent = torch.empty_like(self.residual, dtype=torch.bool)

    @property
    def rows(self) -> Tensor:
        """The basis functions v₁, v₂, … at the points, a row for each."""
        return self._rows[: self._known + len(self.chosen)]

    def spent(self) -> Tensor:
        """Which points can add nothing: those retired, and those that rounding hides."""
        return torch.le(self.variance, self._threshold, out=self._spent)

    def retire(self, index: int | slice | Tensor) -> None:
        """Never offer these points."""
        self._threshold[index] = math.inf

    def add(self, index: int, again: bool = False) -> None:
        """Make a point a node, by equations (21) to (23) of the paper.

        With `again` the point stays on offer, which makes sense when there is noise.
        """
        earlier = self.rows
        if len(earlier) == len(self._rows):
            room = earlier.new_empty(len(earlier) // 2 + 8, len(self.points))
            self._rows = torch.cat([earlier, room])
        noise = self.noise[index].item() if isinstance(self.noise, Tensor) else self.noise
        power = math.sqrt(max(self.variance[index].item(), 0.0) + noise)
        coefficient = self.residual[index].item() / power

        row = self._rows[len(earlier)]
        self._fill(slice(index, index + 1), slice(None), row[None])  # K(·, xₙ)
        _subtract_product(row, earlier, earlier[:, index].contiguous()).div_(power)  # (21)
        self.residual.add_(row, alpha=-coefficient)  # (22)
        self.variance.addcmul_(row, row, value=-1)  # (23)

        self.coefficients.append(coefficient)
        self.chosen.append(index)
        if not again:
            self.retire(index)

    def remove(self, place: int) -> None:
        """Undo the `add` of the node at `place` in `chosen`, in a basis without noise.

        Givens rotations turn the basis until its last function is the one lost with the node.
        """
        rows = self.rows[self._known :]
        index = self.chosen.pop(place)
        for k in range(place, len(self.chosen)):
            a, b = rows[k : k + 2, self.chosen[k]].tolist()
            rotation = rows.new_tensor([[a, b], [-b, a]]) / math.hypot(a, b)
            rows[k : k + 2] = rotation @ rows[k : k + 2]
            self.coefficients[k : k + 2] = (
                rotation @ rows.new_tensor(self.coefficients[k : k + 2])
            ).tolist()
        self.residual.add_(rows[-1], alpha=self.coefficients.pop())
        self.variance.addcmul_(rows[-1], rows[-1])
        self._threshold[index] = PIVOT * self.diagonal[index]


def _subtract_product(row: Tensor, basis: Tensor, weights: Tensor) -> Tensor:
    """row −= weights @ basis, in place. This is where selection spends its time."""
    strips = torch.get_num_threads() if basis.is_cpu and len(row) >= _WIDE else 1
    shared = len(row) // strips * strips if strips > 1 and len(basis) else 0
    if shared:
        # torch's matrix-vector product may use one core only. As a batch of strips it uses all.
        parts = basis[:, :shared].unflatten(1, (strips, -1)).transpose(0, 1)
        row[:shared].view(strips, 1, -1).baddbmm_(weights.expand(strips, 1, -1), parts, alpha=-1)
    if shared < len(row) and len(basis):
        row[shared:].addmv_(basis[:, shared:].T, weights, alpha=-1)
    return row
