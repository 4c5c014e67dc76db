"""The picture of `--plot`."""

from __future__ import annotations

import io
import math

from matplotlib.figure import Figure

from .. import plots
from ..plots.canvas import plain
from ..results.estimate import Estimate
from ..storage.files import as_path, write_whole

_MOST_PANELS = 6
_MOST_NAMED = 30
"""More panels would not fit a page, and more names would overlap along the axis."""


def draw(result: Estimate, outputs: list[str], level: float, name: str) -> None:
    """A panel for each output's history; for many outputs, their intervals side by side."""
    count = len(outputs)
    path = as_path(name, "--plot")
    if count > _MOST_PANELS:
        names = outputs if count <= _MOST_NAMED else None
        figure = Figure(figsize=(8, 4.5), layout="constrained")
        plots.band(result, names, level=level, ax=figure.add_subplot())
    else:
        columns = min(count, 2)
        rows = math.ceil(count / columns)
        figure = Figure(figsize=(5.5 * columns, 3.6 * rows), layout="constrained")
        for place, output in enumerate(outputs):
            ax = figure.add_subplot(rows, columns, place + 1)
            plots.history(result, output=place, labels=["estimate"] * count, ax=ax)
            ax.set_ylabel(f"mean of {plain(output)}")
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    write_whole(path, content.getvalue())
