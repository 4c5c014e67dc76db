"""What a model may get wrong at and beyond the most extreme values that were seen."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..results.doubts import Doubt, DoubtKind
from ..results.order_statistics import stable_order
from .group import Group

_FEWEST = 8
"""With fewer values, the most extreme ones are not a tail but a large part of the whole."""

_RARE = 0.25
"""The shift is whole in a tail in which so many nodes are expected, or fewer."""

_CLEARLY = 1e-3
"""A figure lies beyond the values if it passes them by this share of their range."""

_BEYOND = Doubt(
    DoubtKind.BEYOND_VALUES,
    "A figure rests on values beyond all those that f has returned. f may level off before them, "
    "or rise faster.",
    "Allow more calls, or use failure_probability, which chooses its calls for a tail.",
)


def _is_modelled(group: Group, columns: Tensor) -> Tensor:
    return ~group.constant[columns] & (len(group.values) > 1) & (group.seen < 0).any()


def extrapolation_error(group: Group, columns: Tensor) -> Tensor:
    """The sd of a shift that each tail may take as a whole: for `b` outputs on the pool, `b x M`.

    A GP's errors cancel over a region, but where f outgrows its kernel they all have one sign. The
    residuals of the most extreme values give the shift's size. It grows with the squared distance
    from the median, as the first term that a model lacks does, and in proportion from twice their
    distance on. It fades where values are common enough for the nodes to have met them.
    """
    rows, weights = group.pool
    error = weights.new_zeros(len(columns), len(rows))
    modelled = _is_modelled(group, columns)
    if group.trusted or group.noisy or not modelled.any() or len(group.known) < _FEWEST:
        return error
    count = len(group.known)
    known = group.known.T[columns]
    median = known.median(1, keepdim=True).values
    means = group.sampled(columns, rows)
    for side in (-1, 1):
        distances, nodes = (side * (known - median)).topk(math.isqrt(count) // 2)
        farthest = distances[:, :1]
        squares = distances.clamp(min=0).square()
        misses = group.residuals.T[columns].gather(1, nodes)
        rate = (misses.norm(dim=1) / squares.norm(dim=1))[:, None]
        far = (means - median).mul_(side).clamp_(min=0).div_(farthest)
        order = stable_order(-side * means)
        chances = torch.empty_like(far).scatter_(1, order, weights[order].cumsum(1))
        fading = (_RARE / count / chances).clamp_(max=1).square_()
        shift = fading.mul_(far).mul_(far.clamp_(max=2)).mul_(rate * farthest**2)
        error += shift.masked_fill_(~(modelled[:, None] & (farthest > 0)), 0.0)
    return error.mul_(group.seen[rows] < 0)


def past_the_values(
    group: Group, columns: Tensor, levels: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The least and the greatest values seen, `c`, each with which `k x c` levels lie beyond it.

    f may stop at that value, so an interval has to reach back to it. A user's own model keeps its
    interval, and only gets the doubt.
    """
    judged = _is_modelled(group, columns) & (group.noise[columns] == 0)
    if not judged.any():
        return
    values = group.values[:, columns]
    least, most = values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)
    for side, end in ((-1, least), (1, most)):
        beyond = judged & (side * (levels - end) > _CLEARLY * (most - least))
        group.add_doubt(_BEYOND, columns[beyond.any(0)])
        if not group.trusted:
            yield end, beyond
