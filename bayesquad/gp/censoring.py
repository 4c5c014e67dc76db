"""Values that are only bounds: the function is at most, or at least, what was seen."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from scipy.optimize import nnls
from torch import Tensor

from .posterior import Posterior

_NUGGET = 1e-11
"""Keeps the factor finite. Which bounds bind does not depend on its size."""

Process = TypeVar("Process", bound=Posterior)

_SWEEPS = 20
_DAMPING = 0.4
"""All the bounds are updated at once, which converges only in part steps."""

_VAGUEST = 1e-4
_SHARPEST = 1e-10
"""The least precision of a bound's noisy value and the least variance of its prediction. Their
product keeps the difference of the two variances above rounding."""

_FARTHEST = 8.0
"""A bound that is violated by more sds than this is pulled on as if by so many."""


def binding(matrix: Tensor, values: Tensor, sides: Tensor) -> Tensor:
    """Which of `n` values the likeliest function under a GP with a constant mean passes through.

    `sides` is 0 for an exact value, −1 if the function may lie below it, and 1 if above. Given the
    rest, the posterior mean keeps the bounds that do not bind, so they can be left out. They are
    found by non-negative least squares, as a support vector machine's would be.
    """
    kept = sides == 0
    if kept.all():
        return kept
    factor, failed = torch.linalg.cholesky_ex(matrix + (_NUGGET * matrix.diagonal()).diag())
    columns = torch.column_stack([torch.ones_like(values), values, sides.diag()[:, ~kept]])
    white = torch.linalg.solve_triangular(factor, columns, upper=False)
    ones = white[:, 0] / white[:, 0].norm()
    white = white[:, 1:] - torch.outer(ones, ones @ white[:, 1:])
    if failed or not white.isfinite().all():
        return torch.ones_like(kept)
    target, moves = -white[:, 0].cpu().numpy(), white[:, 1:].cpu().numpy()
    try:
        slack = nnls(moves, target)[0]
    except RuntimeError:  # it ran out of iterations
        return torch.ones_like(kept)
    return kept.masked_scatter(~kept, torch.from_numpy(slack == 0).to(kept.device))


def bounded_below(
    condition: Callable[[Tensor, Tensor], Process], values: Tensor, censored: Tensor
) -> Process:
    """The posterior if f only exceeds those of `n` values that are `censored`.

    Expectation propagation (Rasmussen and Williams, section 3.6) puts a noisy value in the place of
    each bound. Unlike `binding`, it leaves the doubt about how far above a bound f lies.

    Args:
        condition: Gives the posterior for `n` values and their noise variances. Its kernel is of
            about unit size.
    """
    precision = torch.full_like(values, _VAGUEST)
    pull = precision * values
    for _ in range(_SWEEPS):
        noise = censored / precision
        gp = condition(torch.where(censored, pull / precision, values), noise)
        residuals, sd = gp.leave_one_out()
        mean = gp.values - residuals
        variance = (sd.square() - noise).clamp(min=_SHARPEST)
        score = ((mean - values) / variance.sqrt()).clamp(min=-_FARTHEST)
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-score / math.sqrt(2))
        shrink = hazard * (hazard + score)
        fresh = (shrink / (1 - shrink) / variance).clamp(min=_VAGUEST)
        centre = mean + variance.sqrt() / (hazard + score)
        precision = precision.lerp(fresh, _DAMPING)
        pull = pull.lerp(fresh * centre, _DAMPING)
    return gp
