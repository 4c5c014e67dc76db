"""Splits a model's inputs into x and w, and a kernel into products of a factor on each."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import TypeAlias

import torch
from torch import Tensor

from ..kernels.functions import (
    Constant,
    KernelFunction,
    Linear,
    Product,
    Radial,
    Scaled,
    Separable,
    Sum,
    Warped,
)
from ..kernels.profiles import RBF
from ..kernels.warps import Rescale, Select
from .maps import rescaled

Factors: TypeAlias = tuple[tuple[KernelFunction, ...], tuple[KernelFunction, ...]]
"""A product of kernels on x and of kernels on w."""

_MAX_PRODUCTS = 64


@dataclass(frozen=True)
class Columns:
    """Which of a model's inputs make up x, and which make up w."""

    x: tuple[int, ...]
    w: tuple[int, ...]

    @property
    def dim(self) -> int:
        return len(self.x) + len(self.w)

    def join(self, x: Tensor, w: Tensor) -> Tensor:
        """The model's inputs, `... x d`. The leading dimensions broadcast."""
        batch = torch.broadcast_shapes(x.shape[:-1], w.shape[:-1])
        order = sorted(range(self.dim), key=(self.x + self.w).__getitem__)
        return torch.cat([x.expand(*batch, -1), w.expand(*batch, -1)], -1)[..., order]


def _restricted(kernel: KernelFunction, axes: list[int]) -> KernelFunction | None:
    """The factor or summand on `axes` of a kernel that has one for each axis."""
    if isinstance(kernel, Separable) or isinstance(kernel, Radial) and kernel.profile is RBF:
        return replace(kernel, rate=kernel.rate[axes], source=None)
    if isinstance(kernel, Linear):
        return Linear(kernel.variance[axes])
    if isinstance(kernel, Warped) and isinstance(kernel.warp, Rescale):
        base = _restricted(kernel.base, axes)
        return base and Warped(base, Rescale(kernel.warp.shift[axes], kernel.warp.scale[axes]))
    return None


def _leaf(
    kernel: KernelFunction, columns: Columns, inputs: tuple[int, ...]
) -> list[Factors] | None:
    sides: list[tuple[KernelFunction, ...]] = []
    for own in (columns.x, columns.w):
        axes = [axis for axis, column in enumerate(inputs) if column in own]
        if not axes:
            sides.append(())
            continue
        part = kernel if len(axes) == len(inputs) else _restricted(kernel, axes)
        if part is None:
            return None
        places = tuple(own.index(inputs[axis]) for axis in axes)
        sides.append((part if places == tuple(range(len(own))) else Warped(part, Select(places)),))
    if all(sides) and isinstance(next(kernel.leaves()), Linear):
        return [(sides[0], ()), ((), sides[1])]
    return [(sides[0], sides[1])]


def factorise(
    kernel: KernelFunction, columns: Columns, inputs: tuple[int, ...]
) -> list[Factors] | None:
    """The kernel as a short sum of products A(x, x′) B(w, w′), if it is one.

    `inputs` are the model's columns on which `kernel` acts.
    """
    if isinstance(kernel, Constant):
        return [((kernel,), ())]
    if isinstance(kernel, Scaled):
        return factorise(Product((Constant(kernel.scale), kernel.base)), columns, inputs)
    if isinstance(kernel, Warped) and isinstance(kernel.warp, Select):
        return factorise(kernel.base, columns, tuple(inputs[axis] for axis in kernel.warp.dims))
    if isinstance(kernel, Warped) and isinstance(kernel.warp, Rescale):
        moved = rescaled(kernel.base, kernel.warp)
        if not (isinstance(moved, Warped) and moved.warp is kernel.warp):
            return factorise(moved, columns, inputs)
    if not isinstance(kernel, Sum | Product):
        return _leaf(kernel, columns, inputs)
    found = [factorise(part, columns, inputs) for part in kernel.parts]
    parts = [part for part in found if part is not None]
    if len(parts) < len(found):
        return None
    if isinstance(kernel, Sum):
        return list(itertools.chain(*parts))
    products: list[Factors] = [((), ())]
    for part in parts:
        products = [(a + c, b + d) for a, b in products for c, d in part]
        if len(products) > _MAX_PRODUCTS:
            return None
    return products
