"""Tables of a simulator's runs: a row for each, with its inputs and its outputs."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...support.errors import InputError
from .draws import as_paths
from .names import protect
from .stan import bookkeeping
from .table import Table, listed


@dataclass(frozen=True)
class Runs:
    """Finished runs, `n x d` and `n x m`, and the `p x d` points of those that are pending."""

    outputs: list[str]
    x: np.ndarray
    y: np.ndarray
    pending: np.ndarray
    notes: list[str]


def output_names(count: int, inputs: Sequence[str]) -> list[str]:
    """f, or f1, f2, …, for outputs that have no names of their own."""
    stem, taken = "f", {name.casefold() for name in inputs}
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


def read_runs(files: object, inputs: Sequence[str], outputs: Sequence[str] = ()) -> Runs:
    """The runs in all `files`. By default the outputs are all other columns of numbers."""
    names: list[str] = []
    finished, pending, notes = [], [], []
    for path in as_paths(files, "runs"):
        table = Table(path, inputs)
        if not table.headed:
            _name_by_place(table, inputs, names or outputs)
        at = [table.place(name) for name in inputs]
        if len(set(at)) < len(at):
            raise InputError(f"{path} has one column for two inputs. It needs {listed(inputs)}.")
        # A design that nobody has run yet has no outputs at all.
        blank = not table.columns_besides(at)
        if blank or not (names or outputs):
            places = table.others({*at, *bookkeeping(table.names)})
        else:
            places = table.select(names or outputs)
        if both := [table.names[place] for place in places if place in at]:
            raise InputError(f"{both[0]!r} is an input, so it cannot be an output. Rename one.")
        names = names or [table.names[place] for place in places]
        values = table.numbers(at + places, optional=set(places))
        waiting = np.isnan(values).any(1) | (not places)
        if places:
            finished.append(values[~waiting])
        pending.append(values[waiting, : len(at)])
        notes += [f"{path}: {guess}." for guess in table.guesses]
        if rows := np.frombuffer(table.rows, np.int64)[waiting].tolist():
            count = "1 run has" if len(rows) == 1 else f"{len(rows):,} runs have"
            notes.append(
                f"{path}: {count} an empty output and count{'s' * (len(rows) == 1)} as pending "
                f"(row{'s' * (len(rows) > 1)} {listed(rows)})."
            )
    done = np.concatenate(finished) if finished else np.empty((0, len(inputs)))
    x, y = done[:, : len(inputs)], done[:, len(inputs) :]
    return Runs(names, x, y, np.concatenate(pending), notes)


def format_runs(names: Sequence[str], values: np.ndarray) -> str:
    """CSV text that reads back to the same bits. Columns past those of `values` are empty."""
    text, padding = io.StringIO(), [""] * (len(names) - values.shape[1])
    header = [protect(name) for name in names]
    # Unquoted, these would start a comment, or split the name in some other reader.
    unsafe = any(name.startswith("#") or set(name) & set(";|\t") for name in header)
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    (quoted if unsafe else plain).writerow(header)
    plain.writerows(row + padding for row in values.tolist())
    return text.getvalue()
