"""A GP of a limit state g: what it says of P(g < 0), and where a call would teach it most."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor
from torch.special import ndtr

from ...functionals.atoms import child_seed
from ...functionals.base import Functional
from ...gp.likelihood import standardise
from ...gp.paths import cross_covariance
from ...models.failed_region import FailedRegion
from ...models.fit import Fit
from ...models.selection import ModelSelection
from ...quantities.outputs import INDUCING_POINTS, PATH_POINTS, PATHS, path_factors, region_shifts
from ...quantities.sample import Sample, standard_error
from ...results.interval import student
from ...results.quantity import DOF, Figures
from ...sampling.subsets import shuffled, thin
from ...support.arrays import row_places
from ...support.limits import TINY
from ...support.linalg import PIVOT
from .rare_events import SMALLEST, near_failure

WIDENING = 1.5
WIDENING_SPREAD = 0.5
"""The median and the log's sd of the factor on each path that answers for a wrong kernel."""

_SCALES = ((1.0, 0.6), (2.0, 0.35), (4.0, 0.05))
"""Factors on the posterior sd with their chances: that lognormal law in three points."""

_SURPRISE = 1e-3
"""The doubt that no kernel removes, as a share of the probability. It is spread over the inputs'
law, so that calls go on to explore once the boundary that they know is settled."""

_POOL = 2048
_TARGETS = 768
_CANDIDATES = 192
"""Calls come from a pool of points that hold most of the doubt. Each is scored on a part of it, and
chosen among a smaller part."""

_EXPLORING = 0.3
"""The part of a pool that lies where g is least known, beside 1 where its sign is."""

_BLOCK = 2**15
_LARGEST_SAMPLE = 2**22
"""The most coordinates to predict at once, and in a sample. These bound the memory."""

_OUTLYING = 8.0
"""A value this many times the typical one may set the GP's scale all by itself."""

_LEAST_VARIANCE = 1e-200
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


class Probability(NamedTuple):
    """What a model says of P(g < 0).

    Attributes:
        floor: The half-width that would be left if g were known wherever it can be called.
        complete: Whether g was evaluated at every point of a finite law.
    """

    figures: Figures
    floor: Tensor
    complete: bool


class Pool(NamedTuple):
    """Weighted points of the inputs' law, with their prior variances."""

    points: Tensor
    weights: Tensor
    prior: Tensor
    surprise: float
    """The doubt that no kernel removes."""


class MarginModel(NamedTuple):
    """A kernel that was fitted to transformed values of g."""

    fit: Fit
    transform: ValueTransform


def likeliest_model(
    selection: ModelSelection, x: Tensor, y: Tensor, typical: Tensor
) -> MarginModel:
    models = [
        MarginModel(selection.fit(x, transform(y)[:, None]), transform)
        for transform in ValueTransform.candidates(y, typical)
    ]
    return max(models, key=lambda model: LimitState(model, x, y).log_likelihood)


class LimitState:
    """The posterior of g given `n` values `y` at the points `x`, in units of its prior sd.

    Args:
        region: Where calls have failed, if any have.

    Attributes:
        constant: Whether the values are all equal.
        failing: Which of them are below zero.
        log_likelihood: Of the values, up to a constant.
    """

    def __init__(
        self, model: MarginModel, x: Tensor, y: Tensor, region: FailedRegion | None = None
    ):
        fit = model.fit
        jacobian = model.transform.log_jacobian(y)
        y = model.transform(y)
        z, centre, sd = standardise(y[:, None])
        gp = fit.condition(x, z[:, 0])
        self.constant = not sd.item()
        self.failing = y < 0
        # Equal values give g no scale. For the choice of calls, their own size stands in.
        scale = gp.innovations.norm() / math.sqrt(max(len(x) - 1, 1))
        unit = (centre.abs().item() or 1.0) if self.constant else (sd * scale).item()
        self.gp = gp.given((y - centre) / unit)
        self._offset = centre.item() / unit
        self.log_likelihood = (
            jacobian - len(x) * math.log(unit) - gp.factor.diagonal().log().sum().item()
        )
        self._region = region

    @cached_property
    def _widening(self) -> Tensor:
        """The paths' median factor. The later nodes lie near g = 0, so their residuals count."""
        residuals, sd = (part[len(part) // 2 :] for part in self.gp.leave_one_out())
        return WIDENING * (residuals / sd).square().mean().sqrt().clamp(min=1)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of g at `N x d` points, and its sd as widened for a wrong kernel."""
        blocks = map(self.gp.predict, x.split(max(_BLOCK // x.shape[1], 256)))
        mean, variance = (torch.cat(column) for column in zip(*blocks, strict=True))
        return self._offset + mean, self._widening * variance.clamp(min=_LEAST_VARIANCE).sqrt()

    def _unseen(self, x: Tensor) -> Tensor:
        """The sd of a shift that g may take where its calls failed."""
        if self._region is None:
            return torch.zeros_like(x[:, 0])
        return self._region.shift_at(x, self.gp.values)

    def sample(self, functional: Functional, count: int, seed: int) -> Sample:
        """About `count` weighted points of the inputs' law, dense where g may be below zero."""
        count = min(count, _LARGEST_SAMPLE // functional.dim)
        return Sample.of(
            functional,
            lambda atom, own: near_failure(atom, self.predict, count, child_seed(own, seed)),
        )

    def probability(self, sample: Sample) -> Probability:
        points = sample.points
        mean, sd = self.predict(sample.points)
        node = row_places(points, self.gp.nodes)
        seen = node >= 0
        mean[seen] = torch.where(self.failing[node[seen]], -1.0, 1.0).to(mean)
        sd[seen] = _LEAST_VARIANCE**0.5
        below = (mean < 0).to(mean)
        unseen = self._unseen(points) * ~seen
        if sample.weights @ below > 0.5:  # then the weights' sum carries the error
            sample = sample.normalised()
        replicates = sample.replicates @ below

        doubt = sign_doubt(mean.abs() / torch.hypot(sd, unseen))
        inducing = points[thin(sample.weights, doubt, shuffled(mean), INDUCING_POINTS)[0]]
        rows, weights = thin(sample.weights, doubt, (mean / sd).argsort(), PATH_POINTS)
        paths = self.gp.paths(inducing, PATHS)(points[rows]) * (~seen[rows] & (not self.constant))
        shifts = region_shifts(mean)[:, None] * unseen[rows]
        widened = paths * path_factors(self._widening[None], WIDENING_SPREAD) + shifts
        flips = (mean[rows] + torch.stack([paths, widened, shifts]) < 0).to(mean) - below[rows]
        # Widened paths nearly all gain mass somewhere, which would hide what they lose elsewhere.
        flips = torch.cat([flips[:2], flips[1:2].clamp(max=0), flips[2:]])
        plain = replicates.mean()
        draws = (plain + flips @ weights).clamp(0, 1)

        # Paths and replicates can agree by chance, above all on a count of zero. So the interval
        # allows for one more point, the likeliest, to be on the other side.
        complete = sample.exact and bool(seen.all())
        nearest = sample.weights[(mean / sd).abs().argmin()].clamp(min=SMALLEST) * (not complete)
        error = standard_error(replicates)
        _, _, low, high = Figures.of(plain, draws[3:], error)
        error = torch.hypot(error, nearest / (student(DOF) if sample.exact else 1.0))
        figures = Figures.of(plain, draws[:3], error)
        return Probability(figures, torch.maximum(high - plain, plain - low), complete)

    def pool(self, sample: Sample) -> Pool:
        mean, sd = self.predict(sample.points)
        weights = sample.weights
        failing = (weights @ (mean < 0).to(mean)).item()
        surprise = _SURPRISE * max(min(failing, 1 - failing), 1e3 * SMALLEST)
        doubt = sign_doubt(mean.abs() / sd)
        # The known boundary will be settled before the next pool is drawn, and others may be found.
        scores = doubt / (weights @ doubt).clamp(min=TINY) + _EXPLORING * sd / (weights @ sd)
        rows, weights = thin(weights, scores, shuffled(sd), _POOL)
        points = sample.points[rows]
        return Pool(points, weights, self.gp.kernel.diagonal(points), surprise)

    def best_call(self, pool: Pool, allowed: Tensor, pending: Tensor) -> int:
        """The `allowed` point of the pool at which a call most lowers ∫ `sign_doubt`.

        This is stepwise uncertainty reduction (Bect and others, 2012). The values at the `pending`
        points are taken to come out as predicted.
        """
        gp = self.gp
        points, weights, prior, surprise = pool
        if len(pending):
            gp = gp.extended(pending)
        basis = gp.basis(points)
        variance = torch.maximum(gp.variance(prior, basis), PIVOT * prior).clamp(
            min=_LEAST_VARIANCE
        )
        distance = (self._offset + gp.mean(basis)).abs() / variance.sqrt()
        unknown = surprise * variance / (weights @ variance)
        doubt = sign_doubt(distance) + unknown
        order = shuffled(prior, len(gp.nodes))

        rows, masses = thin(weights, doubt, order, _TARGETS)
        offered = thin(weights, doubt, order[allowed[order]], _CANDIDATES)[0]
        prior = gp.kernel.matrix(points[rows], points[offered])
        covariance = cross_covariance(gp, prior, basis[rows], basis[offered])
        correlation = covariance / variance[rows, None].sqrt() / variance[offered].sqrt()
        fall = doubt_reduction(distance[rows], correlation)
        fall += unknown[rows, None] * correlation.square().clamp(max=1)
        return int(offered[(masses @ fall).argmax()])
