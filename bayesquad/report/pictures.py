"""Plots as SVG images that a page can hold in itself."""

from __future__ import annotations

import base64
import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support.global_state import ignoring

WIDTH = 4.4
HEIGHT = 3.3
"""In inches. Two fit across a sheet, and the type of one is still legible on a phone."""

_STYLE = {
    "svg.fonttype": "none",  # the browser sets the text, and has fonts for every script
    "svg.hashsalt": "bayesquad",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 6),
}
"""The salt makes a page the same at every writing."""

_MOST_VERTICES = 2000
_DPI = 160
"""So many vertices take as much room as an image of this resolution, which suits shading."""

_TURN = threading.Lock()
"""matplotlib's settings belong to the whole process."""


@dataclass
class Picture:
    """Draw on `ax`. Afterwards `source` is the picture as the address of an image."""

    ax: Axes
    source: str = ""


def _bound_size(ax: Axes) -> None:
    """Turn the areas of a long curve into one image, whose size does not grow with its points."""
    areas = [*ax.collections, *ax.patches]
    paths = [path for area in ax.collections for path in area.get_paths()]
    if sum(map(len, paths)) > _MOST_VERTICES:
        ax.set_rasterization_zorder(np.nextafter(max(area.get_zorder() for area in areas), np.inf))


@contextmanager
def picture(height: float = HEIGHT, width: float = WIDTH) -> Iterator[Picture]:
    """A picture in the report's style, whatever the user's settings are."""
    # matplotlib warns of characters that its own font lacks, though it only measures them here.
    with _TURN, matplotlib.style.context(["default", _STYLE]), ignoring(UserWarning):
        figure = Figure(figsize=(width, height), layout="constrained")
        yield (drawn := Picture(figure.add_subplot()))
        _bound_size(drawn.ax)
        figure.savefig(content := io.BytesIO(), format="svg", dpi=_DPI, metadata={"Date": None})
    drawn.source = f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
