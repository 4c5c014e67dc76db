"""Where a study evaluates next.

Nodes are planned in stages that end where the model is fitted again. A plan depends only on the
evaluations and the seed, so a resumed run goes on as the interrupted one would have.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .arrays import distinct_rows
from .embeddings.joint import Representer
from .functionals.atoms import Axes, Points
from .functionals.base import AtomSum, Functional, candidate_count, mass
from .functionals.empirical import weighted_subset
from .inference.analysis import Analysis, stage_above, stage_below
from .inference.fit import Fit
from .inference.modeller import Modeller
from .kernels.forms import Constant, Form, Sum
from .kernels.linalg import NewtonBasis
from .limits import check_basis
from .rules.criteria import CRITERIA, best
from .rules.refinement import move_nodes

_DESIGN_POINTS = 16_384
"""A longer sum of points is thinned to this length for choosing nodes, never for the estimate."""

_DESIGN_JITTER = 1e-12
"""Keeps selection going, and spreading out, where a very smooth kernel has nothing left to say."""

_MOST_MOVED = 256


def _thinned(functional: Functional) -> Functional:
    terms = []
    for coefficient, atom in functional._terms():
        if isinstance(atom, Points) and len(atom.points) > _DESIGN_POINTS:
            sizes = atom.weights.abs()
            rows = weighted_subset(sizes, _DESIGN_POINTS, 0)
            # The chance that a point is drawn, near enough for choosing nodes.
            chance = -torch.expm1(-_DESIGN_POINTS * sizes[rows] / sizes.sum())
            weights = atom.weights[rows] / chance.clamp(min=1e-300)
            atom = Points(atom.points[rows], weights * sizes.sum() / weights.abs().sum())
        terms.append((coefficient, atom))
    return AtomSum(terms, functional.dim, functional._like)


def _among(points: Tensor, others: Tensor) -> Tensor:
    """Which rows of `points` are also rows of `others`."""
    place = distinct_rows(torch.cat([others, points]))[1]
    return torch.isin(place[len(others) :], place[: len(others)])


class Designer:
    """Chooses nodes by f/P-greedy and, where it may, moves each stage's nodes off the candidates."""

    def __init__(self, modeller: Modeller, candidates: Tensor | None, seed: int):
        self._modeller, self._given, self._seed = modeller, candidates, seed
        self._pools: dict[int, Tensor] = {}
        self._fit: Fit | None = None
        self._fixed = self._plan = torch.empty(0)

    def _pool(self, nodes: int) -> Tensor:
        """The candidates for a run of this many nodes."""
        if self._given is not None:
            return self._given
        count = candidate_count(nodes)
        if count not in self._pools:
            self._pools[count] = self._modeller.functional._candidates(count, self._seed)[0]
        return self._pools[count]

    def check(self, budget: int) -> None:
        pool = self._pool(budget)
        nodes = min(
            stage_above(budget - 1), budget + len(pool) if self._modeller.noisy else len(pool)
        )
        check_basis(nodes, len(pool) + nodes)
        if self._modeller.fitted:
            mass(self._modeller.functional)

    def propose(self, analysis: Analysis, pending: Tensor, q: int, insist: bool) -> Tensor:
        """Up to `q` points that go well with the finished and the pending ones."""
        stage = stage_below(len(analysis.x))
        fit = analysis.fit(stage) if stage else self._modeller.prior(self._pool(1))
        taken = torch.cat([analysis.x, pending])
        start = len(taken)
        if fit is not self._fit:
            self._fit = fit
            self._make_plan(taken if len(pending) else taken[:stage])
        while len(taken) < start + q:
            rest = self._rest_of_plan(taken)
            if not len(rest):
                self._make_plan(taken)
                rest = self._plan
            if not len(rest) and (insist or self._modeller.fitted):
                rest = self._farthest(taken, start + q - len(taken))
            if not len(rest):
                break
            taken = torch.cat([taken, rest[: start + q - len(taken)]])
        return taken[start:]

    def _rest_of_plan(self, taken: Tensor) -> Tensor:
        """What is left of the plan, or nothing if points outside it have come in."""
        expected = torch.cat([self._fixed, self._plan])[: len(taken)]
        if len(taken) >= len(self._fixed) and len(expected) == len(taken):
            if torch.equal(taken, expected) or _among(expected, taken).all():
                return self._plan[len(taken) - len(self._fixed) :]
        return self._plan[:0]

    def _make_plan(self, fixed: Tensor) -> None:
        assert self._fit is not None
        target = stage_above(len(fixed))
        fit, modeller, pool = self._fit, self._modeller, self._pool(target)
        self._fixed = fixed
        if not modeller.fitted:
            embedding = modeller.embedding(fit.form)
            self._plan = pool[self._select(embedding, fixed, pool, target, fit.ratio)]
            return
        noise = fit.ratio + _DESIGN_JITTER * fit.form.diagonal(pool[:64]).mean().item()
        space = self._standard_space(fit)
        if space is None:
            embedding = Representer(_thinned(modeller.functional), _with_constant(fit.form, pool))
            self._plan = pool[self._select(embedding, fixed, pool, target, noise)]
            return
        # Work in standard coordinates, rounded, so that the user's units cannot tip any choice.
        assert fit.chart is not None
        functional, chart = space, fit.chart
        embedding = Representer(functional, _with_constant(fit.base, pool))
        fixed, pool = (
            _rounded(chart(fixed)),
            _rounded(functional._candidates(len(pool), self._seed)[0]),
        )
        plan = pool[self._select(embedding, fixed, pool, target, noise)]
        if 0 < len(plan) and target <= _MOST_MOVED:
            plan = _rounded(move_nodes(embedding, plan, fixed, noise, steps=_STEPS))
            plan = plan[self._select(embedding, fixed, plan, target, noise, repeats=False)]
        self._plan = self._inside(chart.inverse(plan))

    def _standard_space(self, fit: Fit) -> Functional | None:
        """The functional in the model's coordinates, if nodes may lie anywhere in its domain."""
        functional = self._modeller.functional
        terms = functional._terms()
        if self._given is not None or fit.chart is None or len(terms) > 1:
            return None
        atom = fit.chart.push(terms[0][1])
        if not isinstance(atom, Axes):
            return None
        exact = Axes(_rounded(atom.lower), _rounded(atom.upper), _rounded(atom.variance))
        return AtomSum([(1.0, exact)], functional.dim, functional._like)

    def _inside(self, points: Tensor) -> Tensor:
        """Undo the rounding that could put a node just outside its box."""
        bounds = self._modeller.functional._terms()[0][1].bounds()
        return points if bounds is None else points.clamp(*bounds)

    def _select(
        self,
        embedding: Representer,
        fixed: Tensor,
        pool: Tensor,
        target: int,
        noise: float,
        repeats: bool = True,
    ) -> list[int]:
        """The rows of `pool` that f/P-greedy adds to `fixed`, to make `target` nodes."""
        offset, repeats = len(fixed), repeats and self._modeller.noisy
        embedded = torch.cat([embedding(fixed), embedding(pool)]) if offset else embedding(pool)
        capacity = target if repeats else min(target, offset + len(pool))
        basis = NewtonBasis(embedding.form, torch.cat([fixed, pool]), embedded, capacity, noise)
        gain = sum(basis.add(index) ** 2 for index in range(offset) if not basis.spent()[index])
        basis.retire(slice(offset))
        if not repeats:
            first = distinct_rows(basis.points)[0]
            basis.retire(torch.ones_like(embedded, dtype=torch.bool).index_fill(0, first, False))
        scores, rows = torch.empty_like(embedded), []
        # With a fixed kernel, the run ends where `greedy_rule` does.
        fixed_kernel = not self._modeller.fitted and not noise
        room = embedding.squared_norm.item() - embedding.floor**2 if fixed_kernel else torch.inf
        while offset + len(rows) < target and (gain < room or not offset + len(rows)):
            index = best(basis, CRITERIA["f/P"], scores)
            if index is None:
                break
            gain += basis.add(index, again=repeats) ** 2
            rows.append(index - offset)
        return rows

    def _farthest(self, taken: Tensor, count: int) -> Tensor:
        """Candidates that fill the largest gaps, for when the kernel prefers none."""
        pool = self._pool(len(taken) + count)
        scale = (pool.amax(0) - pool.amin(0)).clamp(min=1e-300)
        gaps, rows = torch.full_like(pool[:, 0], torch.inf), []
        for point in taken:
            gaps = torch.minimum(gaps, ((pool - point) / scale).norm(dim=1))
        while len(rows) < count and gaps.max() > 0:
            rows.append(int(gaps.argmax()))
            gaps = torch.minimum(gaps, ((pool - pool[rows[-1]]) / scale).norm(dim=1))
        return pool[rows]


_STEPS = 40


def _with_constant(form: Form, pool: Tensor) -> Form:
    """An unknown constant mean acts like a constant added to the kernel."""
    return Sum((form, Constant(form.diagonal(pool[:1])[0].clamp(min=1e-300))))


def _rounded(z: Tensor) -> Tensor:
    return (z * 2.0**24).round() / 2.0**24
