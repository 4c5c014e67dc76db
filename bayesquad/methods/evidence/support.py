"""Where the likelihood is positive: a Gaussian process that is above zero there.

The signs are conditioned on by expectation propagation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...gp.posterior import Posterior
from ...kernels.functions import KernelFunction, Tiler
from ...kernels.profiles import Matern
from ...models.fit import Fit
from .evaluations import Evaluations

_PROFILE = Matern(2.5)
_BLUR = 1e-6
"""The variance of the noise before a sign is taken, which keeps the sites finite."""

_SWEEPS = 20
_STEP = 0.6
"""All sites move at once, which overshoots unless they go only this share of the way. So many
sweeps then settle the scores to about two decimals."""

_BENDS = (1e-4, 1e-2, 1.0)
"""An edge that is a plane, nearly one, or any smooth shape. The evidence chooses."""

_MOST_NODES = 400
"""Each sweep costs their cube, and those far from the edge say little of it."""

_CUBIC = 1 / 8
"""It takes a score of 3, which is as sure as the normal approximation gets, to 6.4."""


@dataclass(frozen=True, eq=False)
class _Kernel(KernelFunction):
    """Draws a plane, bent by a share `bend` of a Matérn process."""

    data: Evaluations
    bend: float

    def _direction(self, z: Tensor) -> Tensor:
        """On the sphere of homogeneous coordinates planes stay planes, and far points are near."""
        lifted = torch.nn.functional.pad(
            self.data.whiten(z), (0, 1), value=1.5 * z.shape[-1] ** 0.5
        )
        return lifted / lifted.norm(dim=-1, keepdim=True)

    def _of_inner(self, inner: Tensor) -> Tensor:
        chord = (2 - 2 * inner).clamp(min=0).sqrt()
        return inner + self.bend * _PROFILE.value(_PROFILE.rate * chord)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self._of_inner(self._direction(x) @ self._direction(y).T)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self._of_inner((self._direction(x) * self._direction(y)).sum(-1))

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        return lambda rows, columns, out: out.copy_(self.matrix(x[rows], y[columns]))


def _propagate(matrix: Tensor, signs: Tensor) -> tuple[Tensor, Tensor, float]:
    """Noisy values that stand for the signs, their variances, and the signs' log evidence.

    See Rasmussen and Williams, section 3.6, and their equation (3.65) for the evidence.
    """
    values = signs.clone()
    noise = 4 * matrix.diagonal()
    for _ in range(_SWEEPS):
        factor = torch.linalg.cholesky(matrix + noise.diag())
        inverse = torch.cholesky_inverse(factor)
        mean = values - inverse @ values / inverse.diagonal()
        variance = (1 / inverse.diagonal() - noise).clamp(min=0) + _BLUR
        score = (signs * mean / variance.sqrt()).clamp(-30, 5)
        log_chance = torch.special.log_ndtr(score)
        joint = factor.diagonal().log().sum() + values @ inverse @ values / 2
        singly = (values - mean).square() * inverse.diagonal() - inverse.diagonal().log()
        evidence = log_chance.sum() + singly.sum() / 2 - joint
        hazard = torch.exp(-score.square() / 2 - log_chance) / math.sqrt(2 * math.pi)
        shrink = hazard * (score + hazard)
        precision = 1 / (variance * (1 / shrink - 1) + _BLUR)
        target = mean + signs * variance.sqrt() / (score + hazard)
        damped = _STEP * precision + (1 - _STEP) / noise
        values = (_STEP * precision * target + (1 - _STEP) * values / noise) / damped
        noise = 1 / damped.clamp(min=1e-4)
    return values, noise, evidence.item()


def fit_support(data: Evaluations, earlier: Posterior | None, afresh: bool) -> Posterior | None:
    """The process, or None if the likelihood was positive at every point."""
    if data.possible.all():
        return None
    points = data.points
    signs = 2 * data.possible.double() - 1
    if len(points) > _MOST_NODES:
        # Of each sign, keep the points nearest to the other sign.
        local = data.whiten(points)
        gap = torch.cdist(local, local).masked_fill(signs[:, None] == signs, math.inf).amin(1)
        order = gap.argsort(stable=True)
        inside = data.possible[order]
        rank = torch.where(inside, inside.cumsum(0), (~inside).cumsum(0))
        kept = order[rank.argsort(stable=True)[:_MOST_NODES]]
        points = points[kept]
        signs = signs[kept]
    last = None if afresh or earlier is None else earlier.kernel
    bends = [last.bend] if isinstance(last, _Kernel) else _BENDS
    kernels = [_Kernel(data, bend) for bend in bends]
    fits = [(*_propagate(kernel.matrix(points, points), signs), kernel) for kernel in kernels]
    values, noise, _, kernel = max(fits, key=lambda fit: fit[2])
    return Fit(kernel, nugget=0.0, constant_mean=False).condition(points, values, noise)


def sureness(mean: Tensor, sd: Tensor) -> Tensor:
    """The normal score of the chance that the likelihood is positive.

    The true posterior is truncated, but its normal approximation stays within about 3 sds of zero
    even among points of one sign. The cubic term removes that tail, which would leak mass.
    """
    score = mean / sd
    return score + _CUBIC * score**3


def edge_slopes(log_mass: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
    """The derivative in each mean of Σ mass · Φ(sureness), the mass inside the support."""
    density = (log_mass - sureness(mean, sd).square() / 2).clamp(max=50).exp()
    return density * (1 + 3 * _CUBIC * (mean / sd).square()) / sd / math.sqrt(math.tau)
