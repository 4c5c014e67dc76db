"""The model of an integrand with infinite ends: the default model of f / p on the unit cube."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from ...functionals.base import AtomSum, kind_of, terms_of
from ...functionals.unbounded import NEEDS_FINITE_ENDS, CauchyMap, UnboundedBox
from ...kernels.functions import Constant, Sum
from ...kernels.unbounded import DensityScaled
from ...models.fit import Fit
from ...models.selection import ModelSelection
from ...support.errors import InputError
from .location import locate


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
