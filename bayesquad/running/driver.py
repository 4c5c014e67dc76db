"""Calls the user's function for a job: one call at a time, in batches, or on an executor."""

from __future__ import annotations

import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, Self

import torch
from torch import Tensor
from tqdm import tqdm

from ..support.errors import InputError, IntegrandError
from ..support.limits import MAX_NODES
from .calls import Raised, call, summarise
from .collector import ResultCollector, allow_late_errors
from .interrupts import uninterrupted
from .ledger import AskTell
from .method import Job

_POLL = 0.25
"""Seconds between looks while waiting. On Windows, Ctrl-C cannot break an endless wait."""

_BAR_DELAY = 2.0
"""Seconds before a progress bar appears that was not asked for."""

_BAR_SHARE = 0.05
"""The share of a run's time that may go into the running estimate on its progress bar."""


def check_executor(executor: object, f: object, label: str) -> None:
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
                f"{label} cannot be pickled for a ProcessPoolExecutor ({summarise(error)}). Define "
                "it with def at the top level of a module, or use a ThreadPoolExecutor or Dask."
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
            carrier.failed = loop.failed
            carrier._outputs = loop._outputs
        raise


class Driver:
    """Evaluates a job's points, and shows a progress bar until the end of its `with` block."""

    def __init__(
        self,
        job: Job[Any],
        functions: Mapping[str, Callable[..., Any]],
        vectorized: bool,
        batch_size: int,
        skip: bool,
        progress: bool | None,
    ):
        self._job = job
        self._functions = list(functions.values())
        self._vectorized = vectorized
        self._batch_size = batch_size
        self._skip = skip
        self._collector = ResultCollector(job, list(functions), vectorized, skip)
        self._bar = tqdm(
            total=job._budget,
            initial=job._cost(job._x, job._failed),
            unit="call" if job._costs is None else "cost",
            unit_scale=job._costs is not None,
            disable=None if progress is None else not progress,
            delay=0 if progress else _BAR_DELAY,
        )
        self._next_show = time.monotonic() + (0 if progress else _BAR_DELAY)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._bar.close()

    @torch.no_grad()
    def show(self, final: bool = False) -> None:
        """Put the estimate on the progress bar, if one is to be seen."""
        start = time.monotonic()
        if self._bar.disable or len(self._job) < 3 or start < self._next_show and not final:
            return
        with suppress(Exception):  # a model that cannot be fitted yet must not end the run
            if reading := self._job._reading(refit=final):
                more = ", ..." * (reading.mean.numel() > 1)
                mean = reading.mean.flatten()[0]
                half_width = reading.half_width.flatten()[0]
                text = f"estimate {mean:.6g} +/- {half_width:.2g}{more}"
                self._bar.set_postfix_str(text, refresh=not final)
        self._next_show = start + (time.monotonic() - start) / _BAR_SHARE

    def drive(self, executor: Executor | None, finished: Callable[[], bool]) -> None:
        """Evaluate until the budget is spent, the job has no useful point, or it is `finished`."""
        # Points that an earlier round withdrew will never come back.
        self._job._pending = self._job._pending[:0]
        if executor is None:
            self._here(finished)
        else:
            self._on(executor, finished)
        self._collector.check(ended=True)

    def _arguments(self, points: Tensor) -> tuple[Any, Any, str | None]:
        like = self._job._like
        index, inputs = self._job._route(points)
        x = (inputs if self._vectorized else inputs[0]).detach().cpu().numpy().copy()
        return self._functions[int(index[0])], x, str(like.device) if like.tensor else None

    def _ended(self) -> int:
        return len(self._job) + len(self._job._failed)

    def _settle(self) -> int:
        job = self._job
        before = self._ended()
        running = self._collector.settle()
        if not self._bar.disable and self._ended() > before:
            self._bar.update(job._cost(job._x, job._failed) - self._bar.n)
        return running

    def _next(self, running: int) -> Tensor:
        return self._job._next_affordable(
            min(self._batch_size, MAX_NODES - self._ended()) - running
        )

    def _here(self, finished: Callable[[], bool]) -> None:
        """Choose a batch, evaluate it in this thread, and repeat."""
        while not self._job._spent() and not finished() and len(points := self._next(0)):
            index = self._job._route(points)[0]
            batches = [points[index == function] for function in index.unique()]
            for part in batches if self._vectorized else points.split(1):
                self._evaluate(part)
                self.show()

    def _evaluate(self, points: Tensor) -> None:
        try:
            returned = call(*self._arguments(points))
            if self._skip and isinstance(returned, Raised) and len(points) > 1:
                for point in points.split(1):  # only a call of its own tells which point failed
                    self._evaluate(point)
            else:
                self._collector.take(points, returned)
        finally:
            self._settle()
        self._collector.check()

    def _on(self, executor: Executor, finished: Callable[[], bool]) -> None:
        """Keep `batch_size` calls out, and wait for those that are running however it ends."""
        try:
            try:
                self._feed(executor, finished)
            except BaseException as error:
                self._drain(executor, f"Stopping after {type(error).__name__}")
                raise
            self._drain(executor, None)
        finally:
            self._collector.abandon()
            self._settle()

    def _feed(self, executor: Executor, finished: Callable[[], bool]) -> None:
        seen = None
        while True:
            running = self._settle()
            self._collector.check()
            if seen != self._ended():
                seen = self._ended()
                if self._job._spent() or finished():
                    return
                points = self._next(running)
                if not len(points) and not running:
                    return
                for row in range(len(points)):
                    self._collector.check()
                    with uninterrupted(once=True):
                        self._submit(executor, points[row : row + 1])
                self.show()
            self._collector.news.wait(_POLL)

    def _submit(self, executor: Executor, point: Tensor) -> None:
        try:
            future = executor.submit(call, *self._arguments(point), uuid.uuid4().hex)
        except BrokenExecutor as error:
            self._collector.abort(point[0], f"the executor reported {summarise(error)}.", error)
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
        if isinstance(executor, ProcessPoolExecutor) and sys.version_info < (3, 12):
            allow_late_errors(future)
        self._collector.watch(future, point)

    def _drain(self, executor: Executor, reason: str | None) -> None:
        """Cancel the calls that have not started, and wait for the others."""
        futures = list(self._collector.running)
        # Dask's futures never say that they run, and cancelling one throws its result away.
        pool = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        if pool or any(future.running() for future in futures):
            for future in reversed(futures):
                self._collector.withdraw(future)
        while running := self._settle():
            if not self._collector.news.wait(_POLL) and reason:
                self._bar.write(
                    f"{reason}: waiting for {running} running call{'s' * (running > 1)}, to keep "
                    "the results. Press Ctrl-C to give them up.",
                    file=sys.stderr,
                )
                reason = None
