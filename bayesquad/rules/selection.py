"""`greedy_rule`: when the greedy algorithm stops, and the rule that it leaves."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..functionals.base import (
    Functional,
    as_functional,
    as_inputs,
    candidate_count,
    candidates_of,
    kind_of,
)
from ..kernels.functions import KernelFunction
from ..support.arrays import Array, as_count, as_number
from ..support.errors import AccuracyWarning, InputError, warn
from ..support.inference_mode import outside_inference_mode
from ..support.limits import check_basis, check_nodes
from .criteria import CRITERIA, Criterion, as_criterion
from .greedy import continued_basis, greedy
from .optimal import Problem
from .positive import positive_rule
from .rule import Rule

EXHAUSTED = "rounding leaves no candidate that would lower the worst-case error"
UNINFORMATIVE = "the other candidates say nothing more about L"

_JITTER = 2e-15
"""A share of the prior variance: about ten rounding errors."""

_RESIDUAL_NOISE = 1e-6
"""Times the floor and √K(x, x), the size of the rounding errors in the residual."""


def selection_noise(kernel: KernelFunction, candidates: Tensor) -> float:
    """The noise variance to select with when f has none: just above the kernel's rounding.

    With a smooth kernel f/P likes a point beside a node, for the derivative that the pair gives.
    Without noise so small a pivot ruins the basis, and the error stalls far above its floor.
    """
    return _JITTER * max(kernel.diagonal(candidates).min().item(), 0.0)


def select(
    problem: Problem,
    fixed: Tensor,
    candidates: Tensor,
    n: int,
    criterion: Criterion = CRITERIA["f/P"],
    tol: float | None = None,
    residual_tol: float | None = None,
) -> tuple[list[int], str]:
    """Up to `n` rows of `candidates` to add to the nodes `fixed`, and why there are no more."""
    embedding = problem.embedding
    capacity = len(fixed) + min(n, len(candidates))
    jitter = selection_noise(embedding.kernel, candidates)
    basis = continued_basis(embedding, fixed, candidates, capacity, jitter)
    steps = greedy(basis, criterion)
    gain = sum(c * c for c in basis.coefficients)
    chosen: list[int] = []
    square = embedding.squared_norm.item() - gain
    floor = embedding.floor**2
    noise = _RESIDUAL_NOISE * embedding.floor * basis.diagonal.max().sqrt().item()
    goal = tol or 0.0
    reason = EXHAUSTED
    while True:
        if chosen or len(fixed):
            error = math.sqrt(problem.scale * (max(square, floor) + embedding.error**2))
            if tol is not None and error <= goal:
                # Near the floor, the running figure can be below that of the finished rule.
                actual = problem.project(torch.cat([fixed, candidates[chosen]])).errors[-1].item()
                if actual <= tol:
                    return chosen, f"The worst-case error reached tol={tol:g}."
                goal = error * tol / actual
            largest = max(abs(end.item()) for end in basis.residual.aminmax())
            if residual_tol is not None and problem.scale * largest <= residual_tol:
                return chosen, f"The largest residual reached residual_tol={residual_tol:g}."
            if len(chosen) == n:
                return chosen, f"All {n} nodes were chosen."
            # P-greedy fills space whatever the functional is, so its error is no reason to stop.
            if criterion is not CRITERIA["P"]:
                if square <= floor:
                    break
                if largest <= noise and square > 1e4 * floor:
                    reason = UNINFORMATIVE
                    break
        index = next(steps, None)
        if index is None:
            break
        square -= basis.coefficients[-1] ** 2
        chosen.append(index - len(fixed))
    if len(chosen) == len(candidates):
        reason = "every candidate is a node"
    if not chosen and not len(fixed):
        chosen = [0]
    return chosen, f"Ended early, at {len(chosen)} of {n} nodes: {reason}."


def _shortfall(rule: Rule, problem: Problem, n: int, tol: float) -> str:
    """What to try when a rule misses its tolerance."""
    root = math.sqrt(problem.scale)
    embedding = problem.embedding
    if root * embedding.error >= tol:
        advice = (
            f"The surrogate embedding alone has error {root * embedding.error:.2g}: raise tol, or "
            "the samples of a Density."
        )
    elif root * embedding.floor >= tol:
        advice = f"Rounding hides errors below {root * embedding.floor:.2g}: raise tol."
    else:
        advice = "Ask for more nodes." if len(rule) == n else "Raise tol, or try other candidates."
    error = float(rule.worst_case_error)
    return f"The worst-case error, {error:.3g}, is still above tol={tol:g}. {advice}"


@outside_inference_mode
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
        tol: Stop at this worst-case error. If it is not reached, an `AccuracyWarning` says why.
        residual_tol: Stop when the largest residual |v − Π v| on the candidates is this small.
        criterion: "f/P", "f", "P", "f*P" or "f/K", where f is the residual, P the power function
            and K stands for √K(x, x). Or a function `(residual, variance) -> scores` of the
            remaining candidates, with variance = P²; the highest score wins.
        positive: Keep every weight above 0, and their sum equal to L applied to 1.
        seed: The seed of the default candidates.
    """
    functional = as_functional(L)
    n = as_count(n, "n")
    seed = as_count(seed, "seed", 0)
    check_nodes(n, "n")
    tol = None if tol is None else as_number(tol, "tol")
    residual_tol = None if residual_tol is None else as_number(residual_tol, "residual_tol")
    as_criterion(criterion, kind_of(functional), 1.0)  # refuses a wrong one before any work
    if positive and (criterion != "f/P" or residual_tol is not None):
        raise InputError("positive=True has its own selection: drop criterion and residual_tol.")
    with torch.no_grad():
        if candidates is None:
            pool, rows = candidates_of(functional, candidate_count(n), seed)
        else:
            pool = as_inputs(candidates, functional, "candidates")
            rows = None
        check_basis(min(n, len(pool)) * (2 if positive else 1), len(pool))
        problem = Problem.checked(functional, kernel)
        if rows is None:
            rows = torch.arange(len(pool), device=pool.device)
        if positive:
            rule = positive_rule(problem, pool, rows, n, tol)
        else:
            score = as_criterion(criterion, kind_of(functional), problem.scale)
            chosen, message = select(problem, pool[:0], pool, n, score, tol, residual_tol)
            rule = problem.rule(pool[chosen], message, rows[chosen])
    if tol is not None and rule.worst_case_error > tol:
        rule = replace(rule, message=f"{rule.message} {_shortfall(rule, problem, n, tol)}")
        warn(rule.message, AccuracyWarning)
    return rule
