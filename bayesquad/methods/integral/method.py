"""Sequential Bayesian quadrature as a method: where to evaluate next, and the estimate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...models.selection import ModelSelection
from ...results.doubts import EXACT, Account, Doubt, DoubtKind
from ...results.estimate import Estimate
from ...results.interval import Z95
from ...running.ledger import Calls
from ...running.method import Method, Reading
from ...running.options import Budget
from ...running.values import ValueRules, check_not_empty
from .analysis import FittedModels
from .planning import NodePlanner

FEWEST_AGREEING = 128
"""Equal values say nothing about the size of a feature they missed, so they need many more."""

_FEWEST_AFTER_FAILURE = 64
"""One failure looks like chance. So many calls put about three into a region that holds 5%."""


def without_idle_outputs(half_width: Tensor, mean: Tensor, constant: Tensor) -> Tensor:
    """An output that is always 0, beside others that are not, must not hold up the run."""
    return half_width.masked_fill(constant & (mean == 0) & (mean != 0).any(), 0.0)


def _check_shape(selection: ModelSelection, shape: torch.Size) -> None:
    check_not_empty(shape)
    selection.check_outputs(shape)


class IntegralMethod(Method[Estimate]):
    kind = "integral"
    title = "{}"

    def __init__(self, selection: ModelSelection, candidates: Tensor | None, seed: int):
        rules = ValueRules(check_shape=partial(_check_shape, selection))
        super().__init__(selection.functional, rules)
        self._models = FittedModels(selection, self.ledger.x, self.ledger.y)
        self._planner = NodePlanner(selection, candidates, seed)

    def prepare(self, budget: Budget) -> None:
        self._planner.check(budget.most_calls)
        self._planner.horizon = budget.most_calls

    def _current(self) -> FittedModels:
        if len(self._models.x) != len(self.ledger):
            self._models = self._models.extended(self.ledger.x, self.ledger.y)
        return self._models

    def _plan(
        self, out: Tensor, q: int, insist: bool, admissible: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        """Up to `q` admissible points, beside the finished ones and those that are `out`."""
        return self._planner.propose(self._current(), out, q, insist, admissible)

    def propose(self, q: int, insist: bool = False) -> Calls:
        """With `insist`, there are fewer than `q` only if no points are left at all."""
        region = self.failed_region()
        # Planned as if they were pending, failures leave no gap that draws the next node to them.
        out = (self.ledger.failed + self.ledger.pending).x
        points = self._plan(out, q, insist, region.admissible if region else None)
        if region and insist and len(points) < q:
            points = self._plan(out, q, insist, region.is_new)
        return Calls.at(points)

    def reading(self, refit: bool) -> Reading:
        posterior = self._current().posterior(len(self.ledger), refit)
        mean = posterior.mean
        half_width = without_idle_outputs(posterior.spread.half_width(), mean, posterior.constant)
        doubts = posterior.doubts
        floor: Tensor | float = 0.0
        provisional = bool(posterior.constant.all()) and len(self.ledger) < FEWEST_AGREEING
        if region := self.failed_region():
            provisional |= not region.gathered and len(self.ledger) < _FEWEST_AFTER_FAILURE
            floor = Z95 * region.error(self.ledger.y).flatten()
            doubts += (Doubt(DoubtKind.FAILED_CALLS, region.in_words("f")),)
        return Reading(
            mean,
            half_width + floor,
            doubts=doubts,
            remarks=(EXACT,) if posterior.exact else (),
            provisional=provisional,
            exact=posterior.exact,
            floor=floor,
        )

    def answer(self, converged: bool, account: Account) -> Estimate:
        region = self.failed_region()
        unseen = region.error(self.ledger.y) if region else None
        return self.labelled(self._current().estimate(converged, account, unseen))
