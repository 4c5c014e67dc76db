"""The sequential loop of Bayesian quadrature: ask and tell."""

from __future__ import annotations

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..estimates.estimate import Estimate
from ..estimates.fitted_models import FittedModels
from ..estimates.integral import Posterior
from ..execution.ask_tell import AskTell
from ..functionals.base import Functional, as_functional
from ..functionals.fingerprint import fingerprint
from ..models.selection import ModelSelection
from ..storage.files import PathLike
from ..support.arrays import Array, as_count, as_points
from ..support.errors import InputError
from .planning import NodePlanner


class Study(AskTell):
    """Bayesian quadrature for a function that you evaluate yourself.

    `ask` for points, `tell` their values, and take an `estimate` at any time. The arguments are
    those of `integrate`. A study holds its `checkpoint` until `close()`, the end of a `with`
    block, its own deletion or the end of the process.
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
        functional, seed = as_functional(L), as_count(seed, "seed", 0)
        super().__init__(functional.dim, functional._like)
        if candidates is not None:
            candidates = as_points(candidates, "candidates", L.dim, L._like.device).detach()
        self._selection = ModelSelection(functional, kernel, fit, noise, candidates)
        self._models = FittedModels(self._selection, self._x, self._y)
        self._planner = NodePlanner(self._selection, candidates, seed)
        self._open(checkpoint)

    def _open(self, checkpoint: PathLike | None, f: object = None) -> None:
        # The functional alone names the problem: a value of f holds for any kernel and seed.
        if checkpoint is not None:
            functional = self._selection.functional
            problem = {"kind": "integral", "functional": fingerprint(functional)}
            self._resume(checkpoint, problem, f"{functional!r:.200}", f)

    def _prepare(self, budget: int) -> None:
        """Raise now what would otherwise go wrong on the way to `budget` evaluations."""
        self._planner.check(budget)

    def _current(self) -> FittedModels:
        if len(self._models.x) != len(self):
            self._models = self._models.extended(self._x, self._y)
        return self._models

    def _propose(self, q: int, insist: bool) -> Tensor:
        return self._planner.propose(self._current(), self._pending, q, insist)

    def _check_shape(self, shape: torch.Size) -> None:
        super()._check_shape(shape)
        self._selection.check_outputs(shape)

    def _posterior(self, n: int, refit: bool = True) -> Posterior:
        return self._current().posterior(n, refit)

    @torch.no_grad()
    def estimate(self) -> Estimate:
        """The estimate from all evaluations so far, with the model fitted to all of them."""
        if not len(self):
            raise InputError("There are no evaluations yet. Call tell(x, y) before estimate().")
        return self._current().estimate()
