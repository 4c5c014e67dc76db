"""Means over the unit sphere."""

from __future__ import annotations

import torch

from ..support.arrays import as_count
from ..support.inference_mode import members_outside_inference_mode
from .atoms import SphereMeasure
from .base import Functional, Terms


@members_outside_inference_mode
class Sphere(Functional):
    """The mean of f over the unit sphere, in `ambient_dim` Cartesian coordinates."""

    def __init__(self, ambient_dim: int = 3):
        super().__init__(as_count(ambient_dim, "ambient_dim", 2))
        self._sphere = SphereMeasure(torch.zeros(self.dim, dtype=torch.float64), source=self)

    def _terms(self) -> Terms:
        return [(1.0, self._sphere)]

    def __repr__(self) -> str:
        return f"Sphere({self.dim})"
