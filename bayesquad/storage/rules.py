"""The rule file: one JSON object, which any language can read for the nodes and weights."""

from __future__ import annotations

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..support.errors import InputError
from ..support.limits import MAX_NODES
from .files import PathLike, as_path, cannot, check_version, write_whole

FORMAT = "bayesquad rule"
VERSION = 1
"""Of the format. Every earlier version must still open."""

MAX_BYTES = 10**9
"""More than the file of a rule with the most nodes in the most dimensions."""

_NUMBERS = {
    "nodes": 2,
    "weights": 1,
    "worst_case_error": 0,
    "errors": 1,
    "head_errors": 1,
    "coefficients": 1,
}
"""The arrays that are written as plain numbers, and how many axes each has."""

_PLAIN = {"message": str, "positive": bool, "tensors": bool}


def write_rule(path: PathLike, parts: dict[str, Any]) -> None:
    """Write NumPy arrays and plain values under the names that `read_rule` gives back."""
    record = {"format": FORMAT, "version": VERSION} | {key: parts[key] for key in _PLAIN}
    record["indices"] = None if parts["indices"] is None else parts["indices"].tolist()
    record |= {key: parts[key].tolist() for key in _NUMBERS}
    # The triangle has n²/2 entries that nobody reads: packed, they take half the room.
    record["factor"] = [
        base64.b64encode(row[: index + 1].astype("<f8").tobytes()).decode()
        for index, row in enumerate(parts["factor"])
    ]
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    write_whole(as_path(path, "path"), ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _load(path: Path) -> dict[str, Any]:
    try:
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"{path} has {size / 1e9:.1f} GB, more than any rule. Check the path.")
        content = path.read_bytes() if path.is_file() else b""
    except OSError as error:
        raise cannot("read", path, error) from None
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        if FORMAT.encode() in content[:100]:
            raise InputError(f"The rule in {path} is damaged ({error}). Save it again.") from None
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is not a bayesquad rule. Pass a file that Rule.save wrote.")
    check_version(record, VERSION, path)
    return record


def _unpack(record: dict[str, Any]) -> dict[str, Any]:
    parts: dict[str, Any] = {key: kind(record[key]) for key, kind in _PLAIN.items()}
    count = len(record["nodes"])
    if not 1 <= count <= MAX_NODES:
        raise ValueError(f"it has {count:,} nodes")
    for key, axes in _NUMBERS.items():
        array = parts[key] = np.array(record[key], dtype=np.float64)
        if array.ndim != axes or axes and len(array) != count or not np.isfinite(array).all():
            raise ValueError(f"{key} is not finite, or does not fit {count} nodes")
    indices = record["indices"]
    parts["indices"] = None if indices is None else np.array(indices, np.int64).reshape(count)
    parts["factor"] = np.zeros((count, count))
    for index, row in zip(range(count), record["factor"], strict=True):
        entries = np.frombuffer(base64.b64decode(row, validate=True), "<f8")
        parts["factor"][index, : index + 1] = entries.reshape(index + 1)
    return parts


def read_rule(path: PathLike) -> dict[str, Any]:
    source = as_path(path, "path")
    record = _load(source)
    try:
        return _unpack(record)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"The rule in {source} is damaged ({fault}). Save it again.") from None
