"""How far a batch of new observations lowers the variance of functionals, in closed form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.arrays import as_tensor
from ..support.errors import InputError
from ..support.linalg import definite
from .output import ModelOutput

_LEAST_NOISE = 1e-14
"""As a share of the prior variance: a few times the rounding error of a posterior variance."""


def noises_of(processes: list[ModelOutput], noise: object) -> list[float]:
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


@dataclass(frozen=True, eq=False)
class VarianceReduction:
    """The reduction in the summed variances of `k` functionals of one process.

    Attributes:
        embedding: Their prior covariances with f, from `N x d` to `N x k`.
        known: The embeddings in the Newton basis of the nodes, `k x n`.
        noise: The noise variance of a new observation.
    """

    process: ModelOutput
    embedding: Callable[[Tensor], Tensor]
    known: Tensor
    noise: float

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The Newton basis, `N x n`, and the posterior covariance with the functionals, `N x k`."""
        basis = self.process.posterior.basis(x)
        return basis, self.embedding(x) - basis @ self.known.T

    def __call__(self, x: Tensor, pending: Tensor | None) -> Tensor:
        """From observing each of `b x q x d` batches together with `p x d` points: `b`."""
        kernel = self.process.kernel
        flat = x.flatten(0, 1)
        basis, residual = self._project(flat)
        shared = x.new_zeros(())
        if pending is not None and len(pending):
            # The pending points are observed once for all the batches.
            own, left = self._project(pending)
            cross = kernel.matrix(pending, flat) - own @ basis.T
            rows = self._observe(kernel.matrix(pending, pending), own, torch.cat([cross, left], 1))
            added = rows[:, : len(flat)].T
            learned = rows[:, len(flat) :]
            basis = torch.cat([basis, added], -1)
            residual = residual - added @ learned
            shared = learned.square().sum()
        basis, residual = (part.unflatten(0, x.shape[:2]) for part in (basis, residual))
        prior = kernel.diagonal(x)[..., None] if x.shape[1] == 1 else kernel.matrix(x, x)
        return shared + self._observe(prior, basis, residual).square().sum((-2, -1))

    def _observe(self, prior: Tensor, basis: Tensor, cross: Tensor) -> Tensor:
        """Whiten `... x q x c` posterior covariances with `q` new observations.

        A column's squared norm is then its quantity's variance reduction, r (P² + noise)⁻¹ r.
        """
        size = prior.diagonal(dim1=-2, dim2=-1)
        # Without noise, a point that repeats another would give 0/0.
        noise = (_LEAST_NOISE * size).clamp(min=self.noise)
        covariance = self.process.posterior.covariance(prior, basis) + noise.diag_embed()
        factor = torch.linalg.cholesky(definite(covariance, size))
        return torch.linalg.solve_triangular(factor, cross, upper=False)
