"""The free parameters of a GPyTorch kernel as an optimiser's variables, with their bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor

_REACH = 60.0
"""The largest variable considered: e⁶⁰ covers any units."""

_INSET = 1e-6
"""Keeps a value inside bounds that GPyTorch has rounded to float32."""

_BISECTIONS = 32
"""They find a bound on a variable to 3e-8, well within that inset."""


@dataclass(frozen=True, eq=False)
class Variable:
    """A parameter on a scale without ends: the log of its distance from a bound, or its logit.

    So a fit obeys a constraint whether GPyTorch enforces it or not (`transform=None`), and takes
    the same steps in any units.
    """

    raw: torch.nn.Parameter
    constraint: Interval | None

    def _bounds(self) -> tuple[Tensor, Tensor, bool, bool]:
        assert self.constraint is not None
        low, high = (end.to(self.raw) for end in self.constraint)
        below, above = bool(low.isfinite().all()), bool(high.isfinite().all())
        return low + _INSET * low.abs(), high - _INSET * high.abs(), below, above

    def to_raw(self, z: Tensor) -> Tensor:
        z = z.view_as(self.raw)
        if self.constraint is None:
            return z
        low, high, below, above = self._bounds()
        if below and above:
            value = low + (high - low) * z.sigmoid()
        else:
            value = low + z.exp() if below else high - (-z).exp() if above else z
        return self.constraint.inverse_transform(value)

    def assign(self, z: Tensor) -> None:
        self.raw.data = self.to_raw(z).detach()

    def present(self) -> Tensor:
        """The variable as the parameter stands, flat; 0 if that is on or beyond a bound."""
        z = self.raw.detach()
        if self.constraint is not None:
            low, high, below, above = self._bounds()
            value = self.constraint.transform(z)
            z = value if not (below or above) else 0 * value
            z = z + (value - low).log() if below else z
            z = z - (high - value).log() if above else z
        return z.nan_to_num(0.0, 0.0, 0.0).flatten()


def variables_of(kernel: Kernel) -> list[Variable]:
    pairs = {id(raw): (raw, c) for _, raw, c in kernel.named_parameters_and_constraints()}
    return [Variable(raw, constraint) for raw, constraint in pairs.values() if raw.requires_grad]


def _support(prior: Any) -> tuple[Tensor, Tensor]:
    try:
        support = getattr(prior.support, "base_constraint", prior.support)
    except NotImplementedError:
        support = None
    low = getattr(support, "lower_bound", -math.inf)
    high = getattr(support, "upper_bound", math.inf)
    return torch.as_tensor(low), torch.as_tensor(high)


def _crossing(exceeds: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """By bisection, where each entry of a rising test turns true."""
    low, high = torch.full_like(like, -_REACH), torch.full_like(like, _REACH)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        past = exceeds(middle)
        low, high = torch.where(past, low, middle), torch.where(past, middle, high)
    return (low + high) / 2


def _preimage(
    variable: Variable, seen: Callable[[], Tensor], low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """The variables at which `seen`, which is monotone in each, lies between `low` and `high`."""
    start = variable.present()
    raw = variable.raw.data

    def at(z: Tensor) -> Tensor:
        variable.assign(z)
        return seen()

    rising = at(start + 1) >= at(start)
    first, second = (
        _crossing(lambda z, end=end: ((at(z) > end.to(z)) == rising).flatten(), start)  # type: ignore[misc]
        for end in (low, high)
    )
    variable.raw.data = raw
    return torch.minimum(first, second) + _INSET, torch.maximum(first, second) - _INSET


def prior_bounds(kernel: Kernel, variables: list[Variable]) -> list[tuple[Tensor, Tensor]]:
    """The range of each variable in which the kernel's priors have their support."""
    bounds = [
        (torch.full_like(z, -math.inf), torch.full_like(z, math.inf))
        for z in map(Variable.present, variables)
    ]
    for _, part, prior, closure, _ in kernel.named_priors():
        low, high = _support(prior)
        seen = partial(lambda prior, of, part: prior.transform(of(part)), prior, closure, part)
        with torch.enable_grad():
            value = seen()
            if not value.requires_grad or ((low <= 0) & high.isinf() & (value > low)).all():
                continue  # the usual case: a positive parameter, with a prior on all its values
            slopes = torch.autograd.grad(value.sum(), [v.raw for v in variables], allow_unused=True)
        place, *others = (index for index, slope in enumerate(slopes) if slope is not None)
        if not others and variables[place].raw.numel() == value.numel():
            with torch.no_grad():
                lower, upper = _preimage(variables[place], seen, low, high)
            bounds[place] = bounds[place][0].maximum(lower), bounds[place][1].minimum(upper)
    return bounds
