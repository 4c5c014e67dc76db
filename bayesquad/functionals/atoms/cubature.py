"""Points with weights: quasi-random ones, and products of one-dimensional rules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

Cubature: TypeAlias = tuple[Tensor, Tensor]
"""Points `n x d` and their weights `n`."""

REPLICATES = 8
"""A random cubature is made of this many independent ones, whose spread gives its error."""

SURROGATE_POINTS = 8192
"""The size of the cubature that stands in for a measure with no exact embedding."""


def sobol(count: int, dim: int, seed: int, device: torch.device) -> Tensor:
    """Scrambled Sobol points strictly inside the unit cube."""
    points = qmc.Sobol(dim, rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return torch.from_numpy(points + 2.0**-31).to(device)


def child_seed(seed: int, index: int) -> int:
    return int(np.random.SeedSequence([seed, index]).generate_state(1)[0])


def equal_weights(points: Tensor) -> Cubature:
    return points, points.new_full((len(points),), 1 / len(points))


def tensor_rule(rules: Sequence[Sequence[Tensor]]) -> Cubature:
    """The product of one-dimensional rules, with weights that sum to 1."""
    points, weights = rules[0][0].new_empty(1, 0), rules[0][1].new_ones(1)
    for values, masses in rules:
        column = values.repeat(len(points))[:, None]
        points = torch.cat([points.repeat_interleave(len(values), 0), column], 1)
        weights = torch.outer(weights, masses).flatten()
    return points, weights / weights.sum()


def nearest(values: Tensor, x: Tensor) -> Tensor:
    """For each entry of `x`, the nearest of the sorted `values`."""
    return values[torch.bucketize(x.contiguous(), (values[1:] + values[:-1]) / 2)]


def pooled(cubatures: list[Cubature]) -> Cubature:
    """The mean of several cubatures."""
    points, weights = zip(*cubatures, strict=True)
    return torch.cat(points), torch.cat(weights) / len(cubatures)
