"""The inner products of many boxes or diagonal Gaussians at once.

One pair at a time, a hundred boxes spend seconds in Python. The formulas give a factor per axis,
so the axes of many pairs can be laid side by side as if they were those of one.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..functionals.atoms import ProductMeasure
from ..kernels.functions import KernelFunction, Radial, Scaled, Separable, Warped
from ..kernels.profiles import RBF, LineProfile
from .mixtures import mixture_of
from .product_measures import pair_factors

_FACTORS = 2**13
"""So many one-dimensional integrals are done at once, which bounds the memory."""


def _factors(
    profile: LineProfile, rates: Tensor, atoms: Sequence[ProductMeasure], pairs: Tensor
) -> Tensor:
    """`t x d` rates and `p x 2` pairs to `t x p x d` factors."""
    table = torch.stack([torch.stack([a.lower, a.upper, a.variance]) for a in atoms], 1)
    first, second = (ProductMeasure(*table[:, side].flatten(1)) for side in pairs.T)
    factors = pair_factors(profile, rates.repeat(1, len(pairs)), first, second)
    return factors.unflatten(1, (len(pairs), -1))


def inner_products(
    atoms: Sequence[ProductMeasure], kernel: KernelFunction, pairs: Tensor
) -> Tensor | None:
    """⟨vᵢ, vⱼ⟩ for the `p x 2` pairs (i, j), or None if the kernel has no such formula."""
    dim = len(atoms[0].lower)
    if any(atom.supports for atom in atoms):
        return None
    if isinstance(kernel, Scaled):
        base = inner_products(atoms, kernel.base, pairs)
        return None if base is None else kernel.scale * base
    if isinstance(kernel, Warped):
        images = [
            image for atom in atoms if isinstance(image := atom.push(kernel.warp), ProductMeasure)
        ]
        return inner_products(images, kernel.base, pairs) if len(images) == len(atoms) else None
    if isinstance(kernel, Radial) and dim == 1 and isinstance(kernel.profile, LineProfile):
        kernel = Separable(kernel.profile, kernel.rate)
    if isinstance(kernel, Separable):
        chunks = pairs.split(max(1, _FACTORS // dim))
        factors = [_factors(kernel.profile, kernel.rate[None], atoms, chunk)[0] for chunk in chunks]
        return kernel.blend(torch.cat(factors))
    mixture = mixture_of(kernel, dim)
    if mixture is None:
        return None
    chunks = pairs.split(max(1, _FACTORS // mixture.rates.numel()))
    terms = (_factors(RBF, mixture.rates, atoms, chunk).prod(-1) for chunk in chunks)
    return torch.cat([mixture.weights @ part for part in terms])
