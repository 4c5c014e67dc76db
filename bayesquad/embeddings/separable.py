"""Products of one-dimensional kernels under independent uniform or normal axes."""

from __future__ import annotations

from torch import Tensor

from ..functionals.atoms import Axes
from ..kernels.forms import Separable
from .axes import pair_factors, point_factors
from .formula import Potential, in_chunks


def potential(axes: Axes, form: Separable) -> Potential:
    terms = len(form.profile.mixture(1, form.rate)[0]) if axes.normal.any() else 1
    return in_chunks(
        lambda x: form.blend(point_factors(form.profile, form.rate, axes, x)),
        terms * len(form.rate),
    )


def inner(first: Axes, second: Axes, form: Separable) -> Tensor:
    return form.blend(pair_factors(form.profile, form.rate, first, second))
