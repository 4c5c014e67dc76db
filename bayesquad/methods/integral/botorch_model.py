"""A posterior as a BoTorch model."""

from __future__ import annotations

from botorch.exceptions import InputDataWarning
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from gpytorch.constraints import Positive
from gpytorch.kernels import ConstantKernel, Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean
from torch import Tensor

from ...gp.likelihood import JITTER
from ...kernels.modules import SumKernel
from ...kernels.writing import built
from ...models.fit import PLANNING_NOISE
from ...support.global_state import gpytorch_turn, ignoring
from .posterior import IntegralPosterior


def _units(state: IntegralPosterior) -> Standardize:
    """Carries each output's fitted mean and scale, so that the GP inside has unit size."""
    transform = Standardize(len(state.level)).to(state.level)
    transform(state.level[None])
    transform._stdvs_sq = state.scale[None].clone()  # noqa: SLF001  # it has no setter
    transform.stdvs = state.scale[None].sqrt()
    return transform.eval()


def as_model(
    state: IntegralPosterior, kernel: Kernel, planning: bool, x: Tensor, y: Tensor
) -> SingleTaskGP:
    """A `SingleTaskGP` for `n x m` values, with everything fixed at its fitted value.

    That includes the constant mean, which the estimate integrates out. So the model has the
    estimate's mean, and its variance lacks the doubt about that constant.

    Args:
        kernel: The fitted kernel, at unit size.
        planning: Give the GP that chooses nodes for a user's kernel. It adds a constant kernel of
            unit size, which leaves the mean as it is and restores most of that doubt.
    """
    if planning:
        kernel = SumKernel(kernel, built(ConstantKernel, constant=x.new_ones(())))
    transform = _units(state)
    # One noise level, and not one per point, lets users condition on new data without giving it.
    likelihood = GaussianLikelihood(noise_constraint=Positive(transform=None)).to(x)
    likelihood.noise = x.new_tensor(state.fit.ratio + (PLANNING_NOISE if planning else JITTER))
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
    model._subset_batch_dict = {}  # noqa: SLF001  # the outputs share all parameters
    return model.eval()
