"""How far a batch of new observations lowers the variance of functionals, in closed form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..gp.newton import PIVOT
from ..rules.criteria import variance_reduction
from ..support.arrays import as_tensor
from ..support.errors import InputError
from .output import Process


def noises_of(processes: list[Process], noise: object) -> list[float]:
    """The noise variance of a new observation of each output: the user's, or else the model's."""
    if noise is None:
        found = [process.next_noise for process in processes if process.next_noise is not None]
        if len(found) < len(processes):
            raise InputError(
                "model has a likelihood with no single noise level for new points. Pass noise=, "
                "the variance of a new observation."
            )
        return found
    given = as_tensor(noise, "noise").reshape(-1)
    if len(given) not in (1, len(processes)) or (given < 0).any():
        raise InputError(
            f"noise must be a variance of at least 0, or one for each of the {len(processes)} "
            f"outputs, not {noise!r:.60}."
        )
    return given.expand(len(processes)).tolist()


def _observe(rows: Tensor, size: Tensor, noise: float, count: int) -> tuple[Tensor, Tensor]:
    """Observe `q` points in turn: a Cholesky factorisation that skips what adds nothing.

    Args:
        rows: `... x q x c`, the covariances of f at the points with itself there, then with
            anything else, and last with the `count` functionals.
        size: `... x q`, the prior variances, to which rounding is proportional.
        noise: The noise variance.
        count: The number of functionals.

    Returns:
        The fall in their summed variances, `...`, and the new Newton basis, `... x q x c`.
    """
    reduction, basis = rows.new_zeros(rows.shape[:-2]), []
    for index in range(rows.shape[-2]):
        row, rows = rows[..., 0, :], rows[..., 1:, :]
        variance = row[..., index, None].clamp(min=0)
        useful = variance + noise > PIVOT * size[..., index, None]
        # Masking the inputs, not the result, keeps 0/0 out of the gradients too.
        row, variance = row * useful, torch.where(useful, variance, 1.0)
        reduction = reduction + variance_reduction(row[..., -count:], variance, noise).sum(-1)
        row = row * (variance + noise).rsqrt()
        rows = rows - row[..., index + 1 : size.shape[-1], None] * row[..., None, :]
        basis.append(row)
    return reduction, torch.stack(basis, -2)


@dataclass(frozen=True, eq=False)
class VarianceReduction:
    """The fall in the summed variances of `k` functionals of one process.

    Attributes:
        embedding: Their prior covariances with f, from `N x d` to `N x k`.
        known: The embeddings in the Newton basis of the nodes, `k x n`.
        noise: The noise variance of a new observation.
    """

    process: Process
    embedding: Callable[[Tensor], Tensor]
    known: Tensor
    noise: float

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The Newton basis, `N x n`, and the posterior covariance with the functionals, `N x k`."""
        basis = self.process.whiten(self.process.at_nodes(x))
        return basis, self.embedding(x) - basis @ self.known.T

    def __call__(self, x: Tensor, pending: Tensor | None) -> Tensor:
        """From observing each of `b x q x d` batches together with `p x d` points: `b`."""
        kernel, count, flat = self.process.kernel, len(self.known), x.flatten(0, 1)
        basis, residual = self._project(flat)
        shared = x.new_zeros(())
        if pending is not None and len(pending):
            # The pending points are observed once for all the batches.
            own, left = self._project(pending)
            prior = kernel.matrix(pending, torch.cat([pending, flat]))
            rows = torch.cat([prior - own @ torch.cat([own, basis]).T, left], -1)
            shared, rows = _observe(rows, prior.diagonal(), self.noise, count)
            added = rows[:, len(pending) : -count].T
            basis, residual = torch.cat([basis, added], -1), residual - added @ rows[:, -count:]
        basis, residual = (part.unflatten(0, x.shape[:2]) for part in (basis, residual))
        prior = kernel.diagonal(x)[..., None] if x.shape[1] == 1 else kernel.matrix(x, x)
        rows = torch.cat([prior - basis @ basis.mT, residual], -1)
        return shared + _observe(rows, prior.diagonal(dim1=-2, dim2=-1), self.noise, count)[0]
