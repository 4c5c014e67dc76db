"""The sequential loop of Bayesian quadrature: ask and tell."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...functionals.base import Functional, as_functional, as_inputs, kind_of
from ...functionals.fingerprint import fingerprint
from ...models.failed_region import FailedRegion
from ...models.selection import ModelSelection
from ...results.estimate import Estimate
from ...results.interval import Z95
from ...running.method import Job, Reading
from ...storage.files import PathLike
from ...support.arrays import Array, as_count
from ...support.errors import InputError
from .analysis import FittedModels
from .planning import NodePlanner

FEWEST_AGREEING = 128
"""Equal values say nothing about the size of a feature they missed, so they need many more."""


class Study(Job[Estimate]):
    """Bayesian quadrature for a function that you evaluate yourself.

    `ask` for points, `tell` their values or say where they `fail`, and take an `estimate` at any
    time. The arguments are those of `integrate`. A study holds its `checkpoint` until `close()`,
    the end of a `with` block, its own deletion or the end of the process.
    """

    def __init__(
        self,
        L: Functional,
        *,
        kernel: Kernel | None = None,
        fit: bool = True,
        noise: Array | str | None = None,
        candidates: Array | None = None,
        checkpoint: PathLike | None = None,
        seed: int = 0,
    ):
        functional = as_functional(L)
        seed = as_count(seed, "seed", 0)
        super().__init__(functional.dim, kind_of(functional), functional.names)
        if candidates is not None:
            candidates = as_inputs(candidates, functional, "candidates").detach()
        self._selection = ModelSelection(functional, kernel, fit, noise, candidates)
        self._models = FittedModels(self._selection, self._x, self._y)
        self._planner = NodePlanner(self._selection, candidates, seed)
        self._region: tuple[int, FailedRegion] | None = None
        self._resume(checkpoint)

    def _problem(self) -> tuple[Any, str]:
        # The functional alone names the problem: a value of f holds for any kernel and seed.
        functional = self._selection.functional
        return {"kind": "integral", "functional": fingerprint(functional)}, f"{functional!r:.200}"

    def _prepare(self, budget: int) -> None:
        self._planner.check(budget)

    def _current(self) -> FittedModels:
        if len(self._models.x) != len(self):
            self._models = self._models.extended(self._x, self._y)
        return self._models

    def _failed_region(self) -> FailedRegion | None:
        if not len(self._failed):
            return None
        calls = len(self) + len(self._failed)
        if self._region is None or self._region[0] != calls:
            functional = self._selection.functional
            warp = None
            if (problem := self._selection.unbounded) is not None:
                functional = problem.cube.functional
                warp = problem.warp(self._x, self._y)
            self._region = calls, FailedRegion(functional, self._x, self._failed, warp)
        return self._region[1]

    def _propose(self, q: int, insist: bool) -> Tensor:
        models = self._current()
        region = self._failed_region()
        if region is None:
            return self._planner.propose(models, self._pending, q, insist)
        # Planned as if they were pending, failures leave no gap that draws the next node to them.
        taken = torch.cat([self._failed, self._pending])
        points = self._planner.propose(models, taken, q, insist, region.admissible)
        if insist and len(points) < q:
            return self._planner.propose(models, taken, q, insist, region.is_new)
        return points

    def _check_shape(self, shape: torch.Size) -> None:
        super()._check_shape(shape)
        self._selection.check_outputs(shape)

    def _reading(self, refit: bool) -> Reading:
        posterior = self._current().posterior(len(self), refit)
        mean = posterior.mean
        constant = posterior.constant
        # An output that is always 0, beside others that are not, must not hold up the run.
        zero = constant & (mean == 0) & (mean != 0).any()
        region = self._failed_region()
        floor = Z95 * region.error(self._y).flatten() if region else 0.0
        return Reading(
            mean,
            posterior.spread.half_width().masked_fill(zero, 0.0) + floor,
            doubts=(*posterior.doubts, *([region.doubt()] if region else [])),
            provisional=bool(constant.all()) and len(self) < FEWEST_AGREEING,
            exact=posterior.exact,
            floor=floor,
        )

    def _answer(self, converged: bool, message: str) -> Estimate:
        return replace(self.estimate(), converged=converged, message=message)

    @torch.no_grad()
    def estimate(self) -> Estimate:
        """The estimate from all evaluations so far, with the model fitted to all of them."""
        if not len(self):
            raise InputError("There are no evaluations yet. Call tell(x, y) before estimate().")
        estimate = self._current().estimate()
        if region := self._failed_region():
            estimate = estimate._widened(region.error(self._y), region.doubt())
        return self._labelled(estimate)
