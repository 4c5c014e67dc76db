"""A run over several levels of a simulator, as a job for the run loop."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...functionals.base import Functional, kind_of
from ...functionals.fingerprint import fingerprint
from ...models.failed_region import FailedRegion
from ...models.selection import ModelSelection
from ...results.estimate import Estimate, output_columns
from ...results.interval import Z95
from ...running.method import Job, Reading
from ...support.errors import InputError, IntegrandError
from ...support.limits import MAX_NODES
from ..integral.method import FEWEST_AGREEING
from .answer import FittedLevels, LevelsPosterior
from .links import Linker, Runs
from .planning import MOST_AHEAD, PILOT, TRIAL, Calls, LevelPlanner, checks_needed, steering_size


def at_level(x: Tensor, level: int) -> Tensor:
    """`n x d` points with their level as one more column, which is how the ledger holds them."""
    return torch.cat([x, x.new_full((len(x), 1), level)], 1)


class LevelStudy(Job[Estimate]):
    """Runs at `count` levels, coarse to fine. Without `costs` it only takes runs in."""

    def __init__(
        self, L: Functional, count: int, costs: tuple[float, ...] | None = None, seed: int = 0
    ):
        super().__init__(L.dim + 1, kind_of(L), L.names)
        selection = ModelSelection(L, None, True, None, None)
        if selection.unbounded is not None:
            raise InputError(
                "Levels cannot be integrated over a box with an infinite end. Give finite ends, or "
                "write the integral as an expectation under a Gaussian or Independent."
            )
        self._functional = L
        self._count = count
        self._costs = costs
        self._linker = Linker(selection)
        self._planner = LevelPlanner(self._linker, costs or (), seed)
        self._regions: dict[int, tuple[int, FailedRegion]] = {}
        self._models: tuple[int, FittedLevels] | None = None
        self._steering: tuple[tuple[int, ...], LevelsPosterior] | None = None
        self._read: tuple[LevelsPosterior, Reading] | None = None
        self._broke = False

    def _problem(self) -> tuple[Any, str]:
        # Values hold for any costs, so those may be corrected when a run goes on.
        problem = {"kind": "levels", "levels": self._count}
        title = f"{self._count} levels under {self._functional!r:.200}"
        return problem | {"functional": fingerprint(self._functional)}, title

    def _route(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return points[:, -1].long(), points[:, :-1]

    def _of_level(self, points: Tensor, level: int) -> Tensor:
        return points[points[:, -1] == level, :-1]

    def _counts(self, points: Tensor) -> list[int]:
        return self._route(points)[0].bincount(minlength=self._count).tolist()

    def _prepare(self, budget: int) -> None:
        assert self._costs is not None
        finest = int(min(self._budget / self._costs[-1], MAX_NODES))
        self._planner.check(min(budget, finest + MOST_AHEAD))

    def _screen(self, rows: Any, name: str) -> tuple[list[int], Tensor, dict[int, str]]:
        good, values, faults = super()._screen(rows, name)
        for row, fault in faults.items() if 0 in self._counts(self._x) else ():
            # A value that would do as the very first is no failure, and must not be skipped as one.
            blank = copy.copy(self)
            blank._shape = blank._outputs = None
            if Job._screen(blank, [rows[row]], name)[0]:
                raise InputError(f"All levels must give outputs of one shape. {fault}")
        return good, values, faults

    def _region(self, level: int) -> FailedRegion | None:
        x, failed = (self._of_level(points, level) for points in (self._x, self._failed))
        if not len(failed):
            return None
        if self._regions.get(level, (0,))[0] != len(x) + len(failed):
            self._regions[level] = len(x) + len(failed), FailedRegion(self._functional, x, failed)
        return self._regions[level][1]

    def _runs(self, level: int) -> Runs:
        y = self._y.reshape(len(self), -1) if len(self) else self._y[:, None]
        return Runs(self._of_level(self._x, level), y[self._x[:, -1] == level])

    def _current(self) -> FittedLevels:
        ended = len(self) + len(self._failed)
        if self._models is None or self._models[0] != ended:
            unseen = self._y.new_zeros(self._count, self._y[0].numel())
            for level in range(self._count):
                if (region := self._region(level)) and len(y := self._runs(level).y):
                    unseen[level] = region.error(y)
            self._models = ended, FittedLevels(self._linker, *self._route(self._x), self._y, unseen)
        return self._models[1]

    def _recent(self) -> LevelsPosterior:
        *lower, finest = self._counts(self._x)
        # Any one run of the finest level may be the check that overturns the model.
        sizes = *map(steering_size, lower), finest if finest < 32 else steering_size(finest)
        key = (*sizes, *map(steering_size, self._counts(self._failed)))
        if self._steering is None or self._steering[0] != key:
            self._steering = key, self._current().recent(key[: self._count])
        return self._steering[1]

    def _propose(self, q: int, insist: bool) -> Tensor:
        assert self._costs is not None
        chosen = self._x[:0]
        levels = range(self._count)
        while len(chosen) < q:
            out = torch.cat([self._pending, chosen])
            calls = [
                Calls(
                    self._runs(level),
                    self._of_level(out, level),
                    self._of_level(self._failed, level),
                    self._region(level),
                )
                for level in levels
            ]
            taken = torch.cat([self._x, self._failed, out])
            firsts = [at_level(self._x.new_zeros(1, self._functional.dim), k) for k in levels]
            affordable = [k for k in levels if self._cost(taken, firsts[k]) <= self._budget]
            call = self._planner.next_call(calls, self._recent, affordable, self._budget)
            if call is None:
                self._broke = not len(out) and self._count - 1 not in affordable
                break
            chosen = torch.cat([chosen, at_level(call[1], call[0])])
        return chosen

    def _spent(self) -> bool:
        """What is left may pay for a cheap level, but for none that helps."""
        return self._broke or super()._spent()

    def _labels(self) -> list[str]:
        """A name for each output, for messages."""
        parts = 2 if self._complex else 1
        labels = [f"output {k}" for k in range(self._y[0].numel() // parts)]
        for name, columns in output_columns(self._outputs or {}).items():
            for column in columns.flatten().tolist():
                labels[column] = name
        return [label for label in labels for _ in range(parts)]

    def _doubts(self, state: LevelsPosterior) -> tuple[str, ...]:
        used = {link.level for answer in state.answers for link in answer.link.chain()}
        failures = [
            region.doubt(f"Level {level}")
            if level in used
            else f"Level {level} failed at {len(self._of_level(self._failed, level))} points."
            for level in range(self._count)
            if (region := self._region(level))
        ]
        return (*state.doubts(self._labels()), *failures)

    def _reading(self, refit: bool) -> Reading | None:
        counts = self._counts(self._x)
        if refit and not counts[-1]:
            first = (self._failed[:, -1] == self._count - 1).nonzero()[:1, 0].tolist()
            cause = f" First: {self._causes[first[0]]}" if first else " Raise the budget."
            raise IntegrandError(f"No call of the finest level succeeded.{cause}")
        if not refit and min(counts[-1], max(counts[:-1])) < PILOT:
            return None
        state = self._current().final if refit else self._recent()
        if self._read is None or self._read[0] is not state:
            mean = state.mean
            spread = state.spread
            values = state.runs[-1].y
            constant = (values == values[0]).all(0)
            # An output that is always 0, beside others that are not, must not hold up the run.
            zero = constant & (mean == 0) & (mean != 0).any()
            fewest = FEWEST_AGREEING if constant.all() else TRIAL
            reading = Reading(
                mean,
                spread.half_width().masked_fill(zero, 0.0),
                doubts=self._doubts(state),
                provisional=len(values) < fewest or not _checked(state),
                floor=0.0 if spread.extra is None else Z95 * spread.extra,
            )
            self._read = state, reading
        return self._read[1]

    def _answer(self, converged: bool, message: str) -> Estimate:
        estimate = self._current().estimate(self._counts(self._failed), self._costs)
        estimate = self._labelled(replace(estimate, converged=converged, message=message))
        return replace(estimate, failed=self._like(self._failed[:, :-1]))

    @torch.no_grad()
    def estimate(self) -> Estimate:
        """From the runs that were told."""
        doubts = self._doubts(self._current().final)
        return self._answer(True, " ".join([f"Estimated from {len(self)} evaluations.", *doubts]))


def _checked(state: LevelsPosterior) -> bool:
    """Whether each level has had the checks that the runs below it call for."""
    return all(
        len(link.posterior.nodes) >= checks_needed(len(link.below.posterior.nodes))
        for answer in state.answers
        for link in answer.link.chain()
        if link.below
    )
