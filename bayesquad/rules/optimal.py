"""Optimal weights for given nodes, and the worst-case error of any weights."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..embeddings.joint import RESOLUTION, Representer
from ..functionals.base import Functional, as_functional, as_inputs, kind_of
from ..gp.posterior import Posterior
from ..kernels.functions import KernelFunction, Scaled, split_scale
from ..kernels.reading import snapshot
from ..kernels.sums import blocks
from ..support.arrays import Array, as_weights
from ..support.inference_mode import outside_inference_mode
from ..support.limits import check_nodes
from .rule import Projection, Rule


def rule_error(embedding: Representer, nodes: Tensor, weights: Tensor) -> Tensor:
    """√(‖v‖² − 2 w·v(X) + wᵀ K w), floored where rounding hides it."""
    kernel = embedding.kernel
    embedded = embedding(nodes)
    # Subtracting before the outer sums keeps their terms, and so their rounding, small.
    reproduced = torch.cat(
        [kernel.matrix(nodes[r], nodes) @ weights for r in blocks(len(nodes), 256)]
    )
    square = (embedding.squared_norm - weights @ embedded) + weights @ (reproduced - embedded)
    noise = RESOLUTION * (weights.square() @ kernel.diagonal(nodes)).sqrt().item()
    return embedding.total_error(square, noise)


@dataclass(frozen=True, eq=False)
class Problem:
    """A functional under a kernel. Its outer scale is kept apart, as no rule depends on it."""

    embedding: Representer
    scale: float

    @staticmethod
    def of(functional: Functional, kernel: KernelFunction) -> Problem:
        unit, scale = split_scale(kernel)
        return Problem(Representer(functional, unit), scale)

    @staticmethod
    def checked(L: object, kernel: object) -> Problem:
        functional = as_functional(L)
        return Problem.of(functional, snapshot(kernel, functional.dim, kind_of(functional).device))

    def error(self, nodes: Tensor, weights: Tensor) -> Tensor:
        return math.sqrt(self.scale) * rule_error(self.embedding, nodes, weights)

    def project(self, nodes: Tensor) -> Projection:
        embedding = self.embedding
        gp = Posterior(embedding.kernel, nodes)
        factor = gp.factor
        solved = gp.whiten(embedding(nodes))
        last = self.error(nodes, gp.weights(solved))
        # e²ₖ₋₁ = e²ₖ + c²ₖ. The sum from the end cannot cancel, and ends at the error that holds.
        gains = self.scale * solved[1:].square().flip(0).cumsum(0).flip(0)
        return Projection(factor, solved, torch.cat([(last**2 + gains).sqrt(), last[None]]))

    def rule(self, nodes: Tensor, message: str, indices: Tensor | None = None) -> Rule:
        """The optimal rule on `nodes`."""
        functional = self.embedding.functional
        projection = self.project(nodes)
        like = kind_of(functional)
        return Rule(
            nodes=like(nodes),
            weights=like(projection.weights()),
            worst_case_error=like(projection.errors[-1]),
            errors=like(projection.errors),
            indices=None if indices is None else like(indices),
            message=message,
            _projection=projection,
            _problem=(functional, Scaled(self.embedding.kernel, nodes.new_tensor(self.scale))),
        )


def as_nodes(nodes: Array, functional: Functional, name: str = "nodes") -> Tensor:
    points = as_inputs(nodes, functional, name).detach()
    check_nodes(len(points), name)
    return points


@outside_inference_mode
@torch.no_grad()
def optimal_rule(L: Functional, kernel: Kernel, nodes: Array) -> Rule:
    """The rule on `nodes`, `(n, d)`, whose weights give the least worst-case error.

    The weights solve K(X, X) w = v(X). Nodes may repeat.
    """
    points = as_nodes(nodes, as_functional(L))
    return Problem.checked(L, kernel).rule(points, "Optimal weights for the given nodes.")


@outside_inference_mode
@torch.no_grad()
def worst_case_error(L: Functional, kernel: Kernel, nodes: Array, weights: Array) -> Array:
    """The largest |L f − weights @ f(nodes)| over functions f of norm 1 in the kernel's space.

    It includes the error of a surrogate embedding, and is never below about 1e-8 ‖v‖.
    """
    points = as_nodes(nodes, as_functional(L))
    masses = as_weights(weights, "weights", len(points), points.device)
    return kind_of(L)(Problem.checked(L, kernel).error(points, masses))
