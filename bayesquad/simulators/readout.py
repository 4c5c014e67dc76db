"""A model's results: `name = value` lines, a JSON or CSV file, or what it returned."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..running.calls import CallAborted, CallFailed
from ..support.errors import InputError
from ..support.spelling import nearest
from ..tables.cells import decimal_marks, is_number, to_number
from ..tables.rows import rows_of
from ..tables.runs import output_names
from ..tables.table import Table
from ..tables.text import lines_of
from ..tables.traces import Column, Trace, as_trace, read_trace

BLOCK = 2**16
"""Bytes of a program's output that are handled at a time."""

_LONGEST_LINE = 4096
"""Longer lines of a program's output are data, not `name = value`, and are not kept."""

_MOST_JSON = 10**8
"""Bytes. Parsing takes several times as much memory."""

_ASSIGNMENT = re.compile(r"^[ \t]*([^=\n]{1,80}?)[ \t]*=", re.MULTILINE)


def _missing(name: str, place: str, seen: Iterable[str]) -> CallFailed:
    meant = nearest(name, seen)
    return CallFailed(f"there is no {place}" + (f", but there is {meant!r}" if meant else ""))


def _number(text: str, name: str) -> float:
    """The number at the start of `text`. A unit may follow it, but not a second number."""
    first, second, *_ = [word.rstrip(",;") for word in text.split()] + ["", ""]
    if is_number(first) and not is_number(second):
        try:
            return to_number(first, decimal_marks([first]))
        except ValueError:
            pass
    raise CallFailed(f"it gave {name} = {text.strip():.60}, which is not one plain, finite number")


class Assignments:
    """Finds the last `name = value` line for each name, in text of any length."""

    def __init__(self, names: Sequence[str]):
        self._patterns = {
            name: re.compile(rb"(?s).*\n[ \t]*%b[ \t]*=([^\n]*)" % re.escape(name.encode()))
            for name in names
        }
        self._found: dict[str, bytes] = {}
        self._open = b"\n"
        self._recent = b""

    def feed(self, block: bytes) -> None:
        text = self._open + block.replace(b"\r", b"\n").removeprefix(b"\xef\xbb\xbf")
        cut = text.rfind(b"\n")
        whole = text[: max(cut, 0)]
        self._open = text[max(cut, 0) :]
        if len(self._open) > _LONGEST_LINE:
            self._open = b""  # with no line end before it, the rest of this line matches nothing
        self._recent = (self._recent + whole)[-_LONGEST_LINE:]
        for name, pattern in self._patterns.items():
            if name.encode() in whole and (found := pattern.match(whole)):
                self._found[name] = found[1]

    def values(self, source: str) -> dict[str, float]:
        self.feed(b"\n")
        for name in self._patterns:
            if name not in self._found:
                seen = _ASSIGNMENT.findall(self._recent.decode(errors="replace"))
                raise _missing(name, f"line `{name} = NUMBER` in {source}", seen)
        return {n: _number(self._found[n].decode(errors="replace"), n) for n in self._patterns}


def _entry(data: Any, name: str, path: Path) -> Any:
    """`data[name]`, where a.b may also stand for `data["a"]["b"]`."""
    keys = list(data) if isinstance(data, dict) else []
    if name in keys:
        return data[name]
    outer, _, inner = name.partition(".")
    if inner and outer in keys:
        return _entry(data[outer], inner, path)
    raise _missing(name, f"key {name!r} in {path.name}", keys)


def _json_numbers(value: Any, name: str) -> Any:
    if isinstance(value, list) and value:
        return [_json_numbers(part, f"{name}[{index}]") for index, part in enumerate(value)]
    if isinstance(value, float) and math.isfinite(value):
        return value
    return _number(value if isinstance(value, str) else json.dumps(value), name)


def _from_json(path: Path, names: Sequence[str]) -> dict[str, Any]:
    if path.stat().st_size > _MOST_JSON:
        raise CallFailed(f"{path.name} is over the limit of {_MOST_JSON // 10**6} MB")
    try:
        data = json.loads("".join(line for _, line in lines_of(path)), parse_int=float)
    except (json.JSONDecodeError, RecursionError) as error:
        raise CallFailed(f"{path.name} is not JSON ({error})") from None
    return {name: _json_numbers(_entry(data, name, path), name) for name in names}


def _from_table(path: Path, names: Sequence[str]) -> dict[str, float]:
    """The last row under a header or, if the names run down the first column, the second."""
    table = Table(path, names)
    if not any(map(table.has, names)):
        rows = rows_of(lines_of(path), table.separator, path, lambda line: None)
        found = {c[0].strip(): c[1] for _, c in rows if len(c) > 1 and c[0].strip() in names}
        if len(found) == len(names):
            return {name: _number(found[name], name) for name in names}
    values = table.numbers([table.place(name) for name in names])
    if not len(values):
        raise CallFailed(f"{path.name} has a header but no row of numbers")
    return dict(zip(names, values[-1].tolist(), strict=True))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """A file that is missing or cannot be read fails its run."""
    if not path.is_file():
        raise CallFailed(f"it did not write {path.name}")
    try:
        yield
    except InputError as error:
        raise CallFailed(str(error).replace(str(path), path.name).rstrip(".")) from None


@dataclass(frozen=True)
class CurveSource:
    """Where a run has a curve: in `file`, or in what it printed if that is None.

    Attributes:
        hold: As in `AxisRule`.
    """

    file: str | None
    column: Column
    axis: Column
    hold: bool


def read_curve(path: Path, source: CurveSource) -> Trace:
    """From two columns of a table, or two lists in a JSON file."""
    with _reading(path):
        if path.suffix.lower() != ".json":
            return read_trace(path, source.column, source.axis, printed=source.file is None)
        keys = str(source.axis), str(source.column)
        places, values = map(_flat, map(_from_json(path, keys).get, keys))
        if len(places) != len(values):
            raise CallFailed(
                f"in {path.name}, {keys[0]} has {len(places)} numbers and {keys[1]} {len(values)}"
            )
        return as_trace(np.array(places), np.array(values), keys[0], "at index {}".format)


def read_results(path: Path, names: Sequence[str]) -> dict[str, Any]:
    """The named outputs in a file, whose suffix tells its form."""
    with _reading(path):
        if path.suffix.lower() == ".json":
            return _from_json(path, names)
        if path.suffix.lower() in (".csv", ".tsv"):
            return _from_table(path, names)
    lines = Assignments(names)
    with path.open("rb") as file:
        for block in iter(partial(file.read, BLOCK), b""):
            lines.feed(block)
    return lines.values(path.name)


def named_outputs(value: Any, names: Sequence[str], inputs: Sequence[str]) -> dict[str, Any]:
    """The outputs by name, from a dict or from nested lists of numbers, as JSON has them."""
    if isinstance(value, dict):
        for name in names:
            if name not in value:
                raise _missing(name, f"output {name!r} in what it returned", value)
        return {name: _json_numbers(value[name], name) for name in names or value}
    flat = _flat(value)
    if len(names) == 1 < len(flat):
        return {names[0]: _json_numbers(flat, names[0])}
    if names and len(names) != len(flat):
        raise CallAborted(
            f"The study names {len(names)} outputs, but the model gives {len(flat)}. Correct "
            "`outputs`."
        )
    pairs = zip(names or output_names(len(flat), inputs), flat, strict=True)
    return {name: _json_numbers(part, name) for name, part in pairs}


def _flat(value: Any) -> list[Any]:
    return [leaf for part in value for leaf in _flat(part)] if isinstance(value, list) else [value]
