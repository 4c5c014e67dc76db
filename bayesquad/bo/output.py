"""One output of a user's model, as a Gaussian process in the user's coordinates and units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..gp.posterior import Posterior
from ..kernels.functions import KernelFunction
from .maps import Affine, Pointwise


@dataclass(frozen=True, eq=False)
class ModelOutput:
    """f ~ GP(prior_mean, kernel), observed at `n` nodes. All tensors are float64.

    Attributes:
        prior_mean: Maps `... x d` to `... x 1`.
        nodes: `n x d`.
        values: `n`.
        noise: The noise variance of each value, `n`.
        next_noise: That of a new observation, if the model has one for all points.
    """

    kernel: KernelFunction
    prior_mean: Affine | Pointwise
    nodes: Tensor
    values: Tensor
    noise: Tensor
    next_noise: float | None

    @cached_property
    def posterior(self) -> Posterior:
        """Of f less its prior mean."""
        centred = self.values - self.prior_mean(self.nodes)[:, 0] if len(self.nodes) else None
        return Posterior(self.kernel, self.nodes, centred, self.noise)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and covariance of f at `N x d` points."""
        gp = self.posterior
        basis = gp.basis(x)
        mean = self.prior_mean(x)[:, 0] + gp.mean(basis)
        return mean, gp.covariance(self.kernel.matrix(x, x), basis)
