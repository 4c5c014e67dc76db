"""The sequential loop of Bayesian quadrature: ask and tell."""

from __future__ import annotations

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .arrays import Array, as_count, as_points
from .design import Designer
from .errors import InputError
from .functionals.base import Functional, as_functional
from .inference.analysis import Analysis
from .inference.estimate import Estimate
from .inference.modeller import Modeller
from .inference.posterior import Posterior
from .loop import Loop
from .storage.files import PathLike
from .storage.fingerprint import fingerprint


class Study(Loop):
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
        self._modeller = Modeller(functional, kernel, fit, noise, candidates)
        self._analysis = Analysis(self._modeller, self._x, self._y)
        self._designer = Designer(self._modeller, candidates, seed)
        self._open(checkpoint)

    def _open(self, checkpoint: PathLike | None, f: object = None) -> None:
        # The functional alone names the problem: a value of f holds for any kernel and seed.
        if checkpoint is not None:
            functional = self._modeller.functional
            problem = {"kind": "integral", "functional": fingerprint(functional)}
            self._resume(checkpoint, problem, f"{functional!r:.200}", f)

    def _prepare(self, budget: int) -> None:
        """Raise now what would otherwise go wrong on the way to `budget` evaluations."""
        self._designer.check(budget)

    def _current(self) -> Analysis:
        if len(self._analysis.x) != len(self):
            self._analysis = self._analysis.extended(self._x, self._y)
        return self._analysis

    def _propose(self, q: int, insist: bool) -> Tensor:
        return self._designer.propose(self._current(), self._pending, q, insist)

    def _check_shape(self, shape: torch.Size) -> None:
        super()._check_shape(shape)
        self._modeller.check_outputs(shape)

    def _posterior(self, n: int, refit: bool = True) -> Posterior:
        return self._current().posterior(n, refit)

    @torch.no_grad()
    def estimate(self) -> Estimate:
        """The estimate from all evaluations so far, with the model fitted to all of them."""
        if not len(self):
            raise InputError("There are no evaluations yet. Call tell(x, y) before estimate().")
        return self._current().estimate()
