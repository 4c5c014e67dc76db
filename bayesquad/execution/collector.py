"""Takes in what the user's function gave, on whichever thread that arrives."""

from __future__ import annotations

import threading
from collections import deque
from concurrent.futures import Future
from typing import Any

from torch import Tensor

from ..support.arrays import to_tensor
from ..support.errors import InputError, IntegrandError
from .ask_tell import AskTell
from .calls import Raised, summarise
from .interrupts import uninterrupted


class ResultCollector:
    """Checks and saves each result at once, even while the loop is busy choosing points.

    Attributes:
        running: The calls that are out with an executor, and their points.
        failure: The first thing that went wrong.
        news: Set whenever a call ends.
    """

    def __init__(self, loop: AskTell, vectorized: bool):
        self._loop, self._vectorized = loop, vectorized
        self._saved: deque[tuple[Tensor, Tensor]] = deque()
        self._mutex = threading.RLock()
        self.running: dict[Future[Any], Tensor] = {}
        self.failure: BaseException | None = None
        self.news = threading.Event()

    def fail(self, point: Tensor, reason: str, cause: BaseException | None = None) -> None:
        error = IntegrandError(f"f failed at {point.tolist()}: {reason}", self._loop._like(point))
        error.__cause__ = cause
        self.failure = self.failure or error

    def take(self, points: Tensor, returned: Any) -> None:
        """Keep what is usable of one call's result, and note what is not."""
        with uninterrupted(), self._mutex:
            if isinstance(returned, Raised):
                batch = f", in a batch of {len(points)} points" if len(points) > 1 else ""
                self.fail(points[0], f"it raised {returned.summary}{batch}.", returned.error)
                return
            try:
                points, values = self._usable(points, self._rows(returned, len(points)))
            except InputError as error:
                self.fail(points[0], str(error))
                return
            if len(points):
                self._saved.append((points, values))  # first, in case the disk is full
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
                self.fail(point, str(error))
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
                    self.fail(points[0], "the executor cancelled the call.")
                elif isinstance(error := future.exception(), Exception):
                    self.fail(points[0], f"the executor reported {summarise(error)}.", error)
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
                self._loop._record(*self._saved.popleft())
            return len(self.running)
