"""The uniform law on the sphere."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Measure
from .cubature import (
    Cubature,
    equal_weights,
    sobol,
)


@dataclass(frozen=True, eq=False)
class SphereMeasure(Measure):
    """The uniform law on the unit sphere about `origin`, which is zero."""

    origin: Tensor

    def first_moment(self) -> Tensor:
        return self.origin

    def sample(self, count: int, seed: int) -> Cubature:
        dim = len(self.origin)
        device = self.origin.device
        if dim > 3:
            normal = torch.special.ndtri(sobol(count, dim, seed, device))
            return equal_weights(normal / normal.norm(dim=-1, keepdim=True))
        # Maps that preserve area keep the Sobol points' even spread.
        unit = sobol(count, dim - 1, seed, device)
        angle = 2 * math.pi * unit[:, :1]
        circle = torch.cat([angle.cos(), angle.sin()], -1)
        if dim == 2:
            return equal_weights(circle)
        height = 2 * unit[:, 1:] - 1
        return equal_weights(torch.cat([circle * (1 - height**2).sqrt(), height], -1))
