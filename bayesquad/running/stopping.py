"""When a run has met its tolerance, and how it ended."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..results.doubts import Account, Doubt, DoubtKind, Doubts, about, sentences
from ..support.schedule import next_milestone
from ..support.wording import joined, setting
from .method import Method, Reading
from .options import Budget, RunOptions

_FEWEST_NODES = 16
"""With fewer, the model's scale is too uncertain for its interval to settle a tolerance."""

_FEWEST_TO_GIVE_UP = 64
"""With fewer calls, the size of a region where they fail is too uncertain to end a run over it."""

_CHECKS_PER_DOUBLING = 32
"""A check costs n³. This many let a run overshoot its tolerance by at most 3% of its calls."""


class Ending(NamedTuple):
    """How a run ended. `warning` is empty unless a tolerance was not met."""

    converged: bool
    account: Account
    warning: str = ""


class Stopping:
    """Compares the 95% interval's half-width with max(atol, rtol · |answer|), for every output."""

    def __init__(self, method: Method[Any], options: RunOptions, budget: Budget):
        self._method = method
        self._ledger = method.ledger
        self._budget = budget
        self._wanted = options.has_tolerance
        self._atol = options.atol or 0.0
        self._rtol = options.rtol or 0.0
        self._next_check = _FEWEST_NODES
        self._checked: Reading | None = None
        self._met_at: int | None = None

    def _allowed(self, reading: Reading, margin: float) -> Tensor:
        # The true value may be as small as the interval's near end.
        size = (reading.mean.abs() - margin * reading.half_width).nan_to_num(0.0).clamp(min=0)
        return (self._rtol * size).clamp(min=self._atol)

    def _within(self, reading: Reading, margin: float = 1.0) -> bool:
        narrow = margin * reading.half_width <= self._allowed(reading, margin)
        return reading.fault is None and bool(narrow.all())

    def _out_of_reach(self, reading: Reading) -> bool:
        """Whether all that keeps the interval too wide is a part that no call will remove."""
        rest = replace(reading, half_width=reading.half_width - reading.floor)
        margin = self._method.margin
        too_wide = (reading.floor > margin * self._allowed(rest, 0.0)).any()
        return bool(too_wide) and self._within(rest, margin)

    @torch.no_grad()
    def _untested(self, reading: Reading) -> int:
        return 0 if reading.exact else self._method.untested(self._allowed(reading, 1.0))

    @torch.no_grad()
    def _fresh(self) -> Reading:
        reading = self._method.reading(refit=True)
        assert reading is not None
        return reading

    @torch.no_grad()
    def reached(self) -> bool:
        """Whether the run may stop: a recent fit and a fresh one meet the tolerance, and agree."""
        n = len(self._ledger)
        self._met_at = None
        if not self._wanted or n < max(self._next_check, self._method.fewest()):
            return False
        self._next_check = next_milestone(n, _CHECKS_PER_DOUBLING)
        quick = self._method.reading(refit=False)
        if quick is None or quick is self._checked or quick.provisional:
            return False
        self._checked = quick
        margin = self._method.margin
        if n >= _FEWEST_TO_GIVE_UP and self._out_of_reach(quick):
            self._met_at = n if self._out_of_reach(self._fresh()) else None
        elif self._within(quick, margin) and self._within(fresh := self._fresh(), margin):
            agree = (quick.mean - fresh.mean).abs() <= self._allowed(fresh, 1.0)
            self._met_at = n if agree.all() and not self._untested(fresh) else None
        return self._met_at is not None

    def overturned(self) -> bool:
        """Whether calls that were still running when the tolerance was met have undone that."""
        late = self._met_at is not None and self._met_at < len(self._ledger)
        return late and not (self._within(fresh := self._fresh()) or self._out_of_reach(fresh))

    def conclude(self) -> Ending:
        reading = self._fresh()
        spent = self._method.spent(self._budget)
        faults = () if reading.fault is None else (reading.fault,)
        account = Account("", reading.remarks, (*faults, *reading.doubts))
        why = self._why_it_ended(reading, spent)
        if not self._wanted and spent:
            return Ending(not faults, replace(account, ending=why))
        if not self._wanted:
            return Ending(not faults, replace(account, remarks=(why, *account.remarks)))
        count = len(self._ledger)
        enough = count >= _FEWEST_NODES or reading.exact or not spent
        if enough and self._within(reading) and not (spent and self._untested(reading)):
            met = f"The tolerance was met with {count} evaluations."
            return Ending(True, replace(account, ending=met))
        unmet = self._unmet(reading, enough, f"The tolerance was not met. {why}")
        account = replace(account, doubts=(*unmet, *account.doubts))
        return Ending(False, account, sentences([replace(unmet[0], output=None), *faults]))

    def _why_it_ended(self, reading: Reading, spent: bool) -> str:
        budget = f"{self._budget.limit:.10g}{' evaluations' if self._budget.costs is None else ''}"
        if spent:
            return f"The budget of {budget} is spent."
        hopeless = self._wanted and self._out_of_reach(reading)
        useless = "more calls would not" if hopeless else "no candidate is left that would"
        return f"Ended at {self._budget.cost(self._ledger.ended):.10g} of {budget}: {useless} help."

    def _unmet(self, reading: Reading, enough: bool, text: str) -> Doubts:
        """For each output that missed the tolerance."""
        if reading.fault is not None:
            return (Doubt(DoubtKind.UNMET_TOLERANCE, text),)
        if not enough:
            advice = f"An interval from so few is not trusted: allow at least {_FEWEST_NODES}."
            return (Doubt(DoubtKind.UNMET_TOLERANCE, text, advice),)
        if self._within(reading):
            text += " The interval is narrow enough, but the model has not been tested far out."
            advice = f"Allow at least {self._untested(reading)} more calls."
            return (Doubt(DoubtKind.UNMET_TOLERANCE, text, advice),)
        missed = ~(reading.half_width <= self._allowed(reading, 1.0))
        text += f" The 95% interval has a half-width of {reading.half_width[missed].max():.2g}."
        return about(Doubt(DoubtKind.UNMET_TOLERANCE, text, self._advice(reading)), missed)

    def _advice(self, reading: Reading) -> str:
        if self._out_of_reach(reading):
            if not len(self._ledger.failed):
                return "Loosen the tolerance."
            return "Repair the function where it fails, or loosen the tolerance."
        if not self._atol and self._rtol and (reading.mean.abs() < 2 * reading.half_width).any():
            return joined(
                "The result may be zero, where rtol cannot be met: ", setting("atol"), "."
            )
        given = [name for name, value in [("atol", self._atol), ("rtol", self._rtol)] if value]
        return f"Raise the budget, or loosen {' or '.join(given) or 'the tolerance'}."
