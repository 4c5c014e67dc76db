"""Which outputs form curves, and along which axes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..plots.axis import CurveAxis, as_axis
from ..results.layout import Shapes, part_name
from ..support.errors import InputError
from .outputs import MOST_DETAILED, Output, RealOutputs
from .tables import column

_PLACE_DIGITS = 4
"""Of a place on an axis, unless more are needed to tell it from the others."""


def as_axes_of(axes: object, shapes: Shapes, named: bool) -> dict[str, CurveAxis]:
    """The axis of each array that was given one. `named` says whether f returns a dict."""
    arrays = {name: shape for name, shape in shapes.items() if shape}
    if axes is None or (isinstance(axes, Mapping) and not axes):
        return {}
    if not arrays:
        raise InputError("axes is for outputs that are arrays, but f returns none. Leave it out.")
    if not isinstance(axes, Mapping) or not (named or axes.keys() & shapes.keys()):
        return {name: as_axis(axes, shape, f"The axis of {name}") for name, shape in arrays.items()}
    if unknown := [name for name in axes if name not in arrays]:
        raise InputError(
            f"axes names {unknown[0]!r:.60}, which is no array among the outputs. Use one of "
            f"{list(arrays)!s:.200}, as in {{{next(iter(arrays))!r:.60}: {{'time': t}}}}."
        )
    return {name: as_axis(axis, arrays[name], f"axes[{name!r}]") for name, axis in axes.items()}


@dataclass(frozen=True, eq=False)
class PageCurve:
    """Outputs that share a section: a curve, or a matrix with a curve in each of many rows.

    Attributes:
        entries: Row by row, each from left to right.
        axis: Of a row, in ascending order.
        across: What tells the rows apart.
    """

    name: str
    entries: list[Output]
    axis: CurveAxis
    across: str = ""

    @property
    def rows(self) -> int:
        return len(self.entries) // len(self.axis.places)

    @property
    def by_place(self) -> bool:
        """Whether an entry is known by its place on the user's axis, and not by its index."""
        return self.rows == 1 and not self.axis.counted

    def labels(self) -> list[str]:
        """Of each entry: its place on the axis, or else its name."""
        if not self.by_place:
            return [entry.label for entry in self.entries]
        distinct = len(np.unique(self.axis.places))
        tried = (column(self.axis.places, digits) for digits in range(_PLACE_DIGITS, 18))
        return next(labels for labels in tried if len(set(labels)) == distinct)


def _of_array(
    entries: list[Output], shape: tuple[int, ...], axis: CurveAxis
) -> Iterator[PageCurve]:
    """An array of a few rows has a curve in each. The axis runs along the last side that fits."""
    length = len(axis.places)
    along = max(dim for dim, size in enumerate(shape) if size == length)
    grid = np.moveaxis(np.arange(len(entries)).reshape(shape), along, -1)[..., axis.order]
    axis = axis._replace(places=axis.places[axis.order])
    array, part = entries[0].array, entries[0].part
    few = length > MOST_DETAILED or not axis.counted
    if not (few and 1 < len(entries) // length <= MOST_DETAILED):
        indices = [f"index {dim + 1} of {len(shape)}" for dim in range(len(shape))]
        if len(shape) == 2:
            indices = ["row", "column"]
        own = indices.pop(along)
        if axis.counted and len(entries) > length:
            axis = axis._replace(label=own)
        across = indices[0] if len(indices) == 1 else "the other indices, the last running fastest"
        yield PageCurve(array + part, [entries[place] for place in grid.ravel()], axis, across)
        return
    for row in np.ndindex(grid.shape[:-1]):
        name = part_name(array, (*row[:along], slice(None), *row[along:]))
        yield PageCurve(name + part, [entries[place] for place in grid[row]], axis)


def curves_of(outputs: RealOutputs, axes: Mapping[str, CurveAxis]) -> list[PageCurve]:
    """Every array of more than a few entries, and every one that has an axis."""
    if outputs.functional is None:
        return []
    found: list[PageCurve] = []
    for entries in filter(None, outputs.arrays.values()):
        shape = outputs.shapes[entries[0].array]
        axis = axes.get(entries[0].array)
        if len(entries) > MOST_DETAILED or (axis and len(axis.places) > 1 and not axis.counted):
            found += _of_array(entries, shape, axis or as_axis(None, shape))
    return found
