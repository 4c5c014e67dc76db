"""What a finished run says of one output: its distribution, its inputs' effects, and its fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ..estimates.error_distribution import ErrorDistribution, as_level
from ..quantities import Quantity, SobolIndices, quantile, sobol_indices
from ..quantities.outputs import Outputs
from ..quantities.sensitivity import effect_levels, independent_law, input_names, main_effect
from ..quantities.table import output_labels
from ..support.errors import InputError
from .canvas import (
    INK,
    REFERENCE,
    SHADE,
    around,
    as_axes,
    as_estimate,
    as_output,
    legend,
    numbers,
    percent,
    plain,
)

if TYPE_CHECKING:
    from ..estimates.estimate import Estimate

Output: TypeAlias = str | int | tuple[int, ...] | None

_MOST_BARS, _MOST_CURVES = 20, 10


def _one(estimate: Any, output: Output) -> tuple[Estimate, str]:
    """The estimate of one output, and that output's name."""
    labels, shape = output_labels(as_estimate(estimate, "predict")), tuple(estimate.mean.shape)
    if isinstance(output, str) and output not in labels:
        raise InputError(f"output must be one of {labels!s:.200} or an index, not {output!r}.")
    place = labels.index(output) if isinstance(output, str) else as_output(output, shape)
    return estimate[np.unravel_index(place, shape)] if shape else estimate, plain(labels[place])


def _curves(quantity: Quantity, level: float) -> np.ndarray:
    """Rows of mean, low and high."""
    parts = (quantity.mean, *quantity.interval(level))
    return np.array([numbers(part, "estimate", finite=False) for part in parts])


def _bounded(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits that show the finite part of the curves, and the curves cut off well past them."""
    view = around(curves[np.isfinite(curves), None])[:, 0]
    reach = 1e3 * (view[1] - view[0])
    return view, curves.clip(view[0] - reach, view[1] + reach)


def distribution(
    estimate: Estimate, *, output: Output = None, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The output's cumulative distribution, within the band of its quantiles' intervals.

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
    (line,) = ax.plot(mean, p, label="distribution")
    ax.fill_betweenx(p, low, high, color=line.get_color(), alpha=SHADE, lw=0, label=percent(level))
    centre = float(numbers(estimate.mean, "estimate.mean"))
    ax.axvline(centre, color=INK, ls="--", lw=1, label="mean", gid=REFERENCE)
    ax.set(xlim=view, ylim=(0, 1), xlabel=name, ylabel="probability of this value or less")
    legend(ax, loc="lower right")
    return ax


def indices(
    estimate: Estimate | SobolIndices,
    *,
    output: Output = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """First-order and total Sobol indices with their intervals, for the 20 largest inputs.

    Args:
        estimate: The result of a run with independent inputs, or its `sobol_indices`.
        output: The name or the index of the output, if there are several. Indices that are already
            computed know their outputs by index only.
        level: The probability of each interval.
        ax: Where to draw.
    """
    if isinstance(estimate, SobolIndices):
        shares, name = estimate, "the output"
        place = as_output(output, tuple(shares.total.mean.shape[1:]))
    else:
        (estimate, name), place = _one(estimate, output), 0
        shares = sobol_indices(estimate)
    total, first = (
        _curves(part, level).reshape(3, len(shares.names), -1)[..., place]
        for part in (shares.total, shares.first)
    )
    order = np.argsort(-total[0], kind="stable")[:_MOST_BARS]
    rows, ax = np.arange(len(order)), as_axes(ax, (6.0, max(2.5, 1.2 + 0.4 * len(order))))
    for shift, label, curves in [
        (-0.2, "in all (total)", total),
        (0.2, "by itself (first order)", first),
    ]:
        mean, low, high = curves[:, order]
        ax.barh(rows + shift, mean, 0.38, label=label)
        reach, key = [mean - low, high - mean], percent(level) if shift > 0 else None
        bars = ax.errorbar(mean, rows + shift, xerr=reach, fmt="none", color=INK, lw=1, capsize=2)
        bars.set_label(key)
    ax.set_yticks(rows, [plain(shares.names[axis]) for axis in order])
    ax.set(ylim=(len(order) - 0.4, -0.6), xlim=(0, None), xlabel=f"share of the variance of {name}")
    ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    legend(ax)
    return ax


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
    names, axes = input_names(outputs), (~independent_law(outputs).fixed).nonzero()[:, 0].tolist()
    if input is not None:
        places = {key: axis for axis, label in enumerate(names) for key in (axis, label)}
        if not isinstance(input, str | int | np.integer) or input not in places:
            raise InputError(
                f"input must be one of {list(names)!s:.200} or a place, not {input!r}."
            )
        axes = [places[input]]
    (group,), effects = outputs.groups(), {}
    for axis in axes or [0]:
        grid, figures = main_effect(group, axis)
        effect = outputs.quantity(figures.map(lambda part: part[:, None]), -np.inf, np.inf)
        effects[axis] = _curves(effect, level)
    shown = sorted(effects, key=lambda axis: -np.ptp(effects[axis][0]))[:_MOST_CURVES]
    view, curves = _bounded(np.array([effects[axis] for axis in shown]))
    x, ax = 100 * effect_levels().numpy() if input is None else numbers(grid, "input"), as_axes(ax)
    for axis, (mean, low, high) in zip(shown, curves, strict=True):
        (line,) = ax.plot(x, mean, label=plain(names[axis]))
        ax.fill_between(x, low, high, color=line.get_color(), alpha=SHADE, lw=0)
    along = "percentile of the input" if input is None else plain(names[axes[0]])
    ax.set(ylim=view, xlabel=along, ylabel=f"mean of {name}, with {percent(level)}")
    if input is None:
        legend(ax, ncols=1 + (len(shown) > 4))
    return ax


@torch.no_grad()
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
    (part,) = estimate._surrogates
    gp, x = part.posterior, part.posterior.nodes[:, : estimate.nodes.shape[1]]
    if len(x) < 2:
        raise InputError(f"left_out needs two distinct nodes or more, but there are {len(x)}.")
    own = (part.lift(x) == gp.nodes).all(1)  # and not, say, those of a coarser level
    residuals, sd = (part.unit * column[own] for column in gp.leave_one_out())
    reach = ErrorDistribution(sd).half_width(as_level(level))
    values, residuals, reach = (
        numbers(column, "estimate", finite=False)
        for column in ((part.offset(x) + part.unit * gp.values)[own], residuals, reach)
    )
    ax, missed = as_axes(ax, (4.8, 4.5)), np.abs(residuals) > reach
    for rows, marker, verb in [(~missed, "o", "holds"), (missed, "D", "misses")]:
        if rows.any():
            label = f"{percent(level)} {verb} the value ({rows.sum()})"
            predicted = (values - residuals)[rows]
            ax.errorbar(values[rows], predicted, reach[rows], fmt=marker, ms=3.5, lw=1, label=label)
    view = _bounded(np.array([values, values - residuals]))[0]
    ax.plot(view, view, color=INK, ls="--", lw=1, zorder=1, gid=REFERENCE)
    ax.set(xlim=view, ylim=view, xlabel=name, ylabel=f"{name}, predicted from the other points")
    legend(ax, loc="upper left")
    return ax
