"""Means and integrals over a box."""

from __future__ import annotations

import math

import torch

from ..support.arrays import Array, ArrayKind, as_vector, is_scalar
from ..support.errors import InputError
from .atoms import ProductMeasure
from .base import Functional, Terms, brief


class _Box(Functional):
    def __init__(self, lower: Array, upper: Array):
        like = ArrayKind.of(lower, upper)
        low, high = as_vector(lower, "lower", like.device), as_vector(upper, "upper", like.device)
        if low.shape != high.shape and not (is_scalar(lower) or is_scalar(upper)):
            raise InputError(
                f"lower has {len(low)} dimensions but upper has {len(high)}. "
                "Give each one bound per dimension."
            )
        low, high = (bound.contiguous() for bound in torch.broadcast_tensors(low, high))
        for axis, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            if a >= b:
                advice = "Swap the bounds." if a > b else "Drop that dimension, or widen it."
                raise InputError(
                    f"lower must be below upper, but in dimension {axis} it is {a} >= {b}. {advice}"
                )
            if not math.isfinite(b - a):
                raise InputError(f"The width of dimension {axis} overflows. Rescale that input.")
        super().__init__(len(low))
        self._like = like
        self._axes = ProductMeasure.box(low, high, source=self)

    @property
    def lower(self) -> Array:
        return self._like(self._axes.lower)

    @property
    def upper(self) -> Array:
        return self._like(self._axes.upper)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({brief(self._axes.lower)}, {brief(self._axes.upper)})"


class Uniform(_Box):
    """The mean of f over the box from `lower` to `upper`, each of shape `(d,)` or a scalar."""

    def _terms(self) -> Terms:
        return [(1.0, self._axes)]


class Lebesgue(_Box):
    """The integral of f over the box from `lower` to `upper`, each of shape `(d,)` or a scalar."""

    def __init__(self, lower: Array, upper: Array):
        super().__init__(lower, upper)
        self._volume = (self._axes.upper - self._axes.lower).prod().item()
        if not 1e-140 < self._volume < 1e140:
            raise InputError(
                f"The box has volume {self._volume:g}, whose square is too near the end of "
                "float64's range. Use Uniform, and multiply the result by the volume."
            )

    def _terms(self) -> Terms:
        return [(self._volume, self._axes)]
