"""Sobol indices from pairs of points that differ in one set of inputs."""

from __future__ import annotations

import torch
from torch import Tensor

from ..functionals.atoms import REPLICATES, Law, sobol
from ..functionals.dependence import at_scores, score_root
from .group import Group
from .sample import power_of_two
from .shares import TRIAL_ROWS, Design, Scheme, ratios, row_means

_ROWS = 64, 4096
"""The number of rows of a design is a power of two between these."""


class PickFreeze(Scheme):
    """The first-order indices of `k` sets of inputs, and then the total ones.

    A row of Saltelli's design holds independent points a and b, and then a with each set in turn
    taken from b. Each part of the variance has a factor that vanishes with the set's effect
    (Saltelli and others, 2010).

    Args:
        group: The outputs.
        law: Of the inputs, in the user's coordinates.
        sets: Marks the inputs in each set, `k x d`. The sets are independent of each other.
    """

    name = "Sobol indices"

    def __init__(self, group: Group, law: Law, sets: Tensor):
        self._group = group
        self._law = law
        self._varying = (sets & ~law.fixed).any(1)
        self._sets = sets[self._varying][:, ~law.fixed]
        self._single = law.independent and bool((self._sets.sum(1) == 1).all())
        self.computed = self._varying.expand(2, -1)
        self.width = 2 + len(self._sets)

    def rows(self) -> tuple[int, int]:
        row = self.width * self._law.dim
        most = power_of_two(self._group.outputs.sample_size / (REPLICATES * row), *_ROWS)
        return most if self._single else min(most, TRIAL_ROWS), most

    def design(self, rows: int, seed: int) -> Design:
        coordinates = self._group.coordinates
        device = self._sets.device
        if (law := coordinates.law) is not None and self._law.independent:
            unit = sobol(rows, 2 * law.dim, seed, device)
            a, b = (law.from_unit(unit[:, start::2].contiguous())[:, None] for start in (0, 1))
            sets = self._sets.new_zeros(len(self._sets), law.dim)
            sets[:, ~law.fixed] = self._sets
            return Design(self._crossed(a, b, sets), self._contrasts)
        # The kernel's coordinates may mix dependent inputs, so these are swapped as normal scores.
        z = torch.special.ndtri(sobol(rows, 2 * self._sets.shape[1], seed, device))
        a, b = (z[:, None, start::2] @ score_root(self._law).T for start in (0, 1))
        scores = self._crossed(a, b, self._sets)
        return Design(at_scores(self._law, scores, coordinates.warps), self._contrasts)

    def _crossed(self, a: Tensor, b: Tensor, sets: Tensor) -> Tensor:
        return torch.cat([a, b, b.where(sets, a)], 1)

    def _contrasts(self, values: Tensor) -> tuple[Tensor, Tensor]:
        a, b, crossed = values.tensor_split([1, 2], -2)
        centred = _centred(values)
        steps = crossed - a
        left = torch.cat([centred, steps, steps], -2)
        return left, torch.cat([centred, 2 * (b - a) - steps, steps], -2).mul_(0.5)

    def variances(self, left: Tensor, right: Tensor) -> Tensor:
        means = row_means(left, right)
        means[..., 1] += means[..., 0]
        return means[..., 1:]

    def shares(self, variances: Tensor) -> Tensor:
        shares = ratios(variances).clamp_(0, 1)
        first, total = shares.tensor_split(2, -2)
        first.clamp_(max=total)
        return shares

    def _places(self) -> Tensor | None:
        """The axis of each set in the group's closed forms, if it has any and the sets are axes."""
        law = self._group.coordinates.law
        if law is None or not self._single or self._group.exact_variances is None:
            return None
        return (~law.fixed).nonzero()[self._sets.nonzero()[:, 1], 0]

    def exact(self) -> Tensor | None:
        if (places := self._places()) is None or (both := self._group.exact_variances) is None:
            return None
        first, total = both[..., 1:].tensor_split(2, -1)
        return torch.cat([both[..., :1], first[..., places], total[..., places]], -1)


class PairedPickFreeze(PickFreeze):
    """The second-order indices, `k x k`. A row also holds b with each set taken from a."""

    def __init__(self, group: Group, law: Law, sets: Tensor):
        super().__init__(group, law, sets)
        self.computed = (self._varying[:, None] & self._varying).fill_diagonal_(False)
        self.width += len(self._sets)
        self._distinct = self.computed[self._varying][:, self._varying]

    def _crossed(self, a: Tensor, b: Tensor, sets: Tensor) -> Tensor:
        return torch.cat([super()._crossed(a, b, sets), a.where(sets, b)], 1)

    def _contrasts(self, values: Tensor) -> tuple[Tensor, Tensor]:
        a, b, from_a, from_b = values.tensor_split([1, 2, 2 + len(self._sets)], -2)
        centred = _centred(values)
        return torch.cat([centred, from_a - a], -2), torch.cat([centred, from_b - b], -2)

    def variances(self, left: Tensor, right: Tensor) -> Tensor:
        whole = row_means(left[..., :2, :], right[..., :2, :]).mean(-1, keepdim=True)
        cross = torch.einsum("...ir,...jr->...ij", left[..., 2:, :], right[..., 2:, :])
        parts = (cross + cross.mT)[..., self._distinct] / (2 * left.shape[-1])
        return torch.cat([whole, parts], -1)

    def shares(self, variances: Tensor) -> Tensor:
        return ratios(variances).clamp_(0, 1)

    def exact(self) -> Tensor | None:
        places = self._places()
        both, expansion = self._group.exact_variances, self._group.expansion
        if places is None or both is None or expansion is None:
            return None
        parts = expansion.pair_variances()[..., places[:, None], places]
        return torch.cat([both[..., :1], parts[..., self._distinct]], -1)


def _centred(values: Tensor) -> Tensor:
    """The values at a and at b, less their mean."""
    ends = values[..., :2, :]
    return ends - ends.mean((-2, -1), keepdim=True)
