"""Holds Ctrl-C back for the moment that it takes to start a call or to record its result."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def uninterrupted(once: bool = False) -> Iterator[None]:
    """Run a short block to its end. A Ctrl-C that arrives meanwhile takes effect after it.

    With `once`, for a block that might hang, a second Ctrl-C is not held back.
    """
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    process = os.getpid()
    arrived: list[FrameType | None] = []

    def hold(number: int, frame: FrameType | None) -> None:
        # A worker that was forked inside the block never comes to its end.
        if os.getpid() != process or once and arrived:
            handler(number, frame)
        else:
            arrived.append(frame)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if arrived:
            handler(signal.SIGINT, arrived[0])
