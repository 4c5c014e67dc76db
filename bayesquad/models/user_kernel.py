"""Fits the parameters of a kernel that the user supplied, on a copy."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..gp.fitting import Likelihood, NoiseRatio, Terms
from ..kernels.functions import Scaled, split_scale
from ..kernels.modules import TransformedKernel
from ..kernels.reading import function_of, snapshot
from ..kernels.unknown import own_copy
from ..support.errors import InputError
from .fit import Fit
from .user_parameters import prior_bounds, variables_of

_LOG_SD = 2.0
"""Of the weak prior on lengthscales that have none, which keeps few nodes from misleading."""

_RANGE = 25.0
"""How far a fit may move the log of a parameter."""

_STEPS = 80
_TOLERANCE = 1e-7
"""Of L-BFGS-B. Stricter than for the default model: users read these parameters off the result."""


@dataclass(frozen=True, eq=False)
class UserFit(Fit):
    """A fit whose kernel is a multiple of `module`, a copy of the user's."""

    module: Kernel = field(kw_only=True)


def _lengthscale_centres(kernel: Kernel, x: Tensor) -> list[tuple[Kernel, Tensor]]:
    """Each free lengthscale, and a value in proportion to the nodes' spread."""
    if isinstance(kernel, TransformedKernel):
        x = kernel.transform(x)
    if kernel.active_dims is not None and not hasattr(kernel, "base_kernel"):
        x = x[:, kernel.active_dims.reshape(-1)]
    children = [*getattr(kernel, "kernels", ()), *[getattr(kernel, "base_kernel", None)]]
    found = [pair for c in children if isinstance(c, Kernel) for pair in _lengthscale_centres(c, x)]
    free = kernel.has_lengthscale and kernel.raw_lengthscale.requires_grad
    # The lengthscale of a periodic kernel is not a length in the units of x.
    if free and not hasattr(kernel, "period_length"):
        spread = x.std(0) * math.sqrt(3 * x.shape[1])
        if kernel.lengthscale.numel() != len(spread):
            spread = spread.square().mean().sqrt().expand(kernel.lengthscale.numel())
        found.append((kernel, torch.where(spread > 0, spread, kernel.lengthscale[0].detach())))
    return found


def _joined(first: float, parts: list[Tensor]) -> np.ndarray:
    return np.concatenate([[first], *(part.cpu().numpy() for part in parts)])


def _descend(kernel: Kernel, x: Tensor, y: Tensor, noise: NoiseRatio | None) -> tuple[Fit, float]:
    """Fit `kernel` in place. Returns the fit and its loss."""
    variables = variables_of(kernel)
    parameters = [variable.raw for variable in variables]
    sizes = [parameter.numel() for parameter in parameters]
    centres = [c for c in _lengthscale_centres(kernel, x) if not hasattr(c[0], "lengthscale_prior")]

    @torch.enable_grad()
    def assign(vector: np.ndarray) -> list[Tensor]:
        """Set the raw parameters, and return their slopes in the optimiser's variables."""
        slopes = []
        for variable, z in zip(variables, x.new_tensor(vector[1:]).split(sizes), strict=True):
            raw = variable.to_raw(z.requires_grad_())
            variable.raw.data = raw.detach()
            slopes += torch.autograd.grad(raw.sum(), z)
        return slopes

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
            try:
                penalty = penalty - prior.log_prob(of(part)).sum()
            except ValueError:  # outside its support
                penalty = penalty + math.inf

        @torch.enable_grad()
        def backward(by_matrix: Tensor, _: Tensor) -> np.ndarray:
            tangent = (by_matrix * matrix).sum() + penalty
            if not tangent.requires_grad:
                return np.zeros_like(vector)
            parts = torch.autograd.grad(tangent, parameters, materialize_grads=True)
            chained = [slope * part.flatten() for slope, part in zip(slopes, parts, strict=True)]
            return _joined(0.0, chained)

        return Terms(matrix.detach(), y, penalty.item(), backward)

    # With every variable bounded, L-BFGS-B's first step is the whole gradient, which lands where
    # the likelihood is flat. An idle first variable without bounds gives that step the length 1.
    bounds = prior_bounds(kernel, variables)
    lower = _joined(-math.inf, [low for low, _ in bounds])
    upper = _joined(math.inf, [high for _, high in bounds])
    start = _joined(0.0, [variable.present() for variable in variables]).clip(lower, upper)
    lower[1:] = np.maximum(lower, start - _RANGE)[1:]
    upper[1:] = np.minimum(upper, start + _RANGE)[1:]
    found = Likelihood(terms, noise).maximise(start, lower, upper, _STEPS, _TOLERANCE)
    assign(found.vector)
    count = sum(sizes) + (noise is not None)
    return replace(unit_fit(kernel, x), ratio=found.ratio, parameters=count), -found.score


def unit_fit(kernel: Kernel, x: Tensor) -> Fit:
    """The kernel as it stands, scaled to a mean variance of 1 on `x`."""
    function = split_scale(snapshot(kernel, x.shape[1], x.device))[0]
    size = function.diagonal(x).mean()
    return UserFit(function if size in (0, 1) else Scaled(function, 1 / size), module=kernel)


def tune(kernel: Kernel, x: Tensor, y: Tensor, noise: NoiseRatio | None) -> Fit:
    """The better of two fits: from the kernel's own values, and from lengthscales that suit x."""
    given, resized = (own_copy(kernel, x.shape[1], x.device) for _ in range(2))
    starts = [given]
    for part, centre in _lengthscale_centres(resized, x):
        if part.raw_lengthscale_constraint.check(centre):
            part.lengthscale = centre
            starts[1:] = [resized]
    return min((_descend(start, x, y, noise) for start in starts), key=lambda pair: pair[1])[0]
