"""A BoTorch model of an expectation over some of another model's inputs."""

from __future__ import annotations

import copy
import operator
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from ..functionals.atoms import PointDerivative
from ..functionals.base import Functional, as_functional, candidates_of, terms_of
from ..support.arrays import Array, ArrayKind, as_count, as_points, as_tensor
from ..support.errors import InputError
from ..support.inference_mode import members_outside_inference_mode
from ..support.linalg import definite
from .acquisition import as_batches, like_batches
from .averaged import Averaged
from .columns import Columns
from .reading import read_model
from .variance_reduction import noises_of

_CANDIDATES = 1024
"""Of w. They are scored anew for each x, so there are fewer than for a rule."""


def _as_dims(dims: Any, count: int) -> list[int]:
    given = dims.tolist() if hasattr(dims, "tolist") else dims
    given = list(given) if isinstance(given, Sequence) else [given]
    if any(isinstance(axis, bool) or not hasattr(axis, "__index__") for axis in given):
        raise InputError(f"dims must be the column numbers of w, such as [2, 3], not {dims!r:.60}.")
    if len(given) != count:
        raise InputError(
            f"measure has {count} dimensions, but dims names {len(given)} columns. Give measure "
            "the dimensions of w alone, in the order of dims."
        )
    return [operator.index(axis) for axis in given]


@members_outside_inference_mode
class MarginalModel(Model):
    """The posterior of g(x) = ∫ f(x, w) dμ(w), from a model of f.

    Its inputs x are the model's other columns, in their order. Stock acquisitions optimise g
    through it, and `choose` then picks the w at which to evaluate f. The model is read once, when
    this is built, and is left as it was.

    Args:
        model: An exact GP of f, as for `integrate_model`.
        measure: μ, on the dimensions of w alone.
        dims: The model's columns that hold w, in the order of the dimensions of `measure`.
    """

    def __init__(self, model: torch.nn.Module, measure: Functional, dims: Sequence[int] | int):
        super().__init__()
        self._measure = as_functional(measure, "measure")
        if any(isinstance(atom, PointDerivative) for _, atom in terms_of(measure)):
            raise InputError("measure cannot hold a Derivative. Use a measure, such as Gaussian.")
        given = _as_dims(dims, measure.dim)
        processes = read_model(model, [measure], given)
        dim, *others = {process.nodes.shape[1] for process in processes}
        if others:
            raise InputError("model has outputs with different inputs. Pass one at a time.")
        w = tuple(axis % dim for axis in given)
        self._columns = Columns(tuple(axis for axis in range(dim) if axis not in w), w)
        self._device = processes[0].nodes.device
        with torch.no_grad():
            self._outputs = [Averaged(process, measure, self._columns) for process in processes]

    @property
    def num_outputs(self) -> int:
        return len(self._outputs)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def error(self) -> float:
        """An estimate of the error of any cubature over w, which the variance includes; else 0."""
        return max(output.error for output in self._outputs)

    def _selected(self, indices: Sequence[int] | None) -> list[Averaged]:
        if indices is None:
            return self._outputs
        count = self.num_outputs
        if not len(indices) or not all(-count <= index < count for index in indices):
            raise InputError(
                f"The outputs {list(indices)} were asked for. Use some of 0 to {count - 1}."
            )
        return [self._outputs[index] for index in indices]

    def subset_output(self, idcs: list[int]) -> MarginalModel:
        """The model of the outputs `idcs` alone."""
        subset = copy.copy(self)
        subset._outputs = self._selected(idcs)  # noqa: SLF001  # our own copy
        return subset

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior of g at `b x q x dx` points, in the user's units.

        Args:
            X: The points, without the columns of w.
            output_indices: The outputs to keep; all by default.
            observation_noise: True adds the noise of one observation of f. A tensor of variances
                that broadcasts to `b x q x m` is added as it is.
            posterior_transform: Applied to the result.
        """
        x = as_batches(X, len(self._columns.x), self._device, "without the columns of w")
        outputs = self._selected(output_indices)
        noise = x.new_zeros(*x.shape[:-1], len(outputs))
        if isinstance(observation_noise, Tensor):
            noise = noise + observation_noise.to(x)
        elif observation_noise:
            noise = noise + x.new_tensor(noises_of([output.process for output in outputs], None))
        laws = []
        for output, variance in zip(outputs, noise.unbind(-1), strict=True):
            mean, covariance, size = output.posterior(x)
            covariance = like_batches(covariance + variance.diag_embed(), X)
            covariance = definite(covariance, like_batches(size, X))
            laws.append(MultivariateNormal(like_batches(mean, X), to_linear_operator(covariance)))
        law = laws[0] if len(laws) == 1 else MultitaskMultivariateNormal.from_independent_mvns(laws)
        posterior = GPyTorchPosterior(law)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(self, *args: Any, **kwargs: Any) -> Model:
        raise NotImplementedError(
            "g cannot be observed, only f. Condition the model of f and build a MarginalModel from "
            "that, or use an acquisition without fantasies, such as qLogNoisyExpectedImprovement."
        )

    fantasize = condition_on_observations

    @torch.no_grad()
    def choose(
        self,
        x: Array,
        *,
        candidates: Array | None = None,
        X_pending: Array | None = None,
        noise: float | Sequence[float] | Tensor | None = None,
        seed: int = 0,
    ) -> Array:
        """Where to evaluate f: each x with the w that lowers the variance of g(x) the most.

        Args:
            x: `q x dx` points, or one of shape `dx`. They are taken in turn, each allowing for
                those before it, so a repeated x gets a different w.
            candidates: The `N x dw` values of w to choose from. The default is the measure's.
            X_pending: `p x d` inputs of f whose values are still to come.
            noise: As for `SequentialBQ`. The falls of several outputs are summed.
            seed: The seed of the default candidates.

        Returns:
            `q x d` inputs of f, with x and w each in its own columns.
        """
        columns = self._columns
        device = self._device
        given = as_tensor(x, "x", device)
        given = given[None] if given.shape == (len(columns.x),) else given
        points = as_points(given, "x", len(columns.x), device)
        if candidates is None:
            pool = candidates_of(self._measure, _CANDIDATES, as_count(seed, "seed", 0))[0]
        else:
            pool = as_points(candidates, "candidates", len(columns.w), device)
        taken = points.new_zeros(0, columns.dim)
        if X_pending is not None and len(X_pending):
            taken = as_points(X_pending, "X_pending", columns.dim, device)
        noises = noises_of([output.process for output in self._outputs], noise)
        for point in points:
            options = columns.join(point, pool)
            reductions = [
                output.reduction(point[None], variance)(options[:, None], taken)
                for output, variance in zip(self._outputs, noises, strict=True)
            ]
            taken = torch.cat([taken, options[torch.stack(reductions).sum(0).argmax(), None]])
        chosen = taken[-len(points) :]
        return like_batches(chosen, x) if isinstance(x, Tensor) else ArrayKind()(chosen)
