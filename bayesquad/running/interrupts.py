"""Treats SIGTERM as Ctrl-C, and holds both back while a call starts or its result is recorded."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from ..support.errors import Terminated

_terminable = threading.Event()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _terminate(number: int, frame: FrameType | None) -> None:
    raise Terminated("The run was stopped by SIGTERM.")


def _restore_default() -> None:
    if _terminable.is_set():
        _terminable.clear()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):  # a pool ends its forked workers with SIGTERM
    os.register_at_fork(after_in_child=_restore_default)


@contextmanager
def terminable() -> Iterator[None]:
    """Within the block SIGTERM raises `Terminated`, unless the program handles it itself."""
    if not _in_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    try:
        _terminable.set()
        signal.signal(signal.SIGTERM, _terminate)
        yield
    finally:
        _restore_default()


@contextmanager
def uninterrupted(once: bool = False) -> Iterator[None]:
    """Run a short block to its end. A Ctrl-C or SIGTERM meanwhile takes effect after it.

    With `once`, for a block that might hang, a second signal is not held back.
    """
    handlers: dict[int, Any] = {
        number: handler
        for number in (signal.SIGINT, signal.SIGTERM)
        if _in_main_thread() and callable(handler := signal.getsignal(number))
    }
    process = os.getpid()
    arrived: dict[int, FrameType | None] = {}

    def hold(number: int, frame: FrameType | None) -> None:
        # A worker that was forked inside the block never comes to its end.
        if os.getpid() != process or once and arrived:
            handlers[number](number, frame)
        else:
            arrived[number] = frame

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in arrived.items():
            handlers[number](number, frame)
