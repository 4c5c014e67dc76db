"""Calls that try to refute a model which claims more than its values can back.

No residual shows whether f stops at a limit beyond the values seen. If it did, the mean would
change by the part of it that the model puts beyond them,

    B = E max(m(x) − max yᵢ, 0),

and likewise below. While B exceeds the error that the model claims, the most useful call is the one
that settles it: far out in the tail of the predicted output.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...functionals.atoms import Law, Measure, PointMasses
from ...functionals.base import terms_of
from ...gp.likelihood import standardise
from ...models.ensemble import Interpolant
from ...models.fit import Fit
from ...models.selection import ModelSelection, in_order
from ...models.untried import untried_directions
from ...sampling.subset_simulation import KEPT, subset_levels
from ...support.arrays import new_rows

FEWEST = 16
"""With fewer nodes no tolerance is met, and no model is trusted to point to its extremes."""

_PRECISE = 0.3
"""B is seldom above this many sds of the values over their number. A larger claim needs no test."""

_FINEST = 1e-5
"""In sds of the values. A smaller B takes calls beyond a chance of one in a million, where a
simulator may well break."""

_AHEAD = 4.0
"""A call goes so far that B falls to the claim over this, as later calls will sharpen the claim."""

_EXACT = 1e-6
_RADIUS = 4.2
"""A model that claims this share of the sd fits to rounding, and learns nothing from more nodes.
Calls then also go to this normal score in each direction that no run has taken."""

_MOST_OUTPUTS = 4
"""Of many outputs, the extremes of those with the boldest claims are visited."""


def _tail(
    mean: Callable[[Tensor], Tensor], law: Law | None, pool: Tensor, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Points with their values of `mean` and their weights, which reach far into its upper tail."""
    if law is None:
        return pool, mean(pool), torch.full_like(pool[:, 0], 1 / len(pool))
    parts = []
    levels = subset_levels(lambda z: -mean(law.from_scores(z)), law.dim, seed, pool.device)
    for z, values, chance in levels:
        rest = values.argsort()[int(KEPT * len(values)) :]
        parts.append((z[rest], -values[rest], torch.full_like(values[rest], chance / len(z))))
        if chance < _FINEST / _AHEAD:
            break
    z, values, weights = (torch.cat(column) for column in zip(*parts, strict=True))
    return law.from_scores(z), values, weights


def _extreme(points: Tensor, values: Tensor, weights: Tensor, seen: Tensor, claim: float) -> Tensor:
    """The point that settles B, or none if B is within the claim."""
    if weights @ (values - seen).clamp(min=0) <= claim:
        return points[:0]
    values, order = values.sort(descending=True, stable=True)
    left = (weights[order] * values).cumsum(0) - weights[order].cumsum(0) * values
    return points[order[(left < claim / _AHEAD).sum() - 1], None]


def refuting_calls(
    selection: ModelSelection,
    fit: Fit,
    nodes: Tensor,
    values: Tensor,
    pool: Tensor,
    free: bool,
    allowed: Tensor | float = 0.0,
) -> Tensor:
    """For the default model of `n x m` values. Most models need none.

    Args:
        pool: The candidates.
        free: Whether a call may lie off them.
        allowed: The error that the user accepts in each output. One far above any B needs no test.
    """
    (coefficient, atom), *others = terms_of(selection.functional)
    tested = selection.kernel is None and selection.fitted and not selection.noisy
    if others or not (tested and isinstance(atom, Measure | PointMasses)) or len(nodes) < FEWEST:
        return nodes[:0]
    x, y, _ = in_order(nodes, values, merge=True)
    z, _, sd = standardise(y)
    gp = fit.condition(x, z)
    claims = (gp.prediction_error(dim=0) / math.sqrt(len(x))).masked_fill(sd == 0, math.inf)
    matters = allowed * len(x) < abs(coefficient * atom.mass()) * sd
    bold = matters & (claims * len(x) < _PRECISE)
    law = atom if free and isinstance(atom, Law) else None
    calls = [nodes[:0]]
    for k in [k for k in claims.argsort().tolist() if bold[k]][:_MOST_OUTPUTS]:
        for side in (z[:, k], -z[:, k]):
            tail = _tail(Interpolant.of(gp.given(side)), law, pool, len(x))
            calls.append(_extreme(*tail, side.max(), max(claims[k].item(), _FINEST)))
    if law and (claims[bold] < _EXACT).any():
        transform = selection.prior(pool).transform
        calls.append(untried_directions(transform, torch.cat([x, *calls]), _RADIUS))
    return new_rows(torch.cat(calls), nodes)
