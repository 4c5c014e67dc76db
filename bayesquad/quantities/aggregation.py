"""One share of the variance for each input, over all the outputs of a run."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..results.doubts import DoubtKind, account_of
from ..results.estimate import shapes_of, spread_of, surrogates_of
from ..results.layout import output_columns
from ..results.quantity import DOF, Figures, Quantity
from ..support.arrays import ArrayKind
from ..support.limits import TINY
from .outputs import Outputs

_UNBOUNDED = 10
"""A variance with no upper bound counts as up to this many times its estimate, and its doubt stays.
Else the skewed points at the foot of a pulse, with 0.1% of the variance, leave all shares open."""

_LARGEST_RATIO = 1e100
"""Of two sds. Sums of its square stay within float64."""

_MOST_STEPS = 64
"""Dinkelbach's method is Newton's on a piecewise linear function, and ends in far fewer steps."""

_EQUAL_WEIGHTS = (
    "Outputs with different names may have different units, so each name counts equally in the "
    "aggregated shares. To weigh them by their variances, return them as one array."
)


def _average(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1) / weights.sum(-1).clamp(min=TINY)


def _greatest_average(values: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Of `... x m` values, over all the weights between `least` and `most`, `m`."""
    average = _average(values, most)
    for _ in range(_MOST_STEPS):
        better = _average(values, torch.where(values >= average[..., None], most, least))
        if not (better > average).any():
            break
        average = torch.maximum(average, better)
    return average


def _weighted(shares: Figures, sd: Figures) -> Figures:
    """The mean of `... x m` shares, weighted by the variances of the `m` outputs.

    The paths say nothing of how the errors of different outputs go together. So the interval is the
    range of that mean while each share and each variance moves within its own interval.
    """
    if not sd.mean.any():  # no output varies, so none counts for more than another
        return shares.map(lambda part: part.mean(-1))
    sd = sd.map(lambda part: (part / sd.mean.max()).clamp(0, _LARGEST_RATIO))
    weights, least, most = sd.mean.square(), sd.low.square(), sd.high.square()
    mean = _average(shares.mean, weights)
    by_weights = (shares.mean - mean[..., None]).abs() @ (2 * sd.mean * sd.std) / weights.sum()
    return Figures(
        mean,
        torch.hypot(_average(shares.std, weights), by_weights),
        torch.minimum(mean, -_greatest_average(-shares.low, least, most)),
        torch.maximum(mean, _greatest_average(shares.high, least, most)),
    )


def aggregate(outputs: Outputs, shares: Figures, sd: Figures) -> Quantity:
    """The shares in the sum of all the variances (Lamboni, Monod and Makowski, 2011).

    Args:
        outputs: Those with different names count equally, as their variances cannot be added.
        shares: Of each output's variance, `... x m`.
        sd: Of each output, `m`.
    """
    unknown = spread_of(outputs.result).half_width().flatten().isinf()
    shares = shares.reaching(0.0, unknown).reaching(1.0, unknown)
    shares = shares.map(lambda part: part.clamp(0, 1))
    sd = sd._replace(
        high=torch.where(unknown | sd.high.isinf(), _UNBOUNDED**0.5 * sd.mean, sd.high)
    )
    named = output_columns(shapes_of(outputs.result) or {"": outputs.shape}).values()
    parts = [columns.flatten() for columns in named if columns.numel()]
    varying = [columns for columns in parts if sd.mean[columns].any()]
    each = [
        _weighted(*(Figures(*(part[..., columns] for part in both)) for both in (shares, sd)))
        for columns in varying or parts
    ]
    figures = Figures(*(torch.stack(column).mean(0) for column in zip(*each, strict=True)))

    whole = outputs.quantity(shares, 0.0, 1.0)
    account = account_of(whole)
    # An output that does not vary has no weight, so it casts no doubt on the others.
    doubts = [d for d in account.doubts if d.kind != DoubtKind.CONSTANT_OUTPUT or not varying]
    remarks = (*account.remarks, *([_EQUAL_WEIGHTS] if len(varying) > 1 else []))
    like = ArrayKind.of(whole.mean)
    dof = math.inf if surrogates_of(outputs.result)[0].trusted else DOF
    return Quantity(
        like(figures.mean),
        like(figures.std),
        _account=replace(account, remarks=remarks, doubts=tuple(doubts)),
        _interval=figures.interval((0.0, 1.0), dof),
    )
