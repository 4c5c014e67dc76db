"""Which outputs form curves, and along which axes."""

from __future__ import annotations

from collections.abc import Mapping

from ..plots.axis import CurveAxis, as_axis
from ..results.estimate import Estimate, labelled_shapes
from ..support.errors import InputError


def as_axes_of(axes: object, result: Estimate) -> dict[str, CurveAxis]:
    """The axis of each array that was given one."""
    shapes = labelled_shapes(result)
    arrays = {name: shape for name, shape in shapes.items() if shape}
    if axes is None or (isinstance(axes, Mapping) and not axes):
        return {}
    if not arrays:
        raise InputError("axes is for outputs that are arrays, but f returns none. Leave it out.")
    if not isinstance(axes, Mapping) or not (result.outputs or axes.keys() & shapes.keys()):
        return {name: as_axis(axes, shape, f"The axis of {name}") for name, shape in arrays.items()}
    if unknown := [name for name in axes if name not in arrays]:
        raise InputError(
            f"axes names {unknown[0]!r:.60}, which is no array among the outputs. Use one of "
            f"{list(arrays)!s:.200}, as in {{{next(iter(arrays))!r:.60}: {{'time': t}}}}."
        )
    return {name: as_axis(axis, arrays[name], f"axes[{name!r}]") for name, axis in axes.items()}
