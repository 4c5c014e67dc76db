"""When a run has met its tolerance, and how it ended."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..support.arrays import as_number
from .method import Job, Reading

_FEWEST_NODES = 16
"""With fewer, the model's scale is too uncertain for its interval to settle a tolerance."""

_FEWEST_TO_GIVE_UP = 64
"""With fewer calls, the size of a region where they fail is too uncertain to end a run over it."""


def next_reading(n: int) -> int:
    """The next size at which to read a job: all at first, then a few percent apart, as n³ grows."""
    step = 2 ** max(n.bit_length() - 6, 0)
    return (n // step + 1) * step


class Stopping:
    """Compares the 95% interval's half-width with max(atol, rtol · |answer|), for every output."""

    def __init__(self, job: Job[Any], atol: float | None, rtol: float | None):
        self.wanted = atol is not None or rtol is not None
        self._job = job
        self._atol = 0.0 if atol is None else as_number(atol, "atol")
        self._rtol = 0.0 if rtol is None else as_number(rtol, "rtol")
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
        margin = self._job._margin
        too_wide = (reading.floor > margin * self._allowed(rest, 0.0)).any()
        return bool(too_wide) and self._within(rest, margin)

    @torch.no_grad()
    def _fresh(self) -> Reading:
        reading = self._job._reading(refit=True)
        assert reading is not None
        return reading

    @torch.no_grad()
    def reached(self) -> bool:
        """Whether the run may stop: a recent fit and a fresh one meet the tolerance, and agree."""
        job = self._job
        n = len(self._job)
        self._met_at = None
        if not self.wanted or n < max(self._next_check, job._fewest()):
            return False
        self._next_check = next_reading(n)
        quick = job._reading(refit=False)
        if quick is None or quick is self._checked or quick.provisional:
            return False
        self._checked = quick
        if n >= _FEWEST_TO_GIVE_UP and self._out_of_reach(quick):
            self._met_at = n if self._out_of_reach(self._fresh()) else None
        elif self._within(quick, job._margin) and self._within(fresh := self._fresh(), job._margin):
            agree = (quick.mean - fresh.mean).abs() <= self._allowed(fresh, 1.0)
            self._met_at = n if agree.all() else None
        return self._met_at is not None

    def overturned(self) -> bool:
        """Whether calls that were still running when the tolerance was met have undone that."""
        late = self._met_at is not None and self._met_at < len(self._job)
        return late and not (self._within(fresh := self._fresh()) or self._out_of_reach(fresh))

    def conclude(self) -> tuple[bool, str, tuple[str, ...]]:
        """Whether the run converged, how it ended, and the doubts about its answer."""
        job = self._job
        reading = self._fresh()
        spent = self._job._spent()
        budget = f"{job._budget:.10g}{' evaluations' if job._costs is None else ''}"
        used = f"{job._cost(job._x, job._failed):.10g}"
        hopeless = self.wanted and self._out_of_reach(reading)
        useless = "more calls would not" if hopeless else "no candidate is left that would"
        ending = (
            f"The budget of {budget} is spent."
            if spent
            else f"Ended at {used} of {budget}: {useless} help."
        )
        if not self.wanted:
            ending = f"{ending} {reading.fault}" if reading.fault else ending
            return reading.fault is None, ending, reading.doubts
        enough = len(job) >= _FEWEST_NODES or reading.exact or not spent
        if enough and self._within(reading):
            return True, f"The tolerance was met with {len(job)} evaluations.", reading.doubts
        advice = reading.fault or self._advice(reading, enough)
        return False, f"The tolerance was not met. {ending} {advice}", reading.doubts

    def _advice(self, reading: Reading, enough: bool) -> str:
        if not enough:
            return f"An interval from so few is not trusted: allow at least {_FEWEST_NODES}."
        state = f"The 95% interval has a half-width of {reading.half_width.max():.2g}."
        if self._out_of_reach(reading):
            if not len(self._job._failed):
                return f"{state} Loosen the tolerance."
            return f"{state} Repair the function where it fails, or loosen the tolerance."
        if not self._atol and self._rtol and (reading.mean.abs() < 2 * reading.half_width).any():
            return f"{state} The result may be zero, where rtol cannot be met: pass atol."
        given = [name for name, value in [("atol", self._atol), ("rtol", self._rtol)] if value]
        return f"{state} Raise the budget, or loosen {' or '.join(given) or 'the tolerance'}."
