"""An interval that also holds where the kernel is wrong, and words for when it is.

There are two measures of the error. The model's own is M = √(std² + D²), where D is how far
the alternative models' estimates differ from ours. It is right if one of the kernels is. The
jackknife J = √Σ (wᵢ rᵢ)², of the leave-one-out residuals rᵢ, asks nothing of the kernel, but it is
too large for a smooth f, where the errors at the nodes cancel. With k parameters fitted to n
values, the error is taken to be Student's t times

    c · M^(1 − p) · J^p · exp(q k / n).

experiments/benchmarks/calibration.py derives the constants from generated problems.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from scipy.special import ndtri
from torch import Tensor

from ...results.interval import ErrorDistribution
from .tails import Tails

DOF = 2.9
OPTIMISM = 0.7
"""The constant q. Residuals look too small when the model was fitted to the same values."""

BLENDS = {
    "default": (0.89, 0.2),
    "noisy": (0.52, 0.4),
    "tuned": (1.05, 0.2),
    "fixed": (0.47, 1.0),
}
"""c and p for the default model, for noisy values, and for the user's kernel, fitted or not."""

_FEWEST = 3
"""Two nodes mirror each other, so their values often agree by symmetry alone."""

_FALSE_ALARMS = 0.004


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What `n` distinct nodes say about a model of `m` outputs. Unmarked tensors are `m`.

    Attributes:
        kind: A key of `BLENDS`.
        parameters: How many were fitted. They make the residuals look better than they are.
        std: The posterior standard deviation.
        weights: `n`, less any weight that the functional itself puts on the node.
        residuals, residual_sd: `n x m` leave-one-out residuals, and the model's sd for each.
        disagreement: D.
        tails: What may lie beyond the most extreme values.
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
    disagreement: Tensor
    tails: Tails
    values_sd: Tensor
    repeats_sd: Tensor
    offset_error: Tensor
    rounding: Tensor
    blank: bool
    exact: bool
    jagged: bool

    def measures(self) -> tuple[Tensor, Tensor, float]:
        """M, J and k / n. More parameters than values do no more harm than as many."""
        model = torch.hypot(self.std, self.disagreement)
        n = len(self.weights)
        jackknife = (self.weights[:, None] * self.residuals).norm(dim=0) if n > 1 else model
        return model, jackknife, min(self.parameters / n, 1.0)


def calibrated(seen: Diagnostics) -> ErrorDistribution:
    n = len(seen.weights)
    fitted = seen.kind != "fixed"
    if seen.exact:
        return ErrorDistribution(torch.hypot(seen.std, seen.rounding + seen.repeats_sd))
    factor, exponent = BLENDS[seen.kind]
    model, jackknife, share = seen.measures()
    scale = factor * model ** (1 - exponent) * jackknife**exponent * math.exp(OPTIMISM * share)
    scale = torch.maximum(scale, seen.repeats_sd * seen.weights.norm())
    if seen.blank and fitted:
        # No value gives f a size. The rule of three bounds a missed event of size 1 by 3/n.
        scale = scale + seen.weights.abs().sum() / n
    scale = torch.hypot(scale, seen.offset_error + seen.rounding + seen.tails.error)
    dof = DOF if not fitted else 0 if n < _FEWEST else min(n - 1, DOF)
    return ErrorDistribution(scale, dof, least=seen.std)


def _contradicted(seen: Diagnostics) -> str | None:
    """How the leave-one-out residuals depart from the model's own law for them, if they do."""
    varies = seen.values_sd > 0 if seen.kind != "fixed" else seen.values_sd >= 0
    scores = (seen.residuals / seen.residual_sd).abs()[:, varies]
    if len(scores) < 8 or not scores.numel():
        return None
    largest = scores.amax(0)
    typical = scores.median(0).values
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
    n = len(seen.weights)
    said = []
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
    said += seen.tails.doubts
    how = None if seen.tails.doubts else _contradicted(seen)
    if how:
        said.append(f"The data contradict the model: {how}. Trust the interval, not std.")
    varies = seen.values_sd > 0
    misses = seen.residuals[:, varies].norm(dim=0) / math.sqrt(n) / seen.values_sd[varies]
    if n >= 8 and not noisy and varies.any() and misses.median() > 0.9:
        said.append(
            "The model predicts f hardly better than its mean does: f is rough at this number of "
            'points, or noisy. If it is noisy, pass noise="fit".'
        )
    elif seen.jagged and n >= 8 and not (how or seen.tails.doubts):
        said.append(
            "The data contradict a smooth model: f has kinks or jumps, or noise that is not "
            'accounted for. If it is noisy, pass noise="fit".'
        )
    if (seen.offset_error > 3 * seen.std).any():
        said.append("Most of the interval comes from sampling the functional: raise its samples.")
    return tuple(said)
