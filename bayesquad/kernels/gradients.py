"""A kernel matrix with its gradient in the first argument, several times faster than autograd."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..support.limits import TINY
from .functions import Constant, Enveloped, KernelFunction, Radial, Scaled, Separable, Sum
from .profiles import LineProfile
from .sums import kernel_sum

Pull: TypeAlias = Callable[[Tensor], Tensor]
"""From `m` weights to the gradient of Σⱼ weightsⱼ K(xᵢ, yⱼ) in each xᵢ, `n x d`."""

_MOST_ELEMENTS = 2**23
"""The most numbers in one temporary array, which bounds the memory."""


def _stationary(
    kernel: Radial | Separable, profile: LineProfile, x: Tensor, y: Tensor
) -> tuple[Tensor, Pull]:
    gaps = x.T[:, :, None] - y.T[:, None]
    t = gaps * kernel.rate[:, None, None]
    if isinstance(kernel, Separable):
        values = profile.value(t.abs_())
        matrix = values.prod(0)
        # At a gap of 0 the slope is 0 too, and so is their ratio.
        slopes = profile.log_slope(t).div_(gaps.add_(TINY))
        return matrix, lambda weights: -(slopes * matrix @ weights).T
    square = t.square().sum(0).add_(TINY)
    matrix = profile.value(square.sqrt())
    factor = (
        (profile.log_slope(square.sqrt()) / square).mul_(matrix).masked_fill_(square < 1e-290, 0)
    )
    return matrix, lambda weights: -(t * factor @ weights).T * kernel.rate


def matrix_and_pull(kernel: KernelFunction, x: Tensor, y: Tensor) -> tuple[Tensor, Pull]:
    """K between `n x d` and `m x d` points, and a function for its weighted gradient."""
    if isinstance(kernel, Constant):
        return kernel.value.expand(len(x), len(y)), lambda weights: torch.zeros_like(x)
    if isinstance(kernel, Sum):
        parts = [matrix_and_pull(part, x, y) for part in kernel.parts]
        return kernel.fold([m for m, _ in parts]), lambda w: kernel.fold([p(w) for _, p in parts])
    if isinstance(kernel, Scaled):
        matrix, pull = matrix_and_pull(kernel.base, x, y)
        return kernel.scale * matrix, lambda weights: kernel.scale * pull(weights)
    if isinstance(kernel, Enveloped):
        base, pull = matrix_and_pull(kernel.base, x, y)
        left, right = kernel.envelope(x)[:, None], kernel.envelope(y)
        matrix = left * base * right
        growth = kernel.linear + 2 * kernel.quadratic * x
        return matrix, lambda w: left * pull(w * right) + growth * (matrix @ w)[:, None]
    plain = isinstance(kernel, Radial) or (isinstance(kernel, Separable) and kernel.share == 1)
    if (
        plain
        and isinstance(kernel, Radial | Separable)
        and isinstance(kernel.profile, LineProfile)
        and x.numel() * len(y) <= _MOST_ELEMENTS
    ):
        return _stationary(kernel, kernel.profile, x, y)

    @torch.enable_grad()
    def by_autograd(weights: Tensor) -> Tensor:
        leaf = x.detach().requires_grad_()
        return torch.autograd.grad(kernel_sum(kernel, leaf, y, weights).sum(), leaf)[0]

    return kernel.matrix(x, y), by_autograd
