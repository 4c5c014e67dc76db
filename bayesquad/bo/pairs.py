"""A costly function on all pairs of rows in a batch: each distinct pair once, in bounded memory.

Acquisitions such as noisy expected improvement repeat the same baseline points in every batch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..support.arrays import distinct_rows

Paired: TypeAlias = Callable[[Tensor, Tensor], Tensor]
"""From `P x a` and `P x b` to `P`, row by row."""

_ELEMENTS = 2**20
"""The most numbers in one temporary array, which bounds the memory."""


def on_pairs(function: Paired, first: Tensor, second: Tensor, cost: int) -> Tensor:
    """`... x q x a` and `... x r x b` to `... x q x r`, with first derivatives.

    `cost` is the size of the temporaries for one pair.
    """
    return _OnPairs.apply(function, max(1, _ELEMENTS // cost), first, second)


def _distinct(points: Tensor) -> tuple[Tensor, Tensor]:
    rows = points.flatten(0, -2)
    kept, place = distinct_rows(rows)
    return rows[kept], place.view(points.shape[:-1])


class _OnPairs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Paired, size: int, first: Tensor, second: Tensor) -> Tensor:
        a, i = _distinct(first)
        b, j = _distinct(second)
        keys, place = (i[..., None] * len(b) + j[..., None, :]).unique(return_inverse=True)
        ctx.chunks = lambda: ((a[part // len(b)], b[part % len(b)]) for part in keys.split(size))
        ctx.function = function
        ctx.place = place
        ctx.shapes = (first.shape, second.shape)
        return torch.cat([function(*chunk) for chunk in ctx.chunks()])[place]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        sides = [side for side in (0, 1) if ctx.needs_input_grad[2 + side]]
        found = []
        for chunk in ctx.chunks():
            leaves = [chunk[side].requires_grad_() for side in sides]
            with torch.enable_grad():
                # The zero keeps a graph where the function ignores its arguments.
                total = ctx.function(*chunk).sum() + 0 * leaves[0].sum()
            found.append(torch.autograd.grad(total, leaves, materialize_grads=True))
        gradients: list[Tensor | None] = [None, None]
        for side, parts in zip(sides, zip(*found, strict=True), strict=True):
            spread = upstream[..., None] * torch.cat(parts)[ctx.place]
            gradients[side] = spread.sum(-2 - side).sum_to_size(ctx.shapes[side])
        return None, None, *gradients
