"""A posterior as a BoTorch model."""

from __future__ import annotations

import torch
from botorch.exceptions import InputDataWarning
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from gpytorch.constraints import Positive
from gpytorch.kernels import ConstantKernel, Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from torch import Tensor

from ...gp.likelihood import JITTER
from ...kernels.modules import SumKernel
from ...kernels.writing import built
from ...models.fit import PLANNING_NOISE, Fit
from ...support.global_state import gpytorch_turn, ignoring
from .posterior import IntegralPosterior

_OFF = -1e3
"""A raw scale whose softplus is exactly zero."""


def _units(state: IntegralPosterior) -> Standardize:
    """Carries each output's fitted mean and scale, so that the GP inside has unit size."""
    transform = Standardize(len(state.level)).to(state.level)
    transform(state.level[None])
    transform._stdvs_sq = state.scale[None].clone()  # noqa: SLF001  # it has no setter
    transform.stdvs = state.scale[None].sqrt()
    return transform.eval()


def _for_each_output(
    state: IntegralPosterior, kernels: dict[Fit, Kernel]
) -> tuple[Kernel, dict[str, int]]:
    """One kernel, and the output axis of each parameter of the model that has one.

    The outputs of a `SingleTaskGP` can differ only in parameters. So their kernels are summed, and
    a scale for each output switches the others off.
    """
    if len(kernels) == 1:
        return next(iter(kernels.values())), {}
    parts = []
    for fit, kernel in kernels.items():
        part = ScaleKernel(kernel, batch_shape=torch.Size([len(state.own)])).to(state.scale)
        part.outputscale = torch.ones_like(state.scale)
        part.raw_outputscale.data[[own is not fit for own in state.own]] = _OFF
        parts.append(part)
    names = [f"covar_module.kernels.{index}.raw_outputscale" for index in range(len(parts))]
    return SumKernel(*parts), dict.fromkeys(names, -1) | {"likelihood.noise_covar.raw_noise": -2}


def as_model(
    state: IntegralPosterior, kernels: dict[Fit, Kernel], planning: bool, x: Tensor, y: Tensor
) -> SingleTaskGP:
    """A `SingleTaskGP` for `n x m` values, with everything fixed at its fitted value.

    That includes the constant mean, which the estimate integrates out. So the model has the
    estimate's mean, and its variance lacks the doubt about that constant.

    Args:
        kernels: Of each distinct fit, at unit size.
        planning: Give the GP that chooses nodes for a user's kernel. It adds a constant kernel of
            unit size, which leaves the mean as it is and restores most of that doubt.
    """
    kernel, batched = _for_each_output(state, kernels)
    if planning:
        kernel = SumKernel(kernel, built(ConstantKernel, constant=x.new_ones(())))
    transform = _units(state)
    # The estimate's nugget is a share of each node's prior variance, which need not be 1.
    nuggets = {fit: JITTER * fit.kernel.diagonal(x).mean().item() for fit in kernels}
    fits = state.own or (state.fit,)
    noises = [fit.ratio + (PLANNING_NOISE if planning else nuggets[fit]) for fit in fits]
    # One noise level, and not one per point, lets users condition on new data without giving it.
    positive = Positive(transform=None)
    likelihood = GaussianLikelihood(noise_constraint=positive, batch_shape=kernel.batch_shape).to(x)
    likelihood.noise = x.new_tensor(noises).view_as(likelihood.noise)
    with gpytorch_turn(), ignoring(InputDataWarning):
        model = SingleTaskGP(
            x.clone(),
            transform(y)[0],
            likelihood=likelihood.requires_grad_(False),
            covar_module=kernel.requires_grad_(False),
            mean_module=ZeroMean(),
            outcome_transform=None,
        )
    model.outcome_transform = transform
    model._subset_batch_dict = batched  # noqa: SLF001  # how BoTorch learns of them
    return model.eval()
