"""Coordinates in which a functional has a standard size and shape.

The default model lives in these, which makes results independent of the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..functionals.atoms import (
    Atom,
    NormalMeasure,
    PointMasses,
    Presampled,
    ProductMeasure,
    SphereMeasure,
    pooled,
)
from ..functionals.base import Functional
from ..functionals.copula import CopulaMeasure
from ..functionals.independent import Marginals, NormalScores
from ..kernels.functions import KernelFunction, Warped
from ..kernels.warps import Asinh, LinearMap, Rescale, Warp

_UNIFORM_SD = 12**-0.5


def rounded(z: Tensor) -> Tensor:
    """Standard numbers on a grid far coarser than rounding errors, and finer than any effect.

    Fits and designs amplify rounding errors. On rounded input they come out the same, bit for
    bit, whatever the user's units are.
    """
    return (z * 2.0**24).round() / 2.0**24


@dataclass(frozen=True, eq=False)
class InputTransform:
    """A chain of warps.

    Attributes:
        spread: The standard deviation of each new coordinate.
        shape: The kernels with exact and quick embeddings here: "product", "radial" (with a
            lengthscale per dimension) or "isotropic".
        tails: Whether the measure goes on without end along some axis.
    """

    warps: tuple[Warp, ...]
    spread: Tensor
    shape: str
    tails: bool = False

    @property
    def bounded(self) -> Tensor:
        """Which new coordinates run from 0 to 1. The others are centred on 0."""
        return (self.spread == _UNIFORM_SD) & (self.shape == "product")

    def __call__(self, x: Tensor) -> Tensor:
        for warp in self.warps:
            x = warp(x)
        return x

    def inverse(self, z: Tensor) -> Tensor:
        for warp in reversed(self.warps):
            z = warp.inverse(z)
        return z

    def wrap(self, kernel: KernelFunction) -> KernelFunction:
        """A kernel in the new coordinates as a kernel in the user's."""
        for warp in reversed(self.warps):
            kernel = Warped(kernel, warp)
        return kernel

    def push(self, atom: Atom | None) -> Atom | None:
        for warp in self.warps:
            atom = atom and atom.push(warp)
        return atom


def _whitening(correlation: Tensor) -> LinearMap | None:
    """The whitening that turns the axes least, or None if there is little to gain from one."""
    values, vectors = torch.linalg.eigh(correlation)
    if values[0] > 0.6:
        return None
    # Directions in which the points do not vary at all are left small, not blown up.
    return LinearMap(vectors * values.clamp(min=1e-10).rsqrt() @ vectors.T)


def _moments(points: Tensor, weights: Tensor) -> tuple[Rescale, Tensor]:
    """The standardisation of weighted points, and their correlation matrix."""
    mean = points[0] + weights @ (points - points[0])
    sd = (weights @ (points - mean).square()).sqrt()
    varies = sd > 1e-14 * mean.abs()
    warp = Rescale(mean, torch.where(varies, sd, mean.abs().clamp(min=1.0)))
    z = warp(points)
    correlation = (z.T * weights) @ z
    correlation.diagonal().fill_(1)
    return warp, correlation


def _linear_transforms(before: tuple[Warp, ...], correlation: Tensor) -> list[InputTransform]:
    """Plain axes let the fit drop irrelevant inputs; whitened ones resolve thin directions."""
    ones, mix = torch.ones_like(correlation[0]), _whitening(correlation)
    plain = InputTransform(before, ones, "radial")
    return [plain] if mix is None else [InputTransform((*before, mix), ones, "radial"), plain]


def _point_transforms(points: Tensor, weights: Tensor | None = None) -> list[InputTransform]:
    if weights is None or not weights.any():
        weights = points.new_ones(len(points))
    stride = max(1, len(points) // 32_768)
    points, weights = points[::stride], weights[::stride].abs() + 1e-300
    weights = weights / weights.sum()
    standard, correlation = _moments(points, weights)
    transforms = _linear_transforms((standard,), correlation)
    heavy = weights @ standard(points) ** 4 > 5
    if heavy.any():
        # A few far points set the variance of such a marginal. Draw its tails in.
        order = points.argsort(0)
        ranks = weights[order].cumsum(0)
        low, middle, high = (
            points.gather(0, order.gather(0, (ranks < level).sum(0, keepdim=True)))[0]
            for level in (0.16, 0.5, 0.84)
        )
        width = torch.minimum(middle - low, high - middle)
        soften = Asinh(middle, torch.where(width > 0, width, standard.scale), heavy)
        standard, correlation = _moments(soften(points), weights)
        transforms = _linear_transforms((soften, standard), correlation) + transforms[-1:]
    return transforms


def _axes_transform(lower: Tensor, upper: Tensor, variance: Tensor) -> InputTransform:
    normal = variance > 0
    warp = Rescale(lower, torch.where(normal, variance.sqrt(), upper - lower))
    return InputTransform((warp,), _spread(normal), "product", bool(normal.any()))


def _spread(normal: Tensor) -> Tensor:
    return torch.where(
        normal,
        1.0,
        torch.full(normal.shape, _UNIFORM_SD, dtype=torch.float64, device=normal.device),
    )


def _atom_transforms(atom: Atom) -> list[InputTransform] | None:
    if isinstance(atom, ProductMeasure):
        return [_axes_transform(atom.lower, atom.upper, atom.variance)]
    if isinstance(atom, NormalMeasure):
        sd = atom.covariance.diagonal().sqrt()
        transforms = _linear_transforms(
            (Rescale(atom.mean, sd),), atom.covariance / sd / sd[:, None]
        )
        return [replace(transform, tails=True) for transform in transforms]
    if isinstance(atom, Marginals) and not any(m.discrete for m in atom.marginals):
        normal = torch.tensor([m.family != "uniform" for m in atom.marginals], device=atom.device)
        return [
            InputTransform(
                (NormalScores(atom.marginals),), _spread(normal), "product", bool(normal.any())
            )
        ]
    if isinstance(atom, CopulaMeasure) and not any(m.discrete for m in atom.marginals):
        transforms = _linear_transforms((atom.scores,), atom.root @ atom.root.T)
        return [replace(transform, tails=True) for transform in transforms]
    if isinstance(atom, SphereMeasure):
        return [
            InputTransform((), torch.full_like(atom.origin, len(atom.origin) ** -0.5), "isotropic")
        ]
    if isinstance(atom, Presampled):
        return _point_transforms(*pooled(atom.cubatures))
    if isinstance(atom, PointMasses) and len(atom.points) > 1:
        return _point_transforms(atom.points, atom.weights)
    return None


def transforms_of(functional: Functional, fallback: Tensor) -> list[InputTransform]:
    """The coordinates to try, the likeliest first.

    `fallback` holds candidates or nodes, which set the scale where the functional has none.
    """
    atoms = list({id(atom): atom for _, atom in functional._terms()}.values())
    found = _atom_transforms(atoms[0]) if len(atoms) == 1 else None
    boxes = [atom for atom in atoms if isinstance(atom, ProductMeasure) and not atom.normal.any()]
    if found is None and len(boxes) == len(atoms):
        lower = torch.stack([box.lower for box in boxes]).amin(0)
        upper = torch.stack([box.upper for box in boxes]).amax(0)
        return [_axes_transform(lower, upper, torch.zeros_like(lower))]
    if found is None and any(isinstance(atom, SphereMeasure) for atom in atoms):
        return [InputTransform((), torch.full_like(fallback[0], functional.dim**-0.5), "isotropic")]
    if found is None:
        standard, _ = _moments(fallback, torch.full_like(fallback[:, 0], 1 / len(fallback)))
        return [InputTransform((standard,), torch.ones_like(fallback[0]), "radial")]
    return found
