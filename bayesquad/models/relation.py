"""How one output of a level follows the level below: the fit of ρ and s in f = ρ · below + δ.

At the level's nodes, y ~ N(constant + ρ m, s² K + ρ² C), where m and C are the posterior mean and
covariance of the level below. The constant and ρ are integrated out. ρ has a normal prior about 0
or 1, whose width has a heavy-tailed prior of its own. So two values give a guarded answer, and
three can show any scale, however far from 1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..gp.posterior import Posterior
from ..support.linalg import PIVOT

_EPSILON = torch.finfo(torch.float64).eps

_STEP = 0.05
"""Of the grids for log s and for the log of the prior's width."""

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
        evidence: The log of the marginal likelihood times the prior, up to a constant.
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


def related(gp: Posterior, y: Tensor, mean: Tensor, doubt: Tensor, width: float) -> Relation:
    """The fit to two or more values `y` at the nodes of `gp`, whose kernel is K.

    Args:
        mean, doubt: m, `n`, and C, `n x n`.
        width: The likeliest prior sd of ρ, over s. It lets ρ m vary as much as δ does.
    """
    values, trend = gp.given(y).innovations, gp.given(mean).innovations
    inherited = torch.zeros_like(y)
    if doubt.any():
        # In this basis both K and C are diagonal.
        inherited, vectors = torch.linalg.eigh(gp.given(gp.given(doubt).innovations.T).innovations)
        inherited = inherited.masked_fill(inherited < PIVOT * inherited[-1], 0.0)
        values, trend = values @ vectors, trend @ vectors
    # The first direction, where C vanishes, holds one degree of freedom that the constant took.
    counts = torch.ones_like(y).index_fill_(0, torch.zeros(1).to(y.device, torch.long), 0.0)
    least = rounding(y)
    most = max(3 * (values.norm() + trend.norm()).item(), 2 * least)
    sds = torch.arange(math.log(least), math.log(most), _STEP, dtype=y.dtype).to(y).exp()[:, None]
    widths = torch.arange(0, -math.log(_EPSILON), 5 * _STEP, dtype=y.dtype).to(y)
    centres = y.new_tensor([0.0, 1.0])[:, None, None]
    prior = (sds * width * widths.exp()).square()

    factor = 0.0
    for _ in range(_ROUNDS + 1 if doubt.any() else 1):
        variances = sds**2 + factor**2 * inherited
        precision = (trend**2 / variances).sum(1, keepdim=True).clamp(min=1e-200)
        best = (trend * values / variances).sum(1, keepdim=True) / precision
        misfit = ((values - best * trend) ** 2 / variances + counts * variances.log()).sum(1)
        # Jeffreys' prior for s: flat in log s, but vanishing where C hides δ.
        informative = (counts * (sds**2 / variances) ** 2).sum(1)
        gain = prior * precision
        surprise = (best - centres) ** 2 * precision / (1 + gain) + gain.log1p()
        loss = (misfit - (informative / counts.sum()).log())[:, None] + surprise
        scores = -loss / 2 - _TAIL * widths
        centre, row, column = (int(i) for i in torch.unravel_index(scores.argmax(), scores.shape))
        learnt = (gain / (1 + gain))[row, column].item()
        factor = centre + learnt * (best[row].item() - centre)
    return Relation(
        factor=factor,
        factor_sd=(prior / (1 + gain))[row, column].sqrt().item(),
        sd=sds[row].item(),
        dof=max(informative[row].item() - learnt, 1.0),
        evidence=scores.max().item() - _volume(gp),
    )
