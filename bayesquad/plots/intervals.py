"""Estimates with their intervals: as evaluations came in, and across an array of outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from .canvas import (
    INK,
    OFF_SCREEN,
    Output,
    around,
    as_axes,
    as_estimate,
    as_labels,
    as_output,
    estimate_label,
    legend,
    numbers,
    output_names,
    percent,
    plain,
    ribbon,
    shaped,
    short,
    whole_ticks,
    widened,
    with_ends,
)

if TYPE_CHECKING:
    from ..results.estimate import Estimate

_MOST_CURVES = 6
_MOST_NAMES = 30
"""More bands would hide each other, and more names would overlap along the axis."""


def _view(ax: Axes, *values: np.ndarray) -> np.ndarray:
    """Vertical limits that show the finite `values`, and what the axes showed before."""
    shown = np.concatenate([np.ravel(part) for part in values])
    return widened(ax, around(shown[np.isfinite(shown), None])[:, 0])


@outside_inference_mode
def history(
    estimate: Estimate,
    *,
    truth: Array | None = None,
    output: Output = None,
    labels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The estimate and its 95% interval against the number of evaluations.

    The vertical axis fits the last three quarters of the run: early intervals may be infinite.

    Args:
        estimate: The result of a run.
        truth: The true value, in the shape of `estimate.mean`, for a dashed line.
        output: The name or the index of the output to draw. The default is all, or of more than
            six, the one with the widest interval.
        labels: A name for each output, in place of their own.
        ax: Where to draw.
    """
    steps = as_estimate(estimate, "history").history
    shape = numbers(estimate.mean, "estimate.mean", finite=False).shape
    n = np.array([step.n for step in steps])
    table = np.array(
        [
            [numbers(v, "history", finite=False).ravel() for v in (s.mean, s.low, s.high)]
            for s in steps
        ]
    ).T  # outputs x 3 x steps
    own = output_names(estimate)
    if labels is not None:
        names = as_labels(labels, len(table), "outputs")
    elif own is not None:
        names = [short(name) for name in own]
    elif len(table) > 1:
        names = [f"output {', '.join(map(str, index))}" for index in np.ndindex(shape)]
    else:
        names = ["estimate"]
    if output is not None:
        shown = [as_output(output, shape, own)]
    elif len(table) > _MOST_CURVES:
        shown = [int(np.argmax(table[:, 2, -1] - table[:, 1, -1]))]
    else:
        shown = list(range(len(table)))
    exact = np.empty(0) if truth is None else shaped(truth, "truth", shape).ravel()[shown]
    ax = as_axes(ax)
    view = _view(ax, table[shown][..., n > n[-1] / 4], exact)
    for place in shown:
        ribbon(ax, n, table[place], view, names[place], percent(0.95) if len(shown) == 1 else "")
    for place, value in enumerate(exact):
        ax.axhline(value, color=INK, ls="--", lw=1, label=None if place else "true value")
    ax.set(ylim=view, xlabel="evaluations", ylabel="estimate")
    ax.xaxis.set_major_locator(whole_ticks())
    legend(ax)
    return ax


@outside_inference_mode
def band(
    estimate: Estimate,
    x: Array | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    truth: Array | None = None,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """The mean of an estimate with `m` outputs as a curve, within the band of its intervals.

    Args:
        estimate: One whose outputs lie along a single axis.
        x: `(m,)` positions of the outputs; or their names, which give separate error bars. The
            default is their own names, if they have such and are at most 30, and else 0, 1, …
        level: The probability of each output's interval.
        truth: The `(m,)` true values.
        label: The curve's name in the legend.
        ax: Where to draw.
    """
    curves = with_ends(as_estimate(estimate), level)
    shape = curves.shape[1:]
    if not shape or max(shape) < curves[0].size:
        raise InputError(
            f"estimate must have one axis of outputs, but its mean has shape {shape}. "
            + ("Have f return a flat array." if shape else "For one number, use plots.history.")
        )
    curves = curves.reshape(3, -1)
    count = max(shape)
    if np.iterable(x) and any(isinstance(name, str) for name in x):
        names = as_labels(x, count, "outputs")
    else:
        separate = x is None and count <= _MOST_NAMES and getattr(estimate, "outputs", None)
        own = output_names(estimate) if separate else None
        names = [short(name) for name in own or ()]
    named = bool(names)
    places = np.arange(count) if x is None or named else shaped(x, "x", (count,))
    exact = np.empty(0) if truth is None else shaped(truth, "truth", (count,))
    ax = as_axes(ax)
    view = _view(ax, curves, exact)
    order = np.argsort(places)
    if named:
        reach = np.fmin(np.abs(curves[1:] - curves[0]), OFF_SCREEN * (view[1] - view[0]))
        name = f"{plain(label)}, {percent(level)}"
        ax.errorbar(places, curves[0], reach, fmt="o", markersize=4, capsize=3, label=name)
        ax.set_xticks(places, names, rotation=90 if sum(map(len, names)) > 50 else 0)
        ax.set_xlim(-0.5, count - 0.5)
    else:
        ribbon(ax, places[order], curves[:, order], view, plain(label), percent(level))
    if truth is not None:
        ax.plot(
            places[order], exact[order], "x" if named else "--", c=INK, lw=1, label="true value"
        )
    ax.set(ylim=view, ylabel=estimate_label(estimate))
    if x is None and not named:
        ax.set_xlabel("output")
        ax.xaxis.set_major_locator(whole_ticks())
    legend(ax)
    return ax
