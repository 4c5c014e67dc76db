"""Paths of many outputs less their means, as a few random functions that the outputs share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Deviations:
    """Path `s` of output `j` is Σₖ factors[v, k, s, j] · paths[k, s].

    It is the posterior's own path for v = 0, and the widened one for v = 1. So a statistic that is
    quadratic in f needs the products of the `K` terms only once for all `m` outputs.

    Attributes:
        paths: `K x S x ...` at some points. The second half of the `S` is minus the first.
        factors: `2 x K x S x m`. The two halves of the `S` are equal.
    """

    paths: Tensor
    factors: Tensor

    def of(self, output: int, points: Tensor | None = None) -> Tensor:
        """One output's deviations, `2 x S x ...`, at all the points or at some single ones."""
        paths = self.paths
        if points is not None:
            paths = paths.gather(2, points.expand(*paths.shape[:2], -1))
        factors = self._factors_like(paths.ndim - 2)[..., output]
        total = factors[:, 0] * paths[0]
        for term in range(1, len(paths)):
            total.addcmul_(factors[:, term], paths[term])
        return total

    def __iter__(self) -> Iterator[Tensor]:
        return map(self.of, range(self.factors.shape[-1]))

    def linear(self, terms: Tensor) -> Tensor:
        """A linear statistic of the deviations, `2 x S x ... x m`.

        `terms` holds its value for each of the `paths`: `K x S x ... x m`, or `K x S x ... x 1`.
        """
        return (self._factors_like(terms.ndim - 3) * terms).sum(1)

    def quadratic(self, products: Tensor) -> Tensor:
        """A quadratic statistic B(δ, δ) of the deviations δ, `2 x S x ... x m`.

        `products` holds B(paths[k], paths[l]), `K x K x S x ...`.
        """
        pairs = self.factors[:, :, None] * self.factors[:, None]
        return torch.einsum("vklsm,kls...->vs...m", pairs, products)

    def _factors_like(self, axes: int) -> Tensor:
        return self.factors.view(*self.factors.shape[:3], *[1] * axes, -1)
