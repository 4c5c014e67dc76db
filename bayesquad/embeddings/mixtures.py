"""Kernels that are mixtures of RBFs, on boxes and under Gaussians.

RBF, radial Matérn and RQ kernels are such mixtures, and so are their sums and products on any
`active_dims`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..functionals.atoms import NormalMeasure, ProductMeasure
from ..kernels.functions import (
    Constant,
    KernelFunction,
    Product,
    Radial,
    Scaled,
    Separable,
    Sum,
    Warped,
)
from ..kernels.profiles import RBF
from ..kernels.warps import Rescale, Select
from .formula import Potential, in_chunks
from .product_measures import cost, pair_factors, point_factors

_MAX_TERMS = 12_000
_FLAT = 1e-120
"""The precision along an axis that a kernel ignores. Zero would make the means 0/0."""

_ELEMENTS = 2**21
"""The most numbers in one temporary array, which bounds the memory."""


@dataclass(frozen=True)
class Mixture:
    """K(x, y) = Σₜ weightsₜ exp(−Σᵢ precisionsₜᵢ (xᵢ − yᵢ)²)."""

    weights: Tensor
    precisions: Tensor

    @property
    def rates(self) -> Tensor:
        return (self.precisions + _FLAT).sqrt()


def mixture_of(kernel: KernelFunction, dim: int) -> Mixture | None:
    """The kernel as a mixture, if it is one with a workable number of terms."""
    if isinstance(kernel, Radial) or (
        isinstance(kernel, Separable) and kernel.share == 1 and (dim == 1 or kernel.profile is RBF)
    ):
        weights, precisions = kernel.profile.mixture(dim, kernel.rate)
        return Mixture(weights, precisions[:, None] * kernel.rate**2)
    if isinstance(kernel, Constant):
        return Mixture(kernel.value[None], kernel.value.new_zeros(1, dim))
    inner_dim = dim
    if isinstance(kernel, Warped) and isinstance(kernel.warp, Select):
        inner_dim = len(kernel.warp.dims)
    found = [mixture_of(child, inner_dim) for child in kernel.children()]
    parts = [part for part in found if part is not None]
    if not parts or len(parts) < len(found):
        return None
    first = parts[0]
    if isinstance(kernel, Scaled):
        return Mixture(kernel.scale * first.weights, first.precisions)
    if isinstance(kernel, Warped) and isinstance(kernel.warp, Rescale):
        return Mixture(first.weights, first.precisions / kernel.warp.scale**2)
    if isinstance(kernel, Warped) and isinstance(kernel.warp, Select):
        spread = first.precisions.new_zeros(len(first.weights), dim)
        columns = torch.tensor(kernel.warp.dims, device=spread.device)
        return Mixture(first.weights, spread.index_add(1, columns, first.precisions))
    if isinstance(kernel, Sum):
        return Mixture(
            *(torch.cat(t) for t in zip(*((p.weights, p.precisions) for p in parts), strict=True))
        )
    if isinstance(kernel, Product):
        for part in parts[1:]:
            if len(first.weights) * len(part.weights) > _MAX_TERMS:
                return None
            first = Mixture(
                torch.outer(first.weights, part.weights).flatten(),
                (first.precisions[:, None] + part.precisions).flatten(0, 1),
            )
        return first
    return None


def _normal_terms(rates: Tensor, covariance: Tensor, offsets: Tensor) -> Tensor:
    """E exp(−‖rates · (offset − Y)‖²) for Y ~ N(0, covariance): `t x d` and `n x d` to `t x n`."""
    dim = len(covariance)
    terms = []
    identity = torch.eye(dim, dtype=rates.dtype, device=rates.device)
    for rate in rates.split(max(1, _ELEMENTS // (dim * max(dim, len(offsets))))):
        factor = torch.linalg.cholesky(identity + 2 * rate[:, :, None] * covariance * rate[:, None])
        solved = torch.linalg.solve_triangular(factor, rate[:, :, None] * offsets.T, upper=False)
        log_width = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        terms.append(torch.exp(-solved.square().sum(-2) - log_width))
    return torch.cat(terms)


def point_terms(rates: Tensor, measure: ProductMeasure | NormalMeasure, x: Tensor) -> Tensor:
    """The embedding of each term of a mixture at `x`: `t x d` and `n x d` to `t x n`."""
    if (
        isinstance(measure, ProductMeasure)
        and not measure.supports
        and ((x > measure.lower) & (x < measure.upper)).all()
    ):
        # Inside a box, the usual case, axis by axis with as few passes as can be.
        terms = rates.new_ones(len(rates), 1)
        sides = (x - measure.lower).T, (measure.upper - x).T
        shares = math.sqrt(math.pi) / 2 / (rates * (measure.upper - measure.lower))
        for rate, share, left, right in zip(
            rates.T[..., None], shares.T[..., None], *sides, strict=True
        ):
            terms = terms * ((rate * left).erf_() + (rate * right).erf_()).mul_(share)
        return terms
    if isinstance(measure, ProductMeasure):
        return point_factors(RBF, rates[:, None], measure, x).prod(-1)
    return _normal_terms(rates, measure.covariance, x - measure.mean)


def pair_terms(
    rates: Tensor, first: ProductMeasure | NormalMeasure, second: ProductMeasure | NormalMeasure
) -> Tensor | None:
    """The double integral of each term: `t x d` to `t`. None for a box and a correlated normal."""
    if isinstance(first, ProductMeasure) and isinstance(second, ProductMeasure):
        return pair_factors(RBF, rates, first, second).prod(-1)
    if any(isinstance(m, ProductMeasure) and (m.lower < m.upper).any() for m in (first, second)):
        return None
    one, two = (
        m.variance.diag() if isinstance(m, ProductMeasure) else m.covariance
        for m in (first, second)
    )
    offset = first.first_moment() - second.first_moment()
    return _normal_terms(rates, one + two, offset[None])[:, 0]


def potential(measure: ProductMeasure | NormalMeasure, kernel: KernelFunction) -> Potential | None:
    dim = len(measure.first_moment())
    mixture = mixture_of(kernel, dim)
    if mixture is None:
        return None
    size = len(mixture.weights) * (cost(measure) if isinstance(measure, ProductMeasure) else 1)

    def at(x: Tensor) -> Tensor:
        # Autograd frees a graph once it is used, so each call builds its own.
        live = (mixture_of(kernel, dim) if kernel.tracks_gradients() else None) or mixture
        return live.weights @ point_terms(live.rates, measure, x)

    return in_chunks(at, size)


def inner(
    first: ProductMeasure | NormalMeasure,
    second: ProductMeasure | NormalMeasure,
    kernel: KernelFunction,
) -> Tensor | None:
    mixture = mixture_of(kernel, len(first.first_moment()))
    terms = None if mixture is None else pair_terms(mixture.rates, first, second)
    return None if mixture is None or terms is None else mixture.weights @ terms
