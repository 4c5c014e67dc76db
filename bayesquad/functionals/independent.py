"""Expectations under independent marginal distributions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ..kernels.warps import Select, Warp
from ..support.arrays import ArrayKind
from ..support.errors import InputError
from .atoms import Atom, Cubature, Measure, ProductMeasure, equal_weights, sobol, tensor_rule
from .base import Functional, Terms
from .marginals import Marginal, as_marginal
from .names import as_names

_LARGEST_SCORE = 8.0


def _from_scores(marginal: Marginal, z: np.ndarray) -> np.ndarray:
    """The quantile at Φ(z). Each tail is taken from its own side, where it is accurate."""
    tail = special.ndtr(-np.minimum(np.abs(z), _LARGEST_SCORE))
    return np.where(z < 0, marginal.law.ppf(tail), marginal.law.isf(tail))


@dataclass(frozen=True, eq=False)
class NormalScores(Warp):
    """Takes uniform marginals to [0, 1] and other continuous ones to the standard normal."""

    marginals: tuple[Marginal, ...]
    keep_uniform: bool = True

    def __call__(self, x: Tensor) -> Tensor:
        points = x.detach().cpu().numpy()
        scores, slopes = np.empty_like(points), np.zeros_like(points)
        for axis, marginal in enumerate(self.marginals):
            law, column = marginal.law, points[..., axis]
            if self.keep_uniform and marginal.family == "uniform":
                low, high = law.support()
                scores[..., axis], slopes[..., axis] = (
                    (column - low) / (high - low),
                    1 / (high - low),
                )
                continue
            below, above = law.cdf(column), law.sf(column)
            z = np.where(below < above, special.ndtri(below), -special.ndtri(above))
            scores[..., axis] = z.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
            if x.requires_grad:
                slope = np.exp(law.logpdf(column) - stats.norm.logpdf(scores[..., axis]))
                slopes[..., axis] = np.where(np.abs(z) < _LARGEST_SCORE, slope, 0.0)
        return x.new_tensor(scores) + (x - x.detach()) * x.new_tensor(slopes)

    def inverse(self, z: Tensor) -> Tensor:
        columns = [
            m.law.ppf(column.clip(0, 1))
            if self.keep_uniform and m.family == "uniform"
            else _from_scores(m, column)
            for m, column in zip(self.marginals, z.detach().cpu().numpy().T, strict=True)
        ]
        return z.new_tensor(np.stack(columns, -1))


@dataclass(frozen=True, eq=False)
class Marginals(Measure):
    """The product of one-dimensional laws."""

    marginals: tuple[Marginal, ...]
    device: torch.device

    def _tensor(self, value: object) -> Tensor:
        return torch.as_tensor(np.asarray(value, dtype=np.float64), device=self.device)

    def sample(self, count: int, seed: int) -> Cubature:
        unit = sobol(count, len(self.marginals), seed, torch.device("cpu")).numpy()
        columns = [m.law.ppf(column) for m, column in zip(self.marginals, unit.T, strict=True)]
        return equal_weights(self._tensor(np.stack(columns, -1)))

    def grid(self, order: int) -> Cubature | None:
        if any(marginal.discrete for marginal in self.marginals):
            return None
        # The trapezoid rule in normal scores converges geometrically, even for heavy tails.
        z = np.linspace(-1, 1, order) * min(_LARGEST_SCORE - 1, 1.2 * np.sqrt(order))
        unit, weights = special.roots_sh_legendre(order)
        rules = [
            (m.law.ppf(unit), weights)
            if m.family == "uniform"
            else (_from_scores(m, z), np.exp(-z * z / 2))
            for m in self.marginals
        ]
        return tensor_rule(rules, self.device)

    def bounds(self) -> tuple[Tensor, Tensor] | None:
        if any(marginal.discrete for marginal in self.marginals):
            return None
        # Just inside the support: a function need not be defined on its edge.
        ends = [[m.law.ppf(np.array(1e-12)), m.law.isf(np.array(1e-12))] for m in self.marginals]
        lower, upper = self._tensor(ends).unbind(-1)
        return lower, upper

    def push(self, warp: Warp) -> Atom | None:
        if isinstance(warp, Select) and len(set(warp.dims)) == len(warp.dims):
            return product_of(tuple(self.marginals[axis] for axis in warp.dims), self.device)
        if isinstance(warp, NormalScores) and warp.marginals == self.marginals:
            uniform = self._tensor([m.family == "uniform" for m in self.marginals])
            return ProductMeasure(torch.zeros_like(uniform), uniform, 1 - uniform)
        return None


def product_of(
    marginals: tuple[Marginal, ...], device: torch.device, source: object = None
) -> Measure:
    """A `ProductMeasure`, which has exact embeddings, if all marginals are uniform or normal."""
    if not all(marginal.family in ("uniform", "norm") for marginal in marginals):
        return Marginals(marginals, device, source=source)
    rows = [
        (*m.law.support(), 0.0)
        if m.family == "uniform"
        else (m.law.mean(), m.law.mean(), m.law.var())
        for m in marginals
    ]
    lower, upper, variance = torch.tensor(rows, dtype=torch.float64, device=device).T.contiguous()
    return ProductMeasure(lower, upper, variance, source=source)


class Independent(Functional):
    """The expectation of f under independent marginals, one for each dimension.

    Args:
        marginals: Frozen `scipy.stats` distributions or scalar `torch.distributions`.
    """

    def __init__(self, marginals: Sequence[Any] | Mapping[str, Any]):
        if isinstance(marginals, Mapping):
            self.names = as_names(marginals, "marginals")
            marginals = list(marginals.values())
        given = list(marginals) if isinstance(marginals, Sequence | np.ndarray) else [marginals]
        if not given:
            raise InputError("marginals is empty. Pass one distribution for each dimension.")
        super().__init__(len(given))
        self.marginals = tuple(given)
        self._marginals = tuple(as_marginal(m, f"marginals[{i}]") for i, m in enumerate(given))
        from_torch = [m for m in given if isinstance(m, torch.distributions.Distribution)]
        if from_torch:
            parameters = (getattr(from_torch[0], n, None) for n in from_torch[0].arg_constraints)
            self._like = ArrayKind(True, ArrayKind.of(*parameters).device)
        self._measure = product_of(self._marginals, self._like.device, source=self)

    def _terms(self) -> Terms:
        return [(1.0, self._measure)]

    def __repr__(self) -> str:
        return f"Independent([{', '.join(marginal.family for marginal in self._marginals)}])"
