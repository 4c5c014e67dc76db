"""Fits each level of a simulator, alone and on top of a lower one, and keeps the better model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...gp.likelihood import JITTER, standardise
from ...models.fit import Fit, FittedGP
from ...models.selection import ModelSelection, in_order
from ...results.doubts import Doubts, of_part
from ...results.interval import Z95, student
from ..integral.posterior import posterior
from .autoregressive import ChainedLevel, Term
from .relation import Relation, related, rounding, unrelated

WORTHWHILE = 1.5
"""A lower level is used only if it can narrow the interval by this factor. The narrower of two
similar intervals is often narrow by chance."""

_MOST_CREDIT = 0.25
"""However alike two levels are, their small difference may be too rough to integrate."""

MOST_DOF = 5.0
"""Errors under a fitted model have heavier tails than a normal law, however many values it has."""

_MARGIN = 1.0
_FITTED_MARGIN = 3.0
"""The log evidence by which a link must beat the level alone: under one unfitted kernel, or each
under its own, whose fits add chance differences."""

_REFITS = 3
_SETTLED = 0.2
"""ρ and δ's kernel are fitted in turn, until δ's values move by less than this share."""

FEWEST_TO_FIT = 4
"""The constant, ρ and s take three values. Only further ones say something of δ's kernel."""

_LINEAR = 0.05
"""δ counts as linear if a linear function leaves less than this share of its variation."""

_SPREAD_POINTS = 64
"""So many nodes show how much a function varies over the domain."""

_ROUNDING_ERRORS = 64
"""A difference below so many rounding errors is noise, to which no kernel should be fitted."""


def capped_student(dof: float) -> float:
    """The half-width of the 95% interval of Student's t, with at most `MOST_DOF`."""
    return student(min(dof, MOST_DOF))


class LevelRuns(NamedTuple):
    """One level's `n x d` points and `n x m` values, in the order in which they came."""

    x: Tensor
    y: Tensor

    def head(self, n: int) -> LevelRuns:
        return LevelRuns(self.x[:n], self.y[:n])

    def distinct(self) -> tuple[LevelRuns, Tensor]:
        """With repeats merged, and each row's new place."""
        x, y, place = in_order(self.x, self.y, merge=True)
        return LevelRuns(x, y), place


@dataclass(frozen=True, eq=False)
class Link:
    """One output of one level, with the chain of lower levels that it builds on.

    Attributes:
        fit: Of δ, which for a level that stands alone is f itself.
        reach: The half-width of a calibrated 95% interval for δ's part, over its posterior sd.
        half_width: Of L δ, which is what would remain if the level below were known.
        doubts: What the data say against δ's model.
        vanishes: Whether δ is constant at the nodes, up to rounding.
        resemblance: The log evidence for the link over the level alone, under an unfitted kernel.
        term: For a level that stands alone, its whole estimate.
    """

    level: int
    below: Link | None
    posterior: ChainedLevel
    fit: Fit
    reach: float
    half_width: float
    doubts: Doubts
    vanishes: bool = False
    resemblance: float = 0.0
    term: Term | None = None

    @property
    def handicap(self) -> float:
        """The factor by which this link's interval must be narrower than its level's alone.

        Under a kernel fitted to a few values, a level alone is often sure of itself by chance. So
        the factor falls below 1 where the levels plainly resemble each other.
        """
        closer = math.exp(-max(self.resemblance, 0.0) / (len(self.posterior.nodes) - 1))
        return WORTHWHILE * max(closer, _MOST_CREDIT)

    def chain(self) -> list[Link]:
        """This link and those below it."""
        return [self, *(self.below.chain() if self.below else [])]


class _Attempt(NamedTuple):
    """`m` outputs of a level under one kernel for δ, with δ's `n x m` values."""

    fit: Fit
    gp: FittedGP
    relations: list[Relation]
    differences: Tensor

    @property
    def evidence(self) -> float:
        return fmean(relation.evidence for relation in self.relations)


class Linker:
    """Makes links, and remembers the kernels that it fitted. A level's runs may only grow."""

    def __init__(self, selection: ModelSelection):
        self.selection = selection
        self._fits: dict[tuple[Any, ...], Fit] = {}

    def own_fit(self, level: int, runs: LevelRuns) -> Fit:
        """The default model of a level's values."""
        if (key := (level, len(runs.x))) not in self._fits:
            self._fits[key] = self.selection.fit(*runs)
        return self._fits[key]

    def alone(self, level: int, runs: LevelRuns, size: int) -> list[Link]:
        """For each output, what `estimate` gives under a kernel fitted to the first `size` runs."""
        fit = self.own_fit(level, runs.head(size))
        ((x, y), place) = runs.distinct()
        state = posterior(self.selection, fit, *runs)
        gp = fit.condition(x)
        weights = x.new_zeros(len(x)).index_add_(0, place, state.weights)
        problem = self.selection.problem(fit.kernel)
        links = []
        widths = zip(state.spread.half_width().tolist(), state.std.tolist(), strict=True)
        for k, (values, (half_width, std)) in enumerate(zip(y.T, widths, strict=True)):
            model = ChainedLevel(problem, gp, values, unrelated(gp, values))
            parts = half_width / std if std else Z95, half_width, of_part(state.doubts, [k])
            links.append(Link(level, None, model, fit, *parts, term=Term(1.0, weights, std)))
        return links

    def linked(
        self, runs: LevelRuns, size: int, alone: list[Link], lower: list[list[Link]], unseen: Tensor
    ) -> list[Link]:
        """Each output on top of the nearest lower level that helps it, or else alone.

        Args:
            size: δ's kernel is fitted to so many of the runs.
            lower: The links of each lower level.
            unseen: `levels x m`, the sd that each level's failures add to its integral.
        """
        links = list(alone)
        distinct = runs.distinct()[0]
        for below in reversed(lower if len(distinct.x) > 1 else []):
            outputs = [
                k for k, link in enumerate(links) if not link.below and _can_link(link, below[k])
            ]
            if not outputs:
                continue
            found = self._on_top(alone[0].level, runs, size, outputs, [below[k] for k in outputs])
            for k, link in zip(outputs, found, strict=True):
                lost = abs(link.posterior.relation.factor) * unseen[below[k].level, k].item()
                links[k] = link if _helps(link, alone[k], Z95 * lost) else alone[k]
        return links

    def _on_top(
        self, level: int, runs: LevelRuns, size: int, outputs: list[int], parents: list[Link]
    ) -> list[Link]:
        """δ has its own kernel or that of the level below: successive differences often look alike.

        The first is fitted to these values, so it pays for its parameters (Akaike's criterion).
        """
        x, y = runs.distinct()[0]
        y = y[:, outputs]
        own = self._difference_fit(level, runs.head(size), outputs, parents)
        trials = [(_relate(parents[0].fit, x, y, parents), 0)]
        trials.append((_relate(own, x, y, parents), own.parameters))
        best = max(trials, key=lambda trial: trial[0].evidence - trial[1])[0]
        plain = _relate(self.selection.prior(x), x, y, parents)
        # δ's interval is calibrated as that of any integrand with its values.
        state = posterior(self.selection, best.fit, x, best.differences)
        problem = self.selection.problem(best.fit.kernel)
        links = []
        error = problem.error(x, state.weights).item()
        for k, reach in enumerate((state.spread.half_width() / state.std).tolist()):
            relation = best.relations[k]
            below = parents[k]
            vanishes = not best.differences[:, k].any()
            if vanishes or not math.isfinite(reach):
                reach = capped_student(relation.dof)
            else:  # ρ may have taken a degree of freedom
                reach *= max(capped_student(relation.dof) / capped_student(len(x) - 1), 1)
            model = ChainedLevel(problem, best.gp, y[:, k], relation, below.posterior)
            parts = reach, reach * relation.sd * error, of_part(state.doubts, [k]), vanishes
            resemblance = plain.relations[k].evidence - unrelated(plain.gp, y[:, k]).evidence
            links.append(Link(level, below, model, best.fit, *parts, resemblance))
        return links

    def _difference_fit(
        self, level: int, runs: LevelRuns, outputs: list[int], parents: list[Link]
    ) -> Fit:
        x, y = runs.distinct()[0]
        below = parents[0].posterior
        # Where the level below was run at all these points, its other runs change nothing.
        others = len(below.nodes) if below.belief(x).unseen.any() else 0
        key = (level, len(runs.x), parents[0].level, others, *outputs)
        if key not in self._fits:
            self._fits[key] = self._fit_in_turn(x, y[:, outputs], parents)
        return self._fits[key]

    def _fit_in_turn(self, x: Tensor, y: Tensor, parents: list[Link]) -> Fit:
        """δ's kernel for the ρ at hand, then ρ for that kernel, until they settle."""
        fit = self.selection.prior(x)
        if len(x) < FEWEST_TO_FIT:
            return fit
        differences = _linear_or(_relate(fit, x, y, parents).differences, x, y, parents)
        for _ in range(_REFITS):
            fit = self.selection.fit(x, differences)
            fitted = differences
            differences = _relate(fit, x, y, parents).differences
            if ((differences - fitted).std(0) <= _SETTLED * fitted.std(0)).all():
                break
        return fit


def _can_link(link: Link, below: Link) -> bool:
    """A constant has nothing to tell, and needs no help."""
    return all(bool((part.posterior.values.diff() != 0).any()) for part in (link, below))


def _relate(fit: Fit, x: Tensor, y: Tensor, parents: list[Link]) -> _Attempt:
    """For `n x m` values at `n x d` distinct nodes, each output on top of its parent."""
    gp = fit.condition(x)
    nodes = parents[0].posterior.nodes
    nodes = nodes[:: -(-len(nodes) // _SPREAD_POINTS)]
    matrix = gp.kernel.matrix(nodes, nodes)
    spread = (matrix.diagonal().mean() - matrix.mean()).clamp(min=JITTER).sqrt().item()
    relations = []
    differences = []
    for values, parent in zip(y.T, parents, strict=True):
        below = parent.posterior
        belief = below.belief(gp.nodes)
        doubt = below.covariance(belief, belief) + below.rounding(belief).diag()
        spread_below = below.values.std(correction=0).item()
        relations.append(related(gp, values, belief.mean, doubt, spread, spread_below))
        difference = values - relations[-1].factor * belief.mean
        noise = difference.std() < _ROUNDING_ERRORS * rounding(values)
        differences.append(torch.zeros_like(values) if noise else difference)
    return _Attempt(fit, gp, relations, torch.stack(differences, 1))


def _linear_or(differences: Tensor, x: Tensor, y: Tensor, parents: list[Link]) -> Tensor:
    """δ's values for the ρ that makes it linear in x, if one does; else `differences`.

    The likelihood has a narrow peak there, which the fits would not reach from elsewhere.
    """
    inputs = standardise(x)[0]
    starts = differences.clone()
    inputs = inputs[:, inputs.any(0)]
    for k, parent in enumerate(parents if len(x) > inputs.shape[1] + 2 else []):
        below = parent.posterior.mean(x)
        terms = torch.column_stack([below, torch.ones_like(below), inputs])
        coefficients = torch.linalg.pinv(terms) @ y[:, k]
        if (y[:, k] - terms @ coefficients).std() < _LINEAR * differences[:, k].std():
            starts[:, k] = y[:, k] - coefficients[0] * below
    return starts


def _helps(link: Link, alone: Link, lost: float) -> bool:
    """`lost` is what the failures of the level below add to the link's half-width."""
    if math.isinf(alone.half_width):
        return True
    fitted = link.posterior.relation.evidence - alone.posterior.relation.evidence
    likelier = link.resemblance > _MARGIN or fitted > _FITTED_MARGIN
    return likelier and link.handicap * (link.half_width + lost) < alone.half_width
