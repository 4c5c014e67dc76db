"""An interval that also holds where the kernel is wrong, and words for when it is.

The posterior std is right if the kernel is. The jackknife √Σ (wᵢ rᵢ)², of the leave-one-out
residuals rᵢ, asks nothing of the kernel, but it is far too large for a smooth f, where the errors
at the nodes cancel. The interval's scale is a geometric mean of the two. The constants below were
set for a coverage above 95% on smooth, rough and noisy test functions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from scipy.special import ndtri
from torch import Tensor

from .error_distribution import ErrorDistribution

_DOF = 5
"""Errors under a fitted model have heavier tails than a normal law."""

# For each kind of model: the jackknife's exponent in the mean, and a factor.
_BLENDS = {
    "smooth": (0.35, 0.8),
    "rough": (0.6, 1.0),
    "envelope": (0.7, 0.45),
    "noisy envelope": (0.7, 1.0),
    "tails": (0.75, 1.05),
    "tuned": (0.7, 1.0),
    "fixed": (1.0, 0.8),
}

_ENVELOPE_FACTOR, _OVERFIT = 0.36, 2.5

_FEWEST = 3
"""Two nodes mirror each other, so their values often agree by symmetry alone."""

_FALSE_ALARMS = 0.004


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What `n` distinct nodes say about a model of `m` outputs. Unmarked tensors are `m`.

    Attributes:
        kind: A key of `_BLENDS`: what the default model came out as, or that its measure has
            tails that no node reaches; or the user's kernel, fitted or not.
        parameters: How many were fitted. They make the residuals look better than they are.
        std: The posterior standard deviation.
        weights: `n`, less any weight that the functional itself puts on the node.
        residuals, residual_sd: `n x m` leave-one-out residuals, and the model's sd for each.
        disagreement: How far the estimate moves under a weaker envelope, if there is one.
        values_sd: The standard deviation of the values; 0 if they all agree.
        repeats_sd: Their scatter at repeated nodes, if there should be none.
        offset_error: The error from knowing L 1 only through samples.
        rounding: The rounding error of the weighted sum.
        blank: Whether every value is exactly zero.
        exact: Whether the nodes are all the points of the functional.
        jagged: Whether the default model came out with its roughest kernel.
    """

    kind: str
    parameters: int
    std: Tensor
    weights: Tensor
    residuals: Tensor
    residual_sd: Tensor
    disagreement: Tensor | None
    values_sd: Tensor
    repeats_sd: Tensor
    offset_error: Tensor
    rounding: Tensor
    blank: bool
    exact: bool
    jagged: bool


def calibrated(seen: Diagnostics) -> ErrorDistribution:
    n, fitted = len(seen.weights), seen.kind != "fixed"
    if seen.exact:
        return ErrorDistribution(torch.hypot(seen.std, seen.rounding + seen.repeats_sd))
    exponent, factor = _BLENDS[seen.kind]
    jackknife = (seen.weights[:, None] * seen.residuals).norm(dim=0)
    blend = seen.std ** (1 - exponent) * jackknife**exponent if n > 1 else seen.std
    free = 1 - min(seen.parameters / n, 0.5)
    scale = factor * blend / free
    if seen.disagreement is not None:
        # An envelope can overfit, and it extrapolates to where f is largest.
        # The cap is for an envelope that is simply right, and leaves no residuals.
        moved = torch.minimum(seen.disagreement, 3 * jackknife)
        unsure = (1 + moved / seen.std).sqrt() / free**_OVERFIT
        scale = torch.maximum(scale, _ENVELOPE_FACTOR * unsure * blend)
    scale = torch.maximum(scale, seen.repeats_sd * seen.weights.norm())
    if seen.blank and fitted:
        # No value gives f a size. The rule of three bounds a missed event of size 1 by 3/n.
        scale = scale + 1.2 * seen.weights.abs().sum() / n
    scale = torch.hypot(scale, seen.offset_error + seen.rounding)
    dof = _DOF if not fitted else 0 if n < _FEWEST else min(n - 1, _DOF)
    return ErrorDistribution(scale, dof, least=seen.std)


def _contradicted(seen: Diagnostics) -> str | None:
    """How the leave-one-out residuals depart from the model's own law for them, if they do."""
    varies = seen.values_sd > 0 if seen.kind != "fixed" else seen.values_sd >= 0
    scores = (seen.residuals / seen.residual_sd).abs()[:, varies]
    if len(scores) < 8 or not scores.numel():
        return None
    largest, typical = scores.amax(0), scores.median(0).values
    limit = -float(ndtri(_FALSE_ALARMS / 2 / scores.numel()))
    if not ((largest > limit) | ((largest > 2.5) & (largest > 15 * typical))).any():
        return None
    if typical.max() > 2:
        return f"the values miss its predictions by {typical.max():.2g} standard deviations"
    return (
        f"a few values miss its predictions by up to {largest.max():.2g} standard deviations, far "
        "more than the rest, as at a jump, a kink or a spike"
    )


def doubts(seen: Diagnostics, noisy: bool) -> tuple[str, ...]:
    """Sentences on what casts doubt on an estimate."""
    n, said = len(seen.weights), []
    if (seen.repeats_sd > 1e-6 * seen.values_sd + 4 * seen.rounding).any():
        said.append(
            "The data contradict the model: f has different values at the same point, which were "
            'averaged. If it is noisy, pass noise="fit".'
        )
    if seen.exact:
        return (*said, "Every point of the functional was evaluated, so the result is exact.")
    if seen.kind != "fixed":
        if n < _FEWEST:
            said.append("So few points say nothing of how f varies: the interval is infinite.")
        elif seen.blank:
            said.append(
                f"f was 0 at all {n} points, so its size elsewhere is unknown: the interval is for "
                "values of size 1, such as an indicator's. Look for where f is not 0."
            )
        elif not seen.values_sd.any():
            said.append(
                f"f had one value at all {n} points. A feature between them would be missed."
            )
    how = _contradicted(seen)
    if how:
        said.append(f"The data contradict the model: {how}. Trust the interval, not std.")
    varies = seen.values_sd > 0
    misses = seen.residuals[:, varies].norm(dim=0) / math.sqrt(n) / seen.values_sd[varies]
    if n >= 8 and not noisy and varies.any() and misses.median() > 0.9:
        said.append(
            "The model predicts f hardly better than its mean does: f is rough at this number of "
            'points, or noisy. If it is noisy, pass noise="fit".'
        )
    elif seen.jagged and n >= 8 and not how:
        said.append(
            "The data contradict a smooth model: f has kinks or jumps, or noise that is not "
            'accounted for. If it is noisy, pass noise="fit".'
        )
    if (seen.offset_error > 3 * seen.std).any():
        said.append("Most of the interval comes from sampling the functional: raise its samples.")
    return tuple(said)
