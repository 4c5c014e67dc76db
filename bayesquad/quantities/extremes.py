"""What a model may get wrong at and beyond the most extreme values that were seen."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..results.doubts import Doubt, DoubtKind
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


def _is_modelled(group: Group, output: int) -> bool:
    return len(group.values) > 1 and not (group.constant[output] or (group.seen >= 0).all())


def extrapolation_error(group: Group, output: int) -> Tensor:
    """The sd of a shift that each tail may take as a whole, at the points of the sample.

    A GP's errors cancel over a region, but where f outgrows its kernel they all have one sign. The
    residuals of the most extreme values give the shift's size. It grows with the squared distance
    from the median, as the first term that a model lacks does, and in proportion from twice their
    distance on. It fades where values are common enough for the nodes to have met them.
    """
    mean = group.means[:, output]
    error = torch.zeros_like(mean)
    if group.trusted or group.noisy or not _is_modelled(group, output):
        return error
    known = group.known[:, output]
    if len(known) < _FEWEST:
        return error
    for side in (-1, 1):
        distances, rows = (side * (known - known.median())).topk(math.isqrt(len(known)) // 2)
        if distances[0] > 0:
            squares = distances.clamp(min=0).square()
            rate = group.residuals[rows, output].norm() / squares.norm()
            far = (side * (mean - known.median())).clamp(min=0) / distances[0]
            order = far.argsort(descending=True)
            chances = group.sample.weights[order].cumsum(0)[order.argsort()]
            fading = (_RARE / len(known) / chances).clamp(max=1) ** 2
            error += rate * distances[0] ** 2 * far * far.clamp(max=2) * fading
    return error * (group.seen < 0)


def past_the_values(group: Group, output: int, levels: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The least and the greatest value seen, each with which of the `levels` lie beyond it.

    f may stop at that value, so an interval has to reach back to it. A user's own model keeps its
    interval, and only gets the doubt.
    """
    values = group.values[:, output]
    values = values[~values.isnan()]
    if group.noise[output] or not _is_modelled(group, output):
        return
    for side, end in ((-1, values.min()), (1, values.max())):
        beyond = side * (levels - end) > _CLEARLY * (values.max() - values.min())
        if beyond.any():
            group.add_doubts([replace(_BEYOND, output=output)])
        if not group.trusted:
            yield end, beyond
