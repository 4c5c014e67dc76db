"""A system of limit states: what it says of P(failure), and where a call would teach it most.

Each part has a GP of its own. A series system fails where any margin is below zero, and a parallel
one where all are. One margin alone is a system of one part.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from ...functionals.atoms import child_seed
from ...functionals.base import Functional
from ...gp.paths import Paths, cross_covariance
from ...models.failed_region import FailedRegion
from ...quantities.group import INDUCING_POINTS, PATH_POINTS, PATHS, path_factors, path_shifts
from ...quantities.sample import Sample, standard_error
from ...results.interval import student
from ...results.quantity import DOF, Figures
from ...sampling.subsets import shuffled, thin
from ...support.arrays import row_places
from ...support.limits import TINY
from ...support.linalg import PIVOT
from .limit_state import LEAST_VARIANCE, WIDENING_SPREAD, LimitState, doubt_reduction, sign_doubt
from .rare_events import SMALLEST, near_failure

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

_LARGEST_SAMPLE = 2**22
"""The most coordinates in a sample. This bounds the memory."""


class Probability(NamedTuple):
    """What a model says of P(failure).

    Attributes:
        floor: The half-width that would be left if g were known wherever it can be called.
        complete: Whether g was evaluated at every point of a finite law.
        shares: Of the probability, in which each margin decides.
    """

    figures: Figures
    floor: Tensor
    complete: bool
    shares: Tensor


class Pool(NamedTuple):
    """Weighted points of the inputs' law.

    Attributes:
        priors: Each part's prior variances, `m x N`.
        rarity: The probability of failure, or of its complement if that is less.
    """

    points: Tensor
    weights: Tensor
    priors: Tensor
    rarity: float


@dataclass(frozen=True, eq=False)
class System:
    """The posteriors of `m` parts. Tensors have the parts on a first axis.

    Attributes:
        margins: Which of the user's margins each part is, or is a mode of.
        nodes: All those of the run.
        region: Where calls have failed, if any have.
    """

    parts: tuple[LimitState, ...]
    margins: tuple[int, ...]
    parallel: bool
    nodes: Tensor
    region: FailedRegion | None = None

    def fails(self, below: Tensor) -> Tensor:
        """From which margins are below zero."""
        return below.all(0) if self.parallel else below.any(0)

    @property
    def failing(self) -> Tensor:
        """At which nodes the system fails."""
        return self.fails(torch.stack([part.failing for part in self.parts]))

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The means and sds at `N x d` points, `m x N`."""
        means, sds = zip(*(part.predict(x) for part in self.parts), strict=True)
        return torch.stack(means), torch.stack(sds)

    def relative(self, margins: Tensor) -> Tensor:
        """Each in the sd of its own values, so that they can be compared."""
        return margins / margins.new_tensor([part.size for part in self.parts])[:, None]

    def _deciding(self, mean: Tensor) -> Tensor:
        """At each point, the part with the least margin or, if all must fail, the greatest."""
        return self.relative(mean if self.parallel else -mean).argmax(0)

    def _together(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, sd = self.predict(x)
        part = self._deciding(mean)[None]
        return self.relative(mean).gather(0, part)[0], self.relative(sd).gather(0, part)[0]

    def _relevance(self, scores: Tensor) -> Tensor:
        """The chance that the other parts leave the outcome to each one, from means over sds."""
        logs = ndtr(-scores if self.parallel else scores).clamp(min=TINY).log()
        return (logs.sum(0) - logs).exp()

    def _doubt(self, scores: Tensor) -> Tensor:
        return (self._relevance(scores) * sign_doubt(scores.abs())).sum(0)

    def sample(self, functional: Functional, count: int, seed: int) -> Sample:
        """About `count` weighted points of the inputs' law, dense where the system may fail."""
        count = min(count, _LARGEST_SAMPLE // functional.dim)
        events = [self._together] if self.parallel else [part.predict for part in self.parts]
        return Sample.of(
            functional, lambda atom, own: near_failure(atom, events, count, child_seed(own, seed))
        )

    def _failures_on_paths(
        self, points: Tensor, inducing: Tensor, mean: Tensor, unseen: Tensor, open_: Tensor
    ) -> Tensor:
        """`3 x S x N`: on the posterior's paths, on widened ones, and for failed calls alone."""
        fails = torch.tensor(self.parallel, device=points.device)
        for index, part in enumerate(self.parts):
            paths = Paths(part.gp, inducing, PATHS, index)(points) * (open_ & (not part.constant))
            shifts = path_shifts(mean, index)[:, None] * unseen[index]
            widened = paths * path_factors(part.widening[None], WIDENING_SPREAD) + shifts
            below = mean[index] + torch.stack([paths, widened, shifts]) < 0
            fails = fails & below if self.parallel else fails | below
        return fails.to(mean)

    def probability(self, sample: Sample) -> Probability:
        points = sample.points
        mean, sd = self.predict(points)
        node = row_places(points, self.nodes)
        seen = node >= 0
        signs = torch.stack([1 - 2.0 * part.failing[node[seen]] for part in self.parts])
        mean[:, seen] = mean[:, seen].abs().clamp(min=LEAST_VARIANCE**0.25) * signs
        sd[:, seen] = LEAST_VARIANCE**0.5
        below = self.fails(mean < 0).to(mean)
        unseen = torch.zeros_like(mean)
        if self.region:  # the sd of a shift that g may take where its calls failed
            shifts = [self.region.shift_at(points, part.gp.values) for part in self.parts]
            unseen = torch.stack(shifts) * ~seen
        if sample.weights @ below > 0.5:  # then the weights' sum carries the error
            sample = sample.normalised()
        replicates = sample.replicates @ below

        doubt = self._doubt(mean / torch.hypot(sd, unseen))
        scores = (mean / sd).amax(0) if self.parallel else (mean / sd).amin(0)
        inducing = points[thin(sample.weights, doubt, shuffled(scores), INDUCING_POINTS)[0]]
        rows, weights = thin(sample.weights, doubt, scores.argsort(), PATH_POINTS)
        there = mean[:, rows], unseen[:, rows], ~seen[rows]
        flips = self._failures_on_paths(points[rows], inducing, *there) - below[rows]
        # Widened paths nearly all gain mass somewhere, which would hide what they lose elsewhere.
        flips = torch.cat([flips[:2], flips[1:2].clamp(max=0), flips[2:]])
        plain = replicates.mean()
        draws = (plain + flips @ weights).clamp(0, 1)

        # Paths and replicates can agree by chance, above all on a count of zero. So the interval
        # allows for one more point, the likeliest, to be on the other side.
        complete = sample.exact and bool(seen.all())
        nearest = sample.weights[scores.abs().argmin()].clamp(min=SMALLEST) * (not complete)
        error = standard_error(replicates)
        _, _, low, high = Figures.of(plain, draws[3:], error)
        error = torch.hypot(error, nearest / (student(DOF) if sample.exact else 1.0))
        figures = Figures.of(plain, draws[:3], error)
        deciding = node.new_tensor(self.margins)[self._deciding(mean)]
        masses = deciding.bincount(sample.weights * below, max(self.margins) + 1)
        floor = torch.maximum(high - plain, plain - low)
        return Probability(figures, floor, complete, masses / masses.sum().clamp(min=TINY))

    def pool(self, sample: Sample) -> Pool:
        mean, sd = self.predict(sample.points)
        weights = sample.weights
        failing = (weights @ self.fails(mean < 0).to(mean)).item()
        doubt = self._doubt(mean / sd)
        unknown = (sd / (sd @ weights)[:, None]).mean(0)
        # The known boundary will be settled before the next pool is drawn, and others may be found.
        scores = doubt / (weights @ doubt).clamp(min=TINY) + _EXPLORING * unknown
        rows, weights = thin(weights, scores, shuffled(unknown), _POOL)
        points = sample.points[rows]
        priors = torch.stack([part.gp.kernel.diagonal(points) for part in self.parts])
        return Pool(points, weights, priors, max(min(failing, 1 - failing), 1e3 * SMALLEST))

    def best_call(self, pool: Pool, allowed: Tensor, pending: Tensor) -> int:
        """The `allowed` point of the pool at which a call most lowers ∫ `sign_doubt`.

        This is stepwise uncertainty reduction (Bect and others, 2012), with each part's doubt
        counted where it decides. The values at the `pending` points are taken to come out as
        predicted.
        """
        points, weights, priors, rarity = pool
        gps = [part.gp.extended(pending) if len(pending) else part.gp for part in self.parts]
        bases = [gp.basis(points) for gp in gps]
        variance = torch.stack(
            [gp.variance(*rest) for gp, *rest in zip(gps, priors, bases, strict=True)]
        )
        variance = torch.maximum(variance, PIVOT * priors).clamp(min=LEAST_VARIANCE)
        means = [p.offset + gp.mean(b) for p, gp, b in zip(self.parts, gps, bases, strict=True)]
        scores = torch.stack(means) / variance.sqrt()
        relevance = self._relevance(scores)
        unknown = _SURPRISE * rarity * variance / (variance @ weights)[:, None] / len(gps)
        doubt = self._doubt(scores) + unknown.sum(0)
        order = shuffled(doubt, len(self.nodes) + len(pending))

        rows, masses = thin(weights, doubt, order, _TARGETS)
        offered = thin(weights, doubt, order[allowed[order]], _CANDIDATES)[0]
        gain = masses.new_zeros(len(offered))
        for k, (gp, basis, sd) in enumerate(zip(gps, bases, variance.sqrt(), strict=True)):
            prior = gp.kernel.matrix(points[rows], points[offered])
            covariance = cross_covariance(gp, prior, basis[rows], basis[offered])
            correlation = covariance / sd[rows, None] / sd[offered]
            fall = relevance[k, rows, None] * doubt_reduction(scores[k, rows].abs(), correlation)
            gain += masses @ (fall + unknown[k, rows, None] * correlation.square().clamp(max=1))
        return int(offered[gain.argmax()])
