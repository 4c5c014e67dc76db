"""The model of an integrand with infinite ends: the default model of f / p on the unit cube."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...functionals.base import AtomSum, kind_of, mass, terms_of
from ...functionals.unbounded import NEEDS_FINITE_ENDS, CauchyMap, UnboundedBox
from ...kernels.functions import Constant, Sum
from ...kernels.unbounded import DensityScaled
from ...models.fit import Fit
from ...models.selection import ModelSelection
from ...results.doubts import Doubt, DoubtKind, about
from ...sampling.tails import tail_index
from ...support.errors import InputError
from ...support.limits import TINY
from ..integral.posterior import IntegralPosterior, posterior
from .location import locate

_WIDER = 2.0
"""The interval on the cube is calibrated for a given integrand, not one shaped by the values."""

_STEEPEST = 0.9
"""At 1 the integral diverges. In several dimensions two nodes say little, and the cap is 1/2."""

_SINGULAR = 0.1
"""At a finite end, a smaller power is only the slope of a smooth function."""

_TOWERING = 8.0
"""At the end of a half line, e^−x and the half-normal density are up to half as high as this."""

_UNRESOLVED = 0.5
"""An interval wider than this share of the integral of |f| shows that a peak is not resolved."""

_EPSILON = torch.finfo(torch.float64).eps

_NOT_FOUND = Doubt(
    DoubtKind.MASS_NOT_FOUND,
    "The evaluations do not show where the mass of f lies, or the integral of |f| diverges, so "
    "the interval is infinite.",
    "Allow more evaluations, or give finite ends around the mass.",
)


@dataclass(frozen=True, eq=False)
class UnboundedFit(Fit):
    """A fit on the cube, as a model of f.

    Attributes:
        warp: The map to the cube.
        cube, inner: The problem there, and its fit.
    """

    warp: CauchyMap = field(kw_only=True)
    cube: ModelSelection = field(kw_only=True)
    inner: Fit = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Unbounded:
    """A box with an infinite side, and the problem on the cube that stands for it."""

    box: UnboundedBox
    cube: ModelSelection

    @staticmethod
    def of(selection: ModelSelection, given_candidates: bool) -> Unbounded:
        """Refused unless the model is the default one, free to choose nodes, with no noise."""
        functional = selection.functional
        (coefficient, box), *others = terms_of(functional)
        plain = selection.kernel is None and selection.fitted and not selection.noisy
        if others or given_candidates or not plain or not isinstance(box, UnboundedBox):
            raise InputError(NEEDS_FINITE_ENDS)
        mean = AtomSum([(coefficient, box.cube)], functional.dim, kind_of(functional))
        # The map to the cube has stretched its ends already.
        return Unbounded(box, ModelSelection(mean, stretch=False))

    def warp(self, x: Tensor, y: Tensor) -> CauchyMap:
        """The map to the cube for `n x ...` values at `n x d` nodes, of which there may be none."""
        if not len(x):
            return CauchyMap(self.box, self.box.cube.lower, self.box.cube.upper)
        return locate(self.box, x, y.reshape(len(x), -1)).warp

    def fit(self, x: Tensor, y: Tensor) -> UnboundedFit:
        """For `n x m` values at `n x d` nodes."""
        warp = self.warp(x, y)
        inner = self.cube.fit(warp(x), y * warp.jacobian(x)[:, None])
        # The constant stands for the unknown mean on the cube, which is not constant in f.
        kernel = DensityScaled(Sum((inner.kernel, Constant(x.new_ones(())))), warp)
        return UnboundedFit(kernel, warp=warp, cube=self.cube, inner=inner)


def _unseen_mass(warp: CauchyMap, z: Tensor, g: Tensor, size: Tensor) -> Tensor:
    """What `m` integrands g = f / p may hide between their last nodes and the ends of the cube.

    Where f falls more slowly than p, or is singular, g grows like t^−β at a distance t from the
    face. The model expects no such growth, and so misses g t β / (1 − β). The last two nodes give
    β. If g towers over `size`, its mean modulus, all of g t is in doubt.
    """
    ends = torch.cat([warp.box.lower, warp.box.upper])
    distances = torch.cat([z, 1 - z], 1).clamp(min=_EPSILON)
    nearest, rows = distances.topk(2, dim=0, largest=False)
    sizes = g[rows].abs()
    near = nearest[0]
    last = sizes[0]
    power = tail_index(sizes.clamp(min=TINY), nearest[..., None])
    power = power.clamp(max=_STEEPEST if z.shape[1] == 1 else 0.5)
    power = power * (ends.isinf()[:, None] | (power > _SINGULAR))
    share = torch.maximum(power / (1 - power), (last > _TOWERING * size).to(power))
    return (last * near[:, None] * share).sum(0)


def _found(box: UnboundedBox, nodes: Tensor, values: Tensor) -> Tensor:
    """For each of `m` outputs. One that is 0 beside others that are not has no mass to find."""
    found = [locate(box, nodes, y[:, None]).found if y.any() else values.any() for y in values.T]
    return torch.tensor(found, dtype=torch.bool, device=values.device)


def unbounded_posterior(fit: UnboundedFit, nodes: Tensor, values: Tensor) -> IntegralPosterior:
    """From `n x m` values at `n x d` nodes."""
    jacobian = fit.warp.jacobian(nodes)
    factor = abs(mass(fit.cube.functional))
    z = fit.warp(nodes)
    g = values * jacobian[:, None]
    state = posterior(fit.cube, fit.inner, z, g)
    found = _found(fit.warp.box, nodes, values)
    spread = state.spread
    if found.any() and len(nodes) > 1:
        size = (state.weights @ g.abs()).abs()
        unseen = factor * _unseen_mass(fit.warp, z, g, size / (factor or 1.0))
        spread = replace(spread, scale=_WIDER * spread.scale + unseen)
        if z.shape[1] > 1:  # in one dimension, `locate` climbs each peak
            found &= (spread.half_width() <= _UNRESOLVED * size) | (size == 0)
    return replace(
        state,
        fit=fit,
        weights=state.weights * jacobian,
        level=torch.zeros_like(state.level),
        spread=replace(spread, scale=spread.scale.masked_fill(~found, torch.inf)),
        doubts=(*(state.doubts if found.any() else ()), *about(_NOT_FOUND, ~found)),
    )
