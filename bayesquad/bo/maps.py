"""What a model does to its inputs, recognised as an affine map where it is one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..embeddings.joint import summands
from ..functionals.atoms import sobol
from ..kernels.functions import KernelFunction, Sum, Warped
from ..kernels.warps import Rescale, Select, Warp
from ..kernels.writing import rescaled
from ..support.errors import InputError

_REACHES = (1.0, 4.0, 64.0)
"""A map counts as affine only if it is so on boxes this many times as wide as the probes."""

_PROBES = 256
_ROUNDING = 1e-13
"""A map counts as affine if so many points at each reach agree with one to this relative error."""


@dataclass(frozen=True, eq=False)
class Affine:
    """x ↦ level + (x − centre) @ slope, from `... x d` to `... x k`."""

    centre: Tensor
    level: Tensor
    slope: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.level + (x - self.centre) @ self.slope


@dataclass(frozen=True, eq=False)
class Pointwise(Warp):
    """Any function that maps each row of `n x d` on its own. `name` says what it is."""

    function: Callable[[Tensor], Tensor]
    name: str

    def __call__(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        values = self.function(rows)
        bad = ~values.isfinite().all(-1)
        if bad.any():
            raise InputError(
                f"model has {self.name} that is not finite at {rows[bad][0].tolist()}. Keep the "
                "functional and the candidates where it is defined."
            )
        return values.reshape(*x.shape[:-1], values.shape[-1])


def as_affine(function: Callable[[Tensor], Tensor], probes: Tensor) -> Affine | None:
    """`function` as an affine map, if it is one to rounding on the probes and far around them."""
    dim = probes.shape[1]
    centre = probes.median(0).values
    width = probes.amax(0) - probes.amin(0)
    width = torch.where(width > 0, width, centre.abs().clamp(min=1.0))
    cube = sobol(_PROBES, dim, 0, probes.device) - 0.5
    steps = centre + width.diag()
    x = torch.cat([centre[None], steps, probes, *(centre + r * width * cube for r in _REACHES)])
    try:
        values = function(x)
    except Exception:  # whatever the user's code raised, an affine map is defined everywhere
        return None
    slope = (values[1 : dim + 1] - values[0]) / (steps.diagonal() - centre)[:, None]
    affine = Affine(centre, values[0], slope)
    size = values[0].abs() + (x.abs() + centre.abs() + width) @ slope.abs()
    fits = (affine(x) - values).abs() <= _ROUNDING * dim * size
    return affine if fits.all() and values.isfinite().all() else None


def composed(
    kernel: KernelFunction, features: Callable[[Tensor], Tensor], probes: Tensor
) -> KernelFunction:
    """K(features(x), features(y)).

    Features that select, shift and stretch columns keep every exact embedding.
    """
    affine = as_affine(features, probes)
    if affine is None or (affine.slope < 0).any() or (affine.slope.count_nonzero(0) != 1).any():
        return Warped(kernel, Pointwise(features, "an input transform"))
    slope, columns = affine.slope.max(0)
    if not torch.equal(features(probes), probes[:, columns]):
        kernel = rescaled(kernel, Rescale(affine.centre[columns] - affine.level / slope, 1 / slope))
    if columns.tolist() == list(range(probes.shape[1])):
        return kernel
    parts = tuple(Warped(part, Select(tuple(columns.tolist()))) for part in summands(kernel))
    return parts[0] if len(parts) == 1 else Sum(parts)
