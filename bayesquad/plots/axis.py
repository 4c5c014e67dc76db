"""The user's own axis of a curve, such as its times or frequencies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ..results.printing import number
from ..support.arrays import Array
from ..support.errors import InputError
from .canvas import numbers, short, whole_ticks

GivenAxis: TypeAlias = Array | Mapping[str, Array] | None

_DECADE = 10
"""An axis whose ends differ by a smaller factor reads better on a linear scale."""

_FEW_DECADES = 100
"""On a shorter logarithmic axis matplotlib labels the minor ticks, and its labels collide."""


def _widest_gap(places: np.ndarray) -> float:
    return np.diff(places).max() / np.ptp(places)


class CurveAxis(NamedTuple):
    """Where each entry of a curve lies. `counted` says that the places are only 0, 1, …"""

    label: str
    places: np.ndarray
    counted: bool = False

    @property
    def logarithmic(self) -> bool:
        """Whether the places span a decade, and are spread more evenly in their logarithms."""
        places = np.unique(self.places)
        if len(places) < 3 or places[0] <= 0 or places[-1] < _DECADE * places[0]:
            return False
        return _widest_gap(np.log(places)) < _widest_gap(places)

    @property
    def order(self) -> np.ndarray:
        """The entries from left to right."""
        return np.argsort(self.places, kind="stable")

    @property
    def edges(self) -> np.ndarray:
        """From left to right, the ends of the axis and what is drawn halfway between its points."""
        x = self.places[self.order]
        if self.logarithmic:
            return np.r_[x[0], np.sqrt(x[1:]) * np.sqrt(x[:-1]), x[-1]]
        return np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]

    def mark(self, ax: Axes) -> None:
        """Make it the horizontal axis."""
        if self.logarithmic:
            ax.set_xscale("log")
            if self.places.max() < _FEW_DECADES * self.places.min():
                ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                ax.xaxis.set_major_formatter(lambda place, _: number(place, 1))
                ax.xaxis.set_minor_formatter(NullFormatter())
        elif self.counted:
            ax.xaxis.set_major_locator(whole_ticks())
        ax.set_xlabel(short(self.label))
        ax.margins(x=0)


def as_axis(axis: object, shape: tuple[int, ...], name: str = "axis") -> CurveAxis:
    """The axis along one dimension of an array of `shape`. By default it counts the longest."""
    if axis is None:
        return CurveAxis("entry, counted from 0", np.arange(max(shape)), counted=True)
    label = "position"
    if isinstance(axis, Mapping):
        if len(axis) != 1 or not isinstance(label := next(iter(axis)), str):
            raise InputError(
                f"{name} must be an array, or a dict of one label and its array such as "
                f"{{'time': t}}, but its keys are {list(axis)!s:.200}."
            )
        axis = axis[label]
    places = numbers(axis, name)
    if places.ndim != 1 or len(places) not in shape:
        wanted = " or ".join(f"({size},)" for size in dict.fromkeys(shape))
        raise InputError(
            f"{name} must hold one number for each point of the curve, in shape {wanted}, but its "
            f"shape is {places.shape}. Pass the times or frequencies at which f gives its values."
        )
    if len(places) > 1 and places.min() == places.max():
        raise InputError(f"{name} must tell the points apart, but all of it is {places[0]:g}.")
    return CurveAxis(label, places)
