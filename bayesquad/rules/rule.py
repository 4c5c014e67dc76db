"""A quadrature rule."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..functionals.base import Functional
from ..kernels.functions import KernelFunction
from ..storage.files import PathLike
from ..storage.rules import read_rule, write_rule
from ..support.arrays import Array, ArrayKind, as_count, as_tensor
from ..support.errors import InputError
from ..support.inference_mode import members_outside_inference_mode
from ..support.linalg import solve_upper


@dataclass(frozen=True, eq=False)
class Projection:
    """An embedding in the Newton basis of some nodes, which gives the rule on any first k.

    Attributes:
        factor: The lower Cholesky factor of K(X, X).
        coefficients: The cₖ = ⟨v, vₖ⟩.
        errors: The worst-case error of the optimal rule on the first 1, 2, … nodes.
    """

    factor: Tensor
    coefficients: Tensor
    errors: Tensor

    def head(self, k: int) -> Projection:
        return Projection(self.factor[:k, :k], self.coefficients[:k], self.errors[:k])

    def weights(self) -> Tensor:
        return solve_upper(self.factor, self.coefficients)


@members_outside_inference_mode
@dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """Nodes and weights, with L f ≈ weights @ f(nodes). Call it on function values.

    Attributes:
        nodes: `(n, d)`.
        weights: `(n,)`.
        worst_case_error: The largest error over functions of norm 1 in the kernel's space.
        errors: `(n,)`, the worst-case error after 1, 2, … nodes.
        indices: `(n,)`, the nodes' rows in the candidates; None if they came from none.
        message: Why the rule has this many nodes.
    """

    nodes: Array
    weights: Array
    worst_case_error: Array
    errors: Array
    indices: Array | None
    message: str
    _projection: Projection = field(kw_only=True)
    _problem: tuple[Functional, KernelFunction] | None = field(kw_only=True, default=None)
    _positive: bool = field(kw_only=True, default=False)

    def __len__(self) -> int:
        return len(self.weights)

    def __call__(self, values: Array) -> Array:
        """Apply the rule to `values` of shape `(n, ...)`, giving shape `(...)`."""
        if callable(values):
            raise InputError("A rule takes values, not a function. Try rule(f(rule.nodes)).")
        like = ArrayKind.of(values, self.weights)
        table = as_tensor(values, "values", like.device)
        if table.shape[:1] != (len(self),):
            raise InputError(
                f"values must have a row for each of the {len(self)} nodes, but its shape is "
                f"{tuple(table.shape)}. Put the nodes along the first axis."
            )
        return like(torch.tensordot(as_tensor(self.weights, "weights", like.device), table, 1))

    def head(self, k: int) -> Rule:
        """The optimal rule on the first `k` nodes."""
        k = as_count(k, "k")
        if k > len(self):
            raise InputError(f"k is {k}, but the rule has {len(self)} nodes. {self.message}")
        like = ArrayKind.of(self.weights)
        part = self._projection.head(k)
        return replace(
            self,
            nodes=like(torch.as_tensor(self.nodes[:k])),
            weights=like(part.weights()),
            worst_case_error=like(part.errors[-1]),
            errors=like(part.errors),
            indices=None if self.indices is None else like(torch.as_tensor(self.indices[:k])),
            message=f"The first {k} nodes of a longer rule, with optimal weights.",
            _projection=part,
            _positive=False,
        )

    def save(self, path: PathLike) -> None:
        """Write the rule to a JSON file, replacing any at `path`. The kernel is not saved."""
        arrays = {
            "nodes": self.nodes,
            "weights": self.weights,
            "worst_case_error": self.worst_case_error,
            "errors": self.errors,
            "indices": self.indices,
            "coefficients": self._projection.coefficients,
            "factor": self._projection.factor,
            "head_errors": self._projection.errors,
        }
        parts = {
            name: None if array is None else torch.as_tensor(array).numpy(force=True)
            for name, array in arrays.items()
        }
        tensors = ArrayKind.of(self.weights).tensor
        write_rule(
            path, {**parts, "message": self.message, "positive": self._positive, "tensors": tensors}
        )

    @staticmethod
    def load(path: PathLike) -> Rule:
        """The rule that `save` wrote, bit for bit. If it held tensors, they come on the CPU."""
        parts = read_rule(path)
        like = ArrayKind(parts["tensors"])
        nodes, weights, error, errors, indices = (
            None if parts[name] is None else like(torch.from_numpy(parts[name]))
            for name in ("nodes", "weights", "worst_case_error", "errors", "indices")
        )
        projection = Projection(
            *(torch.from_numpy(parts[name]) for name in ("factor", "coefficients", "head_errors"))
        )
        return Rule(
            nodes,
            weights,
            error,
            errors,
            indices,
            parts["message"],
            _projection=projection,
            _positive=parts["positive"],
        )

    def __repr__(self) -> str:
        return (
            f"Rule({len(self)} nodes in {self.nodes.shape[1]} dimensions, worst-case error "
            f"{float(self.worst_case_error):.3g}. {self.message})"
        )


def origin_of(rule: Rule) -> tuple[tuple[Functional, KernelFunction] | None, bool]:
    """Its functional and kernel, unless it was loaded, and whether its weights must be positive."""
    return rule._problem, rule._positive
