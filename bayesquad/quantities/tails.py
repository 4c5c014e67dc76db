"""The variance that lies further out than a model of f reaches."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..results.order_statistics import with_weights
from ..sampling.tails import tail_index
from ..support.limits import TINY

_FEWEST_BEYOND = 32
"""A tail's index is read where at least this many points of the sample lie further out."""

_TAIL = 2e-2
_FAR_TAIL = 3e-3
"""A tail begins at the first chance. Before the second, a bounded output can look endless."""

_HEAVY = 0.25
_ENDLESS = 0.45
"""The indices ξ from which the kurtosis is infinite, and at which the variance may be."""

_DECADE = 10
"""The index is read between two chances this far apart: wide enough for the sample's noise."""


def missed_variance(means: Tensor, weights: Tensor, values: Tensor) -> Tensor:
    """What `b x N` means with `N` weights may miss beyond the most extreme of `b x n` values: `b`.

    No kernel grows like a power law. If the distance D from the mean has the chance P ∝ D^(−1/ξ) of
    being exceeded, then the variance beyond it is P D² / (1 − 2ξ).
    """
    count = len(weights)
    centre = (means @ weights)[:, None]
    farthest = (values - centre).abs().amax(1, keepdim=True)
    negated, weights = with_weights((means - centre).abs_().neg_(), weights)
    chances = weights.cumsum(-1)
    place = torch.searchsorted(negated, -farthest).clamp(min=_FEWEST_BEYOND)
    edge = place.clamp(max=count - 1)
    chance = chances.expand_as(negated).gather(1, edge)
    in_tail = (place < count) & (chance <= _TAIL)
    inner = torch.searchsorted(chances, _DECADE * chance).clamp(max=count - 1)
    distance = -negated.gather(1, edge)
    sizes = torch.stack([distance, -negated.gather(1, inner)]).clamp(min=TINY)
    index = tail_index(sizes, sizes.new_tensor([1, _DECADE])[:, None, None])

    beyond = chance * distance**2 / (1 - 2 * index.clamp(max=_ENDLESS))
    edge = edge * in_tail
    outer = slice(int(edge.max()) + 1)
    counted = (weights[..., outer] * negated[:, outer].square()).cumsum(1).gather(1, edge)
    # Past the most extreme value the model may level off, even where no sample reaches.
    decay = (2 - 1 / index.clamp(min=TINY)).clamp(max=0)
    levelled = 2 * index * beyond * (farthest.maximum(distance) / distance) ** decay
    missed = torch.maximum(beyond - counted, levelled)
    missed = missed.masked_fill((index > _ENDLESS) & (chance < _FAR_TAIL), math.inf)
    return missed.where(in_tail & (index > _HEAVY), 0.0)[:, 0]
