"""The posterior of one or several functionals under a user's model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor

from ..embeddings.joint import RESOLUTION, JointEmbedding
from ..functionals.base import Functional, as_functional, kind_of
from ..kernels.writing import fitted_kernel
from ..models.blind_spot import BlindSpot
from ..models.fit import Surrogate
from ..results.doubts import Account, Doubt, DoubtKind
from ..results.estimate import Estimate, Step, coverage_doubts
from ..results.interval import ErrorDistribution
from ..support.arrays import Array, ArrayKind
from ..support.errors import InputError
from ..support.inference_mode import members_outside_inference_mode, outside_inference_mode
from .means import apply_to_mean
from .output import ModelOutput
from .reading import read_model


@members_outside_inference_mode
@dataclass(frozen=True, eq=False, repr=False)
class JointEstimate(Estimate):
    """An estimate of `k` functionals, which run along the first axis of `mean` and `std`.

    Attributes:
        covariance: Their posterior covariance, `(k, k)`; for `m` outputs, `(m, k, k)`.
    """

    covariance: Array = field(kw_only=True)

    def _select(self, columns: Tensor) -> Estimate:
        raise InputError("An estimate of several functionals has no parts. Index its mean and std.")


@members_outside_inference_mode
@dataclass(frozen=True, eq=False, repr=False)
class OutputsEstimate(Estimate):
    """An estimate for a model with `m` outputs, whose `weights` are `(m, n)`."""

    def _weights_of(self, columns: Tensor) -> Array:
        rows = torch.as_tensor(self.weights).reshape(-1, len(self.nodes))
        return ArrayKind.of(self.weights)(rows[columns])


def as_functionals(L: object) -> list[Functional]:
    """One functional or several, as a list."""
    if not isinstance(L, list | tuple):
        return [as_functional(L)]
    functionals = [as_functional(item, f"L[{index}]") for index, item in enumerate(L)]
    dims = sorted({functional.dim for functional in functionals})
    if len(dims) != 1:
        found = f"mixes {dims[0]} and {dims[-1]} dimensions" if dims else "is empty"
        raise InputError(f"L {found}. Pass functionals with one dimension per input of the model.")
    return functionals


class _Moments(NamedTuple):
    """Of `k` functionals of one output. `error` is the part of the std due to cubature."""

    mean: Tensor
    covariance: Tensor
    weights: Tensor
    error: Tensor


def embed_nodes(process: ModelOutput, embedding: JointEmbedding) -> Tensor:
    """The `k` embeddings in the Newton basis of the nodes, `k x n`."""
    if not len(process.nodes):
        return process.nodes.new_zeros(len(embedding.errors), 0)
    return process.posterior.whiten(embedding(process.nodes).T)


def _moments(process: ModelOutput, functionals: list[Functional]) -> _Moments:
    embedding = JointEmbedding(functionals, process.kernel)
    gp = process.posterior
    basis = embed_nodes(process, embedding)
    prior, gaps = basis.new_tensor([apply_to_mean(L, process.prior_mean) for L in functionals]).T
    error = embedding.errors + gaps
    # Rounding may leave small negative eigenvalues. Each functional is scaled to its own size, so
    # that mending a large one does not swamp a small one.
    size = embedding.magnitudes.clamp(min=1e-150)
    scaled = gp.covariance(embedding.gram, basis) / size / size[:, None]
    values, vectors = torch.linalg.eigh(scaled)
    root = size[:, None] * vectors * values.clamp(min=RESOLUTION**2).sqrt()
    weights = gp.weights(basis)
    mean = prior + gp.mean(basis)
    return _Moments(mean, root @ root.T + error.square().diag(), weights, error)


def _table(processes: list[ModelOutput], weights: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes `n x d`, values `n x m` and weights `k x m x n`, stacked if the nodes differ."""
    nodes = processes[0].nodes
    if all(torch.equal(process.nodes, nodes) for process in processes):
        return nodes, torch.stack([p.values for p in processes], -1), torch.stack(weights, 1)
    nodes = torch.cat([process.nodes for process in processes])
    values = nodes.new_full((len(nodes), len(processes)), torch.nan)
    padded = nodes.new_zeros(len(weights[0]), len(processes), len(nodes))
    start = 0
    for output, process in enumerate(processes):
        rows = slice(start, start + len(process.nodes))
        values[rows, output] = process.values
        padded[:, output, rows] = weights[output]
        start = rows.stop
    return nodes, values, padded


@dataclass(frozen=True, eq=False)
class _Details:
    given: Any
    outputs: list[ModelOutput]
    functional: Functional | None
    step: Step

    def kernel(self) -> Any:
        kernels = [
            fitted_kernel(output.kernel, output.nodes.new_ones(()), output.nodes.shape[1])
            for output in self.outputs
        ]
        return kernels[0] if len(kernels) == 1 else tuple(kernels)

    def surrogates(self) -> list[Surrogate]:
        def surrogate(output: ModelOutput) -> Surrogate:
            return Surrogate(
                output.posterior,
                self.functional,
                lambda x: output.prior_mean(x)[:, 0],
                noise=output.next_noise or 0.0,
                trusted=True,
            )

        return [surrogate(output) for output in self.outputs]

    def model(self) -> Any:
        return self.given

    def history(self) -> tuple[Step, ...]:
        return (self.step,)


@overload
def integrate_model(model: torch.nn.Module, L: Functional) -> Estimate: ...
@overload
def integrate_model(model: torch.nn.Module, L: Sequence[Functional]) -> JointEstimate: ...
@outside_inference_mode
@torch.no_grad()
def integrate_model(model: torch.nn.Module, L: Functional | Sequence[Functional]) -> Estimate:
    """The posterior of L f under a fitted BoTorch or GPyTorch model, in the user's units.

    The model is taken at its word: the interval is that of its Gaussian posterior, and does not
    answer for a wrong kernel. The model is left as it was.

    Args:
        model: An exact GP: a `SingleTaskGP`, a `ModelListGP` or a `gpytorch.models.ExactGP`.
        L: A functional of the model's untransformed inputs, or a list of `k`.

    Returns:
        An estimate whose `mean` and `std` have an axis of size `k` for a list, and then one of
        size `m` for several outputs. For a list it also has `covariance`. Its `weights`, of
        shape `mean.shape + (n,)`, apply to the values less their prior mean. Outputs with nodes
        of their own are stacked, with the value NaN and the weight 0 at the others' nodes.

    Raises:
        InputError: If the posterior of `model` is not that of an exact GP for each output.
    """
    functionals = as_functionals(L)
    several = isinstance(L, list | tuple)
    processes = read_model(model, functionals)
    parts = [_moments(process, functionals) for process in processes]
    like = max((kind_of(functional) for functional in functionals), key=lambda like: like.tensor)
    shape = (len(functionals),) * several + (len(parts),) * (len(parts) > 1)
    mean = torch.stack([part.mean for part in parts], -1).reshape(shape)
    covariance = torch.stack([part.covariance for part in parts])
    std = covariance.diagonal(dim1=-2, dim2=-1).sqrt().T.reshape(shape)
    nodes, values, weights = _table(processes, [part.weights for part in parts])
    account = Account(f"Integrated the model's posterior after {len(nodes)} evaluations.")
    if error := max(part.error.max().item() for part in parts):
        text = f"There is no exact formula; std includes a cubature error of {error:.2g}."
        account = account.doubting([Doubt(DoubtKind.SAMPLING_ERROR, text)])
    for functional in functionals if len(nodes) else []:
        account = account.doubting(coverage_doubts(BlindSpot.of(functional, nodes)))
    step = Step.of(len(nodes), mean, std, ErrorDistribution(std), like)
    fields: dict[str, Any] = {
        "mean": like(mean),
        "std": like(std),
        "converged": True,
        "_account": account,
        "nodes": like(nodes),
        "values": like(values.squeeze(-1)),
        "weights": like(weights.reshape(*shape, len(nodes))),
        "_spread": ErrorDistribution(std),
        "_details": _Details(model, processes, None if several else functionals[0], step),
    }
    if several:
        return JointEstimate(**fields, covariance=like(covariance.squeeze(0)))
    return OutputsEstimate(**fields) if shape else Estimate(**fields)
