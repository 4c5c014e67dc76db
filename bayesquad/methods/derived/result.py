"""The estimate of a derived output, in the form that every quantity, plot and report reads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...gp.posterior import Posterior
from ...models.fit import Surrogate
from ...results.estimate import Estimate, Step, surrogates_of
from ...support.inference_mode import members_outside_inference_mode
from ...support.limits import TINY
from .joint import JointPosterior
from .mean import norm
from .stack import PAIRS, Stack


@members_outside_inference_mode
@dataclass(frozen=True, eq=False, repr=False)
class DerivedEstimate(Estimate):
    """An estimate of the mean of g(f(x)) that leans on the model of f's outputs.

    Its `weights`, `kernel` and `model` are those of a GP of the values of g alone.
    """

    _COST = 2 * PAIRS


def _with_residuals(gp: Posterior, residuals: Tensor) -> Tensor:
    """The `n x m` values whose leave-one-out residuals are these, up to their weighted mean.

    A residual is its variance times the coefficient of its node's kernel function, and with a
    constant mean those coefficients sum to 0 (Rasmussen and Williams, equation 5.12).
    """
    precisions = gp.leave_one_out()[1] ** -2
    centred = residuals - precisions @ residuals / precisions.sum()
    return gp.factor @ (gp.factor.T @ (precisions[:, None] * centred))


class _Remembered:
    """A function of points that keeps its last value, as each output asks for it in turn."""

    def __init__(self, function: Callable[[Tensor], Tensor]):
        self._function = function
        self._last: tuple[Tensor, Tensor] | None = None

    def column(self, column: int, x: Tensor) -> Tensor:
        last = self._last
        if last is None or not (x is last[0] or torch.equal(x, last[0])):
            self._last = last = x, self._function(x)
        return last[1][:, column]


@dataclass(frozen=True, eq=False)
class StackDetails:
    """`direct` is the estimate from the values of g alone, and `last` that of the stack."""

    stack: Stack
    direct: Estimate
    last: Step

    def kernel(self) -> Any:
        return self.direct.kernel

    def model(self) -> Any:
        return self.direct.model

    def history(self) -> tuple[Step, ...]:
        return (*self.direct.history[:-1], self.last)

    def _noiseless_error(self) -> Tensor:
        """The root mean square of the paths' errors at the runs, over the direct GP's own sd."""
        stack = self.stack
        x = stack.g.nodes
        plain, *draws = stack.through(x, stack.joint.fixed_scores(4 * PAIRS))
        errors = (torch.stack(draws) - plain).flatten(0, 1)
        sds = stack.direct.sds(stack.direct.predict(x))
        return norm(errors) / norm(sds) / len(draws) ** 0.5

    def _error_models(self) -> list[Surrogate]:
        """For each value of g, its direct GP with the stack's leave-one-out residuals."""
        stack = self.stack
        parts = list(surrogates_of(self.direct))
        residuals = stack.residual()
        noiseless = self._noiseless_error() if stack.joint.noisy else None
        for gp, columns, rows in stack.direct.groups():
            own = residuals.new_zeros(len(gp.nodes), len(columns))
            own[rows] = residuals[:, columns]
            sizes = norm(own / gp.leave_one_out()[1][:, None]) / len(own) ** 0.5
            values = _with_residuals(gp, own / sizes.clamp(min=TINY))
            units = sizes if noiseless is None else noiseless[columns]
            for column, unit, given in zip(columns, units.tolist(), values.T, strict=True):
                part = parts[column]
                unit = max(unit, TINY)
                noise = part.noise and part.noise * min(part.unit / unit, 1 / TINY**0.25) ** 2
                parts[column] = replace(
                    part, posterior=gp.given(given), offset=_nothing, unit=unit, noise=noise
                )
        return parts

    @torch.no_grad()
    def surrogates(self) -> list[Surrogate]:
        """GPs whose mean is the stack's prediction, and whose errors are as large as its errors."""
        parts = self._error_models()
        errors = JointPosterior(parts, self.stack.g.nodes)
        offsets = _Remembered(lambda x: self.stack.predict(x) - errors.predict(x).mean)
        return [replace(part, offset=partial(offsets.column, k)) for k, part in enumerate(parts)]


def _nothing(x: Tensor) -> Tensor:
    return x.new_zeros(len(x))
