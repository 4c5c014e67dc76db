"""The outputs of a finished run as random functions of random inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..estimates.error_distribution import Z95
from ..estimates.estimate import Estimate
from ..estimates.failures import FailedRegion
from ..estimates.surrogate import Surrogate
from ..gp.paths import Paths
from ..support.arrays import ArrayKind
from ..support.errors import InputError
from .quantity import Figures, Quantity
from .sample import Sample, check_probability, row_places, shuffled, thin

PATHS = 512
INDUCING_POINTS = 384
PATH_POINTS = 2048
"""The posterior mean is evaluated at all the points of a sample, and the paths at this many."""

_COORDINATES = 2**20
"""A sample of the inputs has at most this many coordinates, and at most 2¹⁷ points."""

_MOST_OUTPUTS = 32
"""Outputs share the work of their kernel in groups of this size, which bounds the memory."""

WIDENING, WIDENING_SPREAD = 1.2, 0.5
"""For an interval, each path's distance from the posterior mean is multiplied by a lognormal
factor. These are its median, for a run that shows no sign of a wrong kernel, and its log's sd."""

_LARGEST_RATIO = 8.0
"""The mean's interval can exceed its std by more than this for reasons that concern the mean
alone, such as the sampling of a `Density`."""

_LATEST: WeakKeyDictionary[Surrogate, tuple[list[Surrogate], Tensor, Tensor]] = WeakKeyDictionary()
"""The predictions of the latest group, by its first output, with its other outputs. They are most
of the work of any statistic, and several are usually asked for in a row."""


def path_factors(median: Tensor, spread: float) -> Tensor:
    """`S x m` lognormal factors with `m` medians. Paths that mirror each other get the same."""
    scores = torch.special.ndtri((torch.arange(PATHS // 2).to(median) + 0.5) / (PATHS // 2))
    return torch.outer((spread * scores).exp().repeat(2), median)


def region_shifts(like: Tensor) -> Tensor:
    """A standard normal number for each path, by which it moves in a region where calls failed."""
    scores = torch.special.ndtri((torch.arange(PATHS).to(like) + 0.5) / PATHS)
    return scores[shuffled(scores)]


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
        functional = result._surrogates[0].functional
        if functional is None:
            raise InputError(
                f"{what} needs one law for the inputs, but the result is for a list of "
                "functionals. Pass integrate_model that law alone."
            )
        check_probability(functional, what)
        self.result, self.functional, self.shape = result, functional, tuple(result.mean.shape)
        self.names = result.names or functional.names
        # Past 1,024 nodes a smaller sample keeps the time near that of the run's own algebra.
        nodes = len(result._surrogates[0].posterior.nodes)
        self.coordinates = _COORDINATES * 1024 // max(nodes, 1024)
        self.doubts = [result._doubts()]

    @cached_property
    def sample(self) -> Sample:
        count = 2 ** min(max(int(math.log2(self.coordinates / self.functional.dim)), 12), 17)
        sample = Sample.of(self.functional, lambda atom, seed: atom.replicates(count, seed))
        return sample.normalised()

    @cached_property
    def failed_region(self) -> FailedRegion | None:
        """Where f could not be seen, if the mean's interval was widened for such a region."""
        result, device = self.result, self.functional._like.device
        if result._spread.extra is None or not result._spread.extra.any():
            return None
        calls = (torch.as_tensor(x, device=device) for x in (result.nodes, result.failed))
        return FailedRegion(self.functional, *calls)

    @cached_property
    def interval_ratio(self) -> Tensor:
        """The width of each mean's interval over the posterior's own, leaving failures aside."""
        width = replace(self.result._spread, extra=None).half_width().flatten()
        std = torch.as_tensor(self.result.std).to(width).flatten()
        return (width / (Z95 * std.clamp(min=1e-300))).clamp(min=1)

    def groups(self) -> Iterator[Group]:
        parts = self.result._surrogates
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
        self, figures: Figures, low: float, high: float, doubts: Iterable[str] = ()
    ) -> Quantity:
        """For the user, from `... x m` figures of a statistic with the range `low` to `high`."""
        unknown = self.interval_ratio.isinf()
        figures = figures.reaching(-math.inf, unknown).reaching(math.inf, unknown)
        figures = figures.map(lambda part: part.reshape((*part.shape[:-1], *self.shape)))
        figures = figures._replace(mean=figures.mean.clamp(low, high))
        like, said = ArrayKind.of(self.result.mean), dict.fromkeys([*self.doubts, *doubts])
        quantity = Quantity(
            like(figures.mean),
            like(figures.std),
            " ".join(filter(None, said)),
            _figures=figures,
            _range=(low, high),
        )
        return replace(quantity, _dof=math.inf) if self.result._surrogates[0].trusted else quantity


class Group:
    """`m` outputs that share a kernel and nodes, and so their paths up to a factor.

    Attributes:
        values: What f returned, `n x m`.
        constant: Which outputs had one value at every node, `m`.
    """

    def __init__(self, outputs: Outputs, places: list[int]):
        self.outputs, self._places = outputs, places
        self._parts = [outputs.result._surrogates[place] for place in places]
        self._first = first = self._parts[0]
        self._gp = first.posterior.given(torch.stack([p.posterior.values for p in self._parts], 1))
        self._units = self._gp.factor.new_tensor([part.unit for part in self._parts])
        values = torch.as_tensor(outputs.result._evaluations()[1]).detach().to(self._units)
        self.values = values.reshape(len(values), len(outputs.result._surrogates))[:, places]
        self.constant = (self.values == self.values[:1]).all(0) & (not first.trusted)
        self.constant &= first.noise == 0
        if first.posterior.constant_mean and self.constant.any():
            self._units = self._units.masked_fill(self.constant, 0.0)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation at `N x d` points, each `N x m`."""
        mean, variance = self._gp.predict(self._first.lift(x))
        offsets = torch.stack([part.offset(x) for part in self._parts], 1)
        return offsets + self._units * mean, self._units * variance.sqrt()[:, None]

    @cached_property
    def predicted(self) -> tuple[Tensor, Tensor]:
        """`predict` at the points of the sample."""
        if (kept := _LATEST.get(self._first)) and kept[0] == self._parts[1:]:
            return kept[1:]
        sample, nodes = self.outputs.sample, self.outputs.result._evaluations()[0]
        mean, sd = self.predict(sample.points)
        same = len(nodes) == len(self._gp.nodes) and self._gp.nodes.shape[1] == nodes.shape[1]
        if sample.exact and same and not (self._first.noise or self._first.trusted):
            # The nugget must not blur a value that was seen: it may equal a threshold.
            rows = row_places(sample.points, torch.as_tensor(nodes).to(mean))
            seen = rows >= 0
            mean[seen], sd[seen] = self.values[rows[seen]], 0.0
        _LATEST.clear()
        _LATEST[self._first] = self._parts[1:], mean, sd
        return mean, sd

    @cached_property
    def widening(self) -> Tensor:
        """The median factor on each output's paths that answers for a wrong kernel, `m`.

        It takes the larger of two signs: how far the mean's interval had to be widened, and how far
        left-out values miss their predictions.
        """
        if self._first.trusted or len(self._gp.nodes) < 2:
            return torch.ones_like(self._units)
        residuals, sd = self._gp.leave_one_out()
        misses = (residuals / sd[:, None]).square().mean(0).sqrt()
        ratio = self.outputs.interval_ratio[self._places].clamp(max=_LARGEST_RATIO)
        return WIDENING * torch.maximum(ratio, misses)

    def _unseen(self, x: Tensor) -> Tensor:
        """The sd of a shift that f may take where it failed: `... x d` to `... x m`."""
        region = self.outputs.failed_region
        if region is None:
            return x.new_zeros(*x.shape[:-1], len(self._places))
        inside = region.contains(x.flatten(0, -2)).view(*x.shape[:-1], 1)
        return inside * self.values.std(0, correction=0)

    @cached_property
    def doubt(self) -> Tensor:
        """How far the widened paths stray from the mean at the sample's points, `N x m`."""
        reach = self.widening * math.exp(WIDENING_SPREAD) * self.predicted[1]
        return torch.hypot(reach, self._unseen(self.outputs.sample.points))

    @cached_property
    def _paths(self) -> Paths:
        sample, sd = self.outputs.sample, self.predicted[1].sum(1)
        rows = thin(sample.weights, sd, shuffled(sd), INDUCING_POINTS)[0]
        return Paths(self._gp, self._first.lift(sample.points[rows]), PATHS)

    def deviations(self, x: Tensor, outputs: Iterable[int] | None = None) -> Iterator[Tensor]:
        """For each output, paths of f less its mean at `N x d` or `N x q x d` points.

        Each is `2 x S x N` or `2 x S x N x q`: the posterior's own paths, then the widened ones.
        """
        paths = self._paths(self._first.lift(x.flatten(0, -2)).unflatten(0, x.shape[:-1]))
        spread = 0.0 if self._first.trusted else WIDENING_SPREAD
        factors = path_factors(self.widening, spread)
        factors = self._units * torch.stack([torch.ones_like(factors), factors])
        unseen, each = self._unseen(x), (-1, *[1] * (x.ndim - 1))
        for output in range(len(self._places)) if outputs is None else outputs:
            draws = factors[..., output].view(2, *each) * paths
            if unseen.any():
                draws[1] += region_shifts(x).view(each) * unseen[..., output]
            yield draws
