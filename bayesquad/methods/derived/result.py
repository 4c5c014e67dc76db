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
from .mean import norm, sample_of
from .stack import PAIRS, Stack

_SCALE_POINTS = 512
"""Enough for the mean of a posterior sd."""

_LARGEST_RATIO = 1e100
"""Of the noise to the error, so that its square stays finite if there is no error."""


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
    """The details of a derived estimate.

    Attributes:
        direct, last: The estimate from the values of g alone, and that of the stack.
        pointwise: The usual sd of g at one point, over the paths.
    """

    stack: Stack
    direct: Estimate
    pointwise: Tensor
    last: Step

    def kernel(self) -> Any:
        return self.direct.kernel

    def model(self) -> Any:
        return self.direct.model

    def history(self) -> tuple[Step, ...]:
        return (*self.direct.history[:-1], self.last)

    def _sizes(self, gp: Posterior, residuals: Tensor) -> Tensor:
        """The scale at which `gp` has the stack's error, on the paths and on the held-out runs."""
        stack = self.stack
        functional = surrogates_of(self.direct)[0].functional
        assert functional is not None
        sample = sample_of(functional, _SCALE_POINTS)
        direct = sample.weights @ stack.direct.sds(stack.direct.predict(sample.points))
        usual = torch.lerp(self.pointwise, direct * stack.direct.units, stack.weights[0])
        sizes = usual / (sample.weights @ gp.predict(sample.points)[1].sqrt()).clamp(min=TINY**0.5)
        if not stack.joint.noisy:
            scores = residuals / gp.leave_one_out()[1][:, None]
            sizes = sizes.maximum(norm(scores) / len(scores) ** 0.5)
        return sizes.clamp(min=TINY)

    @torch.no_grad()
    def surrogates(self) -> list[Surrogate]:
        """Each has the stack's prediction as its mean, and the stack's leave-one-out residuals.

        Its errors have the shape of those of f's outputs. Where the direct model has all the
        weight, that is the surrogate.
        """
        stack = self.stack
        gp, _, rows = next(stack.joint.groups())
        residuals = gp.nodes.new_zeros(len(gp.nodes), stack.weights.shape[1])
        residuals[rows] = stack.residual()
        sizes = self._sizes(gp, residuals)
        errors = gp.given(_with_residuals(gp, residuals / sizes))
        offsets = _Remembered(lambda x: stack.predict(x) - sizes * errors.predict(x)[0])
        parts = list(surrogates_of(self.direct))
        for k in (stack.weights[0] < 1).nonzero()[:, 0].tolist():
            size = sizes[k].item()
            parts[k] = replace(
                parts[k],
                posterior=gp.given(errors.values[:, k]),
                offset=partial(offsets.column, k),
                unit=size,
                noise=parts[k].noise * min(parts[k].unit / size, _LARGEST_RATIO) ** 2,
            )
        return parts
