"""Finds the curves among outputs that came as separate numbers, such as a table's columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

from ..tables.names import column_labels, key
from ..tables.runs import output_names
from .description import Description

_SCREENFUL = 32
"""A function that returns more numbers, and names none, is taken to return a curve."""


def _stem(label: str) -> str:
    """What v[3] or v.3 is an entry of."""
    stem, _, index = label.replace("[", ".").removesuffix("]").rpartition(".")
    return stem if index.isdecimal() else ""


def grouped(labels: Sequence[str], job: Description, as_json: bool) -> dict[str, tuple[int, ...]]:
    """The shape of each output. A label that a script may look for in the JSON stays as it is."""
    count = len(labels)
    if not job.outputs and count > 1 and list(labels) == output_names(count, job.inputs.names):
        if len(job.axes) == 1:
            return dict.fromkeys(job.axes, (count,))
        if count > _SCREENFUL and not as_json:
            return {labels[0].removesuffix("1"): (count,)}
    curves = {key(name): name for name in job.axes}
    shapes: dict[str, tuple[int, ...]] = {}
    for stem, group in groupby(labels, _stem):
        entries = list(group)
        name = curves.get(key(stem), stem)
        whole = name in job.axes or entries == column_labels({stem: (len(entries),)})
        if whole and name not in (*shapes, *labels) and not set(entries) & set(job.outputs):
            shapes[name] = (len(entries),)
        else:
            shapes |= dict.fromkeys(entries, ())
    return shapes
