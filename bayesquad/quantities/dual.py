"""Dual numbers, in which a product times a sum is again a product.

With ε² = 0, Πᵢ (eᵢ + ε eᵢ gᵢ) = Πᵢ eᵢ + ε Πᵢ eᵢ Σᵢ gᵢ. So a formula for products of functions of
one input each serves sums of such functions too, at a cost that is linear in their number.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Dual:
    """A polynomial in none, one or two numbers ε whose squares are 0.

    Attributes:
        parts: The coefficients of 1, ε₁, ε₂ and ε₁ε₂, or the first one or two. They broadcast.
    """

    parts: tuple[Tensor, ...]

    @property
    def last(self) -> Tensor:
        """The coefficient of the product of all the ε."""
        return self.parts[-1]

    def map(self, change: Callable[[Tensor], Tensor]) -> Dual:
        return Dual(tuple(map(change, self.parts)))

    def unbind(self) -> list[Dual]:
        """Along the first axis."""
        return [Dual(parts) for parts in zip(*self.parts, strict=True)]

    def constant(self, value: float) -> Dual:
        """A number with the same ε, and in the same shape."""
        first, *rest = self.parts
        return Dual((torch.full_like(first, value), *map(torch.zeros_like, rest)))

    def paired(self, other: Dual, form: Callable[[Tensor, Tensor], Tensor]) -> Dual:
        """A bilinear form of the two, in which each keeps an ε of its own."""
        return Dual(tuple(form(one, two) for two in other.parts for one in self.parts))

    def __add__(self, other: Dual) -> Dual:
        return Dual(tuple(map(operator.add, self.parts, other.parts)))

    def __mul__(self, other: Dual) -> Dual:
        # The bits of a part's index say which ε it goes with.
        parts = []
        for whole in range(len(self.parts)):
            part = self.parts[whole] * other.parts[0]
            for own in range(whole):
                if own & whole == own:
                    part = torch.addcmul(part, self.parts[own], other.parts[whole - own])
            parts.append(part)
        return Dual(tuple(parts))


def others(factors: Sequence[Dual]) -> list[Dual]:
    """For each factor, the product of the rest."""
    one = factors[0].constant(1.0)
    before = accumulate(factors[:-1], operator.mul, initial=one)
    after = list(accumulate(factors[:0:-1], operator.mul, initial=one))
    return list(map(operator.mul, before, reversed(after)))
