"""What a sequential method supplies to be run: its next points and its answer."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from ..results.complex import ComplexEstimate
from ..results.estimate import Estimate
from .ledger import AskTell

Result = TypeVar("Result")

_DEFAULT_BUDGET = 64
_DEFAULT_BUDGET_WITH_TOLERANCE = 512


@dataclass(frozen=True, eq=False)
class Reading:
    """A job's answer so far, as much of it as the stopping rule and the progress bar need.

    Attributes:
        mean, half_width: The estimate and its 95% interval, one entry for each output.
        fault: Why the interval cannot be trusted. The run has then not converged, even if no
            tolerance was asked for.
        doubts: Sentences for the result's message that do not bar convergence.
        provisional: The run should not stop early on this reading, however narrow it is.
        exact: The answer is not an estimate, so it needs no least number of evaluations.
        floor: The part of `half_width` that further calls will not remove. `doubts` says why.
    """

    mean: Tensor
    half_width: Tensor
    fault: str | None = None
    doubts: tuple[str, ...] = ()
    provisional: bool = False
    exact: bool = False
    floor: Tensor | float = 0.0


class Job(AskTell, Generic[Result]):
    """A method that `run` can drive.

    A subclass defines `_propose`, `_problem`, `_reading` and `_answer`. It finds its evaluations in
    `_x` and `_y`, and must not propose the points in `_pending` or `_failed` again. The other
    members have defaults.

    A job with several functions also sets `_costs` and defines `_route`. Its `_propose` should
    keep within `_funds()`: the points past that are dropped.

    Attributes:
        _margin: A run stops early when this many half-widths fit in the tolerance. Stopping at the
            first narrow interval would select those that are narrow by chance.
        _costs: What one call of each function takes from the budget, or None to count calls.
    """

    _margin: float = 1.5
    _costs: tuple[float, ...] | None = None
    _budget: float = math.inf

    @abstractmethod
    def _reading(self, refit: bool) -> Reading | None:
        """The answer so far, under a model fitted to all evaluations or a cheaper, recent one.

        Only without `refit` may it be None, for no answer yet: a progress bar asks from the third
        evaluation on. A reading that is the same object as the one before is not checked against
        the tolerance again.
        """

    @abstractmethod
    def _answer(self, converged: bool, message: str) -> Result:
        """The result for the user. An `Estimate` should go through `_labelled`."""

    def _labelled(self, estimate: Estimate) -> Estimate:
        """An estimate for the outputs of `_y`, in the user's terms and with the failed points."""
        estimate = replace(estimate, names=self._names, failed=self.failed)
        if self._complex:
            estimate = ComplexEstimate.of(estimate)
        return replace(estimate, _shapes=self._outputs)

    def _default_budget(self, tolerance: bool) -> float:
        """The budget where the user gave none, with a tolerance or without."""
        return _DEFAULT_BUDGET_WITH_TOLERANCE if tolerance else _DEFAULT_BUDGET

    def _prepare(self, budget: int) -> None:
        """Raise now what would otherwise go wrong on the way to `budget` calls."""

    def _fewest(self) -> int:
        """The number of evaluations before which no tolerance ends the run."""
        return 2 * self._x.shape[1] + 2

    def _route(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """For `n` points, the index of the function to call, `n`, and its inputs, `n x d`."""
        return points.new_zeros(len(points), dtype=torch.long), points

    def _cost(self, *groups: Tensor) -> float:
        """What the calls at these points take from the budget."""
        points = torch.cat(groups)
        if self._costs is None:
            return len(points)
        return math.fsum(self._costs[index] for index in self._route(points)[0].tolist())

    def _funds(self) -> float:
        """What the finished, failed and pending calls leave of the budget."""
        return self._budget - self._cost(self._x, self._failed, self._pending)

    def _spent(self) -> bool:
        """Whether the finished and failed calls leave too little for another."""
        return self._cost(self._x, self._failed) + min(self._costs or [1]) > self._budget

    def _next_affordable(self, q: int) -> Tensor:
        """Up to `q` new points that the budget pays for. They count as pending."""
        taken = torch.cat([self._x, self._failed, self._pending])
        q = min(q, math.floor(self._funds() / min(self._costs or [1]) + 1e-9))
        if q < 1:
            return self._x[:0]
        with torch.no_grad():
            points = self._propose(q, False)
        while len(points) and self._cost(taken, points) > self._budget:
            points = points[:-1]
        self._expect(points)
        return points
