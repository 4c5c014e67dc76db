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

from ..functionals.base import mass
from ..gp.newton import PIVOT, cholesky
from ..support.errors import InputError
from .criteria import variance_reduction
from .optimal import Problem
from .rule import Rule

_STEPS_PER_NODE = 8
_MOST_EXTRA = 32


class _ActiveSet:
    """Nodes with positive weights that sum to `total`, and the Newton basis of their span."""

    def __init__(self, problem: Problem, points: Tensor, total: float, capacity: int):
        kernel = problem.embedding.kernel
        self.total = total
        self.nodes: list[int] = []
        self.weights = points.new_zeros(0)
        self._fill = kernel.tiler(points, points)
        self._diagonal = kernel.diagonal(points)
        self._embedded = problem.embedding(points)
        self._squared_norm = problem.embedding.squared_norm.item()
        self._columns = points.new_empty(capacity + 1, len(points))
        self._rows = points.new_empty(capacity + 1, len(points))
        self._variance = self._diagonal.clone()
        self._factor = points.new_zeros(0, 0)

    def _solve(self, right: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, right[:, None], upper=False)[:, 0]

    def _free_weights(self) -> Tensor:
        """The best weights of the right sum on the nodes, of any sign."""
        embedded = self._embedded[self.nodes]
        c, u = self._solve(embedded), self._solve(torch.ones_like(embedded))
        shifted = c + u * (self.total - u @ c) / (u @ u)
        return torch.linalg.solve_triangular(self._factor.T, shifted[:, None], upper=True)[:, 0]

    def square(self) -> float:
        """The squared worst-case error."""
        embedded = self._embedded[self.nodes]
        reproduced = self._columns[: len(self.nodes), self.nodes] @ self.weights
        return self._squared_norm + (self.weights @ (reproduced - 2 * embedded)).item()

    def entering(self) -> int | None:
        count = len(self.nodes)
        if not count:
            return int((self.total * self._diagonal - 2 * self._embedded).argmin())
        residual = self._embedded - self.weights @ self._columns[:count]
        residual -= residual[self.nodes].mean()  # the multiplier of the constraint on the sum
        u = self._solve(torch.ones_like(self.weights))
        variance = self._variance + (1 - u @ self._rows[:count]).square() / (u @ u)
        scores = variance_reduction(residual, variance)
        scores.masked_fill_((residual <= 0) | (self._variance <= PIVOT * self._diagonal), 0)
        scores[self.nodes] = 0
        return int(scores.argmax()) if scores.max() > 0 else None

    def add(self, index: int) -> None:
        count = len(self.nodes)
        column, row, earlier = self._columns[count], self._rows[count], self._rows[:count]
        self._fill(slice(index, index + 1), slice(None), column[None])
        torch.addmv(column, earlier.T, earlier[:, index], alpha=-1, out=row)
        row.div_(self._variance[index].sqrt())
        self._variance.addcmul_(row, row, value=-1)
        self.nodes.append(index)
        self.weights = torch.cat([self.weights, self.weights.new_zeros(1)])
        self._correct()

    def _correct(self) -> None:
        """Move towards the free weights, dropping each node whose weight reaches zero first."""
        while True:
            self._factor = cholesky(self._columns[: len(self.nodes), self.nodes])
            target = self._free_weights()
            if (target > 0).all():
                self.weights = target
                return
            share = torch.where(target > 0, 2.0, self.weights / (self.weights - target + 1e-300))
            place = int(share.argmin())
            self.weights = torch.lerp(self.weights, target, share[place]).clamp(min=0)
            self._drop(place)

    def shrink(self) -> None:
        """Drop the node whose loss raises the error least."""
        inverse = torch.cholesky_inverse(self._factor)
        precision = inverse.diagonal() - inverse.sum(0).square() / inverse.sum()
        self._drop(int((self.weights.square() / precision.abs()).argmin()))
        self.weights = self.weights * (self.total / self.weights.sum())
        self._correct()

    def _drop(self, place: int) -> None:
        """Rotate the basis so that its last vector is the one lost with the node: O(n N)."""
        count = len(self.nodes)
        del self.nodes[place]
        self.weights = torch.cat([self.weights[:place], self.weights[place + 1 :]])
        for k in range(place, count - 1):
            self._columns[k] = self._columns[k + 1]
            a, b = self._rows[k : k + 2, self.nodes[k]].tolist()
            rotation = self._rows.new_tensor([[a, b], [-b, a]]) / math.hypot(a, b)
            self._rows[k : k + 2] = rotation @ self._rows[k : k + 2]
        self._variance.addcmul_(self._rows[count - 1], self._rows[count - 1])


def _exchange(active: _ActiveSet, n: int) -> tuple[list[int], Tensor]:
    """The best rule of `n` nodes that adding a few more and dropping the least useful finds.

    Early nodes were chosen without the later ones in view, and are seldom still the best.
    """
    least, nodes, weights = active.square(), list(active.nodes), active.weights
    for extra in _extras(n):
        for _ in range(2 * extra):
            index = active.entering() if len(active.nodes) < n + extra else None
            if index is not None:
                active.add(index)
        while len(active.nodes) > n:
            active.shrink()
        if len(active.nodes) == n and active.square() < least:
            least, nodes, weights = active.square(), list(active.nodes), active.weights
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
    like = embedding.functional._like
    return replace(
        problem.rule(pool[nodes], message, rows[nodes]),
        weights=like(weights),
        worst_case_error=like(errors[-1]),
        errors=like(errors),
        _positive=True,
    )
