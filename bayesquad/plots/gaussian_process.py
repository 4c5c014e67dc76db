"""The posterior of the integrand in one dimension, and that of its integral."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from ..support.arrays import Array, ArrayKind
from ..support.errors import InputError
from .canvas import (
    INK,
    SHADE,
    around,
    as_axes,
    as_bounds,
    as_estimate,
    as_output,
    legend,
    numbers,
    on_grid,
    percent,
    shaped,
)

if TYPE_CHECKING:
    from ..estimates.estimate import Estimate

_POINTS = 400


def _predict(estimate: Estimate, x: np.ndarray, output: int) -> tuple[np.ndarray, np.ndarray]:
    """The GP's mean and standard deviation at `n` numbers."""
    from gpytorch import settings
    from linear_operator.utils.warnings import NumericalWarning

    points = torch.tensor(x, device=ArrayKind.of(estimate.nodes).device)[:, None]
    # GPyTorch's least variance would draw a band where the values are known; rounding may then
    # leave a variance just below zero, about which it warns.
    with torch.no_grad(), settings.min_variance(double_value=0.0), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        belief = estimate.model.posterior(points)
        mean, variance = belief.mean[:, output], belief.variance[:, output]  # type: ignore[attr-defined]
    return mean.cpu().numpy(), variance.clamp(min=0).sqrt().cpu().numpy()


def posterior(
    estimate: Estimate,
    f: Callable[[Array], Array] | None = None,
    *,
    bounds: Array | None = None,
    level: float = 0.95,
    output: int | tuple[int, ...] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The GP behind an estimate in one dimension: its mean, its band and the evaluations.

    Args:
        estimate: One whose nodes have one coordinate.
        f: The true function, for a dashed line. It is called once, on `(400, 1)` points, and
            returns the `(400,)` values of the output that is drawn.
        bounds: `(lower, upper)`. The default is a little wider than the nodes.
        level: The probability of the band at each point.
        output: Which output of an array-valued estimate to draw.
        ax: Where to draw.
    """
    nodes = numbers(as_estimate(estimate, "nodes", "values", "model").nodes, "estimate.nodes")
    if nodes.shape[1] != 1:
        raise InputError(
            f"estimate must be in one dimension, but its nodes have {nodes.shape[1]} coordinates. "
            "Try plots.nodes or plots.integral."
        )
    if f is not None and not callable(f):
        raise InputError(f"f must be a function of (n, 1) points, not {f!r:.60}.")
    estimate.interval(level)  # checks the level
    values = numbers(estimate.values, "estimate.values")
    place = as_output(output, values.shape[1:])
    low, high = (around(nodes) if bounds is None else as_bounds(bounds, 1))[:, 0]
    grid = np.linspace(low, high, _POINTS)
    exact = None if f is None else on_grid(f, "f", grid[:, None], ArrayKind.of(estimate.nodes))
    # The band pinches at the nodes, which a grid alone would miss.
    x = np.union1d(grid, nodes.clip(low, high)) if len(nodes) <= _POINTS else grid
    mean, std = _predict(estimate, x, place)
    reach = ndtri((1 + float(level)) / 2) * std
    ax = as_axes(ax)
    (line,) = ax.plot(x, mean, label="GP mean")
    ax.fill_between(
        x,
        mean - reach,
        mean + reach,
        color=line.get_color(),
        alpha=SHADE,
        lw=0,
        label=percent(level),
    )
    if exact is not None:
        ax.plot(grid, exact, "--", color=INK, linewidth=1, label="f")
    seen = values.reshape(len(nodes), -1)[:, place]
    ax.plot(nodes[:, 0], seen, "o", color=INK, markersize=4, label="evaluations")
    ax.set(xlim=(low, high), xlabel="x", ylabel="f(x)")
    legend(ax)
    return ax


def integral(
    estimate: Estimate,
    *,
    truth: Array | None = None,
    level: float = 0.95,
    output: int | tuple[int, ...] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior density of L f: the law whose quantiles `estimate.interval` gives.

    Args:
        estimate: One in any number of dimensions.
        truth: The true value, in the shape of `estimate.mean`, for a dashed line.
        level: The probability of the shaded interval.
        output: Which output of an array-valued estimate to draw.
        ax: Where to draw.
    """
    mean = numbers(as_estimate(estimate).mean, "estimate.mean")
    place = as_output(output, mean.shape)
    exact = None if truth is None else shaped(truth, "truth", mean.shape).ravel()[place]

    def ends(probability: float) -> np.ndarray:
        pair = estimate.interval(probability)
        return np.array([numbers(end, "interval", finite=False).ravel()[place] for end in pair])

    low, high = ends(level)
    if not np.isfinite(high - low):
        raise InputError("estimate has an infinite interval, and so no density. Evaluate f more.")
    tails = ndtr(-np.linspace(0.02, 4.5, 113))
    lows, highs = np.array([ends(1 - 2 * tail) for tail in tails]).T
    quantiles, shares = np.r_[lows[::-1], highs], np.r_[tails[::-1], 1 - tails]
    ax, steps = as_axes(ax), np.diff(quantiles)
    if (steps > 20 * np.spacing(np.abs(quantiles).max())).all():
        x, density = quantiles[:-1] + steps / 2, np.diff(shares) / steps
        (line,) = ax.plot(x, density, label="posterior")
        inside = np.linspace(low, high, _POINTS)
        ax.fill_between(
            inside,
            np.interp(inside, x, density),
            color=line.get_color(),
            alpha=SHADE,
            lw=0,
            label=percent(level),
        )
        near, far = ends(max(float(level), 0.95))
        view = [near - (far - near) / 2, far + (far - near) / 2]
        ax.set_xlim(*around(np.array(view + [exact] * (truth is not None))[:, None])[:, 0])
    else:  # exact, or narrower than float64 can draw
        ax.axvline(mean.ravel()[place], label="posterior")
    if exact is not None:
        ax.axvline(exact, color=INK, linestyle="--", linewidth=1, label="true value")
    ax.set(xlabel="integral", ylabel="density", ylim=(0, None))
    ax.xaxis.get_major_locator().set_params(nbins=5)  # type: ignore[call-arg]
    legend(ax)
    return ax
