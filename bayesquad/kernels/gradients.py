"""A kernel matrix with its gradient in the first argument, several times faster than autograd."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .forms import Constant, Form, Modulated, Radial, Scaled, Separable, Sum
from .profiles import LineProfile
from .sums import kernel_sum

Pull: TypeAlias = Callable[[Tensor], Tensor]
"""From `m` weights to the gradient of Σⱼ weightsⱼ K(xᵢ, yⱼ) in each xᵢ, `n x d`."""

_MOST_ELEMENTS = 2**23
_TINY = 1e-300


def _stationary(
    form: Radial | Separable, profile: LineProfile, x: Tensor, y: Tensor
) -> tuple[Tensor, Pull]:
    gaps = x.T[:, :, None] - y.T[:, None]
    t = gaps * form.rate[:, None, None]
    if isinstance(form, Separable):
        values = profile.value(t.abs_())
        matrix = values.prod(0)
        # At a gap of 0 the slope is 0 too, and so is their ratio.
        slopes = profile.log_slope(t).div_(gaps.add_(_TINY))
        return matrix, lambda weights: -(slopes * matrix @ weights).T
    square = t.square().sum(0).add_(_TINY)
    matrix = profile.value(square.sqrt())
    factor = (
        (profile.log_slope(square.sqrt()) / square).mul_(matrix).masked_fill_(square < 1e-290, 0)
    )
    return matrix, lambda weights: -(t * factor @ weights).T * form.rate


def matrix_and_pull(form: Form, x: Tensor, y: Tensor) -> tuple[Tensor, Pull]:
    """K between `n x d` and `m x d` points, and a function for its weighted gradient."""
    if isinstance(form, Constant):
        return form.value.expand(len(x), len(y)), lambda weights: torch.zeros_like(x)
    if isinstance(form, Sum):
        parts = [matrix_and_pull(part, x, y) for part in form.parts]
        return form.fold([m for m, _ in parts]), lambda w: form.fold([p(w) for _, p in parts])
    if isinstance(form, Scaled):
        matrix, pull = matrix_and_pull(form.base, x, y)
        return form.scale * matrix, lambda weights: form.scale * pull(weights)
    if isinstance(form, Modulated):
        base, pull = matrix_and_pull(form.base, x, y)
        left, right = form.envelope(x)[:, None], form.envelope(y)
        matrix, growth = left * base * right, form.linear + 2 * form.quadratic * x
        return matrix, lambda w: left * pull(w * right) + growth * (matrix @ w)[:, None]
    plain = isinstance(form, Radial) or (isinstance(form, Separable) and form.share == 1)
    if (
        plain
        and isinstance(form, Radial | Separable)
        and isinstance(form.profile, LineProfile)
        and x.numel() * len(y) <= _MOST_ELEMENTS
    ):
        return _stationary(form, form.profile, x, y)

    @torch.enable_grad()
    def by_autograd(weights: Tensor) -> Tensor:
        leaf = x.detach().requires_grad_()
        return torch.autograd.grad(kernel_sum(form, leaf, y, weights).sum(), leaf)[0]

    return form.matrix(x, y), by_autograd
