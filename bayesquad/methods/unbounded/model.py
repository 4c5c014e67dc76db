"""The model of an integrand with infinite ends: the default model of f / p on the unit cube."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from ...functionals.base import AtomSum, Functional, kind_of, terms_of
from ...functionals.unbounded import NEEDS_FINITE_ENDS, CauchyMap, UnboundedBox, locate
from ...kernels.functions import Constant, Sum
from ...kernels.unbounded import DensityScaled
from ...models.fit import Fit
from ...support.errors import InputError

if TYPE_CHECKING:
    from ...models.selection import ModelSelection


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


def on_cube(functional: Functional, plain: bool) -> tuple[UnboundedBox, Functional] | None:
    """The box of a functional with infinite ends, and the same multiple of a mean over the cube.

    It is refused unless the model is `plain`: the default one, free to choose nodes, with no noise.
    """
    terms = terms_of(functional)
    for coefficient, atom in terms:
        if isinstance(atom, UnboundedBox):
            if len(terms) > 1 or not plain:
                raise InputError(NEEDS_FINITE_ENDS)
            return atom, AtomSum([(coefficient, atom.cube)], functional.dim, kind_of(functional))
    return None
