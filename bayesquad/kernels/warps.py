"""Changes of coordinates that are applied before a kernel."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


class Warp(ABC):
    """A differentiable map of points, `... x d` to `... x d′`."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor: ...

    def inverse(self, z: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} has no inverse")

    def images(self, axis: int) -> Sequence[int]:
        """The new coordinates that depend on the old coordinate `axis`."""
        return (axis,)


@dataclass(frozen=True, eq=False)
class Select(Warp):
    """Keeps the coordinates `dims`."""

    dims: tuple[int, ...]

    def __call__(self, x: Tensor) -> Tensor:
        return x[..., list(self.dims)]

    def images(self, axis: int) -> Sequence[int]:
        return [place for place, dim in enumerate(self.dims) if dim == axis]


@dataclass(frozen=True, eq=False)
class Rescale(Warp):
    """(x − shift) / scale, with a positive scale per dimension."""

    shift: Tensor
    scale: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return (x - self.shift) / self.scale

    def inverse(self, z: Tensor) -> Tensor:
        return self.shift + z * self.scale


@dataclass(frozen=True, eq=False)
class LinearMap(Warp):
    """x @ matrix."""

    matrix: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self.matrix

    def inverse(self, z: Tensor) -> Tensor:
        return torch.linalg.solve(self.matrix, z, left=False)

    def images(self, axis: int) -> Sequence[int]:
        return range(self.matrix.shape[1])


@dataclass(frozen=True, eq=False)
class Asinh(Warp):
    """asinh((x − centre) / width) on the axes marked `heavy`: logarithmic in the tails."""

    centre: Tensor
    width: Tensor
    heavy: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        z = (x - self.centre) / self.width
        return torch.where(self.heavy, z.asinh(), z)

    def inverse(self, z: Tensor) -> Tensor:
        return self.centre + self.width * torch.where(self.heavy, z.sinh(), z)
