"""A growing list of evaluations, with the fits and estimates of its first parts."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ...functionals.base import kind_of
from ...kernels.writing import fitted_kernel
from ...models.fit import Fit, Surrogate
from ...models.selection import ModelSelection, in_order
from ...models.user_kernel import UserFit
from ...results.doubts import Account
from ...results.estimate import Estimate, Step
from ...support.schedule import last_milestone
from .posterior import IntegralPosterior, posterior
from .shared_weights import shared_posterior

if TYPE_CHECKING:
    from botorch.models.model import Model


REFITS_PER_DOUBLING = 2
"""Of the model behind running estimates. Only the final one has a fit of its own."""

_STEPS_PER_DOUBLING, _EVERY_STEP_UP_TO = 16, 64
"""Of a history. Each step costs n³, so a long run does not get one for every node."""


class FittedModels:
    """Evaluations `x`, `n x d`, and `y`, `n x ...`. They never change, so estimates keep it."""

    def __init__(self, selection: ModelSelection, x: Tensor, y: Tensor):
        self.selection = selection
        self.x = x
        self.y = y
        self._fits: dict[int, Fit] = {}
        self._groups: dict[int, list[tuple[list[int], Fit]]] = {}
        self._posteriors: dict[tuple[int, int], IntegralPosterior] = {}

    def extended(self, x: Tensor, y: Tensor) -> Self:
        """The analysis of more data that start with these."""
        longer = copy.copy(self)
        vars(longer).update(
            x=x, y=y, _fits=dict(self._fits), _groups=dict(self._groups), _posteriors={}
        )
        return longer

    def _data(self, n: int) -> tuple[Tensor, Tensor]:
        return self.x[:n], self.y[:n].reshape(n, -1)

    @torch.no_grad()
    def fit(self, n: int) -> Fit:
        """The model fitted to the first `n` evaluations."""
        if n not in self._fits:
            self._fits[n] = self._fit(*self._data(n))
        return self._fits[n]

    def _fit(self, x: Tensor, y: Tensor) -> Fit:
        return self.selection.fit(x, y)

    @torch.no_grad()
    def posterior(self, n: int, refit: bool = True) -> IntegralPosterior:
        """From the first `n` evaluations, under a fit to them all or under a recent one."""
        size = n if refit else last_milestone(n, REFITS_PER_DOUBLING)
        if (n, size) not in self._posteriors:
            self._posteriors[n, size] = self._posterior(size, *self._data(n))
        return self._posteriors[n, size]

    def _posterior(self, size: int, x: Tensor, y: Tensor) -> IntegralPosterior:
        fit = self.fit(size)
        if size not in self._groups:
            self._groups[size] = self.selection.groups(fit, *self._data(size))
        if len(self._groups[size]) > 1:
            return shared_posterior(self.selection, self._groups[size], x, y)
        return posterior(self.selection, fit, x, y)

    def _shaped(self, outputs: Tensor) -> Any:
        return kind_of(self.selection.functional)(outputs.reshape(self.y.shape[1:]))

    def estimate(self, converged: bool, account: Account, unseen: Tensor | None) -> Estimate:
        """`unseen` is the sd of a further error, of which the model knows nothing."""
        final = self.posterior(len(self.x))
        like = kind_of(self.selection.functional)
        return Estimate(
            mean=self._shaped(final.mean),
            std=self._shaped(final.std),
            converged=converged,
            _account=account,
            nodes=like(self.x),
            values=like(self.y),
            weights=like(final.weights),
            _spread=replace(
                final.spread, scale=final.spread.scale.reshape(self.y.shape[1:]), extra=unseen
            ),
            _details=self,
        )

    def _kernel(self, fit: Fit, scale: Tensor) -> Any:
        given = fit.module if isinstance(fit, UserFit) else self.selection.kernel
        return fitted_kernel(fit.kernel, scale, self.x.shape[1], given)

    def kernel(self) -> Any:
        final = self.posterior(len(self.x))
        kernels = tuple(self._kernel(fit, scale) for fit, _, scale in final.outputs())
        return kernels if self.y.ndim > 1 else kernels[0]

    def surrogates(self) -> list[Surrogate]:
        selection = self.selection
        final = self.posterior(len(self.x))
        x, y, _ = in_order(*self._data(len(self.x)), merge=not selection.noisy)
        fits = [fit for fit, _, _ in final.outputs()]
        gps = {fit: fit.condition(x) for fit in set(fits)}
        sizes = final.size.clamp(min=torch.finfo(y.dtype).tiny)
        columns = zip(y.T, fits, final.level, sizes, final.scatter, strict=True)
        return [
            Surrogate(
                gps[fit].given((values - level) / size),
                selection.functional,
                lambda x, level=level: level.expand(len(x)),  # type: ignore[misc]
                size.item(),
                (scatter / size).item() ** 2,
                noise_fitted=selection.noisy and selection.noise is None,
            )
            for values, fit, level, size, scatter in columns
        ]

    def model(self) -> Model:
        from .botorch_model import as_model

        final = self.posterior(len(self.x))
        fits = dict.fromkeys(fit for fit, _, _ in final.outputs())
        kernels = {fit: self._kernel(fit, self.x.new_ones(())) for fit in fits}
        planning = self.selection.fitted and isinstance(final.fit, UserFit)
        return as_model(final, kernels, planning, *self._data(len(self.x)))

    def history(self) -> tuple[Step, ...]:
        total = len(self.x)
        steps = []
        sizes = [
            n
            for n in range(1, total)
            if n <= _EVERY_STEP_UP_TO or n == last_milestone(n, _STEPS_PER_DOUBLING)
        ]
        for n in [*sizes, total]:
            state = self.posterior(n, refit=n == total)
            steps.append(Step.of(n, state.mean, state.std, state.spread, self._shaped))
        return tuple(steps)
