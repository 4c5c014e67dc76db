"""A private float64 copy of a user's exact GP, in eval mode, which may be questioned freely."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import gpytorch
import torch
from botorch.models.model import Model
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..kernels.unknown import draw_features
from ..support.errors import InputError
from ..support.global_state import gpytorch_turn
from .refusals import batch_error, multitask_error


def _copy(model: torch.nn.Module) -> Any:
    """A deep copy. Tensors in a graph must be detached first."""
    memo: dict[int, object] = {}
    for module in model.modules():
        for held in (*vars(module).values(), *module.buffers(recurse=False)):
            for value in held if isinstance(held, list | tuple) else (held,):
                if isinstance(value, Tensor) and value.requires_grad:
                    memo[id(value)] = value.detach().clone()
    return copy.deepcopy(model, memo)


def _member(batch: Tensor, output: int, ndim: int) -> Tensor:
    """An output's part of a tensor whose leading dimensions, if any, run over the outputs."""
    while batch.ndim > ndim:
        batch = batch[output if len(batch) > 1 else 0]
    return batch


class ModelCopy:
    """Answers in the model's own terms: after its input and before its outcome transform.

    Attributes:
        outputs: How many outputs the model has.
        inputs: The training inputs that the model conditions on, or None.
    """

    def __init__(self, model: ExactGP, device: torch.device):
        self._model = private = _copy(model).eval()
        self._botorch = isinstance(model, Model)
        self.outputs: int = getattr(model, "_num_outputs", 1) if self._botorch else 1
        untrained = private.train_inputs is None or private.train_targets is None
        if untrained:
            private.train_inputs = private.train_targets = None
        private.to(device=device, dtype=torch.float64).requires_grad_(False)
        self.inputs = None if untrained else _member(private.train_inputs[0], 0, 2).double()
        if self.inputs is None:
            return
        if not (self.inputs.isfinite().all() and private.train_targets.isfinite().all()):
            raise InputError("model has NaN or infinity in its training data. Drop those rows.")
        if isinstance(private.forward(self.inputs), MultitaskMultivariateNormal):
            raise multitask_error()
        self._check_batch(private.train_inputs[0].shape[:-2])
        self._check_batch(private.train_targets.shape[:-1])

    def _check_batch(self, shape: torch.Size) -> None:
        if shape.numel() not in (1, self.outputs):
            raise batch_error(shape)

    def transform(self, x: Tensor) -> Tensor:
        if not self._botorch:
            return x
        return _member(self._model.transform_inputs(x), 0, 2)

    def nodes(self) -> Tensor:
        """The training inputs in the user's coordinates, `n x d`."""
        private = self._model
        inputs = self.inputs
        assert inputs is not None
        if not (self._botorch and hasattr(private, "input_transform")):
            return inputs
        options = [_member(private._original_train_inputs, 0, 2).to(inputs)]
        with suppress(NotImplementedError):  # for a transform that is off in training
            options.append(_member(private.input_transform.untransform(inputs), 0, 2))
        for nodes in options:
            found = self.transform(nodes)
            if found.shape == inputs.shape and torch.allclose(found, inputs, 1e-5, 1e-5):
                # A float32 model has rounded its transformed inputs.
                private.set_train_data(found.expand_as(private.train_inputs[0]), strict=False)
                return nodes
        raise InputError(
            "model has an input transform that treats training and test inputs differently. Set "
            "both transform_on_train and transform_on_eval."
        )

    def _prior(self, x: Tensor) -> MultivariateNormal:
        with gpytorch_turn(), gpytorch.settings.lazily_evaluate_kernels(True):
            prior = self._model.forward(self.transform(x))
        if isinstance(prior, MultitaskMultivariateNormal):
            raise multitask_error()
        self._check_batch(prior.batch_shape)
        return prior

    def _covariance(self, x: Tensor) -> LazyEvaluatedKernelTensor:
        covariance = self._prior(x).lazy_covariance_matrix
        if not isinstance(covariance, LazyEvaluatedKernelTensor):
            raise InputError(
                "model has a forward whose covariance is not the call of one kernel. Combine the "
                "kernels, not their matrices: (first + second)(x), ScaleKernel(kernel)(x)."
            )
        return covariance

    def mean(self, output: int, x: Tensor) -> Tensor:
        """The prior mean at `N x d` points, `N x 1`."""
        return _member(self._prior(x).mean, output, 1)[:, None].to(x)

    def features(self, output: int, x: Tensor) -> Tensor:
        """What the kernel is given for `N x d` points, after its own `active_dims`."""
        return _member(self._covariance(x).x1, output, 2)

    def kernel(self, output: int, x: Tensor) -> Kernel:
        """The kernel that acts on the features, whatever the model calls it."""
        covariance = self._covariance(x)
        draw_features(covariance.kernel, covariance.x1[..., :2, :])
        kernel = _copy(covariance.kernel)
        kernel.active_dims = None
        # Indexing a batch of kernels in GPyTorch would index their active_dims too.
        for part in kernel.modules():
            if isinstance(part, Kernel) and part._batch_shape:
                for parameter in part.parameters(recurse=False):
                    kept = parameter.ndim - len(part._batch_shape)
                    parameter.data = _member(parameter.data, output, kept)
                part.batch_shape = torch.Size()
        return kernel

    def data(self, output: int) -> tuple[Tensor, Tensor]:
        """The targets and their noise variances, `n` each."""
        private = self._model
        zeros = torch.zeros_like(private.train_targets, dtype=torch.float64)
        noise = zeros
        if zeros.numel():
            exact = MultivariateNormal(zeros, DiagLinearOperator(zeros))
            noisy = private.likelihood(exact, list(private.train_inputs))
            noise = noisy.lazy_covariance_matrix.diagonal()
        return _member(private.train_targets, output, 1).double(), _member(noise, output, 1)

    def set_noise(self, noises: list[Tensor]) -> None:
        """Replace the noise variances of each output's targets."""
        private = self._model
        private.likelihood = FixedNoiseGaussianLikelihood(noises[0]).eval()
        private.likelihood.noise_covar.noise = torch.stack(noises).view_as(private.train_targets)

    def next_noise(self, output: int) -> float | None:
        """The noise of a new observation. Of known noises BoTorch takes the mean, and so do we."""
        likelihood = self._model.likelihood
        known = isinstance(likelihood, FixedNoiseGaussianLikelihood)
        if not (known or isinstance(likelihood.noise_covar, HomoskedasticNoise)):
            return None
        noise = _member(likelihood.noise, output, 1)
        return noise.mean().item() if len(noise) else None

    def units(self, output: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and scale that take the model's values to the user's."""
        zero = x.new_zeros(1, self.outputs)
        if not (self._botorch and hasattr(self._model, "outcome_transform")):
            return zero[0, 0], zero[0, 0] + 1
        untransform = self._model.outcome_transform.untransform
        at = self.transform(x[:1])
        # The variance gives the scale without the cancellation of a difference.
        shift, square = untransform(zero, zero + 1, X=at)
        sign = torch.where(untransform(zero + 1, X=at)[0] < shift, -1.0, 1.0)
        return shift.reshape(-1)[output], (sign * square.sqrt()).reshape(-1)[output]

    def posteriors(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each output's own mean and covariance at `N x d` points, in the user's units."""
        with gpytorch.settings.fast_computations(False, False, False):
            law = self._model.posterior(x).distribution if self._botorch else self._model(x)
            mean = law.mean
            covariance = _member(law.covariance_matrix, 0, 2)
        if not isinstance(law, MultitaskMultivariateNormal):
            return [(_member(mean, 0, 1), covariance)]
        places = torch.arange(len(covariance), device=x.device)
        places = places.view(len(x), -1).T if law._interleaved else places.view(-1, len(x))
        means = _member(mean, 0, 2).T
        return [(m, covariance[rows][:, rows]) for m, rows in zip(means, places, strict=True)]
