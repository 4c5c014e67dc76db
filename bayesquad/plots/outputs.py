"""What a finished run says of one output: its distribution, its inputs' effects, and its fit."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ..quantities import Quantity, SobolIndices, quantile, sobol_indices
from ..quantities.outputs import Outputs
from ..quantities.sensitivity import effect_levels, independent_law, input_names, main_effect
from ..results.estimate import output_labels, surrogates_of
from ..results.interval import ErrorDistribution, as_level
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from .canvas import (
    INK,
    OFF_SCREEN,
    REFERENCE,
    SHADE,
    Output,
    around,
    as_axes,
    as_estimate,
    as_output,
    legend,
    numbers,
    percent,
    short,
)

if TYPE_CHECKING:
    from ..results.estimate import Estimate

_MOST_BARS = 20
_MOST_CURVES = 10
_MOST_TICKS = 8
"""As many as can be read at the default size. matplotlib has ten colours."""

_BINS = 24
"""The histogram only hints at the shape, behind the distribution function."""

_ROUNDING = 1e-14
"""A prediction that is this near to its value, as a share of it, has not missed it."""

_LEGEND_WIDTH = 48
"""About as many characters as fit across narrow axes. A key takes the room of six."""

_STYLES = ("-", "--", "-.", ":")
"""Curves stay apart on paper without colour."""


def _one(estimate: Any, output: Output) -> tuple[Estimate, str]:
    """The estimate of one output, and that output's name."""
    labels = output_labels(as_estimate(estimate, "predict"))
    shape = tuple(estimate.mean.shape)
    place = as_output(output, shape, labels)
    return estimate[np.unravel_index(place, shape)] if shape else estimate, short(labels[place])


def _curves(quantity: Quantity, level: float) -> np.ndarray:
    """Rows of mean, low and high."""
    parts = (quantity.mean, *quantity.interval(level))
    return np.array([numbers(part, "estimate", finite=False) for part in parts])


def _bounded(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits for `... x 3 x k` means, lows and highs, and these cut off well past the limits.

    A band may take as much room again as the means do on either side, and then runs off the axes.
    """
    means = curves[..., 0, :]
    room = np.ptp(means) or np.inf
    shown = curves.clip(means.min() - room, means.max() + room)
    view = around(shown[np.isfinite(shown), None])[:, 0]
    reach = OFF_SCREEN * (view[1] - view[0])
    return view, curves.clip(view[0] - reach, view[1] + reach)


def _histogram(ax: Axes, quantiles: np.ndarray, p: np.ndarray) -> None:
    """The shape of the distribution, in grey and to no scale."""
    edges = np.linspace(quantiles[0], quantiles[-1], _BINS + 1)
    if (np.diff(edges) > 0).all():
        shares = np.diff(np.r_[p[0], np.interp(edges[1:], np.maximum.accumulate(quantiles), p)])
        ax.stairs(
            0.6 * shares / shares.max(), edges, fill=True, color="0.88", zorder=0, label="histogram"
        )


def _legend_above(ax: Axes, columns: int) -> None:
    """For a picture that may have no empty corner."""
    place: dict[str, Any] = {
        "loc": "lower right",
        "bbox_to_anchor": (1.0, 1.0),
        "borderaxespad": 0.1,
    }
    legend(ax, ncols=columns, columnspacing=1.2, handletextpad=0.5, **place)


@outside_inference_mode
def distribution(
    estimate: Estimate, *, output: Output = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The output's cumulative distribution, within the band of its quantiles' intervals.

    Its histogram is drawn behind it, to no scale.

    Args:
        estimate: The result of a run under a probability measure.
        output: The name or the index of the output, if there are several.
        level: The probability of each quantile's interval.
        ax: Where to draw.
    """
    estimate, name = _one(estimate, output)
    p = torch.special.ndtr(torch.linspace(-3, 3, 97, dtype=torch.float64)).numpy()
    view, (mean, low, high) = _bounded(_curves(quantile(estimate, p), level))
    ax = as_axes(ax)
    (line,) = ax.plot(mean, p, label="cumulative")
    ax.fill_betweenx(p, low, high, color=line.get_color(), alpha=SHADE, lw=0, label=percent(level))
    _histogram(ax, mean, p)
    centre = float(numbers(estimate.mean, "estimate.mean"))
    ax.axvline(centre, color=INK, ls="--", lw=1, label="mean", gid=REFERENCE)
    ax.set(xlim=view, ylim=(0, 1), xlabel=name, ylabel="chance of this value or less")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    _legend_above(ax, 2)
    return ax


@outside_inference_mode
def indices(
    estimate: Estimate | SobolIndices,
    *,
    output: Output = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """First-order and total Sobol indices with their intervals, for the 20 strongest inputs.

    Fixed inputs are left out.

    Args:
        estimate: The result of a run with independent inputs, or its `sobol_indices`.
        output: The name or the index of the output, if there are several. Indices that are already
            computed know their outputs by index only.
        level: The probability of each interval.
        ax: Where to draw.
    """
    if isinstance(estimate, SobolIndices):
        shares = estimate
        name = "the output"
        place = as_output(output, tuple(shares.total.mean.shape[1:]))
    else:
        estimate, name = _one(estimate, output)
        place = 0
        shares = sobol_indices(estimate)
    total, first = (
        _curves(part, level).reshape(3, len(shares.names), -1)[..., place]
        for part in (shares.total, shares.first)
    )
    order = np.argsort(-total[0], kind="stable")
    order = (order[total[2, order] > 0] if total[2].any() else order)[:_MOST_BARS]
    rows = np.arange(len(order))
    ax = as_axes(ax, (6.0, max(2.5, 1.2 + 0.4 * len(order))))
    for shift, label, opacity, curves in [
        (-0.2, "in all (total)", 0.9, total),
        (0.2, "by itself (first order)", 0.4, first),
    ]:
        mean, low, high = curves[:, order]
        ax.barh(rows + shift, mean, 0.38, color="C0", alpha=opacity, label=label)
        reach = [mean - low, high - mean]
        key = percent(level) if shift > 0 else None
        bars = ax.errorbar(mean, rows + shift, xerr=reach, fmt="none", color=INK, lw=1, capsize=2)
        bars.set_label(key)
    ax.set_yticks(rows, [short(shares.names[axis], wrap=True) for axis in order])
    ax.set(ylim=(len(order) - 0.4, -0.6), xlabel=f"share of the variance of {name}")
    ax.set_xlim(0, min(1.0, 1.05 * total[2].max()) or 1.0)
    ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    _legend_above(ax, 2)
    return ax


@outside_inference_mode
@torch.no_grad()
def main_effects(
    estimate: Estimate,
    input: str | int | None = None,
    *,
    output: Output = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The output's mean when one input is held at a value and the others vary, with its band.

    Args:
        estimate: The result of a run with independent inputs.
        input: The name or the place of an input, to draw its effect in its own units. The default
            is the ten strongest effects, each against its input's percentile.
        output: The name or the index of the output, if there are several.
        level: The probability of the interval at each value.
        ax: Where to draw.
    """
    estimate, name = _one(estimate, output)
    outputs = Outputs(estimate, "main_effects")
    names = input_names(outputs)
    axes = (~independent_law(outputs).fixed).nonzero()[:, 0].tolist()
    if input is not None:
        places = {key: axis for axis, label in enumerate(names) for key in (axis, label)}
        if not isinstance(input, str | int | np.integer) or input not in places:
            raise InputError(
                f"input must be one of {list(names)!s:.200} or a place, not {input!r}."
            )
        axes = [places[input]]
    (group,) = outputs.groups()
    effects = {}
    for axis in axes or [0]:
        grid, figures = main_effect(group, axis)
        effect = outputs.quantity(figures.map(lambda part: part[:, None]), -np.inf, np.inf)
        effects[axis] = _curves(effect, level)
    shown = sorted(effects, key=lambda axis: -np.ptp(effects[axis][0]))[:_MOST_CURVES]
    view, curves = _bounded(np.array([effects[axis] for axis in shown]))
    x = 100 * effect_levels().numpy() if input is None else numbers(grid, "input")
    ax = as_axes(ax)
    values, rows = np.unique(x, return_index=True)
    if len(values) < len(x):  # a discrete input has no effect between its values
        mean, low, high = curves[0][:, rows]
        ax.errorbar(
            values, mean, [mean - low, high - mean], fmt="o", capsize=3, label=percent(level)
        )
        if len(values) <= _MOST_TICKS:
            ax.set_xticks(values)
    else:
        for axis, (mean, low, high), style in zip(shown, curves, cycle(_STYLES), strict=False):
            (line,) = ax.plot(x, mean, ls=style, label=short(names[axis]) if input is None else "")
            key = "" if input is None else percent(level)
            ax.fill_between(x, low, high, color=line.get_color(), alpha=SHADE, lw=0, label=key)
    along = "percentile of the input" if input is None else short(names[axes[0]])
    ax.set(ylim=view, xlabel=along, ylabel=f"mean of {name}")
    longest = max(len(short(names[axis])) for axis in shown)
    _legend_above(ax, min(3, max(1, _LEGEND_WIDTH // (longest + 6))))
    return ax


class LeftOut(NamedTuple):
    """Values, their predictions from all the others, and the half-widths of these intervals."""

    values: np.ndarray
    predicted: np.ndarray
    reach: np.ndarray

    @property
    def missed(self) -> np.ndarray:
        # Rounding alone must not make a constant output miss its intervals.
        rounding = _ROUNDING * np.abs(self.values)
        return np.abs(self.values - self.predicted) > self.reach + rounding


@torch.no_grad()
def leave_one_out(estimate: Estimate, level: float = 0.95) -> LeftOut:
    """For the estimate of one output."""
    (part,) = surrogates_of(estimate)
    gp = part.posterior
    if (count := len(gp.nodes)) < 2:
        raise InputError(f"left_out needs two distinct nodes or more, but there are {count}.")
    residuals, sd = (part.unit * column for column in gp.leave_one_out())
    values = part.offset(gp.nodes) + part.unit * gp.values
    columns = values, values - residuals, ErrorDistribution(sd).half_width(as_level(level))
    return LeftOut(*(numbers(column, "estimate", finite=False) for column in columns))


@outside_inference_mode
def left_out(
    estimate: Estimate, *, output: Output = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each value's prediction from all the others, against that value.

    The kernel is the one fitted to all of them, so the predictions are somewhat flattering.

    Args:
        estimate: The result of a run.
        output: The name or the index of the output, if there are several.
        level: The probability of each prediction's interval.
        ax: Where to draw.
    """
    estimate, name = _one(estimate, output)
    check = leave_one_out(estimate, level)
    ax = as_axes(ax, (4.8, 4.5))
    values, predicted, reach = check
    for rows, marker, verb in [(~check.missed, "o", "holds"), (check.missed, "D", "misses")]:
        if rows.any():
            style: dict[str, Any] = {
                "fmt": marker,
                "color": f"C{int(marker == 'D')}",
                "ms": 3.5,
                "lw": 1,
            }
            label = f"{percent(level)} {verb} ({rows.sum()})"
            ax.errorbar(values[rows], predicted[rows], reach[rows], label=label, **style)
    view = around(np.r_[values, predicted][:, None])[:, 0]
    ax.plot(view, view, color=INK, ls="--", lw=1, zorder=1, gid=REFERENCE)
    ax.set(xlim=view, ylim=view, xlabel=name, ylabel="predicted from the other points")
    legend(ax, loc="upper left")
    return ax
