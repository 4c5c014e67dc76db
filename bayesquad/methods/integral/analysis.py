"""A growing list of evaluations, with the fits and estimates of its first parts."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...functionals.base import kind_of
from ...gp.likelihood import JITTER
from ...gp.posterior import Posterior
from ...kernels.writing import fitted_kernel
from ...models.fit import Fit
from ...models.selection import ModelSelection, in_order
from ...models.surrogate import Surrogate
from ...models.user_kernel import UserFit
from ...results.estimate import Estimate, Step
from ..unbounded.model import UnboundedFit
from ..unbounded.posterior import unbounded_posterior
from .posterior import IntegralPosterior, posterior
from .shared_weights import shared_posterior

if TYPE_CHECKING:
    from botorch.models.model import Model


def _first_stage(dim: int) -> int:
    """Fewer nodes than this say too little about the lengthscales to steer by."""
    return 16 if dim < 3 else 32


def stage_below(n: int, dim: int) -> int:
    """The size of the latest fit that steers a run of `n` nodes: a power of two, or 0 for none."""
    return 0 if n < _first_stage(dim) else 2 ** (n.bit_length() - 1)


def stage_above(n: int, dim: int) -> int:
    """The size of the next one."""
    return max(_first_stage(dim), 2 ** n.bit_length())


def _last_refit(n: int) -> int:
    """Running estimates are refitted at 1, 2, 3, 4, 6, 8, 12, 16, 24, … nodes."""
    half = 2 ** max(n.bit_length() - 2, 0)
    return n // half * half


class FittedModels:
    """Evaluations `x`, `n x d`, and `y`, `n x ...`. They never change, so estimates keep it."""

    def __init__(self, selection: ModelSelection, x: Tensor, y: Tensor):
        self.selection = selection
        self.x = x
        self.y = y
        self._fits: dict[int, Fit] = {}
        self._groups: dict[int, list[tuple[list[int], Fit]]] = {}
        self._posteriors: dict[tuple[int, int], IntegralPosterior] = {}

    def extended(self, x: Tensor, y: Tensor) -> FittedModels:
        """The analysis of more data that start with these."""
        longer = FittedModels(self.selection, x, y)
        longer._fits = dict(self._fits)
        longer._groups = dict(self._groups)
        return longer

    def _data(self, n: int) -> tuple[Tensor, Tensor]:
        return self.x[:n], self.y[:n].reshape(n, -1)

    @torch.no_grad()
    def fit(self, n: int) -> Fit:
        """The model fitted to the first `n` evaluations."""
        if n not in self._fits:
            self._fits[n] = self.selection.fit(*self._data(n))
        return self._fits[n]

    @torch.no_grad()
    def posterior(self, n: int, refit: bool = True) -> IntegralPosterior:
        """From the first `n` evaluations, under a fit to them all or under a recent one."""
        size = n if refit else _last_refit(n)
        if (n, size) not in self._posteriors:
            self._posteriors[n, size] = self._posterior(size, *self._data(n))
        return self._posteriors[n, size]

    def _posterior(self, size: int, x: Tensor, y: Tensor) -> IntegralPosterior:
        fit = self.fit(size)
        if isinstance(fit, UnboundedFit):
            return unbounded_posterior(fit, x, y)
        if size not in self._groups:
            self._groups[size] = self.selection.groups(fit, *self._data(size))
        if len(self._groups[size]) > 1:
            return shared_posterior(self.selection, self._groups[size], x, y)
        return posterior(self.selection, fit, x, y)

    def _shaped(self, outputs: Tensor) -> Any:
        return kind_of(self.selection.functional)(outputs.reshape(self.y.shape[1:]))

    def estimate(self) -> Estimate:
        final = self.posterior(len(self.x))
        like = kind_of(self.selection.functional)
        return Estimate(
            mean=self._shaped(final.mean),
            std=self._shaped(final.std),
            converged=True,
            message=" ".join([f"Estimated from {len(self.x)} evaluations.", *final.doubts]),
            nodes=like(self.x),
            values=like(self.y),
            weights=like(final.weights),
            _spread=replace(final.spread, scale=final.spread.scale.reshape(self.y.shape[1:])),
            _details=self,
        )

    def _kernel(self, fit: Fit, scale: Tensor) -> Any:
        given = fit.module if isinstance(fit, UserFit) else self.selection._kernel
        return fitted_kernel(fit.kernel, scale, self.x.shape[1], given)

    def kernel(self) -> Any:
        final = self.posterior(len(self.x))
        kernels = tuple(self._kernel(fit, scale) for fit, _, scale in final.outputs())
        return kernels if self.y.ndim > 1 else kernels[0]

    def surrogates(self) -> list[Surrogate]:
        selection = self.selection
        final = self.posterior(len(self.x))
        x, y, _ = in_order(*self._data(len(self.x)), merge=not selection.noisy)
        fitted = selection.fitted
        outputs = final.outputs()
        gps = {
            fit: Posterior(
                fit.kernel, x, None, fit.ratio, nugget=fitted * JITTER, constant_mean=fitted
            )
            for fit in {fit for fit, _, _ in outputs}
        }
        return [
            Surrogate(
                gps[fit].given((values - level) / scale.sqrt()),
                selection.functional,
                lambda x, level=level: level.expand(len(x)),  # type: ignore[misc]
                scale.sqrt().item(),
                fit.ratio,
            )
            for values, (fit, level, scale) in zip(y.T, outputs, strict=True)
        ]

    def model(self) -> Model:
        from .botorch_model import as_model

        final = self.posterior(len(self.x))
        if final.own:  # a SingleTaskGP has one kernel for all its outputs
            final = posterior(self.selection, self.fit(len(self.x)), *self._data(len(self.x)))
        kernel = self._kernel(final.fit, self.x.new_ones(()))
        planning = self.selection.fitted and isinstance(final.fit, UserFit)
        return as_model(final, kernel, planning, *self._data(len(self.x)))

    def history(self) -> tuple[Step, ...]:
        total = len(self.x)
        steps = []
        # Each step costs n³, so past 64 there are 16 for each doubling.
        sizes = [n for n in range(1, total) if n <= 64 or n % 2 ** (n.bit_length() - 5) == 0]
        for n in [*sizes, total]:
            state = self.posterior(n, refit=n == total)
            half_width = state.spread.half_width()
            parts = (state.mean, state.std, state.mean - half_width, state.mean + half_width)
            steps.append(Step(n, *map(self._shaped, parts)))
        return tuple(steps)
