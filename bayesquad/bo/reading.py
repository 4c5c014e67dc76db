"""Reads a BoTorch or GPyTorch model into processes, and checks them against the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.models.model import ModelList
from gpytorch.models import IndependentModelList
from torch import Tensor

from ..functionals.atoms import Measure, PointDerivative, PointMasses
from ..functionals.base import Functional, terms_of
from ..kernels.functions import KernelFunction, Scaled, Warped
from ..kernels.reading import snapshot
from ..support.errors import InputError
from ..support.global_state import gpytorch_turn, ignoring
from ..support.limits import check_nodes
from .maps import Affine, Pointwise, as_affine, composed
from .model_copy import ModelCopy
from .output import ModelOutput
from .refusals import check_kind

_PROBES = 256
_CHECKS = 12
_SLACK = 1e-5
"""The share of the prior's size by which our posterior and the model's may differ."""


def spread_rows(points: Tensor, count: int) -> Tensor:
    """At most `count` rows, evenly spaced."""
    return points[:: max(1, -(-len(points) // count))]


def _reach(functionals: Sequence[Functional]) -> Tensor:
    """Points at which the functionals look at f."""
    atoms = [atom for functional in functionals for _, atom in terms_of(functional)]
    count = max(2, _PROBES // len(atoms))
    found = []
    for atom in atoms:
        if isinstance(atom, Measure):
            found.append(spread_rows(atom.sample(count, 0)[0], count))
        elif isinstance(atom, PointMasses):
            found.append(spread_rows(atom.points, count))
        elif isinstance(atom, PointDerivative):
            found.append(atom.point[None])
    return torch.cat([points.to(found[0].device) for points in found])


def _placed(reach: Tensor, nodes: Tensor | None, dims: Sequence[int] | None) -> Tensor:
    """The points `reach` in the model's inputs: all of them, or the columns `dims`."""
    if dims is None:
        if nodes is not None and nodes.shape[1] != reach.shape[1]:
            raise InputError(
                f"L has {reach.shape[1]} dimensions, but model has {nodes.shape[1]} inputs. Give "
                "L one for each input; to integrate over only some, use MarginalModel."
            )
        return reach
    if nodes is None:
        raise InputError("model has no training inputs, so its dimension is unknown. Set them.")
    dim = nodes.shape[1]
    if not all(-dim <= axis < dim for axis in dims) or len({a % dim for a in dims}) < len(dims):
        raise InputError(
            f"dims is {list(dims)}, but model has {dim} inputs. Use distinct columns from 0 to "
            f"{dim - 1}."
        )
    if len(dims) == dim:
        raise InputError("dims holds every input, so no x is left. Use integrate_model.")
    rows = nodes if len(nodes) else nodes.new_ones(1, dim)
    points = rows[torch.arange(len(reach)) % len(rows)]
    points[:, list(dims)] = reach
    return points


def _process(private: ModelCopy, output: int, nodes: Tensor, probes: Tensor) -> ModelOutput:
    features = partial(private.features, output)
    mean = partial(private.mean, output)
    width = Pointwise(features, "an input transform")(probes).shape[1]
    kernel = composed(
        snapshot(private.kernel(output, probes), width, probes.device), features, probes
    )
    shift, scale = private.units(output, probes)
    line = as_affine(mean, probes)
    targets, noise = (nodes[:, 0], nodes[:, 0]) if private.inputs is None else private.data(output)
    next_noise = private.next_noise(output)
    return ModelOutput(
        kernel=Scaled(kernel, scale**2),
        prior_mean=Pointwise(lambda x: shift + scale * mean(x), "a mean")
        if line is None
        else Affine(line.centre, shift + scale * line.level, scale * line.slope),
        nodes=nodes,
        values=shift + scale * targets,
        noise=scale**2 * noise,
        next_noise=None if next_noise is None else scale.item() ** 2 * next_noise,
    )


def _damped(process: ModelOutput) -> ModelOutput:
    """With enough noise that any two correct solvers agree."""
    least = 1e-8 * process.kernel.diagonal(process.nodes).sum() if len(process.nodes) else 0.0
    if (process.noise >= least).all():
        return process
    return replace(process, noise=process.noise.clamp(min=least))


def _verify(private: ModelCopy, processes: list[ModelOutput], x: Tensor) -> None:
    """Refuse a model that does not predict what its mean, kernel, data and transforms imply."""
    damped = [_damped(process) for process in processes]
    if damped != processes:
        private.set_noise([p.noise / private.units(i, x)[1] ** 2 for i, p in enumerate(damped)])
    for process, own in zip(damped, private.posteriors(x), strict=True):
        mean, covariance = process.moments(x)
        size = process.kernel.diagonal(x).max()
        spread = (
            size * (1 + process.posterior.innovations.square().sum())
        ).sqrt() + 1e-8 * mean.abs().max()
        gaps = (own[0] - mean).abs().max(), (own[1] - covariance).abs().max()
        if not (gaps[0] <= _SLACK * spread and gaps[1] <= _SLACK * size):
            raise InputError(
                "model predicts something other than the exact GP of its mean, kernel and data: "
                f"at test points the means differ by {gaps[0]:.2g} and the covariances by "
                f"{gaps[1]:.2g}. Its forward must treat each point on its own, and its posterior "
                "must add nothing."
            )


def _read(model: Any, reach: Tensor, dims: Sequence[int] | None) -> list[ModelOutput]:
    if isinstance(model, ModelList | IndependentModelList):
        return [process for member in model.models for process in _read(member, reach, dims)]
    check_kind(model)
    private = ModelCopy(model, reach.device)
    nodes = None if private.inputs is None else private.nodes()
    reach = _placed(reach, nodes, dims)
    nodes = reach[:0] if nodes is None else nodes
    check_nodes(len(nodes), "model")
    probes = torch.cat([reach, nodes])
    x = spread_rows(reach, _CHECKS)
    processes = [_process(private, output, nodes, probes) for output in range(private.outputs)]
    _verify(private, processes, x)
    return processes


def _is_bent(kernel: KernelFunction) -> bool:
    warped = isinstance(kernel, Warped) and isinstance(kernel.warp, Pointwise)
    return warped or any(_is_bent(child) for child in kernel.children())


@torch.no_grad()
def read_model(
    model: object, functionals: Sequence[Functional], dims: Sequence[int] | None = None
) -> list[ModelOutput]:
    """A process for each output of `model`, which is left as it was.

    Args:
        model: The user's model.
        functionals: What will be integrated, which tells where the reading has to hold.
        dims: The columns on which the functionals act, if not on all.
    """
    reach = _reach(functionals)
    # Warnings about our test points would mislead.
    with gpytorch_turn(), ignoring():
        try:
            processes = _read(model, reach, dims)
        except InputError:
            raise
        except Exception as error:  # the model is the user's code, and may raise anything
            raise InputError(
                f"model failed on test points in float64, with {type(error).__name__}: {error} "
                "Check that model.double() can predict wherever the functional has its points."
            ) from error
    slopes = any(isinstance(atom, PointDerivative) for L in functionals for _, atom in terms_of(L))
    if slopes and any(_is_bent(process.kernel) for process in processes):
        raise InputError(
            "model bends or mixes its inputs, and such a transform may have no true derivative. "
            "For Derivative, use Normalize or InputStandardize alone."
        )
    return processes
