"""Sequential Bayesian quadrature as a BoTorch acquisition function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from ..embeddings.joint import JointEmbedding
from ..functionals.base import Functional
from ..support.arrays import as_points
from ..support.errors import InputError
from ..support.inference_mode import members_outside_inference_mode
from ..support.limits import TINY
from .integral import as_functionals, embed_nodes
from .reading import read_model
from .variance_reduction import VarianceReduction, noises_of


def as_batches(X: object, dim: int, device: torch.device, what: str) -> Tensor:
    """`... x q x d` points in float64. Gradients flow through them."""
    if not isinstance(X, Tensor) or X.ndim < 2 or X.shape[-1] != dim or not X.numel():
        found = f"has shape {tuple(X.shape)}" if isinstance(X, Tensor) else "is not a tensor"
        raise InputError(f"X must be a tensor of shape b x q x {dim}, {what}, but it {found}.")
    if not X.isfinite().all():
        raise InputError("X must be finite, but it holds NaN or infinity. Check the bounds.")
    return X.to(device, torch.float64)


def like_batches(value: Tensor, X: Tensor) -> Tensor:
    """`value` with the device of `X`, and its precision if it has one."""
    return value.to(X.device, X.dtype if X.is_floating_point() else value.dtype)


def _importances(transform: Any, outputs: int) -> list[float]:
    """The factor of each output's variance in that of a weighted sum of independent outputs."""
    if transform is None:
        return [1.0] * outputs
    scalarised = isinstance(transform, ScalarizedPosteriorTransform)
    if not scalarised or len(transform.weights) != outputs:
        raise InputError(
            "posterior_transform must be a ScalarizedPosteriorTransform with a weight for each of "
            f"the model's {outputs} outputs."
        )
    return transform.weights.double().square().tolist()


@members_outside_inference_mode
class SequentialBQ(AcquisitionFunction):
    """The fall in the posterior variance of L f from observing f at a batch of points.

    For one point it is r(x)² / (P(x)² + noise), where r is the posterior covariance of L f with
    f(x) and P² the posterior variance of f(x): without noise, the criterion of `greedy_rule`.
    For a batch it is the joint fall, in closed form. The model is read once, when this is built.

    Args:
        model: An exact GP, as for `integrate_model`. The falls of several outputs are summed.
        L: A functional, or a list of them, whose falls are summed.
        X_pending: `p x d` points whose values are still to come. They join every batch.
        noise: The variance of a new observation in the user's units, or one for each output. The
            default is the model's; where that is known per point, its mean.
        posterior_transform: A `ScalarizedPosteriorTransform`, for a weighted sum of the outputs.
        log: Return the logarithm. Falls are often so small that `optimize_acqf` takes their
            gradient for zero; that of the logarithm does not depend on their size.
    """

    def __init__(
        self,
        model: torch.nn.Module,
        L: Functional | Sequence[Functional],
        X_pending: Tensor | None = None,
        *,
        noise: float | Sequence[float] | Tensor | None = None,
        posterior_transform: ScalarizedPosteriorTransform | None = None,
        log: bool = False,
    ):
        functionals = as_functionals(L)
        processes = read_model(model, functionals)
        super().__init__(model)  # type: ignore[arg-type]
        self._log = bool(log)
        self._dim = functionals[0].dim
        self._device = processes[0].nodes.device
        self._importances = _importances(posterior_transform, len(processes))
        self._reductions = []
        with torch.no_grad():
            for process, variance in zip(processes, noises_of(processes, noise), strict=True):
                embedding = JointEmbedding(functionals, process.kernel)
                known = embed_nodes(process, embedding)
                self._reductions.append(VarianceReduction(process, embedding, known, variance))
        self.set_X_pending(X_pending)

    def _pending(self, points: object) -> Tensor | None:
        if points is None or isinstance(points, Tensor) and not points.numel():
            return None
        return as_points(points, "X_pending", self._dim, self._device).detach()

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Set the `p x d` points whose values are still to come."""
        checked = self._pending(X_pending)
        keep = isinstance(X_pending, Tensor) and X_pending.ndim == 2
        super().set_X_pending(X_pending if keep else checked)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """The fall from each of `b x q x d` batches together with the pending points: `b`."""
        x = as_batches(X, self._dim, self._device, "a column for each input of the model")
        batches = x.flatten(0, -3)
        pending = self._pending(self.X_pending)
        reductions = torch.stack(
            [reduction(batches, pending) for reduction in self._reductions], -1
        )
        total = (reductions @ reductions.new_tensor(self._importances)).reshape(X.shape[:-2])
        return like_batches(total.clamp(min=TINY).log() if self._log else total, X)
