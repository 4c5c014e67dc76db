"""The section of the page for a whole curve or matrix, with its pictures."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .. import plots
from ..plots.canvas import percentile, short, whole_ticks
from ..plots.curves import draw_curve
from ..plots.shares import curve_shares_height, draw_curve_shares
from ..quantities import Quantity, exceedance, quantile, standard_deviation
from ..results.doubts import Doubt, DoubtKind, of_part
from ..results.estimate import column_doubts
from .curves import PageCurve
from .findings import Asked, chance_label
from .outputs import RealOutputs, spread_out
from .pictures import HEIGHT, WIDTH, picture
from .ranking import UNSETTLED, Ranking, leaders, share_figures, shares_if_any
from .sections import bars_height, checked
from .tables import PageTable, Stated, stated, with_interval

_WHOLE_TABLE = 12
_EVEN_ROWS = 7
"""A short curve is tabled whole. A longer one gives evenly spaced points, and its extremes."""

_MOST_CHECKED = 100
"""Points at which left-out runs are predicted. Neighbours would say much the same."""

_MOST_STRETCHES = 5
"""Stretches of the axis, each with its strongest input, that a sentence can hold."""

_SD = "standard deviation"


class Spot(NamedTuple):
    """A figure at one point of a curve."""

    where: str
    figure: Stated


class Lead(NamedTuple):
    """Neighbouring points at which one input surely matters most."""

    name: str
    start: str
    end: str


class CurveSection:
    """Attributes are empty where the result has no such figure.

    Attributes:
        still, unbounded: How many points had one value in all runs, and an infinite interval.
        lowest, highest: Where the estimate is.
        enveloped: Whether the picture has percentiles.
        checked_count: At how many points `check` was made.
        widest: Where the standard deviation is largest.
        likeliest: For each threshold's label, where it is most likely to be exceeded.
        ranking: By the shares of the sum of all the points' variances.
        unranked: Whether the inputs rule out a ranking.
        focus: The entry whose estimate has the widest interval.
        tabled: The entries that `table` has a row for.
        doubts: One of each kind, which says how much of the curve it concerns.
    """

    def __init__(self, outputs: RealOutputs, curve: PageCurve, questions: Asked):
        self.curve = curve
        self.name = curve.name
        self.pictures: dict[str, str] = {}
        self.widest: Spot | None = None
        self.likeliest: dict[str, Spot] = {}
        self.ranking: Ranking | None = None
        self.stretches: list[Lead] = []
        self.unranked = False
        self._outputs = outputs
        self._chances: list[str] = []
        self._estimate = outputs.together(curve.entries)
        self._labels = curve.labels()
        self._doubts: list[Doubt] = []
        self._columns: dict[str, np.ndarray] = {}

        mean = outputs.figures[[entry.place for entry in curve.entries]]
        bounded = np.isfinite(mean).all(1)
        self._varies = np.array([not outputs.constant(entry) for entry in curve.entries])
        self.still = int((~self._varies).sum())
        self.unbounded = int((~bounded).sum())
        self.focus = curve.entries[int(np.argmax(mean[:, 2] - mean[:, 1]))]
        self._notable = [int(mean[:, 0].argmin()), int(mean[:, 0].argmax())]
        self.lowest, self.highest = (
            Spot(self._where(row), outputs.briefly(curve.entries[row])) for row in self._notable
        )
        noun = "mean" if outputs.random else "integral"
        informative = np.flatnonzero(bounded & self._varies).tolist()
        envelopes = {}
        if outputs.random and informative:
            envelopes = self._add_scatter(questions.quantiles)
            self._add_shares()
        self.enveloped = bool(envelopes)
        if outputs.random and bounded.any():
            self._add_chances(questions.shared_thresholds(curve.entries))
        if bounded.any():
            self._draw(noun, mean, envelopes)
        sampled = [curve.entries[row] for row in spread_out(informative, _MOST_CHECKED)]
        self.check = checked(outputs.together(sampled)) if sampled else None
        self.checked_count = len(sampled)
        rows = self._tabled_rows()
        self.tabled = [curve.entries[row] for row in rows]
        self.table = self._table(noun, rows)
        self.doubts = self._gathered()

    def _where(self, row: int) -> str:
        label = self._labels[row]
        return f"{self.curve.axis.label} = {label}" if self.curve.by_place else label

    def _read(self, quantity: Quantity) -> np.ndarray:
        self._doubts += quantity.doubts
        return with_interval(quantity)

    def _cell(self, label: str, row: int) -> Stated:
        figures = self._columns[label][row]
        if label in self._chances:
            return stated(100 * figures, "%")
        return self._outputs.briefly(self.curve.entries[row], figures)

    def _largest(self, label: str) -> Spot:
        self._notable.append(row := int(self._columns[label][:, 0].argmax()))
        return Spot(self._where(row), self._cell(label, row))

    def _add_scatter(self, p: tuple[float, ...]) -> dict[float, np.ndarray]:
        """Returns the percentiles to draw: the outermost two, as more would crowd the picture."""
        self._columns[_SD] = self._read(standard_deviation(self._estimate))
        self.widest = self._largest(_SD)
        if not p:
            return {}
        figures = self._read(quantile(self._estimate, p))
        self._columns |= zip(map(percentile, p), figures, strict=True)
        return {p[0]: figures[0], p[-1]: figures[-1]}

    def _add_chances(self, thresholds: tuple[float, ...]) -> None:
        if thresholds:
            self._chances = list(map(chance_label, thresholds))
            figures = self._read(exceedance(self._estimate, thresholds))
            self._columns |= zip(self._chances, figures, strict=True)
            self.likeliest = {label: self._largest(label) for label in self._chances}

    def _add_shares(self) -> None:
        if (shares := shares_if_any(self._estimate)) is None:
            self.unranked = True
            return
        overall = shares.aggregated
        self._doubts += overall.doubts
        self.ranking = Ranking.of(shares.names, share_figures(overall)[0])
        if len(self.ranking.shares) < 2:
            return
        with picture(bars_height(self.ranking)) as drawn:
            plots.indices(overall, ax=drawn.ax).set_xlabel("share of the variance at all points")
        self.pictures["indices"] = drawn.source
        if self.curve.rows == 1:
            self.stretches = self._stretches(shares.names, leaders(share_figures(shares)[:, 0]))
            with picture(curve_shares_height(shares, HEIGHT)) as drawn:
                scatter = self._columns[_SD][:, 0]
                draw_curve_shares(drawn.ax, self.curve.axis, shares, scatter)
            self.pictures["curve_indices"] = drawn.source

    def _stretches(self, names: tuple[str, ...], leading: np.ndarray) -> list[Lead]:
        """The longest ones, from left to right."""
        runs = [list(rows) for _, rows in groupby(range(len(leading)), leading.__getitem__)]
        runs = [rows for rows in runs if len(rows) > 1 and leading[rows[0]] != UNSETTLED]
        longest = sorted(sorted(runs, key=len, reverse=True)[:_MOST_STRETCHES])
        return [
            Lead(names[leading[start]], self._where(start), self._labels[rest[-1]])
            for start, *rest in longest
        ]

    def _draw(self, noun: str, mean: np.ndarray, envelopes: dict[float, np.ndarray]) -> None:
        if self.curve.rows == 1:
            figures = np.stack([mean, *envelopes.values()]).swapaxes(1, 2)
            with picture(HEIGHT + 0.5, 1.5 * WIDTH) as drawn:
                draw_curve(drawn.ax, self.curve.axis, figures, list(envelopes), label=noun)
                drawn.ax.set_ylabel(short(self.name))
            self.pictures["curve"] = drawn.source
            return
        self.pictures[noun] = _map(self.curve, mean, noun)
        if self.widest:
            self.pictures[_SD] = _map(self.curve, self._columns[_SD], _SD)

    def _tabled_rows(self) -> list[int]:
        count = len(self._labels)
        if count <= _WHOLE_TABLE:
            return list(range(count))
        even = np.linspace(0, count - 1, _EVEN_ROWS).round().astype(int).tolist()
        return sorted({*even, *self._notable[: _WHOLE_TABLE - _EVEN_ROWS]})

    def _table(self, noun: str, rows: list[int]) -> PageTable:
        headings = [self.curve.axis.label if self.curve.by_place else "entry", noun, *self._columns]
        table = []
        for row in rows:
            mean = self._outputs.briefly(self.curve.entries[row])
            cells: list[str | Stated] = [self._labels[row], mean]
            for label in self._columns:
                known = self._varies[row] or label in self._chances
                cells.append(self._cell(label, row) if known else "")
            table.append(cells)
        return PageTable(headings, table)

    def _gathered(self) -> list[Doubt]:
        """A doubt may be worded afresh for each point, so the first of a kind stands for all."""
        outputs = self._outputs
        particular = [doubt for doubt in column_doubts(outputs.result) if doubt.output is not None]
        doubts = list(of_part(particular, [outputs.column(entry) for entry in self.curve.entries]))
        inherited = {replace(doubt, output=None) for doubt in self._estimate.doubts}
        doubts += [doubt for doubt in self._doubts if replace(doubt, output=None) not in inherited]
        kinds: dict[DoubtKind, list[Doubt]] = defaultdict(list)
        for doubt in doubts:
            kinds[doubt.kind].append(doubt)
        return [
            replace(alike[0], text=f"{self._heading(alike)}: {alike[0].text}", output=None)
            for alike in kinds.values()
        ]

    def _heading(self, alike: list[Doubt]) -> str:
        rows = sorted({doubt.output for doubt in alike if isinstance(doubt.output, int)})
        if len(rows) == len(self._labels) or any(doubt.output is None for doubt in alike):
            return f"For {self.name}"
        if len(rows) == 1:
            return f"For {self.name} at {self._where(rows[0])}"
        # In a doubt's own text, a point is a run.
        heading = f"For {self.name} at {len(rows):,} of its {len(self._labels):,} places"
        heading += f", between {self._where(rows[0])} and {self._labels[rows[-1]]}"
        varied = len({doubt.text for doubt in alike}) > 1
        return heading + ", of which this is one" * varied


def _map(curve: PageCurve, figures: np.ndarray, label: str) -> str:
    """A matrix in colour, with its axis from left to right."""
    values, lows, highs = figures.T
    # Differences that are small beside the intervals must not fill the scale of colours.
    widths = (highs - lows)[np.isfinite(highs - lows)]
    room = max(np.median(widths) - np.ptp(values), 0.0) / 2 if len(widths) else 0.0
    columns = np.arange(len(curve.axis.places) + 1) - 0.5
    with picture() as drawn:
        cells = drawn.ax.pcolormesh(
            columns if curve.axis.counted else curve.axis.edges,
            np.arange(curve.rows + 1) - 0.5,
            values.reshape(curve.rows, -1),
            vmin=values.min() - room,
            vmax=values.max() + room,
            rasterized=True,
        )
        drawn.ax.figure.colorbar(cells, ax=drawn.ax, label=label)
        curve.axis.mark(drawn.ax)
        drawn.ax.set(ylim=(curve.rows - 0.5, -0.5), ylabel=curve.across)
        drawn.ax.yaxis.set_major_locator(whole_ticks())
    return drawn.source
