"""Child processes that end, with all that they started, at a timeout or when the run stops."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

import psutil

from ..running.calls import CallAborted, CallFailed
from ..support.errors import Terminated

GRACE = 2.0
"""Seconds that a process gets to tidy up after SIGTERM, before it is killed."""

_POLL = 0.05
"""Seconds between looks at a process: too short to notice, and long enough to cost nothing."""

# A closed terminal no longer reaches programs that have a session of their own.
_STOPS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
_stopped = threading.Event()


@contextmanager
def stoppable(also: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Within the block, Ctrl-C and SIGTERM also end the calls that are under way."""

    def stop(number: int, frame: FrameType | None) -> None:
        _stopped.set()
        also()
        if number == signal.SIGINT:
            raise KeyboardInterrupt
        raise Terminated(f"The run was stopped by {signal.Signals(number).name}.")

    main = threading.current_thread() is threading.main_thread()
    # What is ignored, as under nohup, stays so.
    heard = [number for number in _STOPS if main and signal.getsignal(number) != signal.SIG_IGN]
    _stopped.clear()
    before = {number: signal.signal(number, stop) for number in heard}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _cancelled_by_dask() -> bool:
    """Whether this thread runs a task that nobody waits for. Dask itself would let it finish."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        worker = distributed.get_worker()
        return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    except (ValueError, KeyError):
        return False


def check_not_stopped() -> None:
    if _stopped.is_set() or _cancelled_by_dask():
        raise CallAborted("The run was stopped.")


def wait_for(done: Callable[[float], bool], timeout: float | None) -> None:
    """Ask `done`, which may block for so many seconds, until it holds, or time is up, or a stop."""
    start = time.monotonic()
    while not done(_POLL):
        check_not_stopped()
        if timeout is not None and time.monotonic() - start > timeout:
            raise CallFailed(f"it did not finish within the timeout of {timeout:g} s")


def start(arguments: list[str], **options: Any) -> subprocess.Popen[bytes]:
    """A process in a session of its own, by which its descendants are found even as orphans."""
    check_not_stopped()
    return subprocess.Popen(arguments, start_new_session=True, **options)


def exited(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


def describe_exit(status: int) -> str:
    """How a process ended, in words that go on from "it"."""
    if status in [code for number in _STOPS for code in (-number, 128 + number)]:
        # A cluster signals all of a job's processes, and this one may have been the first. It
        # must not be recorded as a failure of its point.
        _stopped.wait(GRACE)
        check_not_stopped()
    if status >= 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _family(process: subprocess.Popen[bytes]) -> set[psutil.Process]:
    """The living members of the process's session, and their descendants in other sessions."""
    family = set()
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            leader = pid == process.pid and process.returncode is None
            if leader or hasattr(os, "getsid") and pid and os.getsid(pid) == process.pid:
                member = psutil.Process(pid)
                family |= {member, *member.children(recursive=True)}
    return set(filter(_is_alive, family))


def end(process: subprocess.Popen[bytes]) -> None:
    """End the process, if it still runs, and whatever it has started."""
    family = _family(process)
    for member in family:
        with suppress(psutil.Error):
            member.terminate()
    deadline = time.monotonic() + GRACE
    while any(map(_is_alive, family)) and time.monotonic() < deadline:
        time.sleep(_POLL / 5)
    for member in family and family | _family(process):
        with suppress(psutil.Error):
            member.kill()
    process.wait()
