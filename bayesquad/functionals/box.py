"""Means and integrals over a box."""

from __future__ import annotations

import math

import torch

from ..support.arrays import Array, ArrayKind, as_vector, is_scalar
from ..support.errors import InputError
from ..support.inference_mode import members_outside_inference_mode
from .atoms import Atom, ProductMeasure
from .base import Functional, Terms, brief
from .distribution import Distribution
from .independent import point_law
from .names import in_order, input_label, row_names
from .unbounded import UnboundedBox


@members_outside_inference_mode
class _Box(Functional):
    def __init__(self, lower: Array, upper: Array, infinite: bool = False):
        like = ArrayKind.of(lower, upper)
        self.names = row_names(lower, "lower") or row_names(upper, "upper")
        low = as_vector(lower, "lower", like.device, infinite)
        high = as_vector(in_order(upper, self.names, "upper"), "upper", like.device, infinite)
        if low.shape != high.shape and not (is_scalar(lower) or is_scalar(upper)):
            raise InputError(
                f"lower has {len(low)} dimensions but upper has {len(high)}. "
                "Give each one bound per dimension."
            )
        low, high = (bound.contiguous() for bound in torch.broadcast_tensors(low, high))
        for axis, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            label = input_label(self.names, axis)
            if a > b:
                raise InputError(
                    f"lower must be below upper, but in {label} it is {a} > {b}. Swap the bounds."
                )
            if math.isfinite(a) and math.isfinite(b) and math.isinf(b - a):
                raise InputError(f"The width of {label} overflows. Rescale that input.")
        super().__init__(len(low))
        self._like = like
        self._lower = low
        self._upper = high

    @property
    def lower(self) -> Array:
        return self._like(self._lower)

    @property
    def upper(self) -> Array:
        return self._like(self._upper)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({brief(self._lower)}, {brief(self._upper)})"


@members_outside_inference_mode
class Uniform(_Box, Distribution):
    """The mean of f over the box from `lower` to `upper`, each of shape `(d,)` or a scalar.

    A side of length zero fixes its input. Bounds in a pandas Series name the inputs.
    """

    def __init__(self, lower: Array, upper: Array):
        super().__init__(lower, upper)
        box = ProductMeasure.box(self._lower, self._upper, source=self)
        self._law = point_law(self._lower, source=self) if box.fixed.all() else box


@members_outside_inference_mode
class Lebesgue(_Box):
    """The integral of f over the box from `lower` to `upper`, each of shape `(d,)` or a scalar.

    Ends may be infinite. The first calls of a run then look for where the mass of f lies.
    """

    _term: tuple[float, Atom]

    def __init__(self, lower: Array, upper: Array):
        super().__init__(lower, upper, infinite=True)
        if (flat := self._lower == self._upper).any():
            raise InputError(
                f"The box has no width in {input_label(self.names, int(flat.nonzero()[0]))}, so "
                "every integral over it is 0. To fix that input, use Uniform, and multiply by "
                "the other sides' lengths."
            )
        if self._lower.isinf().any() or self._upper.isinf().any():
            self._term = 1.0, UnboundedBox(self._lower, self._upper, source=self)
            return
        volume = (self._upper - self._lower).prod().item()
        if not 1e-140 < volume < 1e140:
            raise InputError(
                f"The box has volume {volume:g}, whose square is too near the end of "
                "float64's range. Use Uniform, and multiply the result by the volume."
            )
        self._term = volume, ProductMeasure.box(self._lower, self._upper, source=self)

    def _terms(self) -> Terms:
        return [self._term]
