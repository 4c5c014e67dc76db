"""Splits a model's inputs into x and w, and a kernel into products of a factor on each."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import TypeAlias

import torch
from torch import Tensor

from ..kernels.forms import Constant, Form, Linear, Product, Radial, Scaled, Separable, Sum, Warped
from ..kernels.profiles import RBF
from ..kernels.warps import Rescale, Select
from .maps import rescaled

Factors: TypeAlias = tuple[tuple[Form, ...], tuple[Form, ...]]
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


def _restricted(form: Form, axes: list[int]) -> Form | None:
    """The factor or summand on `axes` of a kernel that has one for each axis."""
    if isinstance(form, Separable) or isinstance(form, Radial) and form.profile is RBF:
        return replace(form, rate=form.rate[axes], source=None)
    if isinstance(form, Linear):
        return Linear(form.variance[axes])
    if isinstance(form, Warped) and isinstance(form.warp, Rescale):
        base = _restricted(form.base, axes)
        return base and Warped(base, Rescale(form.warp.shift[axes], form.warp.scale[axes]))
    return None


def _leaf(form: Form, columns: Columns, inputs: tuple[int, ...]) -> list[Factors] | None:
    sides: list[tuple[Form, ...]] = []
    for own in (columns.x, columns.w):
        axes = [axis for axis, column in enumerate(inputs) if column in own]
        if not axes:
            sides.append(())
            continue
        part = form if len(axes) == len(inputs) else _restricted(form, axes)
        if part is None:
            return None
        places = tuple(own.index(inputs[axis]) for axis in axes)
        sides.append((part if places == tuple(range(len(own))) else Warped(part, Select(places)),))
    if all(sides) and isinstance(next(form.leaves()), Linear):
        return [(sides[0], ()), ((), sides[1])]
    return [(sides[0], sides[1])]


def factorise(form: Form, columns: Columns, inputs: tuple[int, ...]) -> list[Factors] | None:
    """The kernel as a short sum of products A(x, x′) B(w, w′), if it is one.

    `inputs` are the model's columns on which `form` acts.
    """
    if isinstance(form, Constant):
        return [((form,), ())]
    if isinstance(form, Scaled):
        return factorise(Product((Constant(form.scale), form.base)), columns, inputs)
    if isinstance(form, Warped) and isinstance(form.warp, Select):
        return factorise(form.base, columns, tuple(inputs[axis] for axis in form.warp.dims))
    if isinstance(form, Warped) and isinstance(form.warp, Rescale):
        moved = rescaled(form.base, form.warp)
        if not (isinstance(moved, Warped) and moved.warp is form.warp):
            return factorise(moved, columns, inputs)
    if not isinstance(form, Sum | Product):
        return _leaf(form, columns, inputs)
    found = [factorise(part, columns, inputs) for part in form.parts]
    parts = [part for part in found if part is not None]
    if len(parts) < len(found):
        return None
    if isinstance(form, Sum):
        return list(itertools.chain(*parts))
    products: list[Factors] = [((), ())]
    for part in parts:
        products = [(a + c, b + d) for a, b in products for c, d in part]
        if len(products) > _MAX_PRODUCTS:
            return None
    return products
