"""A posterior as a BoTorch model."""

from __future__ import annotations

import warnings

import gpytorch
import torch
from botorch.exceptions import InputDataWarning
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ZeroMean
from torch import Tensor

from ..kernels.modules import FixedKernel
from .likelihood import JITTER
from .posterior import Posterior


def _one_output(state: Posterior, x: Tensor, y: Tensor, output: int) -> SingleTaskGP:
    # The transform carries the fitted mean and scale, so that the GP inside has unit size.
    transform = Standardize(1).to(x)
    transform(torch.arange(2.0).to(x)[:, None])
    transform.means = state.level[output].reshape(1, 1)
    transform._stdvs_sq = state.scale[output].reshape(1, 1)
    transform.stdvs = transform._stdvs_sq.sqrt()
    transform.eval()
    noise = torch.full_like(x[:, 0], state.fit.ratio + JITTER)
    with warnings.catch_warnings(), gpytorch.settings.min_fixed_noise(double_value=0.0):
        warnings.simplefilter("ignore", InputDataWarning)
        model = SingleTaskGP(
            x,
            transform(y[:, output, None])[0],
            likelihood=FixedNoiseGaussianLikelihood(noise),
            covar_module=FixedKernel(state.fit.form),
            mean_module=ZeroMean(),
            outcome_transform=None,
        )
    model.outcome_transform = transform
    return model.eval()


def as_model(state: Posterior, x: Tensor, y: Tensor) -> Model:
    """A `SingleTaskGP` for `n x 1` values, and a `ModelListGP` for more outputs."""
    models = [_one_output(state, x, y, output) for output in range(y.shape[1])]
    return models[0] if len(models) == 1 else ModelListGP(*models).eval()
