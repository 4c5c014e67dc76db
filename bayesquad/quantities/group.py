"""Outputs that share a kernel: their posterior mean on a sample of the inputs, and their paths."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..functionals.atoms import PointMasses, ProductMeasure
from ..functionals.base import AtomSum, kind_of
from ..functionals.distribution import law_of
from ..gp.likelihood import standardise
from ..gp.paths import Paths
from ..models.fit import Surrogate
from ..results.doubts import Doubt, in_whole
from ..results.estimate import finest_runs
from ..results.order_statistics import stable_order
from ..results.quantity import Figures
from ..sampling.subsets import shuffled, thin
from ..support.arrays import binary_unit, row_places
from ..support.limits import TINY
from ..support.linalg import solve_upper
from .coordinates import Coordinates
from .deviations import Deviations
from .effort import PATH_POINTS, PATHS
from .expansion import Expansion
from .sample import Sample, in_blocks
from .tails import missed_variance

if TYPE_CHECKING:
    from .outputs import Outputs

INDUCING_POINTS = 256
"""Paths are drawn jointly at this many points."""

_MOST_INTERPOLATED = 128
"""For more outputs the kernel is a small part of the work, so interpolating it gains nothing."""

_PREDICTED = 1e-4
"""A model that predicts the most extreme value to this share is believed about the tail."""

_AGREEMENT = 1e-3
"""Closed forms give way to sampling if their error is above both this share of the variance and the
model's own error."""

_BLOCK = 2**18
"""Means are computed in blocks of at most this many kernel values."""

WIDENING = 1.2
WIDENING_SPREAD = 0.3
"""For an interval, each path's distance from the posterior mean is multiplied by a lognormal
factor. These are its median, for a run that shows no sign of a wrong kernel, and its log's sd."""

_FIRST_ORDER = 1.5
"""Left-out values check the size of the model's error, but not its shape. The shape decides the
first-order change in a statistic, which therefore gets this further factor. These three constants
were set on the generated problems of experiments/benchmarks/quantities.py."""


def _half_scores(like: Tensor, count: int) -> Tensor:
    """Evenly spread standard normal numbers, one for each pair of paths that mirror each other."""
    return torch.special.ndtri((torch.arange(count // 2).to(like) + 0.5) / (count // 2))


def path_factors(median: Tensor, spread: float, count: int = PATHS) -> Tensor:
    """`S x m` lognormal factors with `m` medians. Paths that mirror each other get the same."""
    return torch.outer((spread * _half_scores(median, count)).exp().repeat(2), median)


def path_shifts(like: Tensor, seed: int = 0, count: int = PATHS) -> Tensor:
    """A standard normal number for each path, with the opposite one for its mirror image."""
    scores = _half_scores(like, count)
    scores = scores[shuffled(scores, seed)]
    return torch.cat([scores, -scores])


class Group:
    """`m` outputs that share a kernel and nodes, and so their paths up to a factor.

    All points are in its `coordinates`, and all values in its `unit`.

    Args:
        places: Of the outputs among all.
        parts: Their surrogates.
        values: What f returned, `n x m`.

    Attributes:
        unit: A power of two for each output, which keeps squares within float64, `m`.
        constant: Which outputs had one value at every node, up to rounding, `m`.
        noise: The sd of the noise that the statistics include, `m`.
    """

    def __init__(self, outputs: Outputs, places: list[int], parts: list[Surrogate], values: Tensor):
        self.outputs = outputs
        self.places = places
        self.coordinates = Coordinates.of(outputs.functional, parts)
        self._parts = self.coordinates.surrogates
        self._first = first = self._parts[0]
        self.trusted = first.trusted
        self.noisy = any(part.noise for part in parts)
        self._gp = first.posterior.given(torch.stack([p.posterior.values for p in self._parts], 1))
        self.unit = values.new_ones(len(parts)) if self.trusted else binary_unit(values)
        self.values = values / self.unit
        self._units = values.new_tensor([part.unit for part in parts]) / self.unit
        variances = values.new_tensor([part.noise for part in parts])
        self.noise = self._units * variances.sqrt() * outputs.with_noise
        self.constant = torch.zeros_like(variances, dtype=torch.bool)
        if not self.trusted:
            self.constant = (standardise(values)[2] == 0) & ((variances == 0) | first.noise_fitted)
        if first.posterior.constant_mean and self.constant.any():
            self._units = self._units.masked_fill(self.constant, 0.0)

    def add_doubts(self, doubts: Iterable[Doubt]) -> None:
        """About the group's outputs, numbered within it."""
        self.outputs.doubts += in_whole(doubts, self.places)

    def add_doubt(self, doubt: Doubt, columns: Tensor) -> None:
        """About some of the group's outputs."""
        self.outputs.doubts += in_whole([doubt], [self.places[c] for c in columns.tolist()])

    @cached_property
    def sample(self) -> Sample:
        """Of the inputs."""
        functional = self.outputs.functional
        law = self.coordinates.law
        count = self.outputs.sample_points
        listed = law is None or isinstance(law_of(functional), PointMasses)
        if law is not None and not listed:
            functional = AtomSum([(1.0, law)], law.dim, kind_of(functional))
        sample = Sample.of(functional, lambda atom, seed: atom.replicates(count, seed))
        if sample.exact and self.noise.any():  # each point needs many draws of the noise
            sample = sample.redrawn(count)
        if listed:
            sample = replace(sample, points=self.coordinates(sample.points))
        return sample.normalised()

    @cached_property
    def _alpha(self) -> Tensor:
        """The posterior mean is a constant plus K(·, nodes) times this, `n x m`."""
        return solve_upper(self._gp.factor, self._gp.innovations.T).T * self._units

    def _offsets(self, x: Tensor) -> Tensor:
        """`N x m`, stored output by output, as sorting needs them."""
        offsets = torch.stack([part.offset(x) for part in self._parts]).to(x).T
        return offsets.div_(self.unit).add_(self._units * self._gp.level)

    def mean(self, x: Tensor) -> Tensor:
        """The posterior mean at `N x d` points, `N x m`."""
        gp = self._gp
        means = self._offsets(x)
        size = max(1, _BLOCK // max(len(gp.nodes), 256))
        for start in range(0, len(x) if len(gp.nodes) else 0, size):
            rows = slice(start, start + size)
            means[rows].addmm_(gp.kernel.matrix(x[rows], gp.nodes), self._alpha)
        return means

    @cached_property
    def expansion(self) -> Expansion | None:
        """Of the posterior mean less its constant, if the kernel and the law allow one."""
        coordinates = self.coordinates
        gp = self._gp
        if not (
            coordinates.plain and isinstance(coordinates.law, ProductMeasure) and len(gp.nodes)
        ):
            return None
        return Expansion.of(gp.kernel, gp.nodes, self._alpha, coordinates.law)

    @cached_property
    def exact_variances(self) -> Tensor | None:
        """`Expansion.variances` of the posterior mean, unless its two rules disagree."""
        if self.expansion is None:
            return None
        one, other = both = self.expansion.variances()
        misses = self.residuals.square().mean(0)[:, None]
        return both if ((one - other).abs() <= _AGREEMENT * one[:, :1] + misses).all() else None

    @cached_property
    def variance_rounding(self) -> Tensor:
        """The rounding error of `exact_variances`, `m`. It is 0 where there are none."""
        if self.exact_variances is None or self.expansion is None:
            return torch.zeros_like(self._units)
        return self.expansion.rounding()

    @property
    def interpolated(self) -> bool:
        """Whether `quick_mean` differs from `mean`."""
        return len(self.places) <= _MOST_INTERPOLATED and self.exact_variances is not None

    def quick_mean(self, x: Tensor) -> Tensor:
        """`mean`, interpolated where that is quicker, to about 1e−4 of the output's sd."""
        if not self.interpolated or self.expansion is None:
            return self.mean(x)
        return self._offsets(x).add_(self.expansion(x))

    @cached_property
    def seen(self) -> Tensor:
        """For each point of a finite law, the index of its exact value, or −1 if it has none."""
        nodes = finest_runs(self.outputs.result)[0]
        sample = self.sample
        if sample.exact and not (self.noisy or self.trusted):
            nodes = torch.as_tensor(nodes).to(self._units)
            return row_places(sample.points, self.coordinates(nodes))
        return torch.full_like(sample.weights, -1, dtype=torch.long)

    @cached_property
    def means(self) -> Tensor:
        """`quick_mean` at the points of the sample, `N x m`."""
        means = self.quick_mean(self.sample.points)
        # The nugget must not blur a value that was seen: it may equal a threshold.
        means[self.seen >= 0] = self.values[self.seen[self.seen >= 0]]
        return means

    def centred(self) -> Iterator[Tensor]:
        """The `means` less their own mean, for one block of `b` outputs after another: `b x N`."""
        for block in in_blocks(len(self.places), len(self.means)):
            means = self.means.T[block]
            centred = means - means[:, :1]  # so that a large constant leaves no rounding error
            yield centred.sub_((centred @ self.sample.weights)[:, None])

    def sampled(self, columns: Tensor, rows: Tensor | None = None) -> Tensor:
        """`b` outputs' `means` with a draw of any noise, at all `N` rows or some: `b x N`."""
        if rows is None:
            means = self.means.T.index_select(0, columns)
        else:
            means = self.means.T[columns[:, None], rows]
        if self.noise.any():
            scores = self.noise_scores if rows is None else self.noise_scores[rows]
            means.addr_(self.noise[columns], scores)
        return means

    @cached_property
    def noise_scores(self) -> Tensor:
        """Evenly spread standard normal numbers, one for each point of the sample."""
        weights = self.sample.weights
        return torch.special.ndtri((shuffled(weights).to(weights) + 0.5) / len(weights))

    def noise_draws(self, count: int = PATHS) -> Tensor:
        """The sd of the noise on each path, `S x m`.

        The log of a fitted one has the variance 1 / 2ν, for the residuals' ν degrees of freedom.
        """
        if not (self._first.noise_fitted and self.noise.any()):
            return self.noise.expand(count, -1)
        variances = self.noise.new_tensor([part.noise for part in self._parts])
        precisions = self._gp.leave_one_out()[1] ** -2
        dof = (variances.median() * precisions.sum()).clamp(1, len(precisions))
        shifts = path_shifts(self.noise, 1, count)
        return self.noise * (shifts[:, None] / (2 * dof).sqrt()).exp()

    @cached_property
    def noise_doubt(self) -> Tensor:
        """The sd of `noise_draws`, `m`."""
        return self.noise_draws().std(0)

    @cached_property
    def residuals(self) -> Tensor:
        """Each distinct node's value less its prediction from the others, `n x m`."""
        return self._units * self._gp.leave_one_out()[0]

    @cached_property
    def known(self) -> Tensor:
        """The values at the distinct nodes, in the order of `residuals`."""
        return self._offsets(self._gp.nodes) + self._units * (self._gp.values - self._gp.level)

    @cached_property
    def widening(self) -> Tensor:
        """The median factor on each output's paths that answers for a wrong kernel, `m`.

        It grows if left-out values miss their predictions by more than the model allows.
        """
        if self.trusted or len(self._gp.nodes) < 2:
            return torch.ones_like(self._units)
        residuals, sd = self._gp.leave_one_out()
        return WIDENING * (residuals / sd[:, None]).square().mean(0).sqrt().clamp(min=1)

    @cached_property
    def extreme_miss(self) -> Tensor:
        """By what share of its distance from the median the others miss the most extreme value."""
        gp = self._gp
        if self.trusted or len(gp.nodes) < 2:
            return torch.zeros_like(self._units)
        distances, rows = (gp.values - gp.values.median(0).values).abs().max(0, keepdim=True)
        return (gp.leave_one_out()[0].gather(0, rows).abs() / distances)[0].nan_to_num(0.0)

    @cached_property
    def missed_variance(self) -> Tensor:
        """The variance that may lie beyond each output's most extreme value, `m`."""
        missed = torch.zeros_like(self._units)
        doubted = ((self.extreme_miss > _PREDICTED) & (not self.sample.exact)).nonzero()[:, 0]
        for block in in_blocks(len(doubted), len(self.sample.points)):
            columns = doubted[block]
            means = self.means.T.index_select(0, columns)
            missed[columns] = missed_variance(means, self.sample.weights, self.values.T[columns])
        return missed

    @cached_property
    def unexplained(self) -> Tensor:
        """The share of the values' variance that leave-one-out predictions miss, `m`."""
        gp = self._gp
        if self.trusted or self.noisy or len(gp.nodes) < 2 or (self.seen >= 0).all():
            return torch.zeros_like(self._units)
        misses = self.residuals.square().mean(0)
        return (misses / self.values.var(0, correction=0)).nan_to_num(0.0).clamp(max=1)

    def figures(self, plain: Tensor, draws: Tensor, error: Tensor) -> Figures:
        """`Figures.of`, for the `2 x S x ...` draws of a statistic that `deviations` give."""
        if self.trusted:
            return Figures.of(plain, draws, error)
        # A path and its mirror image have the same second-order change and opposite first-order
        # ones. The second-order change has one sign, and must not be relied on to offset the other.
        one, other = draws[1].chunk(2)
        odd = _FIRST_ORDER * torch.cat([one - other, other - one]) / 2
        even = torch.cat([one + other] * 2) / 2
        return Figures.of(plain, torch.stack([draws[0], even + odd, plain + odd]), error)

    def _unseen(self, x: Tensor) -> Tensor:
        """Which of `... x d` points lie where f failed, and so may be shifted."""
        region = self.outputs.failed_region
        if region is None or not region.gathered:
            return x.new_zeros(x.shape[:-1], dtype=torch.bool)
        return region.contains(self.coordinates.inverse(x.flatten(0, -2))).view(x.shape[:-1])

    @cached_property
    def _unseen_size(self) -> Tensor:
        """The sd of that shift, `m`."""
        region = self.outputs.failed_region
        if region is None:
            return torch.zeros_like(self._units)
        failed = torch.as_tensor(self.outputs.result.failed).to(self.values)
        return region.shift_at(failed, self.values).amax(0)

    @cached_property
    def _unseen_rows(self) -> Tensor:
        return self._unseen(self.sample.points)

    @cached_property
    def _unusual(self) -> Tensor:
        """For each point of the sample, the mean of the outputs' squared standard scores."""
        weights = self.sample.weights
        total = torch.zeros_like(weights)
        for centred in self.centred():
            squares = centred.square_()
            total += squares.div_((squares @ weights).clamp(min=TINY)[:, None]).sum(0)
        return total / len(self.places)

    def _thinned(self, size: int) -> tuple[Tensor, Tensor]:
        """About so many rows of the sample and their weights, denser where the mean is unusual."""
        varying = int(self.constant.int().argmin())
        order = stable_order(self.means.T[varying, None])[0]
        return thin(self.sample.weights, (1 + self._unusual) * (self.seen < 0), order, size)

    @cached_property
    def pilot(self) -> tuple[Tensor, Tensor]:
        """A few rows of the sample, with their weights."""
        return self._thinned(PATH_POINTS)

    @cached_property
    def pool(self) -> tuple[Tensor, Tensor]:
        """The rows among which each output picks those for its paths, with their weights.

        A quantile of a finite law is the value at one point, for which no other can stand in.
        """
        weights = self.sample.weights
        size = self.outputs.effort.pool
        if size < len(weights) and not self.sample.exact:
            return self._thinned(int(size))
        return torch.arange(len(weights), device=weights.device), weights

    @cached_property
    def _pilot_sd(self) -> Tensor:
        """The posterior sd there, before each output's unit."""
        rows = self.pilot[0]
        points = self.sample.points[rows]
        return self._gp.predict(points)[1].sqrt() * (self.seen[rows] < 0)

    @cached_property
    def _usual_doubt(self) -> Tensor:
        usual = self._units * (self.pilot[1] @ self._pilot_sd.square()).sqrt()
        reach = self.widening * math.exp(WIDENING_SPREAD) * usual
        if spot := self.outputs.blind_spot:
            reach = torch.hypot(reach, self._blind_size * spot.typical_sd)
        return reach

    @cached_property
    def _unseen_doubt(self) -> Tensor:
        return torch.hypot(self._usual_doubt, self._unseen_size)

    def doubt(self, columns: Tensor, rows: Tensor) -> Tensor:
        """Roughly how far `b` outputs' widened paths stray at `M` rows of the sample, `b x M`."""
        usual, unseen = self._usual_doubt[columns, None], self._unseen_doubt[columns, None]
        return torch.where(self._unseen_rows[rows], unseen, usual)

    @cached_property
    def mean_doubt(self) -> Tensor:
        """The mean of `doubt` over the sample, `m`."""
        share = self.sample.weights[self._unseen_rows].sum()
        return torch.lerp(self._usual_doubt, self._unseen_doubt, share)

    @cached_property
    def _blind_size(self) -> Tensor:
        """Where it is infinite, so is the mean's interval, and then every other."""
        assert self.outputs.blind_spot is not None
        return (
            self.outputs.blind_spot.size(self.values * self.unit).nan_to_num(posinf=0) / self.unit
        )

    @cached_property
    def _paths(self) -> Paths:
        rows, weights = self.pilot
        sd = self._pilot_sd
        rows = rows[thin(weights, sd, shuffled(sd), INDUCING_POINTS)[0]]
        return Paths(self._gp, self.sample.points[rows], PATHS)

    def deviations(
        self, x: Tensor, outputs: Tensor | list[int] | None = None, count: int = PATHS
    ) -> Deviations:
        """`count` paths of f less its mean at `N x d` or `N x q x d` points, for some or all."""
        chosen = slice(None) if outputs is None else outputs
        spread = 0.0 if self.trusted else WIDENING_SPREAD
        stretch = path_factors(self.widening[chosen], spread, count)
        paths = [self._paths(x, count)]
        factors = [self._units[chosen] * torch.stack([torch.ones_like(stretch), stretch])]
        only_widened = x.new_tensor([0.0, 1.0])[:, None, None].expand(-1, count, 1)
        if (unseen := self._unseen(x)).any():
            paths.append(path_shifts(x, 0, count).view(-1, *[1] * unseen.ndim) * unseen)
            factors.append(only_widened * self._unseen_size[chosen])
        if spot := self.outputs.blind_spot:
            points = self.coordinates.inverse(x.flatten(0, -2)).unflatten(0, x.shape[:-1])
            paths.append(spot.paths(points, count))
            factors.append(only_widened * self._blind_size[chosen])
        return Deviations(torch.stack(paths), torch.stack(factors, 1))
