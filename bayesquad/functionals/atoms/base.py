"""What every atom offers, and what measures and probability laws add to that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ...kernels.warps import Warp
from .cubature import (
    REPLICATES,
    Cubature,
    child_seed,
    equal_weights,
    sobol,
)


@dataclass(frozen=True, eq=False)
class Atom:
    """A functional with no parts. The defaults are those of a probability measure."""

    source: Any = field(default=None, kw_only=True, repr=False)
    """The public functional that is exactly this atom, if there is one."""

    def mass(self) -> float:
        """L applied to the constant 1."""
        return 1.0

    def mass_error(self) -> float:
        """The standard error of `mass`."""
        return 0.0

    def first_moment(self) -> Tensor | None:
        """L applied to the coordinates, where that is known exactly."""
        return None

    def push(self, warp: Warp) -> Atom | None:
        """The atom g ↦ L(g ∘ warp), where that is known exactly."""
        return None

    def bounds(self) -> tuple[Tensor, Tensor] | None:
        """The box in which nodes may move, with infinite sides where there is no bound."""
        return None


class Measure(Atom, ABC):
    """An atom that can be sampled."""

    @abstractmethod
    def sample(self, count: int, seed: int) -> Cubature:
        """An unbiased random cubature."""

    def grid(self, order: int) -> Cubature | None:
        """A Gauss rule with `order` points per dimension, if there is one."""
        return None

    def replicates(self, count: int, seed: int) -> list[Cubature]:
        """Independent cubatures with about `count` points in all."""
        size = max(1, count // REPLICATES)
        return [self.sample(size, child_seed(seed, index)) for index in range(REPLICATES)]


class Law(Measure):
    """A probability measure, as a function of `dim` independent random numbers."""

    independent = True
    """Whether the inputs are independent, so that input i depends on number i alone."""

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of inputs."""

    @property
    @abstractmethod
    def fixed(self) -> Tensor:
        """Which inputs take only one value."""

    @abstractmethod
    def from_scores(self, z: Tensor) -> Tensor:
        """The points, `n x dim`, that follow the law if `z`, `n x dim`, is standard normal."""

    def from_unit(self, u: Tensor) -> Tensor:
        """The same for `u` that is uniform strictly inside the unit cube."""
        return self.from_scores(torch.special.ndtri(u))

    def score_correlation(self) -> Tensor:
        """That of the inputs' own normal scores Φ⁻¹(Fᵢ(xᵢ)), `dim x dim`."""
        return torch.eye(self.dim, dtype=torch.float64, device=self.fixed.device)

    def from_marginal_scores(self, scores: Tensor) -> Tensor:
        """The points, `n x dim`, whose inputs have these normal scores of their own."""
        return self.from_scores(scores)

    def sample(self, count: int, seed: int) -> Cubature:
        return equal_weights(self.from_unit(sobol(count, self.dim, seed, self.fixed.device)))

    def candidates(self, count: int, seed: int) -> Tensor:
        """Points to choose nodes from."""
        return self.sample(count, seed)[0]
