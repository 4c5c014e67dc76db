"""Takes in what the user's function gave, on whichever thread that arrives."""

from __future__ import annotations

import re
import threading
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, InvalidStateError
from contextlib import suppress
from functools import partial
from typing import Any

from scipy.special import bdtrc
from torch import Tensor

from ..support.columns import rows_of
from ..support.errors import InputError, IntegrandError
from .calls import Raised, Returned, summarise
from .interrupts import uninterrupted
from .method import Job

_FEWEST_TO_GIVE_UP = 8
_CHANCE_TO_GIVE_UP = 0.05
"""A run gives up when its failures would be this unlikely if only half of all calls failed."""

_ADVICE_ON_ARGUMENTS = re.compile(r" (Remove or replace that value|Pass a list, .*? tensor)\.$")
"""It suits a value that the user passed, but not one that the function returned."""


def allow_late_errors(future: Future[Any]) -> None:
    """Let a pool report its breakdown to a future that we have cancelled.

    Before Python 3.12 that raises in the thread that manages a process pool, which then never
    stops its other workers, and its shutdown hangs.
    """
    report = weakref.WeakMethod(future.set_exception)

    def set_exception(exception: BaseException | None) -> None:
        with suppress(InvalidStateError):
            if method := report():
                method(exception)

    future.set_exception = set_exception  # type: ignore[method-assign]


class ResultCollector:
    """Checks and saves each result at once, even while the loop is busy choosing points.

    Attributes:
        running: The calls that are out with an executor, and their points.
        failure: The first thing that went wrong and ends the run.
        news: Set whenever a call ends.
    """

    def __init__(self, loop: Job[Any], labels: Sequence[str], vectorized: bool, skip: bool):
        self._loop = loop
        self._labels = labels
        self._vectorized = vectorized
        self._skip = skip
        self._saved: deque[Callable[[], None]] = deque()
        self._skipped: list[IntegrandError] = []
        self._successes = 0
        self._mutex = threading.RLock()
        self.running: dict[Future[Any], Tensor] = {}
        self.failure: BaseException | None = None
        self.news = threading.Event()

    def _error(self, point: Tensor, reason: str, cause: BaseException | None) -> IntegrandError:
        index, inputs = (part[0] for part in self._loop._route(point[None]))
        where = str(inputs.tolist())
        if names := self._loop._names:
            where = ", ".join(map("{}={}".format, names, inputs.tolist()))
        text = f"{self._labels[int(index)]} failed at {where}: {reason}"
        error = IntegrandError(text, self._loop._like(inputs))
        error.__cause__ = cause
        return error

    def abort(self, point: Tensor, reason: str, cause: BaseException | None = None) -> None:
        """End the run over something that is not the fault of this point."""
        self.failure = self.failure or self._error(point, reason, cause)

    def _fail(self, point: Tensor, reason: str, cause: BaseException | None = None) -> None:
        """End the run or, if failures are skipped, record that the function fails at `point`."""
        if not self._skip:
            advice = 'To go on past points that fail, pass on_failure="skip".'
            self.abort(point, f"{reason} {advice}", cause)
            return
        self._skipped.append(self._error(point, reason, cause))
        self._saved.append(partial(self._loop._record_failure, point, reason))
        self._loop._save_failure(point, reason)

    def check(self, ended: bool = False) -> None:
        """Raise what ends the run: a failure that is not skipped, or too many that are."""
        if self.failure is not None:
            raise self.failure
        # Only this run's calls count, so that a repaired function can go on from a checkpoint.
        failed = len(self._skipped)
        calls = len(self._skipped) + self._successes
        most = calls >= _FEWEST_TO_GIVE_UP and bdtrc(failed - 1, calls, 0.5) < _CHANCE_TO_GIVE_UP
        nothing = ended and not len(self._loop)
        if failed and (most or nothing):
            first = self._skipped[0]
            raise IntegrandError(
                f"{failed} of {calls} calls failed, so the run was stopped. First, {first}",
                first.point,
            ) from first.__cause__
        if nothing and self._loop._causes:
            reason = f"{self._loop._causes[0]} No call in the checkpoint succeeded."
            raise self._error(self._loop._failed[0], reason, None)

    def take(self, points: Tensor, returned: Returned | Raised) -> None:
        """Keep what is usable of one call's result, and note what is not."""
        with uninterrupted(), self._mutex:
            if isinstance(returned, Raised):
                batch = f", in a batch of {len(points)} points" if len(points) > 1 else ""
                self._fail(points[0], f"{returned.summary}{batch}.", returned.error)
                return
            try:
                rows = self._rows(returned.value, len(points))
            except InputError as error:
                self.abort(points[0], str(error))
                return
            good, values, faults = self._loop._screen(rows, "its value")
            if good:
                self._successes += len(good)
                # First, in case the disk is full.
                self._saved.append(partial(self._loop._record, points[good], values))
                self._loop._save(points[good], values)
            for row, fault in faults.items():
                self._fail(points[row], _ADVICE_ON_ARGUMENTS.sub("", fault))

    def _rows(self, value: Any, count: int) -> Any:
        rows = rows_of(value, "its value") if self._vectorized else None
        if rows is None and count == 1:
            return [value]
        if rows is None or len(rows) != count:
            found = f"is {value!r:.60}" if rows is None else f"has {len(rows)} rows"
            raise InputError(
                f"with vectorized=True it must return a value or a row of values for each of the "
                f"{count} points, but its result {found}."
            )
        return rows

    def watch(self, future: Future[Any], points: Tensor) -> None:
        self.running[future] = points
        future.add_done_callback(self._ended)

    def _ended(self, future: Future[Any]) -> None:
        with self._mutex:
            if (points := self.running.get(future)) is None:
                return
            try:
                if future.cancelled():
                    self.abort(points[0], "the executor cancelled the call.")
                elif isinstance(error := future.exception(), BrokenExecutor):
                    # It fails all its calls, cannot say which one broke it, and may never report
                    # on one that was submitted as it broke.
                    self.abort(points[0], f"the executor reported {summarise(error)}.", error)
                    self.running.clear()
                elif isinstance(error, Exception):
                    self._fail(points[0], f"the executor reported {summarise(error)}.", error)
                else:
                    self.take(points, future.result())
            except BaseException as error:  # an executor would only log it
                self.failure = self.failure or error
            self.running.pop(future, None)
        self.news.set()

    def withdraw(self, future: Future[Any]) -> None:
        """Cancel a call, unless it has started."""
        with uninterrupted(), self._mutex:
            if (points := self.running.pop(future, None)) is not None and not future.cancel():
                self.running[future] = points

    def abandon(self) -> None:
        """Stop listening for the calls that are still out."""
        with self._mutex:
            self.running.clear()

    def settle(self) -> int:
        """Hand the saved results to the loop, and say how many calls are still out."""
        with uninterrupted(), self._mutex:
            self.news.clear()
            while self._saved:
                self._saved.popleft()()
            return len(self.running)
