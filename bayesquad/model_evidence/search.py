"""The sequential loop of the evidence."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..execution.ask_tell import AskTell
from ..functionals.atoms import child_seed, sobol
from ..functionals.base import Functional
from ..support.arrays import CPU, Array, to_tensor
from ..support.errors import InputError
from .belief import Belief
from .prior import StandardPrior
from .selection import PICKS_PER_POOL, Plan
from .survey import Survey, possible

_REFIT_GROWTH = 0.125


class Search(AskTell):
    """Starts on Sobol points of the prior, and then follows the posterior.

    The models are refitted at a fixed series of sizes, each from the last. So they depend only on
    the evaluations and their order, and a resumed run rebuilds them as they were.
    """

    def __init__(self, prior: Functional, seed: int):
        self.prior, self._seed = StandardPrior(prior), seed
        super().__init__(prior.dim, prior._like)
        self._opening = 3 * prior.dim + 5
        self._due = self._opening
        self._belief: Belief | None = None
        self._plan: Plan | None = None

    def _as_values(self, y: Array, name: str) -> Tensor:
        values = to_tensor(y, name, self._like.device).detach()
        if not (values < math.inf).all():
            raise InputError(
                f"{name} is {'NaN' if values.isnan().any() else '+inf'}, but a log-likelihood "
                "must be a finite number, or -inf where the likelihood is zero."
            )
        return values

    def _check_shape(self, shape: torch.Size) -> None:
        if shape.numel() != 1:
            raise InputError(
                f"log_likelihood must return one number per point, but its value has shape "
                f"{tuple(shape)}. Sum the terms of the observations."
            )

    @property
    def flat_values(self) -> Tensor:
        """The log-likelihoods on the CPU, `n`."""
        return self._y.reshape(-1).to(CPU)

    def _evaluations(self, count: int | None = None) -> tuple[Tensor, Tensor]:
        """The first `count` points in standard coordinates, and their values."""
        return self.prior.standard(self._x[:count]), self.flat_values[:count]

    def _survey(self, count: int) -> Survey | None:
        """None if there is nothing to model yet."""
        points, values = self._evaluations(count)
        if count < self._opening or values.min() == values.max():
            return None
        if possible(values).sum() < self.prior.dim + 3:
            return None
        return Survey(self.prior, points, values)

    def belief(self) -> Belief | None:
        """The models as of the last refit that was due."""
        while self._due <= len(self):
            if (survey := self._survey(self._due)) is not None:
                self._belief, self._plan = Belief(survey, self._belief, self._seed), None
            self._due += max(2, int(_REFIT_GROWTH * self._due))
        return self._belief

    def final_belief(self) -> Belief | None:
        """The models fitted to all the evaluations. This does not change the search."""
        survey = self._survey(len(self))
        return None if survey is None else Belief(survey, self.belief(), self._seed, final=True)

    def _blind(self, turn: int) -> Tensor:
        """A Sobol point, or one near a rare point at which the likelihood is positive."""
        point = self.prior.sample(turn + 1, self._seed)[turn]
        if turn < self._opening or turn % 4 == 0 or not len(self):
            return point
        points, values = self._evaluations()
        good = possible(values)
        if good.all() or not good.any():
            return point
        centre, others = points[good][turn % int(good.sum())], points[~good]
        reach = ((others - centre) / self.prior.spread).norm(dim=1).min() / self.prior.dim**0.5
        steps = 2 * sobol(64, self.prior.dim, child_seed(self._seed, turn), CPU) - 1
        near = centre + reach * self.prior.spread * steps
        return torch.cat([near[self.prior.contains(near)], point[None]])[0]

    def _propose(self, q: int, insist: bool) -> Tensor:
        belief, picked = self.belief(), []
        first = len(self) + len(self._pending)
        for turn in range(first, first + q):
            if belief is None:
                picked.append(self._blind(turn)[None])
                continue
            fitted = len(belief.survey.points)
            if self._plan is None or (turn - fitted) % PICKS_PER_POOL == 0:
                out = self.prior.standard(torch.cat([self._x[fitted:], self._pending]))
                self._plan = Plan(belief, torch.cat([out, *picked]))
            picked.append(self._plan.pick()[None])
        return self.prior.original(torch.cat(picked))
