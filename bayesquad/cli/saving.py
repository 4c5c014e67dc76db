"""Finished runs as a table on disk: on request, and whenever they would otherwise be lost."""

from __future__ import annotations

import itertools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ..storage.files import PathLike
from ..support.errors import InputError, interruption_of
from ..tables.names import column_labels
from ..tables.runs import LEVEL_COLUMN, format_runs, output_names
from .targets import write_new
from .terminal import note

if TYPE_CHECKING:
    from ..results.estimate import Estimate


def _table(inputs: list[str], outputs: list[str], nodes: np.ndarray, values: np.ndarray) -> str:
    """The nodes of a run with levels have a last column for the level."""
    values = values.reshape(len(nodes), -1)
    if np.iscomplexobj(values):
        values = np.ascontiguousarray(values).view(float)
    if len(outputs) != values.shape[1]:
        outputs = output_names(values.shape[1], inputs)
    level = [LEVEL_COLUMN] * (nodes.shape[1] - len(inputs))
    return format_runs(inputs + level + outputs, np.hstack([nodes, values]))


def _save(text: str, wish: str | None) -> str | None:
    """Write the runs where the user wished or, failing that, anywhere. Says where they are."""
    numbered = (f"bayesquad-runs-{number}.csv" for number in itertools.count(1))
    for name in filter(None, [wish, next(n for n in numbered if not os.path.lexists(n))]):
        with suppress(InputError):
            write_new(name, text)
            return name
    with suppress(InputError, OSError):
        write_new(name := os.path.join(tempfile.mkdtemp(prefix="bayesquad-"), "runs.csv"), text)
        return name
    return None


def save_runs(result: Estimate, wish: str | None) -> None:
    """Carry out --save, for a result whose inputs and outputs have names."""
    if wish is None:
        return
    from ..results.estimate import shapes_of

    nodes = result.nodes
    if result.levels:
        nodes = np.hstack([nodes, np.zeros((len(nodes), 1))])
        for index, level in enumerate(result.levels):
            nodes[level.rows, -1] = index
    text = _table(list(result.names or ()), column_labels(shapes_of(result)), nodes, result.values)
    place = _save(text, wish)
    if place != wish:
        note(f"{wish} could not be written" + (f", so the runs are in {place}." if place else "."))


@contextmanager
def keeping_runs(
    inputs: list[str], outputs: list[str], checkpoint: PathLike | None, wish: str | None
) -> Iterator[None]:
    """See that the runs which finished before an error are on disk, and note on it where."""
    try:
        yield
    except BaseException as error:
        carrier: Any = error
        if getattr(error, "nodes", None) is None or not len(carrier.nodes):
            raise
        interruption = interruption_of(error)
        count = f"The {len(carrier.nodes)} finished runs are in"
        if checkpoint and not isinstance(error, OSError):
            interruption.whereabouts = f"{count} {checkpoint}: the same command goes on from them."
        else:
            names = column_labels(interruption.outputs) or outputs
            place = _save(_table(inputs, names, carrier.nodes, carrier.values), wish)
            interruption.whereabouts = (
                f"{count} {place}." if place else "No other file could be written."
            )
        error.add_note(interruption.whereabouts)
        raise
