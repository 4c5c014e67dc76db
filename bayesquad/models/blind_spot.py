"""What f may do where a design cannot see it.

Beside its fitted model, f then gets a second GP that vanishes at every run. No value can contradict
it, so it keeps its prior: a kernel with strong interactions, of the size that the values show.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..functionals.base import Functional
from ..gp.likelihood import standardise
from ..gp.paths import Paths
from ..gp.posterior import Posterior
from ..kernels.functions import Separable
from ..kernels.profiles import Matern
from ..kernels.warps import Rescale, Select
from ..rules.criteria import variance_reduction
from ..sampling.domain import domain_sample
from ..sampling.subsets import resample, shuffled
from ..support.arrays import distinct_rows
from .coverage import DesignCheck
from .transforms import WarpChain, transforms_of

_FEWEST = 3
"""With fewer runs the interval is infinite anyway."""

_POINTS = 1024
"""So many points stand for the functional. Their error is far below that of a blind design."""

_INDUCING = 256
"""Its paths are drawn jointly at so many of those points."""

_FARTHEST = 1e3
"""In sds. Runs beyond this are moved here, where their powers still have some digits."""

_PROFILE = Matern(1.5)
_LENGTH = 2.0
_INTERACTING = 3.0
"""The kernel is rough, as f may turn just outside a cluster. It has this lengthscale in sds, and so
many inputs interact at a time. `make honesty` checks them on sweeps, grids and clusters."""

_SIZE = 2.0
"""The sd of the second GP, over the sd that the values show under its kernel. Its error is taken to
be normal, so this stands in for heavier tails, and for values that show less than f does."""

_NUGGET = 1e-8
"""Keeps the kernel matrix of a tight cluster definite."""

_ROUNDED_ZEROS = (1e-34, 1e-13)
"""Values between these sizes may be no more than rounding errors, as sin π and its square are."""


@dataclass(frozen=True, eq=False)
class BlindSpot:
    """Of a design that cannot reveal some simple shape of f.

    Attributes:
        fault: What it leaves out, in words.
        standard: From the user's coordinates to those of `process`.
        process: The second GP, of unit size.
        points, weights: They stand for |L|, in the user's coordinates.
        names: Of all the inputs.
    """

    fault: str
    standard: WarpChain
    process: Posterior
    points: Tensor
    weights: Tensor
    names: tuple[str, ...]

    @staticmethod
    def of(functional: Functional, calls: Tensor) -> BlindSpot | None:
        """None if the `n x d` points at which f was called have none."""
        calls = calls[distinct_rows(calls)[0]]
        points, weights = domain_sample(functional, calls)
        axes = (points != points[0]).any(0).nonzero()[:, 0].tolist()
        if len(calls) < _FEWEST or not axes or not weights.any():
            return None
        warps = transforms_of(functional, torch.cat([points, calls]))[-1].warps
        if WarpChain(warps)(points[:1]).shape[1] != len(axes):
            warps = (Select(tuple(axes)),)
        order = shuffled(points)
        places, weights = resample(weights[order], _POINTS)
        points = points[order[places]]
        shares = weights / weights.sum()
        z = WarpChain(warps)(points)
        sd = (shares @ (z - shares @ z).square()).sqrt()
        standard = WarpChain((*warps, Rescale(shares @ z, sd.masked_fill(sd == 0, 1.0))))
        runs = standard(calls).nan_to_num(0.0).clamp(-_FARTHEST, _FARTHEST)
        names = functional.names or tuple(f"x[{i}]" for i in range(functional.dim))
        check = DesignCheck(
            runs, standard(points), shares, calls[:, axes], [names[i] for i in axes]
        )
        if (fault := next(check.faults(), None)) is None:
            return None
        rates = torch.full_like(sd, _PROFILE.rate / _LENGTH)
        kernel = Separable(_PROFILE, rates, min(_INTERACTING / len(axes), 1.0))
        process = Posterior(kernel, runs, nugget=_NUGGET, constant_mean=True)
        return BlindSpot(fault, standard, process, points, weights, names)

    @cached_property
    def _seen(self) -> Tensor:
        """The sd that a function of unit size has over the runs."""
        nodes = self.process.nodes
        return (1 - self.process.kernel.matrix(nodes, nodes).mean()).clamp(min=_NUGGET).sqrt()

    def size(self, values: Tensor) -> Tensor:
        """The prior sd of the second GP for `n x m` values. It is infinite if they show none."""
        sd = standardise(values)[2]
        largest = values.abs().amax(0)
        zeros = (largest > _ROUNDED_ZEROS[0]) & (largest < _ROUNDED_ZEROS[1])
        return (_SIZE * sd / self._seen).masked_fill((sd == 0) | zeros, math.inf)

    @cached_property
    def _covariance(self) -> Tensor:
        z = self.standard(self.points)
        return self.process.covariance(self.process.kernel.matrix(z, z), self.process.basis(z))

    def error(self, values: Tensor) -> Tensor:
        """The sd that the second GP adds to the error of L f, for `n x ...` values."""
        sd = (self.weights @ self._covariance @ self.weights).clamp(min=_NUGGET**2).sqrt()
        return sd * self.size(values.reshape(len(values), -1)).view(values.shape[1:])

    @cached_property
    def typical_sd(self) -> Tensor:
        """Of the second GP at a point of the functional, for unit size."""
        return (self.weights @ self._covariance.diagonal() / self.weights.sum()).clamp(min=0).sqrt()

    def paths(self, x: Tensor, count: int) -> Tensor:
        """Of the second GP for unit size, at `N x d` points or `N x q x d` groups of them."""
        inducing = self.standard(self.points[:_INDUCING])
        z = self.standard(x.flatten(0, -2)).unflatten(0, x.shape[:-1])
        return Paths(self.process, inducing, count, seed=1)(z)

    def in_words(self) -> tuple[str, str]:
        """What the design leaves out, and where to run next."""
        variances = self._covariance.diagonal().clamp(min=0)
        falls = variance_reduction(self._covariance @ self.weights, variances, _NUGGET)
        pairs = zip(self.names, self.points[falls.argmax()].tolist(), strict=True)
        point = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
        return self.fault, (
            f"Check that the inputs are stated as they were for the design. Then add runs, first "
            f"at {point}."
        )
