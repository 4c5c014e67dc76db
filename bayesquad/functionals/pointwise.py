"""The value or a derivative of f at one point."""

from __future__ import annotations

from torch import Tensor

from ..support.arrays import Array, ArrayKind, as_count, as_tensor, as_vector
from ..support.errors import InputError
from ..support.inference_mode import members_outside_inference_mode
from .atoms import PointDerivative, PointMasses
from .base import DEFAULT_CANDIDATES, Functional, NoCandidates, Terms, brief


@members_outside_inference_mode
class _AtPoint(Functional):
    def __init__(self, x: Array):
        like = ArrayKind.of(x)
        point = as_tensor(x, "x", like.device)
        self._point = as_vector(point[0] if point.shape[:-1] == (1,) else point, "x")
        super().__init__(len(self._point))
        self._like = like

    @property
    def x(self) -> Array:
        return self._like(self._point)

    def candidates(self, n: int = DEFAULT_CANDIDATES, seed: int = 0) -> Array:
        raise NoCandidates(
            f"{type(self).__name__} has no default candidates. Pass candidates=, the points at "
            "which f may be evaluated."
        )

    def _anchors(self) -> Tensor:
        return self._point[None]


@members_outside_inference_mode
class PointValue(_AtPoint):
    """f(x), for `x` of shape `(d,)`."""

    def _terms(self) -> Terms:
        return [(1.0, PointMasses(self._point[None], self._point.new_ones(1), source=self))]

    def __repr__(self) -> str:
        return f"PointValue({brief(self._point)})"


@members_outside_inference_mode
class Derivative(_AtPoint):
    """∂f/∂x_axis at `x` of shape `(d,)`. The kernel must be smooth enough to have one."""

    def __init__(self, x: Array, axis: int = 0):
        super().__init__(x)
        self.axis = as_count(axis, "axis", 0)
        if self.axis >= self.dim:
            raise InputError(
                f"axis is {axis}, but x has {self.dim} dimensions. Use 0 to {self.dim - 1}."
            )

    def _terms(self) -> Terms:
        return [(1.0, PointDerivative(self._point, self.axis, source=self))]

    def __repr__(self) -> str:
        return f"Derivative({brief(self._point)}, axis={self.axis})"
