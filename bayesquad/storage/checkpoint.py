"""The checkpoint file: JSON Lines, with a header and then a line for each finished evaluation."""

from __future__ import annotations

import codecs
import errno
import json
import math
import os
import warnings
import weakref
from contextlib import suppress
from typing import Any

import numpy as np

from ..support.errors import InputError
from . import lock
from .files import PathLike, as_path, check_version, sync_folder

FORMAT = "bayesquad checkpoint"
VERSION = 1

_TOLERANCE = 1e-6
"""Wide enough that bounds given in float32 and in float64 are one problem."""
_START = json.dumps({"format": FORMAT})[:-1].encode()


def _spelled(value: Any) -> Any:
    """JSON has no infinity, so that is written as text."""
    if isinstance(value, dict):
        return {key: _spelled(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_spelled(part) for part in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _line(record: dict[str, Any]) -> bytes:
    try:
        return json.dumps(record, allow_nan=False).encode() + b"\n"
    except ValueError:
        return _line(_spelled(record))


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return None


def same(a: Any, b: Any) -> bool:
    """Whether two pieces of JSON data agree, up to rounding in their floats."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(same, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=_TOLERANCE)
    return bool(a == b)


class Checkpoint:
    """An open, locked checkpoint. Nothing in the file changes before `begin`.

    Args:
        path: The file, which is created if it is missing.
        dim: The number of coordinates of a point.
        problem: JSON data. A file that was written with other data is refused.
        title: The problem in words, for messages.
        function: The name of the function that is evaluated, if it is known.

    Attributes:
        points: The points that the file held when it was opened, each `(d,)`.
        values: Their values.
        failures: The points at which the function failed, each with the cause.
    """

    def __init__(self, path: PathLike, dim: int, problem: Any, title: str, function: str | None):
        self.path = as_path(path, "checkpoint")
        self.points: list[np.ndarray] = []
        self.values: list[np.ndarray] = []
        self.failures: list[tuple[np.ndarray, str]] = []
        self._header = {
            "format": FORMAT,
            "version": VERSION,
            "title": title,
            "function": function,
            "dim": dim,
            "problem": problem,
        }
        self._size, self._ends_line = 0, True
        self._file = lock.acquire(self.path)
        self.close = weakref.finalize(self, lock.release, self._file)
        try:
            self._read(dim)
        except BaseException:
            self.close()
            raise

    def __reduce__(self) -> Any:
        raise InputError(
            f"A Study that writes to {self.path} cannot be copied or pickled, as the file takes "
            "one writer. Close it, and open the checkpoint again where you need it."
        )

    def _check_header(self, header: Any) -> None:
        if not isinstance(header, dict):
            raise InputError(f"Line 1 of the checkpoint {self.path} is damaged. Restore the file.")
        check_version(header, VERSION, self.path)
        ours = _parsed(_line(self._header))
        if not all(same(header.get(key), ours[key]) for key in ("dim", "problem")):
            theirs = header.get("title")
            this = "one with other numbers" if theirs == ours["title"] else ours["title"]
            raise InputError(
                f"The checkpoint {self.path} belongs to another problem: {theirs}, not {this}. "
                "It was left as it is. Choose another path."
            )
        before, now = header.get("function"), ours["function"]
        if before and now and before != now:
            warnings.warn(
                f"The checkpoint {self.path} was started with the function {before}, and goes on "
                f"with {now}. If they give different values, choose another path.",
                stacklevel=2,
            )

    def _read(self, dim: int) -> None:
        self._file.seek(0)
        start = self._file.read(len(_START) + 3).removeprefix(codecs.BOM_UTF8)
        if not _START.startswith(start[: len(_START)]):
            raise InputError(
                f"{self.path} exists and is not a bayesquad checkpoint. It was left as it is. "
                "Choose another path."
            )
        self._file.seek(0)
        lines = self._file.readall().splitlines(keepends=True)
        for number, line in enumerate(lines, 1):
            record = _parsed(line)
            torn = number == len(lines) and (number > 1 or not line.endswith(b"\n"))
            if record is None and torn:
                break
            if number == 1:
                self._check_header(record)
            elif line.strip():
                self._take(record, dim, number)
            self._size, self._ends_line = self._size + len(line), line.endswith(b"\n")

    def _take(self, record: Any, dim: int, number: int) -> None:
        with suppress(TypeError, KeyError, ValueError):
            point = np.array(record["x"], dtype=np.float64)
            if point.shape == (dim,) and np.isfinite(point).all() and "failed" in record:
                self.failures.append((point, str(record["failed"])))
                return
            value = np.array(record["y"], dtype=np.float64)
            shape = self.values[0].shape if self.values else value.shape
            if point.shape == (dim,) and np.isfinite(point).all() and value.shape == shape:
                self.points.append(point)
                self.values.append(value)
                return
        raise InputError(
            f"Line {number} of the checkpoint {self.path} is damaged. The file was left as it "
            "is. Repair or delete that line, and run again."
        )

    def begin(self) -> None:
        """Drop a torn last line, and give a new file its header."""
        self.points, self.values, self.failures = [], [], []
        if os.fstat(self._file.fileno()).st_size > self._size:
            self._file.truncate(self._size)
        if not self._size:
            self._write(_line(self._header))
            sync_folder(self.path)
        elif not self._ends_line:
            self._write(b"\n")

    def append(self, points: list[Any], values: list[Any]) -> None:
        """Add evaluations, and return when they are on disk."""
        self._append([{"x": x, "y": y} for x, y in zip(points, values, strict=True)])

    def append_failure(self, point: list[float], cause: str) -> None:
        self._append([{"x": point, "failed": cause}])

    def _append(self, records: list[dict[str, Any]]) -> None:
        if self._file.closed:
            raise InputError(
                f"The checkpoint {self.path} is closed, so these values were not recorded. Open "
                "a new Study on it, and tell that."
            )
        if not os.fstat(self._file.fileno()).st_nlink:
            raise OSError(errno.ENOENT, "The checkpoint was deleted or replaced", str(self.path))
        self._write(b"".join(map(_line, records)))

    def _write(self, content: bytes) -> None:
        try:
            rest = memoryview(content)
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            with suppress(OSError):  # half a line must not end up in the middle of the file
                self._file.truncate(self._size)
            raise OSError(error.errno, error.strerror, str(self.path)) from None
        self._size += len(content)
