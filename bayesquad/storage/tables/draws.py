"""Draws from a distribution, in one file or in one for each chain."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import InputError
from ...support.limits import MAX_DIMENSIONS
from ..files import as_path
from .stan import Chains, bookkeeping
from .table import Table, listed
from .text import check_size


@dataclass(frozen=True)
class Draws:
    """`points` is `M x d`. `notes` say what was left out, and `guesses` what to check."""

    names: list[str]
    points: np.ndarray
    notes: list[str]
    guesses: list[str]


def _several(value: Any) -> list[Any]:
    alone = isinstance(value, str | bytes | os.PathLike) or not isinstance(value, Iterable)
    return [value] if alone or hasattr(value, "read") else list(value)


def as_paths(value: object, name: str) -> list[Path]:
    """One path or several, of files that exist, differ and are within the limit on size."""
    paths = [as_path(item, name) for item in _several(value)]
    if not paths:
        raise InputError(f"{name} is empty. Pass at least one file.")
    check_size(paths)
    seen = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path} is given twice, so its rows would count twice. Give it once.")
        seen.add(real)
    return paths


def _as_columns(value: object) -> list[str | int]:
    items = _several(value)
    if not items or not all(isinstance(item, str | numbers.Integral) for item in items):
        raise InputError(f"columns must be names or places counted from 0, not {value!r:.60}.")
    return [item if isinstance(item, str) else int(item) for item in items]


def _default_places(table: Table) -> list[int]:
    places = table.others(bookkeeping(table.names))
    if not places:
        raise InputError(f"{table.path} has no column of numbers. Check the step that wrote it.")
    return places


def read_draws(files: object, columns: object = None) -> Draws:
    """The rows of all `files`. By default the columns are all that hold a model's numbers."""
    paths, wanted = as_paths(files, "files"), [] if columns is None else _as_columns(columns)
    names: list[str] = []
    parts, notes, guesses, skipped = [], [], [], 0
    for path in paths:
        table = Table(path, names or [item for item in wanted if isinstance(item, str)])
        places = table.select(wanted) if wanted else _default_places(table)
        if not names:
            names = [table.names[place] for place in places]
            if not wanted and (extra := sorted(bookkeeping(table.names))):
                notes.append(
                    f"Left out sampler columns: {listed([table.names[p] for p in extra])}."
                )
        elif len(places) != len(names):
            raise InputError(
                f"{path} has {len(places)} columns of draws, but {paths[0]} has {len(names)}. "
                "Name the columns that you want."
            )
        elif not wanted:
            places = [table.place(name) for name in names]
        if len(places) > MAX_DIMENSIONS:
            raise InputError(
                f"{path} has {len(places):,} columns of draws, but the limit is "
                f"{MAX_DIMENSIONS:,}. Name the columns that you want."
            )
        chains = Chains(table.rows)
        values = table.numbers(places, on_comment=chains.note)
        kept = chains.draws()
        if not kept.any():
            fault = "only warm-up draws" if len(kept) else "a header but no rows of numbers"
            raise InputError(f"{path} has {fault}. Check the step that wrote it.")
        parts.append(values if kept.all() else values[kept])
        skipped += len(values) - len(parts[-1])
        guesses += [f"{path}: {guess}." for guess in table.guesses]
    if skipped:
        notes.append(f"Left out {skipped:,} rows from before the sampler's first draw.")
    return Draws(names, parts[0] if len(parts) == 1 else np.concatenate(parts), notes, guesses)
