"""Fits the parameters of a kernel that the user supplied, on a copy."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ..gp.fitting import Likelihood, NoiseRatio, Terms
from ..kernels.functions import Scaled, split_scale
from ..kernels.modules import TransformedKernel
from ..kernels.reading import function_of, snapshot
from ..support.errors import InputError
from .fit import Fit

_LOG_SD = 2.0
"""Of the weak prior on lengthscales that have none, which keeps few nodes from misleading."""


@dataclass(frozen=True, eq=False)
class UserFit(Fit):
    """A fit whose kernel is a multiple of `module`, a copy of the user's."""

    module: Kernel = field(kw_only=True)


def _lengthscale_centres(kernel: Kernel, x: Tensor) -> list[tuple[Kernel, Tensor]]:
    """Each free lengthscale without a prior, and a value in proportion to the nodes' spread."""
    if isinstance(kernel, TransformedKernel):
        x = kernel.transform(x)
    if kernel.active_dims is not None and not hasattr(kernel, "base_kernel"):
        x = x[:, kernel.active_dims.reshape(-1)]
    children = [*getattr(kernel, "kernels", ()), *[getattr(kernel, "base_kernel", None)]]
    found = [pair for c in children if isinstance(c, Kernel) for pair in _lengthscale_centres(c, x)]
    free = kernel.has_lengthscale and kernel.raw_lengthscale.requires_grad
    # The lengthscale of a periodic kernel is not a length in the units of x.
    if free and not hasattr(kernel, "lengthscale_prior") and not hasattr(kernel, "period_length"):
        spread = x.std(0) * math.sqrt(3 * x.shape[1])
        if kernel.lengthscale.numel() != len(spread):
            spread = spread.square().mean().sqrt().expand(kernel.lengthscale.numel())
        found.append((kernel, torch.where(spread > 0, spread, kernel.lengthscale[0].detach())))
    return found


def _descend(kernel: Kernel, x: Tensor, y: Tensor, noise: NoiseRatio | None) -> tuple[Fit, float]:
    """Fit `kernel` in place. Returns the fit and its loss."""
    parameters = [parameter for parameter in kernel.parameters() if parameter.requires_grad]
    centres = _lengthscale_centres(kernel, x)
    origin = parameters_to_vector(parameters).detach() if parameters else x.new_zeros(0)

    def assign(vector: np.ndarray) -> Tensor:
        """Set the raw parameters, and return their slopes in the optimiser's variables.

        GPyTorch's softplus is linear above 0. This map makes it exponential on both sides.
        """
        moves = x.new_tensor(vector)
        vector_to_parameters(torch.where(moves > 0, moves.expm1(), moves), parameters)
        return moves.clamp(min=0).exp()

    @torch.enable_grad()
    def terms(vector: np.ndarray) -> Terms:
        slopes = assign(vector)
        try:
            matrix = function_of(kernel, x.shape[1], x.device).matrix(x, x)
        except InputError:  # a parameter has underflowed
            matrix = x.new_full((len(x), len(x)), math.nan)
        matrix = matrix / matrix.diagonal().mean()
        penalty = x.new_zeros(())
        for part, centre in centres:
            penalty = penalty + ((part.lengthscale / centre).log() / _LOG_SD).square().sum() / 2
        for _, part, prior, of, _ in kernel.named_priors():
            penalty = penalty - prior.log_prob(of(part)).sum()

        @torch.enable_grad()
        def backward(by_matrix: Tensor, _: Tensor) -> np.ndarray:
            tangent = (by_matrix * matrix).sum() + penalty
            if not tangent.requires_grad:
                return np.zeros_like(vector)
            parts = torch.autograd.grad(tangent, parameters, materialize_grads=True)
            return (slopes * torch.cat([part.flatten() for part in parts])).cpu().numpy()

        return Terms(matrix.detach(), y, penalty.item(), backward)

    start = torch.where(origin > 0, origin.abs().log1p(), origin).cpu().numpy()
    lower, upper = start - 25, start + 25
    upper[:1] = math.inf  # one free variable keeps the first step short
    found = Likelihood(terms, noise).maximise(start, lower, upper, steps=80, tolerance=1e-7)
    assign(found.vector)
    count = len(start) + (noise is not None)
    return replace(unit_fit(kernel, x), ratio=found.ratio, parameters=count), -found.score


def unit_fit(kernel: Kernel, x: Tensor) -> Fit:
    """The kernel as it stands, scaled to a mean variance of 1 on `x`."""
    function = split_scale(snapshot(kernel, x.shape[1], x.device))[0]
    size = function.diagonal(x).mean()
    return UserFit(function if size in (0, 1) else Scaled(function, 1 / size), module=kernel)


def tune(kernel: Kernel, x: Tensor, y: Tensor, noise: NoiseRatio | None) -> Fit:
    """The better of two fits: from the kernel's own values, and from lengthscales that suit x."""
    given, resized = (copy.deepcopy(kernel).to(x.device, torch.float64) for _ in range(2))
    starts = [given]
    for part, centre in _lengthscale_centres(resized, x):
        if part.raw_lengthscale_constraint.check(centre):
            part.lengthscale = centre
            starts[1:] = [resized]
    return min((_descend(start, x, y, noise) for start in starts), key=lambda pair: pair[1])[0]
