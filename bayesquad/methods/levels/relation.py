"""How one output of a level follows the level below: the fit of ρ and s in f = ρ · below + δ.

At the level's nodes, y ~ N(constant + ρ m, s² K + ρ² C), where m and C are the posterior mean and
covariance of the level below. The constant and ρ are integrated out. They have normal priors, the
constant about 0 and ρ about 0 or 1. At their narrowest these let each of the two change f as much
as δ varies, and the factor by which they are wider has a heavy-tailed prior of its own. So two
values give a guarded answer, and three can show any scale and offset, however large.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...gp.posterior import Posterior
from ...support.linalg import PIVOT

_EPSILON = torch.finfo(torch.float64).eps

_STEP = 0.1
"""Of the grid for log s. That for the log of the priors' width is five times as coarse."""

_TAIL = 0.5
"""The prior density of the log width falls at this rate. Below 1, a single degree of freedom can
outweigh it."""

_ROUNDS = 3
"""ρ also scales C, so the fit is repeated with the last ρ in that place."""


class Relation(NamedTuple):
    """A fitted level.

    Attributes:
        factor, factor_sd: The posterior mean and sd of ρ.
        sd: s.
        dof: The degrees of freedom that were left to estimate s.
        evidence: The log of the marginal likelihood times the prior, for the values' differences.
    """

    factor: float
    factor_sd: float
    sd: float
    dof: float
    evidence: float


def _volume(gp: Posterior) -> float:
    ones = gp.whiten(torch.ones_like(gp.factor[0]))
    return (gp.factor.diagonal().log().sum() + ones.norm().log()).item()


def rounding(y: Tensor) -> float:
    """The least s that `n` values of size about 1 can show."""
    return _EPSILON * max(y.abs().max().item(), _EPSILON)


def unrelated(gp: Posterior, y: Tensor) -> Relation:
    """The fit with ρ = 0 to `n` values at the nodes of `gp`, whose kernel is K."""
    dof = len(y) - 1
    sd = max(gp.given(y).innovations.norm().item() / math.sqrt(max(dof, 1)), rounding(y))
    return Relation(0.0, 0.0, sd, dof, -dof * (math.log(sd) + 0.5) - _volume(gp))


def related(
    gp: Posterior, y: Tensor, mean: Tensor, doubt: Tensor, spread: float, spread_below: float
) -> Relation:
    """The fit to two or more values `y` at the nodes of `gp`, whose kernel is K.

    Args:
        mean, doubt: m, `n`, and C, `n x n`.
        spread, spread_below: The sd over the domain of a draw from K, and of the level below.
    """
    own = gp.given(y)
    below = gp.given(mean)
    values = own.innovations
    trend = below.innovations
    inherited = torch.zeros_like(y)
    if doubt.any():
        # In this basis both K and C are diagonal.
        inherited, vectors = torch.linalg.eigh(gp.given(gp.given(doubt).innovations.T).innovations)
        inherited = inherited.masked_fill(inherited < PIVOT * inherited[-1], 0.0)
        values = values @ vectors
        trend = trend @ vectors
    # Where C vanishes, as in the first direction, the constant took one degree of freedom.
    counts = (torch.arange(len(y), device=y.device) > 0).to(y)
    # The constants of y and m have these variances under K and under C.
    averaging = gp.weights(torch.zeros_like(y))
    own_blur = (averaging @ gp.factor).square().sum()
    inherited_blur = averaging @ doubt @ averaging

    least = rounding(y)
    most = 3 * (values.norm() + trend.norm() + own.level.abs() + below.level.abs()).item() + least
    sds = (
        torch.arange(math.log(least), math.log(2 * most), _STEP, dtype=y.dtype).to(y).exp()[:, None]
    )
    widths = torch.arange(0, -math.log(_EPSILON), 5 * _STEP, dtype=y.dtype).to(y)
    centres = y.new_tensor([0.0, 1.0])[:, None, None]
    constant_prior = (sds * spread * widths.exp()).square()
    prior = constant_prior / spread_below**2

    factor = 0.0
    for _ in range(_ROUNDS + 1 if doubt.any() else 1):
        # First the differences among the values, on which the constant has no bearing.
        variances = sds**2 + factor**2 * inherited
        precision = (trend**2 / variances).sum(1, keepdim=True).clamp(min=1e-200)
        best = (trend * values / variances).sum(1, keepdim=True) / precision
        misfit = ((values - best * trend) ** 2 / variances + counts * variances.log()).sum(1)
        # Jeffreys' prior for s: flat in log s, but vanishing where C hides δ.
        informative = (counts * (sds**2 / variances) ** 2).sum(1)
        gain = prior * precision
        loss = (misfit - (informative / counts.sum()).log())[:, None] + 2 * _TAIL * widths
        loss = loss + (best - centres) ** 2 * precision / (1 + gain) + gain.log1p()
        factors = (centres + gain * best) / (1 + gain)
        variance = prior / (1 + gain)
        # Then their constant, as one more observation of ρ.
        noise = constant_prior + sds**2 * own_blur + factor**2 * inherited_blur.clamp(min=0)
        miss = own.level - factors * below.level
        total = noise + variance * below.level**2
        factors = factors + variance * below.level * miss / total
        place = torch.unravel_index((loss + miss**2 / total + total.log()).argmin(), loss.shape)
        factor = factors[place].item()
        centre, row, column = place
    # Narrow priors give back the degrees of freedom that the constant and ρ took. But not about
    # ρ = 0: a level's values may well be small by chance, though seldom close to another's.
    returned = 2 * centre * (-2 * widths[column]).exp()
    return Relation(
        factor=factor,
        factor_sd=(variance * noise / total)[row, column].sqrt().item(),
        sd=sds[row].item(),
        dof=max((informative[row] - 1 + returned).item(), 1.0),
        evidence=-loss.min().item() / 2 - _volume(gp),
    )
