"""A few points that stand for many: by systematic resampling, or by filling the largest gaps."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..support.limits import TINY

_DEFENSIVE = 0.1
"""The share of a thinned sample that is spread as the law is, whatever the scores say."""

_CAPPING_ROUNDS = 4
"""Too few rounds only leave a thinned sample a little short. Its weights are right after any."""


def _systematic(expected: Tensor) -> Tensor:
    """How often each of `N` points is taken, given how often it should be on average."""
    steps = (expected.cumsum(0) + 0.5).floor()
    return steps.diff(prepend=steps.new_zeros(1))


def resample(weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At most `count` places, and new weights for them that stand for all the weights."""
    total = weights.cumsum(0)[-1]
    # If no point has weight, the first stands for them all.
    copies = _systematic(weights / total * count) if total > 0 else weights.new_ones(1)
    places = copies.nonzero()[:, 0]
    return places, copies[places] * total / count


def thin(weights: Tensor, scores: Tensor, order: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """About `size` of `N` weighted points, denser where `scores` is high, and their new weights.

    They are taken along the permutation `order`, in which their indices come, and get the weights
    of Horvitz and Thompson. A short list is kept whole.
    """
    weights, share = weights[order], (weights * scores)[order]
    if len(order) <= size:
        return order, weights
    share = share / share.sum().clamp(min=TINY) + _DEFENSIVE * weights / weights.sum()
    chance = share * size / share.sum()
    for _ in range(
        _CAPPING_ROUNDS
    ):  # a point is taken at most once, which frees places for the others
        chance = (chance * size / chance.sum()).clamp(max=1)
    taken = _systematic(chance) > 0
    return order[taken], (weights / chance)[taken]


def shuffled(rows: Tensor, seed: int = 0) -> Tensor:
    """A random order of the rows."""
    return torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed)).to(rows.device)


def farthest_points(points: Tensor, count: int, taken: Tensor) -> list[int]:
    """The rows of up to `count` of `N x d` points, each the farthest from all those before it.

    `taken` holds points that come before the first. A point is never repeated.
    """

    def narrowed(gaps: Tensor, point: Tensor) -> Tensor:
        return gaps.minimum((points - point).norm(dim=1))

    gaps = torch.full_like(points[:, 0], math.inf)
    for point in taken:
        gaps = narrowed(gaps, point)
    rows: list[int] = []
    while len(rows) < count and gaps.max() > 0:
        rows.append(int(gaps.argmax()))
        gaps = narrowed(gaps, points[rows[-1]])
    return rows
