"""Products of one-dimensional kernels under independent axes."""

from __future__ import annotations

from torch import Tensor

from ..functionals.atoms import ProductMeasure
from ..kernels.functions import Separable
from .formula import Potential, in_chunks
from .product_measures import cost, pair_factors, point_factors


def potential(axes: ProductMeasure, kernel: Separable) -> Potential:
    terms = len(kernel.profile.mixture(1, kernel.rate)[0]) if axes.normal.any() else 1
    return in_chunks(
        lambda x: kernel.blend(point_factors(kernel.profile, kernel.rate, axes, x)),
        max(terms * axes.dim, cost(axes)),
    )


def inner(first: ProductMeasure, second: ProductMeasure, kernel: Separable) -> Tensor:
    return kernel.blend(pair_factors(kernel.profile, kernel.rate, first, second))
