"""The integral over a box with an infinite side, as a method."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...models.failed_region import FailedRegion
from ...models.fit import Fit
from ...models.selection import ModelSelection
from ...running.options import Budget
from ..integral.analysis import FittedModels
from ..integral.method import IntegralMethod
from ..integral.posterior import IntegralPosterior
from .model import Unbounded, UnboundedFit
from .planning import next_nodes
from .posterior import unbounded_posterior


class _ModelsOnCube(FittedModels):
    def __init__(self, problem: Unbounded, selection: ModelSelection, x: Tensor, y: Tensor):
        super().__init__(selection, x, y)
        self._problem = problem

    def _fit(self, x: Tensor, y: Tensor) -> Fit:
        return self._problem.fit(x, y)

    def _posterior(self, size: int, x: Tensor, y: Tensor) -> IntegralPosterior:
        fit = self.fit(size)
        assert isinstance(fit, UnboundedFit)
        return unbounded_posterior(fit, x, y)


class UnboundedMethod(IntegralMethod):
    """The integral's method, with its model, its nodes and its failures on the unit cube."""

    def __init__(self, selection: ModelSelection, candidates: Tensor | None, seed: int):
        super().__init__(selection, candidates, seed)
        self._problem = Unbounded.of(selection, candidates is not None)
        self._seed = seed
        self._models = _ModelsOnCube(self._problem, selection, self.ledger.x, self.ledger.y)

    def prepare(self, budget: Budget) -> None:
        """Its few candidates fit in memory at any budget."""

    def _plan(
        self, out: Tensor, q: int, insist: bool, admissible: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        x, y = self.ledger.x, self.ledger.y
        return next_nodes(self._problem, x, y, torch.cat([x, out]), q, self._seed, admissible)

    def _region_of(self, nodes: Tensor, failed: Tensor) -> FailedRegion:
        warp = self._problem.warp(nodes, self.ledger.y)
        return FailedRegion(self._problem.cube.functional, nodes, failed, warp)
