"""The posterior of L of the finest level, from runs at several levels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import torch
from torch import Tensor

from ...functionals.base import kind_of
from ...kernels.functions import Scaled, Sum
from ...kernels.writing import fitted_kernel
from ...models.fit import Surrogate
from ...results.doubts import Account, Doubt, DoubtKind, Doubts, in_whole
from ...results.estimate import Estimate, Level, Step
from ...results.interval import Z95, ErrorDistribution
from ...support.arrays import binary_unit
from ...support.errors import InputError
from ...support.schedule import last_milestone
from ..integral.checks import NOISE_MAY_EXPLAIN
from ..integral.posterior import SMALLEST_SCALE
from .links import FEWEST_TO_FIT, MOST_DOF, WORTHWHILE, LevelRuns, Link, Linker, capped_student

SCOPE = "The interval is for the finest level given, not for an infinitely fine one."

_CONFLICT = 2.0
"""The levels contradict each other if the estimates with and without the lower ones are this many
times further apart than their intervals allow."""

_HISTORY_STEPS = 16
"""Each step refits the relation of every level, so a history has only enough for a picture."""

_CONFLICTING = Doubt(
    DoubtKind.LEVELS_CONFLICT,
    "The finest level alone gives another answer than with the lower levels, and the interval "
    "covers both. A lower level may be wrong where the finest was not run.",
)
_NO_GAIN = Doubt(
    DoubtKind.UNHELPFUL_LEVEL,
    "The cheap levels were used, but did not help: the finest level alone gives an interval that "
    "is about as narrow.",
)


@dataclass(frozen=True, eq=False)
class ChainEstimate:
    """The estimate of one output from one chain of links.

    Attributes:
        weights: For each level, those of its distinct nodes; None if it is not in the chain.
        factors, stds, half_widths: Each level's part, `levels`.
        unseen: The sd that failures add.
        conflict: The half-width that is needed to reach a rival estimate, or 0.
    """

    link: Link
    mean: float
    weights: list[Tensor | None]
    factors: Tensor
    stds: Tensor
    half_widths: Tensor
    unseen: float
    conflict: float = 0.0

    @staticmethod
    def of(link: Link, unseen: Tensor) -> ChainEstimate:
        """`unseen` is the sd that its failures add to each level's integral."""
        weights: list[Tensor | None] = [None] * len(unseen)
        factors, stds, half_widths = unseen.new_zeros(3, len(unseen))
        mean = 0.0
        terms = [link.term] if link.term else link.posterior.terms()
        for part, term in zip(link.chain(), terms, strict=True):
            weights[part.level] = term.weights
            factors[part.level] = term.factor
            stds[part.level] = term.std
            half_widths[part.level] = part.reach * term.std
            mean += (term.weights @ part.posterior.values).item()
        lost = (factors.abs() * unseen)[factors != 0].sum().item()
        return ChainEstimate(link, mean, weights, factors, stds, half_widths, lost)

    @property
    def half_width(self) -> float:
        return max(self.half_widths.norm().item(), self.conflict)

    @property
    def shares(self) -> Tensor:
        parts = (self.half_widths / self.half_widths.max()).nan_to_num(1.0).square()
        return parts / parts.sum()

    @property
    def dof(self) -> float:
        """Of the sum of the levels' errors, by Welch and Satterthwaite's formula."""
        shares = self.shares.tolist()
        parts = [(shares[part.level], part.posterior.relation.dof) for part in self.link.chain()]
        return min(1 / sum(share**2 / max(dof, 1) for share, dof in parts), MOST_DOF)


def _better(linked: ChainEstimate, alone: ChainEstimate) -> ChainEstimate:
    """The linked answer if it is clearly sharper. If the two conflict, it covers the other too."""
    widths = [answer.half_width + Z95 * answer.unseen for answer in (linked, alone)]
    sharper = linked.link.handicap * widths[0] < widths[1] or math.isinf(widths[1])
    chosen = linked if sharper else alone
    gap = abs(linked.mean - alone.mean)
    # A level alone may be sure of itself because its few nodes missed what a lower level shows.
    conflict = gap > (_CONFLICT * math.hypot(*widths) if chosen is linked else widths[1])
    return replace(chosen, conflict=gap + min(widths)) if conflict else chosen


class LevelsPosterior:
    """The models of all levels and the answer for each of `m` outputs.

    Args:
        runs: Of each level, coarse to fine. The finest has at least one.
        refit: Fit the kernels to all runs, and not to a recent number of them.
        unseen: `levels x m`, the sd that each level's failures add to its integral.

    Attributes:
        unit: `m`. Links and answers are in these units, so that no square overflows.
        alone, links: By level, each output's model without lower levels, and the better model.
    """

    def __init__(self, linker: Linker, runs: Sequence[LevelRuns], refit: bool, unseen: Tensor):
        self.unit = binary_unit(torch.cat([part.y for part in runs]))
        self.runs = runs
        self._unseen = unseen / self.unit
        self.alone: dict[int, list[Link]] = {}
        self.links: dict[int, list[Link]] = {}
        for level, (x, y) in enumerate(runs):
            if not len(x):
                continue
            own = LevelRuns(x, y / self.unit)
            size = len(x) if refit else last_milestone(len(x), 1)
            self.alone[level] = alone = linker.alone(level, own, size)
            lower = list(self.links.values())
            self.links[level] = linker.linked(own, size, alone, lower, self._unseen)
        self.finest = len(runs) - 1

    @cached_property
    def answers(self) -> list[ChainEstimate]:
        answers = []
        pairs = zip(self.links[self.finest], self.alone[self.finest], self._unseen.T, strict=True)
        for link, alone, unseen in pairs:
            answer = ChainEstimate.of(alone, unseen)
            answers.append(
                _better(ChainEstimate.of(link, unseen), answer) if link.below else answer
            )
        return answers

    def _each(self, values: list[float]) -> Tensor:
        return self.unit * self.unit.new_tensor(values)

    @property
    def mean(self) -> Tensor:
        return self._each([answer.mean for answer in self.answers])

    @property
    def std(self) -> Tensor:
        return self._each([answer.stds.norm().item() for answer in self.answers])

    @property
    def spread(self) -> ErrorDistribution:
        dof = min(answer.dof for answer in self.answers)
        scale = self._each([answer.half_width for answer in self.answers]) / capped_student(dof)
        extra = self._each([answer.unseen for answer in self.answers])
        return ErrorDistribution(scale, dof, self.std, extra if extra.any() else None)

    def weights(self, level: int) -> Tensor:
        """Of a level's runs, `n x m`."""
        runs = self.runs[level]
        weights = torch.zeros_like(runs.y)
        if len(runs.x):
            place = runs.distinct()[1]
            for k, answer in enumerate(self.answers):
                if (merged := answer.weights[level]) is not None:
                    weights[:, k] = merged[place] / place.bincount()[place]
        return weights

    def doubts(self) -> Doubts:
        found = [_NO_GAIN] * all(
            answer.link.below is not None and alone.half_width < WORTHWHILE * answer.half_width
            for answer, alone in zip(self.answers, self.alone[self.finest], strict=True)
        )
        for k, answer in enumerate(self.answers):
            idle = [
                self._idle(level, k) for level in range(self.finest) if not answer.factors[level]
            ]
            own = [*idle, *[_CONFLICTING] * bool(answer.conflict), *_model_doubts(answer)]
            found += in_whole(own, [k])
        return tuple(found)

    def _idle(self, level: int, output: int) -> Doubt:
        why = "the finer levels do not follow it closely enough"
        if len(self.runs[level].x) < 2:
            why = "it has too few runs"
        elif any(part.level == level for part in self.links[self.finest][output].chain()):
            why = "the finest level alone gives an interval that is about as narrow"
        text = f"The cheap level {level} did not help, and was set aside: {why}."
        return Doubt(DoubtKind.UNHELPFUL_LEVEL, text)


def _model_doubts(answer: ChainEstimate) -> Iterator[Doubt]:
    for link in answer.link.chain():
        n = len(link.posterior.nodes)
        name = f"Level {link.level}"
        if link.below and link.vanishes:
            yield Doubt(
                DoubtKind.LINEAR_LEVEL,
                f"{name} is a linear function of level {link.below.level} at all its {n} points. A "
                "region between them where it is not would be missed.",
            )
        elif link.below and n < FEWEST_TO_FIT:
            text = f"{name} has only {n} points to show how it differs from the one below."
            yield Doubt(DoubtKind.TOO_FEW_POINTS, text)
        elif answer.shares[link.level] >= 0.5:
            name += f", less its part from level {link.below.level}" if link.below else ""
            for doubt in link.doubts:
                no_option = doubt.kind in NOISE_MAY_EXPLAIN  # levels cannot be told of noise
                advice = "" if no_option else doubt.advice
                yield replace(doubt, text=f"{name}: {doubt.text}", advice=advice)


class FittedLevels:
    """Runs at `count` levels: each one's `level`, `n`, its point `x` and its value `y`, `n x ...`.

    They never change, so estimates keep this.
    """

    def __init__(self, linker: Linker, level: Tensor, x: Tensor, y: Tensor, unseen: Tensor):
        self._linker = linker
        self._level = level
        self._x = x
        self._y = y
        self._unseen = unseen
        self._like = kind_of(linker.selection.functional)
        self._rows = [(level == index).nonzero()[:, 0] for index in range(len(unseen))]
        self.runs = [LevelRuns(x[rows], y.reshape(len(y), -1)[rows]) for rows in self._rows]

    def __getstate__(self) -> dict[str, Any]:
        # Embeddings hold local functions. The fits are kept, so little is computed again.
        return {key: part for key, part in vars(self).items() if key != "final"}

    @torch.no_grad()
    def recent(self, counts: Sequence[int]) -> LevelsPosterior:
        """From so many runs of each level, under kernels that were fitted to most of them."""
        runs = [part.head(count) for part, count in zip(self.runs, counts, strict=True)]
        return LevelsPosterior(self._linker, runs, False, self._unseen)

    @cached_property
    @torch.no_grad()
    def final(self) -> LevelsPosterior:
        return LevelsPosterior(self._linker, self.runs, True, self._unseen)

    def _shaped(self, outputs: Tensor) -> Any:
        return self._like(outputs.reshape(self._y.shape[1:]))

    def estimate(
        self,
        converged: bool,
        account: Account,
        failures: Sequence[int],
        costs: Sequence[float] | None,
    ) -> Estimate:
        """`failures` and `costs` have an entry for each level."""
        final = self.final
        like = self._like
        weights = torch.zeros_like(self._y).view(len(self._y), -1)
        factors = torch.stack([answer.factors for answer in final.answers], 1)
        shares = torch.stack([answer.shares for answer in final.answers], 1)
        levels = []
        for index, rows in enumerate(self._rows):
            weights[rows] = final.weights(index)
            calls = len(rows) + failures[index]
            cost = None if costs is None else calls * costs[index]
            parts = self._shaped(factors[index]), self._shaped(shares[index])
            levels.append(Level(calls, failures[index], cost, like(rows), *parts))
        return Estimate(
            mean=self._shaped(final.mean),
            std=self._shaped(final.std),
            converged=converged,
            _account=account,
            nodes=like(self._x),
            values=like(self._y),
            weights=like(weights.view_as(self._y) if weights.shape[1] > 1 else weights[:, 0]),
            levels=tuple(levels),
            _spread=replace(final.spread, scale=final.spread.scale.reshape(self._y.shape[1:])),
            _details=self,
        )

    def kernel(self) -> Any:
        """The prior covariance of the finest level."""
        kernels = []
        for answer, unit in zip(self.final.answers, self.final.unit, strict=True):
            parts = [
                Scaled(
                    link.fit.kernel, (answer.factors[link.level] * link.posterior.relation.sd) ** 2
                )
                for link in answer.link.chain()
            ]
            scale = unit.square().clamp(SMALLEST_SCALE, 1 / SMALLEST_SCALE)
            kernels.append(fitted_kernel(Sum(tuple(parts)), scale, self._x.shape[1]))
        return tuple(kernels) if self._y.ndim > 1 else kernels[0]

    def model(self) -> NoReturn:
        raise InputError("A result from several levels has no BoTorch model. Use result.predict.")

    def surrogates(self) -> list[Surrogate]:
        return [
            Surrogate(
                (model := answer.link.posterior).remainder(),
                self._linker.selection.functional,
                lambda x, model=model, unit=unit: unit * model.offset(x),  # type: ignore[misc]
                unit * model.relation.sd,
            )
            for answer, unit in zip(self.final.answers, self.final.unit.tolist(), strict=True)
        ]

    def history(self) -> tuple[Step, ...]:
        total = len(self._x)
        first = int(self._rows[-1][:3][-1]) + 1
        steps = []
        sizes = torch.logspace(0, 1, _HISTORY_STEPS, base=total / first).mul(first).round()
        for n in sizes.long().unique().tolist():
            counts = self._level[:n].bincount(minlength=len(self.runs)).tolist()
            state = self.final if n == total else self.recent(counts)
            spread = replace(state.spread, extra=None)
            steps.append(Step.of(n, state.mean, state.std, spread, self._shaped))
        return tuple(steps)
