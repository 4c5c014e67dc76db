"""Puts the curves of runs with different steps on one axis, by straight lines between rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..running.calls import CallFailed
from ..support.errors import InputError
from ..support.limits import TINY
from ..tables.traces import Trace

MOST_POINTS = 10_000
"""Each point of a curve is an output of the model, and a number in each line of the checkpoint."""

MOST_CHOSEN = 2000
_MOST_COPIED = 1200
_THINNED = 400
"""An axis that we choose grows to at most the first of these. A table with more rows than the
second starts it with only the third, to leave room for what other runs need."""

FAITHFUL = 1e-3
"""Points are added where a run's own rows are further than this share of the curve's range from
the line through the common ones. It is the accuracy that solvers such as SPICE aim at."""

_ROUNDING = 1e-5
_OF_THE_SPAN = 1e-4
"""Ends that differ by the first share, as with six printed digits, are one place. Far from 0 that
could be much of the curve, so they may not differ by more than the second share of its span."""


def covers(places: np.ndarray, low: float, high: float) -> bool:
    """Whether increasing places reach from `low` to `high`, up to the rounding of a table."""
    ends = places[[0, -1]]
    # A sum of steps that should end at 0 misses it by a share of a step.
    sizes = np.maximum(np.abs(ends), np.abs(places[[1, -2]] - ends))
    slack = np.minimum(_ROUNDING * sizes, _OF_THE_SPAN * (ends[1] - ends[0]))
    return bool(ends[0] - slack[0] <= low and high <= ends[1] + slack[1])


@dataclass(frozen=True)
class AxisRule:
    """What a study says of a curve's axis. The first run supplies the rest.

    Attributes:
        points: The places themselves, or how many lie from `low` to `high`.
        log: Whether those have equal ratios, rather than equal steps.
        hold: Whether a run that falls short keeps its end's value, rather than failing.
    """

    low: float | None = None
    high: float | None = None
    points: int | list[float] | None = None
    log: bool = False
    hold: bool = False

    def _spaced(self, low: float, high: float, count: int) -> np.ndarray:
        if self.log and low <= 0:
            raise InputError(f"log spacing cannot start at {low:.7g}. Give `from` above 0.")
        return np.geomspace(low, high, count) if self.log else np.linspace(low, high, count)

    def given(self) -> np.ndarray | None:
        """The axis, if it needs no run."""
        if isinstance(self.points, list):
            return np.array(self.points, float)
        if self.points is None or self.low is None or self.high is None:
            return None
        return self._spaced(self.low, self.high, self.points)

    def axis(self, first: Trace) -> np.ndarray:
        if (given := self.given()) is not None:
            return given
        own = first.places
        low = own[0] if self.low is None else self.low
        high = own[-1] if self.high is None else self.high
        if low >= high:
            raise InputError(
                f"the first run goes from {own[0]:.7g} to {own[-1]:.7g}, so nothing of it lies "
                "between `from` and `to`."
            )
        if isinstance(self.points, int):
            return self._spaced(low, high, self.points)
        axis = np.r_[low, own[(low < own) & (own < high)], high]
        if len(axis) > _MOST_COPIED:
            axis = axis[np.linspace(0, len(axis) - 1, _THINNED).round().astype(int)]
        return refined(axis, [first])


def resampled(trace: Trace, axis: np.ndarray, name: str, hold: bool) -> np.ndarray:
    """The values of the curve `name` on `axis`.

    Raises:
        CallFailed: If that would take extrapolation, unless `hold` allows it.
    """
    if not hold and not covers(trace.places, axis[0], axis[-1]):
        raise CallFailed(
            f"its curve {name} has {len(trace.places):,} rows from {trace.places[0]:.7g} to "
            f"{trace.places[-1]:.7g}, but the common axis goes from {axis[0]:.7g} to "
            f"{axis[-1]:.7g}. If the run is sound, narrow the curve with `from` and `to`, or give "
            'it outside = "hold": neither repeats a run'
        )
    return np.interp(axis, trace.places, trace.values)


def departures(trace: Trace, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A run's own places within `axis`, and how far it is there from its resampled curve."""
    inside = (axis[0] < trace.places) & (trace.places < axis[-1])
    places = trace.places[inside]
    line = np.interp(places, axis, np.interp(axis, trace.places, trace.values))
    return places, np.abs(trace.values[inside] - line)


def height(traces: Sequence[Trace], axis: np.ndarray) -> float:
    """The range of the values of all runs, within the ends of `axis`."""
    ends = [
        (values.min(), values.max())
        for trace in traces
        for values in [np.interp(trace.places.clip(axis[0], axis[-1]), trace.places, trace.values)]
    ]
    return float(np.ptp(ends)) + TINY


def refined(axis: np.ndarray, traces: Sequence[Trace]) -> np.ndarray:
    """`axis`, with the rows added that it misses the most. The order of the runs does not matter.

    Each pass splits every gap at its worst row, as Douglas and Peucker do for one line.
    """
    allowed = FAITHFUL * height(traces, axis)
    while len(axis) < MOST_CHOSEN:
        found = (departures(trace, axis) for trace in traces)
        far = np.hstack(
            [[places[sizes > allowed], sizes[sizes > allowed]] for places, sizes in found]
        )
        if not far.size:
            break
        places = far[0, np.lexsort((far[0], -far[1]))]
        worst = np.sort(np.unique(np.searchsorted(axis, places), return_index=True)[1])
        axis = np.union1d(axis, places[worst[: MOST_CHOSEN - len(axis)]])
    return axis
