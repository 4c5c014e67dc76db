"""Runs a loop with the user's function: one call at a time, in batches, or on an executor."""

from __future__ import annotations

import pickle
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from tqdm import tqdm

from ..support.arrays import Array
from ..support.errors import InputError, IntegrandError
from .ask_tell import AskTell
from .calls import call, summarise
from .collector import ResultCollector
from .interrupts import uninterrupted

_POLL = 0.25
"""Seconds between looks while waiting. On Windows, Ctrl-C cannot break an endless wait."""


def check_executor(executor: object, f: Callable[[Array], Array]) -> None:
    """Refuse what is not an executor, or one that cannot be sent `f`."""
    if executor is None:
        return
    if hasattr(executor, "get_executor"):
        raise InputError("executor is a Dask client. Pass client.get_executor() instead.")
    if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
        raise InputError(
            "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(8), not "
            f"{executor!r:.60}."
        )
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(f)
        except Exception as error:
            raise InputError(
                f"f cannot be pickled for a ProcessPoolExecutor ({summarise(error)}). Define it "
                "with def at the top level of a module, or use a ThreadPoolExecutor or Dask."
            ) from None


@contextmanager
def keeping(loop: AskTell) -> Iterator[None]:
    """Give any exception that leaves the block the finished evaluations: `.nodes`, `.values`."""
    try:
        yield
    except BaseException as error:
        note = f"This error's .nodes and .values hold the finished evaluations ({len(loop)})"
        note += "." if loop._checkpoint is None else f"; the checkpoint is {loop._checkpoint.path}."
        carrier: Any = error
        with suppress(AttributeError):  # an exception may be frozen
            if getattr(error, "nodes", None) is None and len(loop):
                if isinstance(error, IntegrandError):
                    carrier._reason = str(error)  # for a caller that has its own way to keep them
                    error.args = (f"{error} {note}",)
                else:
                    error.add_note(note)
            carrier.nodes, carrier.values = loop.nodes, loop.values
        raise


@dataclass
class _Run:
    loop: AskTell
    f: Callable[[Array], Array]
    budget: int
    finished: Callable[[], bool]
    vectorized: bool
    batch_size: int
    bar: tqdm

    def __post_init__(self) -> None:
        self.collector = ResultCollector(self.loop, self.vectorized)

    def _arguments(self, points: Tensor) -> tuple[Any, Any, str | None]:
        like = self.loop._like
        x = (points if self.vectorized else points[0]).detach().cpu().numpy().copy()
        return self.f, x, str(like.device) if like.tensor else None

    def _settle(self) -> int:
        before, running = len(self.loop), self.collector.settle()
        self.bar.update(len(self.loop) - before)
        return running

    def _check(self) -> None:
        if self.collector.failure is not None:
            raise self.collector.failure

    def here(self) -> None:
        """Choose a batch, evaluate it in this thread, and repeat."""
        loop = self.loop
        while len(loop) < self.budget and not self.finished():
            points = loop._next(min(self.batch_size, self.budget - len(loop)))
            if not len(points):
                return
            for part in [points] if self.vectorized else points.split(1):
                try:
                    self.collector.take(part, call(*self._arguments(part)))
                finally:
                    self._settle()
                self._check()

    def on(self, executor: Executor) -> None:
        """Keep `batch_size` calls out, and wait for those that are running however it ends."""
        try:
            try:
                self._feed(executor)
            except BaseException as error:
                self._drain(executor, f"Stopping after {type(error).__name__}")
                raise
            self._drain(executor, None)
        finally:
            self.collector.abandon()
            self._settle()
        self._check()

    def _feed(self, executor: Executor) -> None:
        loop, seen = self.loop, None
        while True:
            running = self._settle()
            self._check()
            if seen != len(loop):
                seen = len(loop)
                if seen >= self.budget or self.finished():
                    return
                room = min(self.batch_size, self.budget - seen) - running
                points = loop._next(room) if room > 0 else loop._x[:0]
                if not len(points) and not running:
                    return
                for row in range(len(points)):
                    self._check()
                    with uninterrupted(once=True):
                        self._submit(executor, points[row : row + 1])
            self.collector.news.wait(_POLL)

    def _submit(self, executor: Executor, point: Tensor) -> None:
        try:
            future = executor.submit(call, *self._arguments(point), uuid.uuid4().hex)
        except BrokenExecutor as error:
            self.collector.fail(point[0], f"the executor reported {summarise(error)}.", error)
            return
        except Exception as error:
            raise InputError(
                f"executor did not take the call ({summarise(error):.200}). Check that it is "
                "still open, and that f can be pickled."
            ) from error
        if not hasattr(future, "running"):
            raise InputError(
                f"executor.submit must return a concurrent.futures.Future, not {future!r:.60}."
            )
        self.collector.watch(future, point)

    def _drain(self, executor: Executor, reason: str | None) -> None:
        """Cancel the calls that have not started, and wait for the others."""
        futures = list(self.collector.running)
        # Dask's futures never say that they run, and cancelling one throws its result away.
        pool = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        if pool or any(future.running() for future in futures):
            for future in reversed(futures):
                self.collector.withdraw(future)
        while running := self._settle():
            if not self.collector.news.wait(_POLL) and reason:
                self.bar.write(
                    f"{reason}: waiting for {running} running call{'s' * (running > 1)}, to keep "
                    "the results. Press Ctrl-C to give them up.",
                    file=sys.stderr,
                )
                reason = None


def drive(
    loop: AskTell,
    f: Callable[[Array], Array],
    budget: int,
    finished: Callable[[], bool],
    *,
    vectorized: bool,
    batch_size: int,
    progress: bool | None,
    executor: Executor | None = None,
) -> None:
    """Evaluate `f` until the loop holds `budget` values, has no useful point, or is `finished`.

    Whatever it raises carries the finished evaluations, as in `keeping`.
    """
    check_executor(executor, f)
    if executor is not None and batch_size == 1 and getattr(executor, "_max_workers", None) != 1:
        warnings.warn(
            "With batch_size=1 the executor runs one call at a time. Set batch_size to the "
            "number of workers.",
            stacklevel=3,
        )
    disable = None if progress is None else not progress
    bar = tqdm(
        total=budget, initial=len(loop), unit="call", disable=disable, delay=0 if progress else 2
    )
    with keeping(loop), bar:
        run = _Run(loop, f, budget, finished, vectorized, batch_size, bar)
        if executor is None:
            run.here()
        else:
            run.on(executor)
