"""A GP of a limit state g, and the doubt about its sign."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor
from torch.special import ndtr

from ...gp.likelihood import standardise
from ...models.fit import Fit, FittedGP
from ...models.selection import ModelSelection
from ...support.limits import TINY

WIDENING = 1.5
WIDENING_SPREAD = 0.5
"""The median and the log's sd of the factor on each path that answers for a wrong kernel."""

_SCALES = ((1.0, 0.6), (2.0, 0.35), (4.0, 0.05))
"""Factors on the posterior sd with their chances: that lognormal law in three points."""

_BLOCK = 2**15
"""The most coordinates to predict at once. This bounds the memory."""

_OUTLYING = 8.0
"""A value this many times the typical one may set the GP's scale all by itself."""

LEAST_VARIANCE = 1e-200
"""So that the square of a mean over its sd stays within float64."""


@dataclass(frozen=True, eq=False)
class ValueTransform:
    """asinh((g + shift) / size), which is below zero where g is. Its limits are g and its sign."""

    shift: float = 0.0
    size: float = math.inf

    @staticmethod
    def candidates(y: Tensor, typical: Tensor) -> list[ValueTransform]:
        """For the values `y`. The `typical` ones were not chosen for their nearness to zero."""
        ties = 1 < (y == 0).sum() < len(y)
        # A zero is safe. Where g counts something, the boundary lies half a step below it.
        shift = y[y != 0].abs().min().item() / 2 if ties else 0.0
        if ties and not (y > 0).any():  # g is clipped at 0, so only its sign marks the boundary
            return [ValueTransform(size=0.0)]
        size = (typical + shift).abs().median().item()
        outlying = 0 < _OUTLYING * size < y.abs().max()
        return [ValueTransform(shift), *[ValueTransform(shift, size)] * bool(outlying)]

    def __call__(self, y: Tensor) -> Tensor:
        if not self.size:
            return torch.where(y < 0, -1.0, 1.0).to(y)
        return y + self.shift if self.size == math.inf else ((y + self.shift) / self.size).asinh()

    def log_jacobian(self, y: Tensor) -> float:
        if self.size in (0, math.inf):
            return 0.0
        return -torch.hypot(y + self.shift, y.new_tensor(self.size)).log().sum().item()


def sign_doubt(distance: Tensor) -> Tensor:
    """The variance of the event g < 0 at a point whose mean lies this many sds from zero."""
    wrong = [(chance, ndtr(-distance / factor)) for factor, chance in _SCALES]
    return torch.stack([chance * p * (1 - p) for chance, p in wrong]).sum(0)


def doubt_reduction(distance: Tensor, correlation: Tensor) -> Tensor:
    """The expected fall in `sign_doubt` at `N` points from a call with `N x C` correlations.

    For a distance a and a correlation ρ it is ∫ exp(−a² / (1 + sin θ)) dθ / 2π from 0 to arcsin ρ²,
    by Sheppard's formula (Chevalier and others, 2014, give it as a bivariate normal probability).
    """
    end = correlation.square().clamp(max=1).asin()
    total = torch.zeros_like(correlation)
    for node, weight in zip(*roots_sh_legendre(3), strict=True):
        exponent = -distance[:, None].square() / (1 + (node * end).sin())
        for factor, chance in _SCALES:
            total.add_((exponent / factor**2).clamp(min=-600).exp(), alpha=weight * chance)
    return total * end / (2 * math.pi)


class MarginModel(NamedTuple):
    """A kernel that was fitted to transformed values of g."""

    fit: Fit
    transform: ValueTransform


def log_likelihood(gp: FittedGP) -> float:
    """Of its values under the likeliest scale, up to a constant."""
    scale = gp.innovations.square().mean().clamp(min=TINY)
    return -(len(gp.nodes) * scale.log() / 2 + gp.factor.diagonal().log().sum()).item()


def likeliest_model(
    selection: ModelSelection, x: Tensor, y: Tensor, typical: Tensor
) -> MarginModel:
    def score(model: MarginModel) -> float:
        z, _, sd = standardise(model.transform(y)[:, None])
        jacobian = model.transform.log_jacobian(y) - len(y) * math.log(sd.item() or 1.0)
        return jacobian + log_likelihood(model.fit.condition(x, z[:, 0]))

    models = [
        MarginModel(selection.fit(x, transform(y)[:, None]), transform)
        for transform in ValueTransform.candidates(y, typical)
    ]
    return max(models, key=score)


@dataclass(frozen=True, eq=False)
class LimitState:
    """The posterior of a margin g, in units of its prior sd.

    Attributes:
        offset: What is added to `gp` to give g.
        size: The sd of the values, or 1 if they are equal.
        failing: Which of the run's `n` values are below zero.
        constant: Whether the values are all equal.
    """

    gp: FittedGP
    offset: float
    size: float
    failing: Tensor
    constant: bool = False

    @staticmethod
    def of(model: MarginModel, x: Tensor, y: Tensor) -> LimitState:
        """Given `n` values `y` at the points `x`."""
        y = model.transform(y)
        z, centre, sd = standardise(y[:, None])
        gp = model.fit.condition(x, z[:, 0])
        constant = not sd.item()
        # Equal values give g no scale. For the choice of calls, their own size stands in.
        scale = gp.innovations.norm() / math.sqrt(max(len(x) - 1, 1))
        unit = (centre.abs().item() or 1.0) if constant else (sd * scale).item()
        size = 1.0 if constant else sd.item() / unit
        return LimitState(
            gp.given((y - centre) / unit), centre.item() / unit, size, y < 0, constant
        )

    @cached_property
    def widening(self) -> Tensor:
        """The paths' median factor. The later nodes lie near g = 0, so their residuals count."""
        residuals, sd = (part[len(part) // 2 :] for part in self.gp.leave_one_out())
        return WIDENING * (residuals / sd).square().mean().sqrt().clamp(min=1)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of g at `N x d` points, and its sd as widened for a wrong kernel."""
        blocks = map(self.gp.predict, x.split(max(_BLOCK // x.shape[1], 256)))
        mean, variance = (torch.cat(column) for column in zip(*blocks, strict=True))
        return self.offset + mean, self.widening * variance.clamp(min=LEAST_VARIANCE).sqrt()
