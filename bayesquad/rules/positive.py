"""Rules whose weights are all positive, by a fully corrective greedy method.

With the weights' sum fixed, the best positive rule is the point nearest to v in the convex hull
of the kernel's translates. This is Wolfe's method for that point, with one change: the node that
enters is the one that lowers the error most once all weights are solved for again (f/P), among
those whose weight would be positive. Rounds of exchanges then improve the finished rule.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..functionals.base import kind_of, mass
from ..gp.newton import NewtonBasis
from ..support.errors import InputError
from ..support.limits import TINY
from ..support.linalg import solve_lower, solve_upper
from .criteria import variance_reduction
from .optimal import Problem
from .rule import Rule

_STEPS_PER_NODE = 8
"""A step may drop nodes as well as add one. This bounds the steps, should they cycle."""

_MOST_EXTRA = 32
"""A round of improvement adds at most this many nodes before it prunes the rule again."""


class _ActiveSet:
    """Nodes with positive weights that sum to `total`, and the Newton basis of their span."""

    def __init__(self, problem: Problem, points: Tensor, total: float, capacity: int):
        embedding = problem.embedding
        self.total = total
        self.weights = points.new_zeros(0)
        self._basis = NewtonBasis(embedding.kernel, points, embedding(points), capacity + 1)
        self._squared_norm = embedding.squared_norm.item()
        self.nodes = self._basis.chosen

    def _in_basis(self) -> tuple[Tensor, Tensor, Tensor]:
        """The Cholesky factor of the nodes, and v and the constant 1 in their Newton basis."""
        factor = self._basis.rows[:, self.nodes].T.tril()
        coefficients = factor.new_tensor(self._basis.coefficients)
        return factor, coefficients, solve_lower(factor, torch.ones_like(coefficients))

    def _free_weights(self) -> Tensor:
        """The best weights of the right sum on the nodes, of any sign."""
        factor, c, u = self._in_basis()
        return solve_upper(factor, c + u * (self.total - u @ c) / (u @ u))

    def square(self) -> float:
        """The squared worst-case error."""
        factor, c, _ = self._in_basis()
        return self._squared_norm + ((self.weights @ factor - c).square().sum() - c @ c).item()

    def entering(self) -> int | None:
        basis = self._basis
        if not self.nodes:
            return int((self.total * basis.diagonal - 2 * basis.residual).argmin())
        _, c, u = self._in_basis()
        # Holding the sum fixed is the same as integrating a constant mean out.
        unexplained = 1 - u @ basis.rows
        residual = basis.residual + unexplained * (self.total - u @ c) / (u @ u)
        scores = variance_reduction(residual, basis.variance + unexplained.square() / (u @ u))
        scores.masked_fill_((residual <= 0) | basis.spent(), 0)
        return int(scores.argmax()) if scores.max() > 0 else None

    def add(self, index: int) -> None:
        self._basis.add(index)
        self.weights = torch.cat([self.weights, self.weights.new_zeros(1)])
        self._correct()

    def _correct(self) -> None:
        """Move towards the free weights, dropping each node whose weight reaches zero first."""
        while not ((target := self._free_weights()) > 0).all():
            share = torch.where(target > 0, 2.0, self.weights / (self.weights - target + TINY))
            place = int(share.argmin())
            self.weights = torch.lerp(self.weights, target, share[place]).clamp(min=0)
            self._drop(place)
        self.weights = target

    def shrink(self) -> None:
        """Drop the node whose loss raises the error least."""
        inverse = torch.cholesky_inverse(self._in_basis()[0])
        precision = inverse.diagonal() - inverse.sum(0).square() / inverse.sum()
        self._drop(int((self.weights.square() / precision.abs()).argmin()))
        self.weights = self.weights * (self.total / self.weights.sum())
        self._correct()

    def _drop(self, place: int) -> None:
        self._basis.remove(place)
        self.weights = torch.cat([self.weights[:place], self.weights[place + 1 :]])


def _exchange(active: _ActiveSet, n: int) -> tuple[list[int], Tensor]:
    """The best rule of `n` nodes that adding a few more and dropping the least useful finds.

    Early nodes were chosen without the later ones in view, and are seldom still the best.
    """
    least = active.square()
    nodes = list(active.nodes)
    weights = active.weights
    for extra in _extras(n):
        for _ in range(2 * extra):
            index = active.entering() if len(active.nodes) < n + extra else None
            if index is not None:
                active.add(index)
        while len(active.nodes) > n:
            active.shrink()
        if len(active.nodes) == n and active.square() < least:
            least = active.square()
            nodes = list(active.nodes)
            weights = active.weights
    return nodes, weights


def _extras(n: int) -> list[int]:
    """How many nodes each round adds: many at first, then fewer."""
    return [math.ceil(min(n, _MOST_EXTRA) / 2**k) for k in range(5) for _ in range(2 + 2 * k)]


def positive_rule(problem: Problem, pool: Tensor, rows: Tensor, n: int, tol: float | None) -> Rule:
    """A rule of at most `n` points of `pool`, which the user knows by the numbers `rows`."""
    embedding = problem.embedding
    total = mass(embedding.functional)
    if total <= 0:
        raise InputError(
            f"positive=True needs a functional that is positive on constants, but L 1 = {total:g}. "
            "Build a rule for each positive part, or allow signed weights."
        )
    active = _ActiveSet(problem, pool, total, min(n + _MOST_EXTRA, len(pool)))
    squares: list[float] = []
    nodes, weights = list(active.nodes), active.weights
    message = (
        f"Ended early, before {n} nodes: no candidate would lower the error of a positive rule."
    )
    for _ in range(_STEPS_PER_NODE * n + 32):
        index = active.entering()
        if index is None:
            break
        active.add(index)
        square = active.square()
        if squares and square >= squares[-1]:  # rounding has taken over
            break
        nodes, weights = list(active.nodes), active.weights
        squares[len(nodes) - 1 :] = [square]
        error = math.sqrt(problem.scale) * embedding.total_error(pool.new_tensor(square))
        if tol is not None and error <= tol:
            message = f"The worst-case error reached tol={tol:g}."
            break
        if len(nodes) == n:
            message = f"All {n} nodes were chosen, with positive weights."
            nodes, weights = _exchange(active, n)
            break
    weights = weights * (total / weights.sum())
    errors = math.sqrt(problem.scale) * embedding.total_error(pool.new_tensor(squares))
    errors[-1] = problem.error(pool[nodes], weights)
    like = kind_of(embedding.functional)
    return replace(
        problem.rule(pool[nodes], message, rows[nodes]),
        weights=like(weights),
        worst_case_error=like(errors[-1]),
        errors=like(errors),
        _positive=True,
    )
