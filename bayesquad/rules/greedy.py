"""Greedy selection of nodes from candidates (paper, section 4)."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..arrays import Array, as_count, as_number, as_points
from ..errors import InputError
from ..functionals.base import Functional, as_functional, candidate_count
from ..kernels.linalg import NewtonBasis
from ..limits import check_basis, check_nodes
from .criteria import CRITERIA, Criterion, as_criterion, best
from .optimal import Problem
from .positive import positive_rule
from .rule import Rule

EXHAUSTED = "rounding leaves no candidate that would lower the worst-case error"


def _select(
    problem: Problem,
    candidates: Tensor,
    n: int,
    criterion: Criterion,
    tol: float | None,
    residual_tol: float | None,
) -> tuple[list[int], str]:
    """The chosen rows of `candidates`, and why there are no more."""
    embedding = problem.embedding
    basis = NewtonBasis(embedding.form, candidates, embedding(candidates), min(n, len(candidates)))
    scores = torch.empty_like(basis.residual)
    square, floor = embedding.squared_norm.item(), embedding.floor**2
    while len(basis.chosen) < n:
        index = best(basis, criterion, scores)
        if index is None:
            break
        square -= basis.add(index) ** 2
        error = math.sqrt(problem.scale * (max(square, floor) + embedding.error**2))
        if tol is not None and error <= tol:
            return basis.chosen, f"The worst-case error reached tol={tol:g}."
        if residual_tol is not None:
            largest = problem.scale * torch.abs(basis.residual, out=scores).max().item()
            if largest <= residual_tol:
                return basis.chosen, f"The largest residual reached residual_tol={residual_tol:g}."
        # P-greedy fills space whatever the functional is, so its error gives no reason to stop.
        if square <= floor and criterion is not CRITERIA["P"]:
            break
    count = len(basis.chosen)
    if count == n:
        unmet = "" if tol is None else f" The error is still above tol={tol:g}: ask for more."
        return basis.chosen, f"All {n} nodes were chosen.{unmet}"
    reason = "every candidate is a node" if count == len(candidates) else EXHAUSTED
    return basis.chosen or [0], f"Ended early, at {max(count, 1)} of {n} nodes: {reason}."


@torch.no_grad()
def greedy_rule(
    L: Functional,
    kernel: Kernel,
    n: int,
    *,
    candidates: Array | None = None,
    tol: float | None = None,
    residual_tol: float | None = None,
    criterion: str | Callable[[Array, Array], Array] = "f/P",
    positive: bool = False,
    seed: int = 0,
) -> Rule:
    """Choose up to `n` nodes one by one, each lowering the worst-case error the most.

    Time grows like n² N and memory like n N, for N candidates. If rounding leaves no useful
    candidate, the rule ends early and its `message` says so.

    Args:
        L: The functional.
        kernel: Any GPyTorch kernel.
        n: The largest number of nodes.
        candidates: `(N, d)` points to choose from. The default is `L.candidates()`; for an
            `Empirical` the rule's `indices` are then rows of its points.
        tol: Stop at this worst-case error.
        residual_tol: Stop when the largest residual |v − Π v| on the candidates is this small.
        criterion: "f/P", "f", "P", "f*P" or "f/K", where f is the residual, P the power function
            and K stands for √K(x, x). Or a function `(residual, variance) -> scores` of the
            remaining candidates, with variance = P²; the highest score wins.
        positive: Keep every weight above 0, and their sum equal to L applied to 1.
        seed: The seed of the default candidates.
    """
    functional, n, seed = as_functional(L), as_count(n, "n"), as_count(seed, "seed", 0)
    check_nodes(n, "n")
    tol = None if tol is None else as_number(tol, "tol")
    residual_tol = None if residual_tol is None else as_number(residual_tol, "residual_tol")
    if positive and (criterion != "f/P" or residual_tol is not None):
        raise InputError("positive=True has its own selection: drop criterion and residual_tol.")
    as_criterion(criterion, functional._like, 1.0)
    if candidates is None:
        pool, rows = functional._candidates(candidate_count(n), seed)
    else:
        pool, rows = as_points(candidates, "candidates", functional.dim, L._like.device), None
    check_basis(min(n, len(pool)), len(pool))
    problem = Problem.checked(functional, kernel)
    if rows is None:
        rows = torch.arange(len(pool), device=pool.device)
    if positive:
        return positive_rule(problem, pool, rows, n, tol)
    score = as_criterion(criterion, functional._like, problem.scale)
    chosen, message = _select(problem, pool, n, score, tol, residual_tol)
    return problem.rule(pool[chosen], message, rows[chosen])
