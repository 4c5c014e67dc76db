"""Weighted points that stand in for the law of the inputs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..functionals.atoms import REPLICATES, Cubature, Measure, PointMasses, child_seed
from ..functionals.base import Functional, mass, mass_error, terms_of
from ..support.errors import InputError

_MASS_TOLERANCE = 1e-4
"""Weights that were written down with few digits still count as summing to 1."""

_BLOCK = 2**18
"""Outputs are taken in blocks of about this many numbers, which stay in the cache."""


def check_probability(functional: Functional, what: str) -> None:
    """Refuse a functional that is not an expectation. `what` is the function that needs one."""
    start = (
        f"{what} needs random inputs, so L must be a probability measure, but {functional!r:.99}"
    )
    if math.isinf(total := mass(functional)):
        raise InputError(f"{start} has infinite mass. Use Gaussian or Independent.")
    for coefficient, atom in terms_of(functional):
        if not isinstance(atom, Measure | PointMasses):
            raise InputError(f"{start} takes a derivative. Use Uniform, Gaussian or Independent.")
        weights = atom.weights if isinstance(atom, PointMasses) else atom.sample(256, 0)[1]
        if (coefficient * weights < 0).any():
            raise InputError(f"{start} has negative weights. Use a measure without them.")
    if abs(total - 1) > _MASS_TOLERANCE + 8 * mass_error(functional):
        raise InputError(
            f"{start} has the total mass {total:.6g}, not 1. Divide it by that; for a box, use "
            "Uniform in place of Lebesgue."
        )


def standard_error(replicates: Tensor) -> Tensor:
    """Of the mean of independent estimates along the first axis. One alone is exact."""
    if len(replicates) == 1 or not replicates.numel():
        return torch.zeros_like(replicates[0])
    return replicates.std(0) / math.sqrt(len(replicates))


@dataclass(frozen=True, eq=False)
class Sample:
    """Independent cubatures of one law on a common list of points.

    Attributes:
        points: `N x d`.
        replicates: `R x N`, the weights of each cubature. A law on finitely many points has one.
    """

    points: Tensor
    replicates: Tensor

    @staticmethod
    def of(functional: Functional, draw: Callable[[Measure, int], list[Cubature]]) -> Sample:
        """Of a probability measure. `draw(atom, seed)` gives the cubatures of one of its parts."""
        points = []
        blocks = []
        for index, (coefficient, atom) in enumerate(terms_of(functional)):
            if isinstance(atom, PointMasses):
                points.append(atom.points)
                blocks.append(coefficient * atom.weights[None])
            else:
                assert isinstance(atom, Measure)
                parts = draw(atom, child_seed(0, index))
                points += [x for x, _ in parts]
                blocks.append(coefficient * torch.block_diag(*(w[None] for _, w in parts)))
        rows = max(map(len, blocks))
        replicates = torch.cat([block.expand(rows, -1) for block in blocks], 1)
        used = replicates.any(0)
        return Sample(torch.cat(points)[used], replicates[:, used])

    @cached_property
    def weights(self) -> Tensor:
        """Those of all the cubatures together, `N`."""
        return self.replicates.mean(0)

    @cached_property
    def cubatures(self) -> list[tuple[Tensor, Tensor]]:
        """The rows that each cubature uses, and their weights."""
        return [(weights.nonzero()[:, 0], weights[weights != 0]) for weights in self.replicates]

    @property
    def exact(self) -> bool:
        """Whether the points are the law itself."""
        return len(self.replicates) == 1

    def redrawn(self, count: int) -> Sample:
        """About `count` of the points, drawn at random with repeats, as independent cubatures."""
        generator = torch.Generator().manual_seed(0)
        size = count // REPLICATES
        rows = torch.multinomial(self.weights.cpu(), REPLICATES * size, True, generator=generator)
        blocks = [self.weights.new_full((1, size), 1 / size)] * REPLICATES
        return Sample(self.points[rows], torch.block_diag(*blocks))

    def normalised(self) -> Sample:
        return Sample(self.points, self.replicates / self.replicates.sum(1, keepdim=True))


def in_blocks(outputs: int, size: int) -> list[slice]:
    """Of so many outputs that each need `size` numbers."""
    step = max(_BLOCK // size, 1)
    return [slice(start, start + step) for start in range(0, outputs, step)]


def power_of_two(limit: float, least: int, most: int) -> int:
    return min(max(2 ** math.floor(math.log2(limit)), least), most)
