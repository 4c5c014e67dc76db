"""The outputs of a finished run as random functions of random inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

from ..functionals.atoms import PointMasses, ProductMeasure
from ..functionals.base import AtomSum, kind_of
from ..functionals.distribution import law_of
from ..gp.paths import Paths
from ..models.failed_region import FailedRegion
from ..results.doubts import Account, Doubt, account_of, in_whole, named
from ..results.estimate import (
    Estimate,
    column_doubts,
    finest_runs,
    shapes_of,
    spread_of,
    surrogates_of,
)
from ..results.layout import output_keys
from ..results.quantity import DOF, Figures, Quantity
from ..sampling.subsets import shuffled, thin
from ..support.arrays import ArrayKind, row_places
from ..support.errors import InputError
from ..support.limits import TINY
from ..support.linalg import solve_upper
from .coordinates import Coordinates
from .expansion import Expansion
from .sample import Sample, check_probability, power_of_two

PATHS = 512
INDUCING_POINTS = 256
PATH_POINTS = 1024
"""The posterior mean is evaluated at all the points of a sample, and the paths at this many."""

_COORDINATES = 2**20
_SAMPLE_SIZES = 2**12, 2**17
"""A sample of the inputs has about this many coordinates, which bounds its time and memory. Its
size is a power of two between these."""

_MANY_NODES = 1024
"""Past so many nodes a smaller sample keeps the time near that of the run's own algebra."""

_AGREEMENT = 1e-3
"""Closed forms give way to sampling if their error is above both this share of the variance and the
model's own error."""

_BLOCK = 2**18
"""Means are computed in blocks of at most this many kernel values."""

_MOST_OUTPUTS = 32
"""Outputs share the work of their kernel in groups of this size, which bounds the memory."""

WIDENING = 1.2
WIDENING_SPREAD = 0.3
"""For an interval, each path's distance from the posterior mean is multiplied by a lognormal
factor. These are its median, for a run that shows no sign of a wrong kernel, and its log's sd."""

_FIRST_ORDER = 1.5
"""Left-out values check the size of the model's error, but not its shape. The shape decides the
first-order change in a statistic, which therefore gets this further factor. These three constants
were set on the generated problems of experiments/benchmarks/quantities.py."""


def _half_scores(like: Tensor) -> Tensor:
    """Evenly spread standard normal numbers, one for each pair of paths that mirror each other."""
    return torch.special.ndtri((torch.arange(PATHS // 2).to(like) + 0.5) / (PATHS // 2))


def path_factors(median: Tensor, spread: float) -> Tensor:
    """`S x m` lognormal factors with `m` medians. Paths that mirror each other get the same."""
    return torch.outer((spread * _half_scores(median)).exp().repeat(2), median)


def region_shifts(like: Tensor) -> Tensor:
    """A standard normal number for each path, by which it moves in a region where calls failed."""
    scores = _half_scores(like)
    return torch.cat([scores[shuffled(scores)], -scores[shuffled(scores)]])


class Outputs:
    """All the outputs of `result`, for the function that is named in `what`."""

    def __init__(self, result: Estimate, what: str):
        if not isinstance(result, Estimate):
            raise InputError(
                f"{what} takes the result of integrate, estimate or integrate_model, not "
                f"{result!r:.60}. For a Study, pass study.estimate()."
            )
        if torch.as_tensor(result.mean).is_complex():
            raise InputError(f"{what} needs a real output. Pass result.real or result.imag.")
        functional = surrogates_of(result)[0].functional
        if functional is None:
            raise InputError(
                f"{what} needs one law for the inputs, but the result is for a list of "
                "functionals. Pass integrate_model that law alone."
            )
        check_probability(functional, what)
        self.result = result
        self.functional = functional
        self.shape = tuple(result.mean.shape)
        self.names = result.names or functional.names
        nodes = len(surrogates_of(result)[0].posterior.nodes)
        self.sample_size = _COORDINATES * _MANY_NODES // max(nodes, _MANY_NODES)
        self.doubts = list(column_doubts(result))

    @cached_property
    def failed_region(self) -> FailedRegion | None:
        """Where f could not be seen, if the mean's interval was widened for such a region."""
        result = self.result
        device = kind_of(self.functional).device
        if (extra := spread_of(result).extra) is None or not extra.any():
            return None
        nodes, failed = (torch.as_tensor(x, device=device) for x in (result.nodes, result.failed))
        return FailedRegion(self.functional, nodes, failed)

    def groups(self) -> Iterator[Group]:
        parts = surrogates_of(self.result)
        for _, same in groupby(range(len(parts)), lambda i: id(parts[i].posterior.factor)):
            places = list(same)
            for start in range(0, len(places), _MOST_OUTPUTS):
                yield Group(self, places[start : start + _MOST_OUTPUTS])

    def each(self, *statistics: Callable[[Group], Figures]) -> list[Figures]:
        """Statistics of every output, with the outputs along a last axis."""
        with torch.no_grad():
            rows = [[statistic(group) for statistic in statistics] for group in self.groups()]
        return [Figures.join(column) for column in zip(*rows, strict=True)]

    def quantity(
        self, figures: Figures, low: float, high: float, doubts: Iterable[Doubt] = ()
    ) -> Quantity:
        """For the user, from `... x m` figures of a statistic with the range `low` to `high`."""
        unknown = replace(spread_of(self.result), extra=None).half_width().flatten().isinf()
        figures = figures.reaching(-math.inf, unknown).reaching(math.inf, unknown)
        figures = figures.map(lambda part: part.reshape((*part.shape[:-1], *self.shape)))
        figures = figures._replace(mean=figures.mean.clamp(low, high))
        like = ArrayKind.of(self.result.mean)
        keys = output_keys(shapes_of(self.result), self.shape)
        remarks = account_of(self.result).remarks
        account = Account("", remarks, named([*self.doubts, *doubts], keys))
        dof = math.inf if surrogates_of(self.result)[0].trusted else DOF
        interval = figures.interval((low, high), dof)
        return Quantity(like(figures.mean), like(figures.std), _account=account, _interval=interval)


class Group:
    """`m` outputs that share a kernel and nodes, and so their paths up to a factor.

    All points are in its `coordinates`.

    Attributes:
        values: What f returned, `n x m`.
        constant: Which outputs had one value at every node, `m`.
    """

    def __init__(self, outputs: Outputs, places: list[int]):
        self.outputs = outputs
        self._places = places
        parts = [surrogates_of(outputs.result)[place] for place in places]
        self.coordinates = Coordinates.of(outputs.functional, parts)
        self._parts = self.coordinates.surrogates
        self._first = first = self._parts[0]
        self._gp = first.posterior.given(torch.stack([p.posterior.values for p in self._parts], 1))
        self._units = self._gp.factor.new_tensor([part.unit for part in self._parts])
        values = torch.as_tensor(finest_runs(outputs.result)[1]).detach().to(self._units)
        self.values = values.reshape(len(values), len(surrogates_of(outputs.result)))[:, places]
        self.constant = (self.values == self.values[:1]).all(0) & (not first.trusted)
        self.constant &= first.noise == 0
        if first.posterior.constant_mean and self.constant.any():
            self._units = self._units.masked_fill(self.constant, 0.0)

    def add_doubts(self, doubts: Iterable[Doubt]) -> None:
        """About the group's outputs, numbered within it."""
        self.outputs.doubts += in_whole(doubts, self._places)

    @cached_property
    def sample(self) -> Sample:
        """Of the inputs."""
        functional = self.outputs.functional
        law = self.coordinates.law
        count = power_of_two(self.outputs.sample_size / functional.dim, *_SAMPLE_SIZES)
        listed = law is None or isinstance(law_of(functional), PointMasses)
        if law is not None and not listed:
            functional = AtomSum([(1.0, law)], law.dim, kind_of(functional))
        sample = Sample.of(functional, lambda atom, seed: atom.replicates(count, seed))
        if listed:
            sample = replace(sample, points=self.coordinates(sample.points))
        return sample.normalised()

    @cached_property
    def _alpha(self) -> Tensor:
        """The posterior mean is a constant plus K(·, nodes) times this, `n x m`."""
        return solve_upper(self._gp.factor, self._gp.innovations.T).T * self._units

    def _offsets(self, x: Tensor) -> Tensor:
        return (
            torch.stack([part.offset(x) for part in self._parts], 1) + self._units * self._gp.level
        )

    def mean(self, x: Tensor) -> Tensor:
        """The posterior mean at `N x d` points, `N x m`."""
        gp = self._gp
        size = max(1, _BLOCK // max(len(self._gp.nodes), 256))
        if not len(gp.nodes):
            return self._offsets(x)
        blocks = x.split(size)
        return self._offsets(x) + torch.cat(
            [gp.kernel.matrix(b, gp.nodes) @ self._alpha for b in blocks]
        )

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
        misses = (self._units * self._gp.leave_one_out()[0]).square().mean(0)[:, None]
        return both if ((one - other).abs() <= _AGREEMENT * one[:, :1] + misses).all() else None

    @cached_property
    def variance_rounding(self) -> Tensor:
        """The rounding error of `exact_variances`, `m`. It is 0 where there are none."""
        if self.exact_variances is None or self.expansion is None:
            return torch.zeros_like(self._units)
        return self.expansion.rounding()

    def quick_mean(self, x: Tensor) -> Tensor:
        """`mean`, interpolated where that is quicker, to about 1e−4 of the output's sd."""
        if self.exact_variances is None or self.expansion is None:
            return self.mean(x)
        return self._offsets(x) + self.expansion(x)

    @cached_property
    def seen(self) -> Tensor:
        """For each point of a finite law, the index of its exact value, or −1 if it has none."""
        first = self._first
        nodes = finest_runs(self.outputs.result)[0]
        sample = self.sample
        if sample.exact and not (first.noise or first.trusted):
            nodes = torch.as_tensor(nodes).to(self._units)
            return row_places(sample.points, self.coordinates(nodes))
        return torch.full_like(sample.weights, -1, dtype=torch.long)

    @cached_property
    def means(self) -> Tensor:
        """`quick_mean` at the points of the sample."""
        means = self.quick_mean(self.sample.points)
        # The nugget must not blur a value that was seen: it may equal a threshold.
        means[self.seen >= 0] = self.values[self.seen[self.seen >= 0]]
        return means

    @cached_property
    def widening(self) -> Tensor:
        """The median factor on each output's paths that answers for a wrong kernel, `m`.

        It grows if left-out values miss their predictions by more than the model allows.
        """
        if self._first.trusted or len(self._gp.nodes) < 2:
            return torch.ones_like(self._units)
        residuals, sd = self._gp.leave_one_out()
        return WIDENING * (residuals / sd[:, None]).square().mean(0).sqrt().clamp(min=1)

    @cached_property
    def extreme_miss(self) -> Tensor:
        """By what share of its distance from the median the others miss the most extreme value."""
        gp = self._gp
        if self._first.trusted or len(gp.nodes) < 2:
            return torch.zeros_like(self._units)
        distances, rows = (gp.values - gp.values.median(0).values).abs().max(0, keepdim=True)
        return (gp.leave_one_out()[0].gather(0, rows).abs() / distances)[0].nan_to_num(0.0)

    @cached_property
    def unexplained(self) -> Tensor:
        """The share of the values' variance that leave-one-out predictions miss, `m`."""
        gp = self._gp
        first = self._first
        if first.trusted or first.noise or len(gp.nodes) < 2 or (self.seen >= 0).all():
            return torch.zeros_like(self._units)
        misses = (self._units * gp.leave_one_out()[0]).square().mean(0)
        return (misses / self.values.var(0, correction=0)).nan_to_num(0.0).clamp(max=1)

    def figures(self, plain: Tensor, draws: Tensor, error: Tensor) -> Figures:
        """`Figures.of`, for the `2 x S x ...` draws of a statistic that `deviations` give."""
        if self._first.trusted:
            return Figures.of(plain, draws, error)
        # A path and its mirror image have the same second-order change and opposite first-order
        # ones. The second-order change has one sign, and must not be relied on to offset the other.
        one, other = draws[1].chunk(2)
        odd = _FIRST_ORDER * torch.cat([one - other, other - one]) / 2
        even = torch.cat([one + other] * 2) / 2
        return Figures.of(plain, torch.stack([draws[0], even + odd, plain + odd]), error)

    def _unseen(self, x: Tensor) -> Tensor:
        """The sd of a shift that f may take where it failed: `... x d` to `... x m`."""
        region = self.outputs.failed_region
        if region is None:
            return x.new_zeros(*x.shape[:-1], len(self._places))
        shifts = region.shift_at(self.coordinates.inverse(x.flatten(0, -2)), self.values)
        return shifts.unflatten(0, x.shape[:-1])

    @cached_property
    def pilot(self) -> tuple[Tensor, Tensor]:
        """A few rows of the sample with their weights, denser where the mean is far from usual."""
        sample = self.sample
        squares = (self.means - sample.weights @ self.means).square()
        scores = 1 + (squares / (sample.weights @ squares).clamp(min=TINY)).mean(1)
        return thin(
            sample.weights, scores * (self.seen < 0), self.means[:, 0].argsort(), PATH_POINTS
        )

    @cached_property
    def _pilot_sd(self) -> Tensor:
        """The posterior sd there, before each output's unit."""
        rows = self.pilot[0]
        points = self.sample.points[rows]
        return self._gp.predict(points)[1].sqrt() * (self.seen[rows] < 0)

    @cached_property
    def doubt(self) -> Tensor:
        """Roughly how far the widened paths stray from the mean at the sample's points, `N x m`."""
        usual = self._units * (self.pilot[1] @ self._pilot_sd.square()).sqrt()
        reach = self.widening * math.exp(WIDENING_SPREAD) * usual
        return torch.hypot(reach, self._unseen(self.sample.points))

    @cached_property
    def _paths(self) -> Paths:
        rows, weights = self.pilot
        sd = self._pilot_sd
        rows = rows[thin(weights, sd, shuffled(sd), INDUCING_POINTS)[0]]
        return Paths(self._gp, self.sample.points[rows], PATHS)

    def deviations(self, x: Tensor, outputs: Iterable[int] | None = None) -> Iterator[Tensor]:
        """For each output, paths of f less its mean at `N x d` or `N x q x d` points.

        Each is `2 x S x N` or `2 x S x N x q`: the posterior's own paths, then the widened ones.
        """
        paths = self._paths(x)
        spread = 0.0 if self._first.trusted else WIDENING_SPREAD
        factors = path_factors(self.widening, spread)
        factors = self._units * torch.stack([torch.ones_like(factors), factors])
        unseen = self._unseen(x)
        each = (-1, *[1] * (x.ndim - 1))
        for output in range(len(self._places)) if outputs is None else outputs:
            draws = factors[..., output].view(2, *each) * paths
            if unseen.any():
                draws[1] += region_shifts(x).view(each) * unseen[..., output]
            yield draws
