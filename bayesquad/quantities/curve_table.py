"""A long array of outputs as two small tables: some places along it, and its inputs' shares."""

from __future__ import annotations

import html
import math
import textwrap
from dataclasses import dataclass

import numpy as np

from ..results.printing import WIDTH, in_percent, one_line, plus_or_minus

_EVEN_PLACES = 5
"""A curve is shown at its ends and quarters, and where it is largest and most variable."""

_DIGITS = 5
"""Figures go no further than this many digits below the largest sd, or rows would be too wide."""

_MOST_INPUTS = 6
"""Shares are listed for this many inputs, so that a curve stays within a screen."""


@dataclass(frozen=True)
class Grid:
    """A table under a title, whose first row is its header. A cell may have two lines."""

    title: str
    rows: list[list[str]]
    note: str = ""

    def text(self) -> str:
        lines = []
        for label, *cells in self.rows:
            for place, line in enumerate(zip(*(cell.split("\n") for cell in cells), strict=True)):
                lines.append(["" if place else one_line(label), *line])
        left, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        body = [
            "  ".join(["", label.ljust(left), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in lines
        ]
        title, note = (textwrap.wrap(one_line(part), WIDTH) for part in (self.title, self.note))
        return "\n".join([*title, *body, *note])

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            cells = (f"<{tag}>{html.escape(one_line(cell))}</{tag}>" for cell in row)
            return f"<tr>{''.join(cells)}</tr>"

        header, *rows = self.rows
        body = "".join([line(header, "th"), *(line(row, "td") for row in rows)])
        note = f"<p>{html.escape(self.note)}</p>" if self.note else ""
        return f"<p><b>{html.escape(self.title)}</b></p><table>{body}</table>{note}"


def along(name: str, labels: list[str], statistics: list[str], figures: np.ndarray) -> Grid:
    """A curve of `m` entries at a few of them.

    Args:
        name, labels: Of the curve, and of each entry.
        statistics: The names of `k` of them, of which the mean and the sd come first.
        figures: Their estimates and the ends of their intervals, `m x k x 3`.
    """
    peak, widest = figures[:, :2, 0].argmax(0).tolist()
    even = np.linspace(0, len(labels) - 1, _EVEN_PLACES).round().astype(int).tolist()
    places = sorted({*even, peak, widest})
    sd = figures[widest, 1, 0]
    finest = math.floor(math.log10(sd)) - _DIGITS if 0 < sd < math.inf else None
    rows = []
    for place in places:
        cells = (plus_or_minus(mean, low, high, finest) for mean, low, high in figures[place])
        rows.append([labels[place], *map("\n".join, cells)])
    return Grid(
        f"{name} at {len(places)} of its {len(labels):,} entries; ± is how well a figure is known "
        "(95% interval)",
        [["", *statistics], *rows],
        f"Its mean is largest at {labels[peak]}, and it varies most at {labels[widest]}.",
    )


def shares(name: str, inputs: tuple[str, ...], total: np.ndarray, first: np.ndarray) -> Grid:
    """A curve's aggregated Sobol indices, from their `d x 3` estimates and ends."""
    order = np.argsort(-total[:, 0], kind="stable")
    rows = [
        [inputs[axis], *("{} ({})".format(*in_percent(*part[axis])) for part in (total, first))]
        for axis in order[:_MOST_INPUTS]
    ]
    note = ""
    if len(rest := order[_MOST_INPUTS:]):
        most = np.ceil(100 * total[rest, 2].max())
        note = f"No other input ({len(rest)} more) has a share above {most:.0f}% in all."
    return Grid(
        f"Share of the variance of all of {name} due to each input (aggregated Sobol index)",
        [["", "in all (total)", "by itself (first-order)"], *rows],
        note,
    )
