"""How inputs depend on each other, through their normal scores Φ⁻¹(Fᵢ(xᵢ)).

Under every `Law` these are jointly normal, so some can be drawn given the others.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.warps import Select, Warp
from .atoms import Law
from .copula import CopulaMeasure, IndependentScores
from .correlation import TOLERANCE
from .scores import NormalScores

_JITTER = 1e-10
"""Gives a singular correlation matrix a Cholesky factor, and moves a score by only 1e−5."""


def score_root(law: Law, order: Tensor | None = None) -> Tensor:
    """The Cholesky factor of the correlations of the `k` inputs that vary, `... x k x k`.

    They are taken in each `order`, `... x k`, or else in their own.
    """
    free = ~law.fixed
    correlation = law.score_correlation()[free][:, free].fill_diagonal_(1 + _JITTER)
    if order is not None:
        correlation = correlation[order[..., None], order[..., None, :]]
    return torch.linalg.cholesky(correlation)


def correlated_pair(law: Law, sets: Tensor) -> tuple[int, int] | None:
    """The most correlated two inputs that are in different ones of `k x d` sets, if any are."""
    together = sets.T.double() @ sets.double() > 0
    sizes = law.score_correlation().abs().masked_fill(together, 0.0).triu()
    return divmod(int(sizes.argmax()), law.dim) if sizes.max() > TOLERANCE else None


def unconditionable(law: Law) -> int | None:
    """An input whose score says more about the others than its value does, if there is one."""
    if not isinstance(law, CopulaMeasure):
        return None
    return next((axis for axis in law.coupled if law.marginals[axis].discrete), None)


def at_scores(law: Law, scores: Tensor, warps: Sequence[Warp]) -> Tensor:
    """The points at which the inputs that vary have `... x k` scores, after each warp in turn.

    `law.push` must know the law after each warp.
    """
    full = scores.new_zeros(scores.shape[:-1].numel(), law.dim)
    full[:, ~law.fixed] = scores.flatten(0, -2)
    return _warped(law, full, warps).unflatten(0, scores.shape[:-1])


def _warped(law: Law, scores: Tensor, warps: Sequence[Warp]) -> Tensor:
    """Skips a marginal's quantile function, which can be very slow, where a warp would undo it."""
    match warps:
        case [Select() as select, *rest] if isinstance(kept := law.push(select), Law):
            return _warped(kept, select(scores), rest)
        case [IndependentScores() as both, *rest]:
            return _warped(law, scores, [both.scores, both.whitening, *rest])
        case [NormalScores() as standard, *rest]:
            return _warped(standard.axes(scores.device), scores, rest)
    x = law.from_marginal_scores(scores)
    for warp in warps:
        x = warp(x)
    return x
