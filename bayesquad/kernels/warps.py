"""Changes of coordinates that are applied before a kernel."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import scipy.linalg
import torch
from torch import Tensor

_SAME = 1e-6
"""Numbers this close, relatively, differ only by a passage through float32 or a text file."""


class Warp(ABC):
    """A differentiable map of points, `... x d` to `... x d′`."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor: ...

    def inverse(self, z: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} has no inverse")

    def loses(self, x: Tensor) -> bool:
        """Whether some of the `n x d` points differ in a direction that the warp drops."""
        return False

    def images(self, axis: int) -> Sequence[int]:
        """The new coordinates that depend on the old coordinate `axis`."""
        return (axis,)


@dataclass(frozen=True, eq=False)
class FeatureMap(Warp):
    """A few costly functions of all the coordinates, whose means only a cubature can give.

    Attributes:
        cubature_size: The number of points that they deserve.
        means: Those that have been computed, by a digest of the cubature.
    """

    cubature_size: int
    means: dict[bytes, Tensor] = field(default_factory=dict, kw_only=True, repr=False)


@dataclass(frozen=True, eq=False)
class Select(Warp):
    """Keeps the coordinates `dims`."""

    dims: tuple[int, ...]

    def __call__(self, x: Tensor) -> Tensor:
        return x[..., list(self.dims)]

    def images(self, axis: int) -> Sequence[int]:
        return [place for place, dim in enumerate(self.dims) if dim == axis]


@dataclass(frozen=True, eq=False)
class DropFixed(Select):
    """Keeps the coordinates `dims`. The inverse takes the others from `point`."""

    point: Tensor

    def inverse(self, z: Tensor) -> Tensor:
        x = self.point.repeat(*z.shape[:-1], 1)
        x[..., list(self.dims)] = z
        return x

    def loses(self, x: Tensor) -> bool:
        return not torch.allclose(x, self.inverse(self(x)), rtol=_SAME, atol=0)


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
class Whitening(Warp):
    """Takes mean + root @ z, for standard normal z, to independent standard normal axes.

    There is one new axis for each column of `root`, and axis j stays as near as it can to the old
    axis dims[j]. The other old axes are functions of these.
    """

    mean: Tensor
    root: Tensor
    dims: tuple[int, ...]
    forward: Tensor
    backward: Tensor

    @staticmethod
    def of(mean: Tensor, root: Tensor) -> Whitening:
        """For a `d x r` root of rank r that has no row of zeros."""
        sd = root.norm(dim=1, keepdim=True)
        pivots = scipy.linalg.qr((root / sd).T.cpu().numpy(), mode="r", pivoting=True)[1]
        dims = sorted(pivots[: root.shape[1]].tolist())
        left, values, right = torch.linalg.svd((root / sd)[dims])
        forward = left / values @ left.T / sd[dims]
        return Whitening(mean, root, tuple(dims), forward, left @ right @ root.T)

    def whitens(self, mean: Tensor, root: Tensor) -> bool:
        """Whether this is the law that the warp was made for."""
        return torch.equal(mean, self.mean) and torch.equal(root, self.root)

    def __call__(self, x: Tensor) -> Tensor:
        return (x - self.mean)[..., list(self.dims)] @ self.forward

    def inverse(self, z: Tensor) -> Tensor:
        return self.mean + z @ self.backward

    def loses(self, x: Tensor) -> bool:
        room = _SAME * (self.root.norm(dim=1) + x.abs())
        singular = len(self.dims) < len(self.mean)
        return singular and bool(((x - self.inverse(self(x))).abs() > room).any())

    def images(self, axis: int) -> Sequence[int]:
        return range(len(self.dims))


@dataclass(frozen=True, eq=False)
class Probit(Warp):
    """Φ⁻¹(x) on the axes marked `uniform`, which moves their ends 0 and 1 out to infinity."""

    uniform: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.where(self.uniform, torch.special.ndtri(x.clamp(1e-16, 1 - 1e-16)), x)

    def inverse(self, z: Tensor) -> Tensor:
        return torch.where(self.uniform, torch.special.erfc(-z / 2**0.5) / 2, z)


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
