"""Weighted sums of a kernel over many points, in cache-sized tiles and bounded memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .functions import KernelFunction

TILE = 384
"""The side of a tile. Each core's share of a tile and its scratch fits in the level-2 cache."""

_SLAB = 128 * TILE
"""Points that are prepared for tiling at a time, which bounds the copies that this makes."""

_SMALL = 2**20
"""Up to this many pairs times dimensions, plain autograd is used, which gives all derivatives."""


def blocks(count: int, size: int, start: int = 0) -> Iterator[slice]:
    return (slice(low, min(low + size, count)) for low in range(start, count, size))


def kernel_sum(kernel: KernelFunction, x: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """K(x, points) @ weights, for `weights` of shape `m` or `m x k`. Differentiable.

    If `x` is `points`, the same object, symmetry halves the work.
    """
    if len(x) * points.numel() <= _SMALL:
        return kernel.matrix(x, points) @ weights
    return _TiledSum.apply(kernel, x is points, x, points, weights, *kernel.tensors())


def _shape(rows: int, columns: int) -> tuple[int, int]:
    """A tile of the usual area that fits a matrix which may be flat or narrow."""
    height = min(rows, max(TILE, TILE**2 // columns))
    return height, min(columns, TILE**2 // height)


def _tiled_sum(
    kernel: KernelFunction, x: Tensor, points: Tensor, weights: Tensor, symmetric: bool
) -> Tensor:
    columns = weights.reshape(len(points), -1)
    total = x.new_zeros(len(x), columns.shape[1])
    if symmetric:
        _add_tiles(kernel, x, x, columns, total, True)
    else:
        for rows in blocks(len(x), _SLAB):
            for part in blocks(len(points), _SLAB):
                _add_tiles(kernel, x[rows], points[part], columns[part], total[rows], False)
    return total.reshape(len(x), *weights.shape[1:])


def _add_tiles(
    kernel: KernelFunction,
    x: Tensor,
    points: Tensor,
    weights: Tensor,
    total: Tensor,
    symmetric: bool,
) -> None:
    fill = kernel.tiler(x, points, exact=False)
    height, width = (TILE, TILE) if symmetric else _shape(len(x), len(points))
    buffer = x.new_empty(height * width)
    add = Tensor.addmm_
    if weights.shape[1] == 1:
        weights, total, add = weights[:, 0], total[:, 0], Tensor.addmv_  # type: ignore[assignment]
    for rows in blocks(len(x), height):
        for columns in blocks(len(points), width, rows.start if symmetric else 0):
            shape = (rows.stop - rows.start, columns.stop - columns.start)
            tile = fill(rows, columns, buffer[: shape[0] * shape[1]].view(shape))
            add(total[rows], tile, weights[columns])
            if symmetric and rows != columns:
                add(total[columns], tile.T, weights[rows])


class _TiledSum(torch.autograd.Function):
    """Keeps no graph: the backward pass computes each tile again."""

    @staticmethod
    def forward(
        ctx: Any,
        kernel: KernelFunction,
        symmetric: bool,
        x: Tensor,
        points: Tensor,
        weights: Tensor,
        *_: Tensor,
    ) -> Tensor:
        ctx.kernel = kernel
        ctx.save_for_backward(x, points, weights)
        return _tiled_sum(kernel, x, points, weights, symmetric)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        inputs = [*ctx.saved_tensors, *ctx.kernel.tensors()]
        x, points, weights = inputs[:3]
        totals = [torch.zeros_like(t) if n else None for t, n in zip(inputs, needed, strict=True)]
        wanted = [index for index, need in enumerate(needed) if need]
        height, width = _shape(len(x), len(points))
        for rows in blocks(len(x), height):
            for columns in blocks(len(points), max(1, width // max(1, x.shape[1] // 16))):
                spans = [rows, columns, columns] + [...] * (len(inputs) - 3)
                parts = [x[rows], points[columns], weights[columns]]
                leaves = [p.detach().requires_grad_(n) for p, n in zip(parts, needed, strict=False)]
                leaves += inputs[3:]
                with torch.enable_grad():
                    value = ctx.kernel.matrix(leaves[0], leaves[1]) @ leaves[2]
                if not value.requires_grad:
                    continue
                gradients = torch.autograd.grad(
                    value, [leaves[i] for i in wanted], upstream[rows], materialize_grads=True
                )
                for index, gradient in zip(wanted, gradients, strict=True):
                    totals[index][spans[index]] += gradient  # type: ignore[index]
        return (None, None, *totals)
