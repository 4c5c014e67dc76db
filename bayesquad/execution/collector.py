"""Takes in what the user's function gave, on whichever thread that arrives."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from typing import Any

from scipy.special import bdtrc
from torch import Tensor

from ..support.arrays import to_tensor
from ..support.errors import InputError, IntegrandError
from .calls import Raised, summarise
from .interrupts import uninterrupted
from .job import Job

_FEWEST_TO_GIVE_UP = 8
_CHANCE_TO_GIVE_UP = 0.05
"""A run gives up when its failures would be this unlikely if only half of all calls failed."""


class ResultCollector:
    """Checks and saves each result at once, even while the loop is busy choosing points.

    Attributes:
        running: The calls that are out with an executor, and their points.
        failure: The first thing that went wrong and ends the run.
        news: Set whenever a call ends.
    """

    def __init__(self, loop: Job[Any], labels: Sequence[str], vectorized: bool, skip: bool):
        self._loop, self._labels, self._vectorized, self._skip = loop, labels, vectorized, skip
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
        failed, calls = len(self._skipped), len(self._skipped) + self._successes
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

    def take(self, points: Tensor, returned: Any) -> None:
        """Keep what is usable of one call's result, and note what is not."""
        with uninterrupted(), self._mutex:
            if isinstance(returned, Raised):
                batch = f", in a batch of {len(points)} points" if len(points) > 1 else ""
                self._fail(points[0], f"it raised {returned.summary}{batch}.", returned.error)
                return
            try:
                points, values = self._usable(points, self._rows(returned, len(points)))
            except InputError as error:
                (self._fail if len(points) == 1 else self.abort)(points[0], str(error))
                return
            if len(points):
                self._successes += len(points)
                # First, in case the disk is full.
                self._saved.append(partial(self._loop._record, points, values))
                self._loop._save(points, values)

    def _rows(self, returned: Any, count: int) -> Tensor:
        values = to_tensor(returned, "its value", self._loop._like.device).detach()
        if not self._vectorized or count == 1 and not values.ndim:
            return values[None]
        if values.shape[:1] != (count,):
            raise InputError(
                f"with vectorized=True it must return a value or a row of values for each of the "
                f"{count} points, but the shape is {tuple(values.shape)}."
            )
        return values

    def _usable(self, points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        try:
            return points, self._loop._conform(self._loop._as_values(values, "its value"))
        except InputError:
            good = []
        for row, (point, value) in enumerate(zip(points, values, strict=True)):
            try:
                self._loop._conform(self._loop._as_values(value, "its value")[None])
                good.append(row)
            except InputError as error:
                self._fail(point, str(error))
        return self._usable(points[good], values[good]) if good else (points[:0], values[:0])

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
                elif isinstance(error := future.exception(), Exception):
                    # A broken pool fails all its calls, and cannot say which one broke it.
                    report = self.abort if isinstance(error, BrokenExecutor) else self._fail
                    report(points[0], f"the executor reported {summarise(error)}.", error)
                else:
                    self.take(points, future.result())
            except BaseException as error:  # an executor would only log it
                self.failure = self.failure or error
            del self.running[future]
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
