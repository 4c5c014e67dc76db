"""Paths of each output at the points where they may cross some of its values."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..results.order_statistics import stable_order
from ..sampling.subsets import thin
from ..support.limits import TINY
from .extremes import extrapolation_error
from .group import Group, path_shifts
from .sample import in_blocks

_MOST_TARGETS = 16
"""The points for the paths gather about this many of the thresholds, evenly picked."""


class Crossings(NamedTuple):
    """One output at `M` points that gather about its targets.

    Attributes:
        weights, means: `M`, in the order of the means.
        paths: `2 x S x M`, the posterior's own and the widened ones.
    """

    weights: Tensor
    means: Tensor
    paths: Tensor


class _Choice(NamedTuple):
    """One output's `M` rows of the sample, with the `extrapolation_error` there as `reach`."""

    rows: Tensor
    weights: Tensor
    means: Tensor
    reach: Tensor


def _choices(group: Group, columns: Tensor, targets: Tensor) -> Iterator[_Choice]:
    """For `b` outputs with `k x b` targets."""
    rows, weights = group.pool
    means = group.sampled(columns, rows)
    reach = extrapolation_error(group, columns)
    doubt = torch.hypot(group.doubt(columns, rows), reach) + group.noise_doubt[columns, None]
    doubt = doubt.clamp_(min=TINY)
    scores = torch.zeros_like(means)
    for target in targets.sort(0).values[:: math.ceil(len(targets) / _MOST_TARGETS)]:
        # This falls more slowly than the chance of a crossing, so no weight becomes large.
        closeness = (means - target[:, None]).div_(doubt).square_().clamp_(max=1e100)
        closeness = closeness.add_(1).pow_(-2)
        scores.addcdiv_(closeness, (closeness @ weights)[:, None])
    for mean, score, error, order in zip(means, scores, reach, stable_order(means), strict=True):
        taken, shares = thin(weights, score, order, group.outputs.effort.near)
        yield _Choice(rows[taken], shares, mean[taken], error[taken])


def _crossings(group: Group, columns: Tensor, choices: list[_Choice]) -> Iterator[Crossings]:
    """From one evaluation of the paths, at all the rows that these outputs chose."""
    count = group.outputs.effort.paths
    rows = torch.cat([choice.rows for choice in choices])
    places = torch.arange(len(rows), device=rows.device)
    if len(choices) > 1:
        rows, places = rows.unique(return_inverse=True)
    points = group.sample.points[rows]
    deviations = group.deviations(points, columns, count)
    # Paths about the true mean also correct the error of its interpolation.
    true = group.mean(points).T if group.interpolated else None
    shifts = path_shifts(points, 2, count)
    noise_errors = group.noise_draws(count) - group.noise
    each = zip(columns.tolist(), choices, places.split([len(c.rows) for c in choices]), strict=True)
    for place, (output, choice, own) in enumerate(each):
        paths = deviations.of(place, own)
        paths[1].addr_(shifts, choice.reach)
        centre = choice.means if true is None else true[output][own]
        if group.noise[output]:
            scores = group.noise_scores[choice.rows]
            paths += torch.outer(noise_errors[:, output], scores)
            centre = centre if true is None else centre + group.noise[output] * scores
        paths += centre
        if group.sample.exact:
            paths = paths.where(group.seen[choice.rows] < 0, choice.means)
        yield Crossings(choice.weights, choice.means, paths)


def crossings(group: Group, columns: Tensor, targets: Tensor) -> Iterator[Crossings]:
    """For each of `c` outputs of the group, given their `k x c` targets."""
    pool = len(group.pool[0])
    choices = [
        choice
        for block in in_blocks(len(columns), pool)
        for choice in _choices(group, columns[block], targets[:, block])
    ]
    if sum(len(choice.rows) for choice in choices) > pool:
        yield from _crossings(group, columns, choices)
    else:  # few rows would be shared
        for column, choice in zip(columns.split(1), choices, strict=True):
            yield from _crossings(group, column, [choice])
