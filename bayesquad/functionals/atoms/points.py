"""Values and derivatives at given points."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.warps import Warp
from ...support.arrays import distinct_rows
from .base import Atom


@dataclass(frozen=True, eq=False)
class PointMasses(Atom):
    """Σ weightsᵢ f(pointsᵢ)."""

    points: Tensor
    weights: Tensor

    def mass(self) -> float:
        return self.weights.sum().item()

    def first_moment(self) -> Tensor:
        return self.weights @ self.points

    def push(self, warp: Warp) -> Atom:
        return PointMasses(warp(self.points), self.weights)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.points[0] - math.inf, self.points[0] + math.inf

    def merged(self) -> PointMasses:
        """The same sum over distinct points."""
        first, place = distinct_rows(self.points)
        weights = self.weights.new_zeros(len(first)).index_add_(0, place, self.weights)
        return PointMasses(self.points[first], weights, source=self.source)


@dataclass(frozen=True, eq=False)
class PointDerivative(Atom):
    """∂f/∂x_axis at `point`."""

    point: Tensor
    axis: int

    def mass(self) -> float:
        return 0.0

    def first_moment(self) -> Tensor:
        direction = torch.zeros_like(self.point)
        direction[self.axis] = 1
        return direction
