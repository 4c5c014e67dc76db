"""Which level of a simulator is run next, and where.

The finest level's error is a sum of independent parts, one for each level's δ. A call goes to the
level whose part falls the most per unit of cost. A level is run at points of the level below it,
where δ can be seen exactly. Two rules come first, as the model cannot vouch for itself:

- Lower levels are *tried* at the finest level's first points, which shows whether it follows them.
- A level is *checked* each time that the runs below it double, where they predict it most unlike
  its own runs do. That is where a cheap model which is wrong in one region gives itself away.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...functionals.base import candidates_of
from ...gp.likelihood import JITTER
from ...models.failed_region import FailedRegion
from ...models.fit import Fit
from ...support.arrays import row_places
from ...support.schedule import last_milestone
from ..integral.analysis import FittedModels
from ..integral.planning import NodePlanner
from .answer import LevelsPosterior
from .links import LevelRuns, Link, Linker

PILOT = 3
"""Every level is run at this many points first: one each for a constant, a scale and an error."""

TRIAL = 6
"""Fewer points can hide that two levels are related, or make it seem so."""

_TRIAL_SHARE = 0.03
"""After the trial, a level that has not helped may take this share of the cost to show it can."""

_LEAST_SHARE = 0.25
"""The finest level's checks take at least this share of the cost."""

MOST_AHEAD = 1024
"""A level gets at most this many more calls than the finest, as the model's time grows as n³."""

_POOL = 256
"""So many candidates show how much a level's best call would gain."""

_MOST_REACH = 1e8
"""Stands for an infinite interval, so that levels which have one can still be compared."""


def steering_size(n: int) -> int:
    """The model that steers is renewed at 1, 2, …, 8, 10, 12, 14, 16, 20, … runs of a level."""
    return last_milestone(n, 4)


def checks_needed(below: int) -> int:
    """The least number of runs of a level, on top of one with `below` runs."""
    return PILOT + max(below // PILOT, 1).bit_length() - 1


@dataclass(frozen=True, eq=False)
class LevelCalls:
    """One level's calls: the finished ones, and the points that are out or have failed."""

    runs: LevelRuns
    pending: Tensor
    failed: Tensor
    region: FailedRegion | None

    @cached_property
    def hopeful(self) -> Tensor:
        """The points that have a value, or may get one."""
        return torch.cat([self.runs.x, self.pending])

    @cached_property
    def taken(self) -> Tensor:
        return torch.cat([self.hopeful, self.failed])

    def open_among(self, points: Tensor) -> Tensor:
        """Those of `N x d` points at which this level could still be run."""
        points = points[row_places(points, self.taken) < 0]
        return points[self.region.admissible(points)] if self.region and len(points) else points


class _SharedFits(FittedModels):
    """A level's runs for its `NodePlanner`, with the fits that the estimates have made already."""

    def __init__(self, linker: Linker, level: int, runs: LevelRuns):
        super().__init__(linker.selection, *runs)
        self._linker = linker
        self._level = level

    def fit(self, n: int) -> Fit:
        return self._linker.own_fit(self._level, LevelRuns(self.x, self.y).head(n))


@dataclass(frozen=True, eq=False)
class _Need:
    """What a level's δ adds to the error, per unit of squared worst-case error, over all outputs.

    `link` is that of the output to which it adds the most, and `alone` its rival.
    """

    weight: float
    link: Link
    alone: Link


def _needs(state: LevelsPosterior) -> dict[int, _Need]:
    """For the levels that help. Each output's error is measured against how much it varies."""
    parts: dict[int, list[_Need]] = {}
    for k, top in enumerate(state.links[state.finest]):
        size = top.posterior.values.std(correction=0).item()
        factor = 1 / size if size else 0.0
        for link in top.chain():
            relation = link.posterior.relation
            weight = (factor * min(link.reach, _MOST_REACH) * relation.sd) ** 2
            parts.setdefault(link.level, []).append(_Need(weight, link, state.alone[link.level][k]))
            factor *= relation.factor
    leaders = {level: max(each, key=lambda need: need.weight) for level, each in parts.items()}
    return {
        level: _Need(sum(need.weight for need in parts[level]), leader.link, leader.alone)
        for level, leader in leaders.items()
    }


class LevelPlanner:
    """Chooses calls one at a time."""

    def __init__(self, linker: Linker, costs: Sequence[float], seed: int):
        self._linker = linker
        self._costs = costs
        self._seed = seed
        self._planners = [NodePlanner(linker.selection, None, seed) for _ in costs]
        self._pilot = NodePlanner(linker.selection, None, seed)
        self._finest = len(costs) - 1
        self._state: LevelsPosterior | None = None
        self._needs: dict[int, _Need] = {}
        self._gains: dict[tuple[int, int], float] = {}

    def check(self, calls: int) -> None:
        """Raise now what would go wrong on the way to so many calls of one level."""
        self._planners[0].check(calls)

    @cached_property
    def _pool(self) -> Tensor:
        return candidates_of(self._linker.selection.functional, _POOL, self._seed)[0][: 4 * _POOL]

    def next_call(
        self,
        calls: Sequence[LevelCalls],
        state: Callable[[], LevelsPosterior],
        affordable: list[int],
        budget: float,
    ) -> tuple[int, Tensor] | None:
        """A level and a `1 x d` point; None if no affordable call would help, or not yet."""
        finest = calls[-1]
        ready = len(calls[-1].runs.x) >= PILOT
        spent = [cost * len(part.taken) for cost, part in zip(self._costs, calls, strict=True)]
        if tried := self._trial(calls, affordable, finest.hopeful[:PILOT]):
            return tried
        if not ready or any(len(part.runs.x) < min(PILOT, len(part.hopeful)) for part in calls):
            more = len(finest.hopeful) < PILOT and self._finest in affordable
            return self._planned(self._finest, finest) if more else None
        if (now := state()) is not self._state:
            self._state = now
            self._needs = _needs(now)
            self._gains = {}

        # The first 15 of the best 16 nodes are much worse than the best 15.
        self._planners[-1].horizon = self._horizon(sum(spent[:-1]), budget)
        idle = [level for level in affordable if level not in self._needs]
        if len(finest.hopeful) > TRIAL:
            idle = [level for level in idle if spent[level] < _TRIAL_SHARE * sum(spent)]
        if tried := self._trial(calls, idle, finest.hopeful):
            return tried
        useful = [level for level in affordable if level in self._needs]
        for level in useful:
            neglected = level == self._finest and spent[level] < _LEAST_SHARE * sum(spent)
            if checked := self._check(level, calls, neglected):
                return checked
        most = len(finest.taken) + MOST_AHEAD
        useful = [level for level in useful if len(calls[level].taken) < most]
        useful.sort(key=lambda level: self._gain(level, calls[level]) / self._costs[level])
        found = (self._best_call(level, calls) for level in reversed(useful))
        return next(filter(None, found), None)

    def _horizon(self, spent_below: float, budget: float) -> int:
        """How many calls the finest level will have had in the end, if no other level helps."""
        lower = sum(self._costs[:-1])
        trials = max(TRIAL * lower, budget * min(lower / sum(self._costs), _TRIAL_SHARE))
        return int((budget - max(spent_below, trials)) / self._costs[-1])

    def _trial(
        self, calls: Sequence[LevelCalls], levels: list[int], points: Tensor
    ) -> tuple[int, Tensor] | None:
        """The first call of one of these levels that is missing at one of the points."""
        for level in levels if len(points) else []:
            if len(missing := calls[level].open_among(points)):
                return level, missing[:1]
        return None

    def _gain(self, level: int, calls: LevelCalls) -> float:
        """The fall in the squared error from the level's best call."""
        need = self._needs[level]
        size = steering_size(len(calls.taken))
        if (level, size) not in self._gains:
            pool = calls.open_among(self._pool)
            self._gains[level, size] = 0.0
            if len(pool):
                falls = self._falls(need.link.fit, calls.taken[:size], pool)
                self._gains[level, size] = need.weight * falls.max().item()
        return self._gains[level, size]

    def _falls(self, fit: Fit, taken: Tensor, candidates: Tensor) -> Tensor:
        problem = self._linker.selection.problem(fit.kernel)
        return fit.condition(taken).variance_reduction(problem, candidates)

    def _spare(self, level: int, below: int, calls: Sequence[LevelCalls]) -> Tensor:
        """The points below at which a level has not run: those that the model knows, if any."""
        assert self._state is not None
        known = calls[level].open_among(self._state.runs[below].x)
        return known if len(known) else calls[level].open_among(calls[below].hopeful)

    def _check(
        self, level: int, calls: Sequence[LevelCalls], neglected: bool
    ) -> tuple[int, Tensor] | None:
        link = self._needs[level].link
        alone = self._needs[level].alone.posterior
        if link.below is None:
            return None
        due = len(calls[level].hopeful) < checks_needed(len(calls[link.below.level].runs.x))
        if not (due or neglected) or not len(spare := self._spare(level, link.below.level, calls)):
            return None
        mean, variance = alone.remainder().predict(spare)
        gaps = (link.posterior.mean(spare) - alone.relation.sd * mean).square()
        return level, spare[(gaps / (variance + JITTER)).argmax()][None]

    def _best_call(self, level: int, calls: Sequence[LevelCalls]) -> tuple[int, Tensor] | None:
        """At this level or, if the one below has no point to spare, at that one."""
        link = self._needs[level].link
        if link.below is None:
            return self._planned(level, calls[level])
        below = link.below.level
        if not len(spare := self._spare(level, below, calls)):
            deeper = self._best_call(below, calls)
            return deeper or self._planned(level, calls[level])
        falls = self._falls(link.fit.planning or link.fit, calls[level].taken, spare)
        return level, spare[falls.argmax()][None]

    def _planned(self, level: int, calls: LevelCalls) -> tuple[int, Tensor] | None:
        """The point that `integrate` would take next for this level alone."""
        models = _SharedFits(self._linker, level, calls.runs)
        out = torch.cat([calls.failed, calls.pending])
        region = calls.region
        planner = self._pilot if len(calls.hopeful) < PILOT else self._planners[level]
        point = planner.propose(models, out, 1, False, region.admissible if region else None)
        return (level, point) if len(point) else None
