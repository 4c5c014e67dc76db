"""A file that one writer holds at a time. The system frees it when that process ends."""

from __future__ import annotations

import gc
import io
import os
import stat
import weakref
from contextlib import suppress
from pathlib import Path

from filelock import lock_descriptor, unlock_descriptor

from ..support.errors import InputError, warn
from ..support.wording import Phrase, joined
from .files import cannot

_OPEN: weakref.WeakValueDictionary[tuple[int, int], io.FileIO] = weakref.WeakValueDictionary()


def _close_inherited() -> None:
    """A forked worker shares its parent's locks, and would hold them after the parent died."""
    for file in list(_OPEN.values()):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)


def _held_here(key: tuple[int, int]) -> bool:
    file = _OPEN.get(key)
    return file is not None and not file.closed


def _claim(file: io.FileIO, path: Path) -> None:
    status = os.fstat(file.fileno())
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"checkpoint must be an ordinary file, but {path} is not.")
    key = (status.st_dev, status.st_ino)
    if _held_here(key):
        gc.collect()  # its owner may be garbage that is caught in a cycle
    if _held_here(key):
        raise InputError(
            f"The checkpoint {path} is in use by another Study or run in this process, as happens "
            "when a notebook cell is run again. Go on with that Study, or call its close() first."
        )
    try:
        # The file itself is locked, so no lock file is left behind and a link cannot get round it.
        if not lock_descriptor(file.fileno(), blocking=False):
            raise InputError(
                joined(
                    f"The checkpoint {path} is in use by another process. Wait for that run to end",
                    Phrase(", or choose another path.", study="."),
                )
            )
    except OSError as error:
        warn(
            f"The file system cannot lock {path} ({error.strerror}). Make sure that only one run "
            "uses it at a time."
        )
    _OPEN[key] = file


def acquire(path: Path) -> io.FileIO:
    """Open `path` to read and append, creating it if need be, and lock it."""
    try:
        file = io.FileIO(path, "a+")
    except OSError as error:
        raise cannot("open the checkpoint", path, error) from None
    try:
        _claim(file, path)
    except BaseException:
        file.close()
        raise
    return file


def release(file: io.FileIO) -> None:
    if file.closed:
        return
    # Closing is not enough: a child that was forked a moment ago may still have its copy.
    with file, suppress(OSError):
        unlock_descriptor(file.fileno())
