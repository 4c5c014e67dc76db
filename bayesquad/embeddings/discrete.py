"""Any kernel on a weighted sum of points."""

from __future__ import annotations

import torch
from torch import Tensor

from ..functionals.atoms import PointMasses
from ..kernels.functions import KernelFunction
from ..kernels.sums import kernel_sum


class PointSum:
    """v(x) = Σ wᵢ K(x, zᵢ). Its values on the zᵢ serve as candidates and for the norm: kept."""

    def __init__(self, atom: PointMasses, kernel: KernelFunction):
        self._points = atom.points
        self._weights = atom.weights
        self._form = kernel
        self._own: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        points = self._points
        if x.requires_grad or x.shape != points.shape or not torch.equal(x, points):
            return kernel_sum(self._form, x, points, self._weights)
        if self._form.tracks_gradients():  # a graph can be used only once
            return kernel_sum(self._form, points, points, self._weights)
        if self._own is None:
            self._own = kernel_sum(self._form, points, points, self._weights)
        return self._own.clone()
