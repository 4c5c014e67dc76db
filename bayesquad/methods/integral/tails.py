"""What the most extreme values say about those that no node has met.

If a share P of the measure has values beyond a distance ∝ P^−ξ from the median, then the part past
the farthest node adds ξ / (1 − ξ) times that node's own term, and there is no mean for ξ ≥ 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...models.fit import FittedGP
from ...results.doubts import Doubt, DoubtKind, Doubts, about
from ...sampling.tails import tail_index
from ...support.limits import TINY

_FEWEST = 8
"""With fewer values, the farthest two are not a tail but a large part of the whole."""

_FEWEST_IN_TURN = 5
"""So many values lie in turn along a given axis by chance only once in 120 times."""

_DOUBTFUL = 0.9
"""A few extreme values cannot tell this index ξ from 1."""

_FELT = 0.15
"""Along a heavy-tailed input, a smaller index means that f levels off."""

_NOTABLE = 0.1
"""The tail is mentioned once it may hold this share of the mean distance from the median."""

_DOMINANT = 0.98
"""An answer rests on two values if they make this share of the mean distance from the median."""

_UNEXPLAINED = 0.5
"""The other nodes do not predict a value if they miss it by this share of its distance."""

_FAR_NODES = 3
_GAP = 0.7
"""So many of the farthest values on each side are searched for a gap of so many sds of the values.
Smaller gaps are common among nodes that follow the law."""

_MEAN_EXCESS = 0.4
"""In sds, by how much a normal number that is beyond two sds exceeds them on average."""

_TURNING = 0.4
"""The error is largest if f turns at the gap's near end. The 95% interval just holds that."""

_RESTS = Doubt(
    DoubtKind.DOMINANT_VALUES,
    "The answer rests on one or two values, far from all the others. f may be much larger near "
    "them, so the interval is infinite.",
    "Narrow the domain to where f is large, or allow more calls.",
)
_NO_MEAN = Doubt(
    DoubtKind.INFINITE_MEAN,
    "The largest values grow so fast towards an end or a tail that the mean may not exist, or may "
    "lie mostly where no node has been, so the interval is infinite.",
    "Check that the mean is finite, or allow more calls.",
)
_HEAVY = Doubt(
    DoubtKind.HEAVY_TAIL,
    "f grows towards an end or a tail, beyond the farthest nodes. "
    "The interval is widened for that.",
)


@dataclass(frozen=True, eq=False)
class Tails:
    """For each of `m` outputs.

    Attributes:
        error: The size of what may lie beyond the farthest node. It can be infinite.
        doubts: At most one for each.
    """

    error: Tensor
    doubts: Doubts = ()


def _index(distances: Tensor, masses: Tensor, chances: Tensor) -> Tensor:
    """ξ, from the `k x m` farthest values in order, with their `k x m x d` chances on each axis.

    Those serve if the values go out in turn along one axis. Otherwise the weights stand in, though
    far out they can be many times the mass about their nodes.
    """
    index = tail_index(distances, masses.cumsum(0) - masses / 2)
    in_turn = (chances.diff(dim=0) > 0).all(0) & (len(distances) >= _FEWEST_IN_TURN)
    if not in_turn.any():
        return index
    indices = tail_index(distances[..., None].expand_as(chances), chances) * in_turn
    return torch.where(in_turn.any(1), indices.amax(1), index)


def _along_a_face(z: Tensor, order: Tensor) -> Tensor:
    """Whether each output's three farthest values are among the √n nodes nearest to one face.

    `z` holds the nodes' bounded coordinates. The end of a line is no face: its nodes lie in turn.
    """
    count = math.isqrt(len(z))
    ranks = torch.cat([z, -z], 1).argsort(0).argsort(0)
    return (ranks[order[:3]] < count).all(0).any(1) & (z.shape[1] > 1)


def gap_error(values: Tensor, weights: Tensor, residuals: Tensor) -> Tensor:
    """The sd of the error from a gap between the farthest of `n x m` values and the others.

    A far node has little weight, however much it misses its prediction. But f may have turned
    anywhere in the gap, and most of the gap's mass lies at its near end. If the farthest values are
    the only ones that tie, f has turned for sure, though they predict each other.
    """
    error = torch.zeros_like(values[0])
    if len(values) < _FEWEST:
        return error
    sd = values.std(0).clamp(min=TINY)
    ties = (values.sort(0).values.diff(dim=0) == 0).sum(0)
    for side in (1, -1):
        level = (side * values == (side * values).amax(0)).sum(0) - 1
        limited = (level > 0) & (level == ties)
        predicted = (side * (values - residuals)).masked_fill(limited, -math.inf)
        reach, rows = torch.maximum(side * values, predicted).topk(_FAR_NODES + 1, dim=0)
        gaps = (reach[:-1] - reach[1:]) / sd
        masses = weights.abs()[rows]
        beyond = (masses.cumsum(0) - masses / 2)[1:]
        misses = residuals.gather(0, rows[:-1]).abs() * (gaps > _GAP)
        edge = limited & (torch.arange(_FAR_NODES, device=sd.device)[:, None] == level)
        misses = torch.where(edge, sd * gaps, misses)
        error += (misses / gaps.clamp(min=_GAP) * beyond * _MEAN_EXCESS).amax(0)
    return _TURNING * error


def tails(gp: FittedGP, values: Tensor, weights: Tensor, residuals: Tensor) -> Tails:
    """From `n x m` values at the nodes of `gp`, their `n` weights and leave-one-out residuals.

    Only what the model fails to predict counts. Nodes along a singular face predict each other, so
    there the tail is left out whole. But no kernel of ours grows like a power law, and past the
    outermost nodes of such a tail its errors grow faster than they did before them.
    """
    if len(values) < _FEWEST or not weights.any():
        return Tails(torch.zeros_like(values[0]))
    distances, order = (values - values.quantile(0.5, 0)).abs().sort(0, descending=True)
    masses = weights.abs()[order]
    residuals = residuals.gather(0, order)
    count = math.isqrt(len(values))
    x, transform = gp.nodes, gp.fit.transform
    outward = transform.outermost(x)[order] if transform else torch.zeros_like(order).bool()
    misses = residuals.abs()
    if transform and (along := _along_a_face(transform(x)[:, transform.bounded], order)).any():
        together = gp.leave_out(order[:count], residuals[:count]).abs().nan_to_num(0.0)
        if gp.fit.learnt:  # its feature has seen them, and can leave out only one at a time
            together = distances[:count]
        misses[:count] = misses[:count].maximum(together.minimum(distances[:count]) * along)
    terms = masses * distances
    chances = transform.tail_chances(x) if transform else x[:, :0]
    index = _index(distances[:count], masses[:count], chances[order[:count]])
    bounded = index.clamp(max=_DOUBTFUL)
    growing = (outward * masses * (misses * distances).sqrt()).sum(0)
    error = torch.maximum((masses * misses)[:2].amax(0), growing) * bounded / (1 - bounded)

    unexplained = residuals[0].abs() > _UNEXPLAINED * distances[0]
    indicator = ((values == 0) | (values == values.amax(0))).all(0) & (values.amax(0) == 1)
    rests = unexplained & ~indicator & (terms[:2].sum(0) > _DOMINANT * terms.sum(0))
    heavy = error > _NOTABLE * (weights[order] * distances).sum(0).abs()
    jackknife = (masses * misses).norm(dim=0)
    endless = heavy & (index > _DOUBTFUL)
    growing = heavy | (error > jackknife) | (outward[:2].any(0) & (index > _FELT))
    doubts = (
        *about(_RESTS, rests),
        *about(_NO_MEAN, endless & ~rests),
        *about(_HEAVY, growing & ~endless & ~rests),
    )
    return Tails(error.masked_fill(rests | endless, math.inf), doubts)
