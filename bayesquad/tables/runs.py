"""Tables of a simulator's runs: a row for each, with its inputs and its outputs."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..support.errors import InputError
from .bookkeeping import is_record
from .draws import as_paths
from .names import protect
from .stan import bookkeeping
from .table import Table, listed

LEVEL_COLUMN = "model_level"
"""In a table of runs, the column that counts the levels from 0, the coarsest."""


@dataclass(frozen=True)
class Runs:
    """Finished runs, `n x d` and `n x m`, and the `p x d` points of those that are pending."""

    outputs: list[str]
    x: np.ndarray
    y: np.ndarray
    pending: np.ndarray
    notes: list[str]
    tables: list[Table]


def output_names(count: int, inputs: Sequence[str]) -> list[str]:
    """f, or f1, f2, …, for outputs that have no names of their own."""
    stem = "f"
    taken = {name.casefold() for name in inputs}
    while True:
        names = [stem] if count == 1 else [f"{stem}{index + 1}" for index in range(count)]
        if not taken.intersection(names):
            return names
        stem += "f"


def _name_by_place(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> None:
    extra = len(table.names) - len(inputs)
    if extra < 0:
        raise InputError(
            f"{table.path} has no header and too few columns for {listed(inputs)}. Add a header."
        )
    rest = outputs if len(outputs) == extra else output_names(extra, inputs)
    table.rename([*inputs, *rest])
    table.guesses.append(f"it has no header, so its columns were taken as {listed(table.names)}")


def _candidates(table: Table, inputs: list[int]) -> list[int]:
    """The columns that may hold outputs."""
    places = table.others({*inputs, *bookkeeping(table.names)})
    records = [place for place in places if is_record(table.names[place], table.cells(place))]
    if len(records) == len(places):
        return places
    table.leave_out(records, "columns that describe the run")
    return [place for place in places if place not in records]


def _outputs(table: Table, at: list[int], names: Sequence[str]) -> tuple[list[int], np.ndarray]:
    """The columns of outputs, and the values of the inputs `at` and of those, NaN where empty."""
    # A design that nobody has run yet may have no other columns at all.
    named = bool(names and table.columns_besides(at))
    places = table.select(names) if named else _candidates(table, at)
    if both := [table.names[place] for place in places if place in at]:
        raise InputError(f"{both[0]!r} is an input, so it cannot be an output. Rename one.")
    try:
        values = table.numbers(at + places, optional=set(places))
    except InputError as error:
        if named or not any(f"column {table.names[p]!r}" in str(error) for p in places):
            raise
        raise InputError(f"{error} If it is no output, name the outputs with --output.") from None
    filled = ~np.isnan(values[:, len(at) :]).all(0)
    if named or not filled.any():
        return places, values
    table.leave_out(list(compress(places, ~filled)), "empty columns")
    return list(compress(places, filled)), values[:, np.r_[[True] * len(at), filled]]


def read_runs(
    files: object,
    inputs: Sequence[str],
    outputs: Sequence[str] = (),
    constants: Mapping[str, float] | None = None,
) -> Runs:
    """The runs in all `files`. By default the outputs are all other columns of quantities.

    A table may leave out the inputs that are in `constants`.
    """
    names: list[str] = []
    unfilled: list[str] = []
    constants = constants or {}
    finished = []
    pending = []
    notes = []
    tables = []
    for path in as_paths(files, "runs"):
        table = Table(path, [name for name in inputs if name not in constants])
        if not table.headed:
            _name_by_place(table, inputs, names or outputs)
        present = [name for name in inputs if name not in constants or table.has(name)]
        at = [table.place(name) for name in present]
        if len(set(at)) < len(at):
            raise InputError(f"{path} has one column for two inputs. It needs {listed(inputs)}.")
        places, values = _outputs(table, at, names or outputs)
        columns = dict(constants) | dict(zip(present, values.T, strict=False))
        x = np.stack([np.broadcast_to(columns[name], len(values)) for name in inputs], -1)
        y = values[:, len(at) :]
        found = [table.names[place] for place in places]
        waiting = np.isnan(y).any(1) | (not places)
        if not waiting.all():
            names = names or found
            finished.append(np.hstack([x, y])[~waiting])
        unfilled = unfilled or found
        pending.append(x[waiting])
        tables.append(table)
        notes += [f"{path}: {guess}." for guess in table.guesses]
        if not outputs and any("were left out" in guess for guess in table.guesses):
            notes[-1] += " To choose the outputs yourself, use --output."
        if rows := np.frombuffer(table.rows, np.int64)[waiting].tolist():
            count = "1 run has" if len(rows) == 1 else f"{len(rows):,} runs have"
            notes.append(
                f"{path}: {count} an empty output and count{'s' * (len(rows) == 1)} as pending "
                f"(row{'s' * (len(rows) > 1)} {listed(rows)})."
            )
    done = np.concatenate(finished) if finished else np.empty((0, len(inputs)))
    x, y = done[:, : len(inputs)], done[:, len(inputs) :]
    return Runs(names or unfilled, x, y, np.concatenate(pending), notes, tables)


def format_rows(header: Sequence[str], rows: Iterable[Sequence[object]], separator: str) -> str:
    """Text with a line for the names in `header`, if there are any, and one for each row."""
    text = io.StringIO()
    header = [protect(name) for name in header]
    # Unquoted, these would start a comment, or split the name in some other reader.
    unsafe = any(name.startswith("#") or set(name) & set(";|\t") for name in header)
    plain = csv.writer(text, delimiter=separator, lineterminator="\n")
    quoted = csv.writer(text, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
    if header:
        (quoted if unsafe else plain).writerow(header)
    plain.writerows(rows)
    return text.getvalue()


def format_runs(names: Sequence[str], values: np.ndarray) -> str:
    """CSV text that reads back to the same bits. Columns past those of `values` are empty."""
    padding = [""] * (len(names) - values.shape[1])
    return format_rows(names, (row + padding for row in values.tolist()), ",")
