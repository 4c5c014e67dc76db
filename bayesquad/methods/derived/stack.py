"""Three predictors of g(f(x)), and the mixture of them that predicts held-out runs best.

1. A GP of the values of g alone. It does not mind features that move along a curve.
2. g of the posterior mean of the outputs. It does not mind kinks in g.
3. The mean of g over draws of the outputs, which adds what their variance does to g.

Their weights minimise the squared leave-one-out residuals, as in Breiman's stacked regressions
(1996). Each run counts as it does in the quadrature, as the nodes favour the tails.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, product

import torch
from torch import Tensor

from ...results.estimate import Estimate
from ...support.arrays import binary_unit
from .joint import JointPosterior
from .reduction import Reduction

PAIRS = 4
"""Of mirrored draws, for the third predictor at one point. It only corrects the second."""

_STEPS = 4
"""Weights are multiples of its inverse. Some tens of runs cannot tell finer ones apart."""

_BLOCK = 2**20
"""Points are taken in blocks with this many predicted values, which bounds the memory."""

_FEWEST_POINTS = 512
"""In a block, or the work for each output would outweigh that for its values."""


@dataclass(frozen=True, eq=False)
class Stack:
    """For a g with `k` values.

    Attributes:
        direct: The first predictor, from the GPs of g's values.
        weights: `3 x k`, of the predictors.
        residuals: `3 x n x k`, of each predictor at the held-out runs.
    """

    joint: JointPosterior
    g: Reduction
    direct: JointPosterior
    weights: Tensor
    residuals: Tensor

    @staticmethod
    def of(joint: JointPosterior, g: Reduction, alone: Estimate, barred: Tensor) -> Stack:
        """`alone` is the estimate from g's values. It has no say in those that are `barred`."""
        direct = JointPosterior(alone, g.nodes)
        values = torch.as_tensor(alone.values).reshape(len(g.nodes), -1)
        counts = torch.as_tensor(alone.weights).abs()
        guess = direct.held_out.mean
        draws = joint.draws(joint.held_out, joint.fixed_scores(PAIRS))
        each = torch.stack([g(joint.held_out.mean), *map(g, draws)])
        each = each.where(~each.isnan(), guess)
        residuals = values - torch.stack([guess, each[0], each[1:].mean(0)])
        steps = [step for step in product(range(_STEPS + 1), repeat=3) if sum(step) == _STEPS]
        mixtures = values.new_tensor(steps) / _STEPS
        scaled = residuals / binary_unit(values)
        products = torch.einsum("ink,n,jnk->ijk", scaled, counts, scaled)
        errors = torch.einsum("pi,ijk,pj->pk", mixtures, products, mixtures)
        errors[mixtures[:, 0] > 0] += torch.where(barred, torch.inf, 0.0)
        # Ties go to the first mixture, the third predictor alone. So do noisy runs, which show g of
        # the outputs with their noise.
        best = errors.argmin(0) * (not joint.noisy)
        return Stack(joint, g, direct, mixtures[best].T, residuals)

    def direct_for(self, marked: Tensor) -> Stack:
        """With the first predictor alone for the marked values of g."""
        alone = self.weights.new_tensor([[1.0], [0.0], [0.0]])
        return replace(self, weights=alone.where(marked, self.weights))

    def blocks(self, count: int) -> list[slice]:
        """Of so many points."""
        size = max(_FEWEST_POINTS, _BLOCK // max(self.g.seen.shape[1], self.weights.shape[1]))
        return [slice(start, start + size) for start in range(0, count, size)]

    def through(self, x: Tensor, scores: Tensor | None = None) -> Iterator[Tensor]:
        """g of the posterior mean at `N x d` points, and then of any draws: each `N x k`.

        Where g has no value for them, the first predictor stands in.
        """
        prediction = self.joint.predict(x)
        guess = cache(lambda: self.direct.predict(x).mean)
        draws = () if scores is None else self.joint.draws(prediction, scores)
        for outputs in chain([prediction.mean], draws):
            values = self.g(outputs)
            yield values.where(~values.isnan(), guess()) if values.isnan().any() else values

    def _predict(self, x: Tensor) -> Tensor:
        direct, _, drawn = self.weights
        values = self.through(x, self.joint.fixed_scores(PAIRS) if drawn.any() else None)
        plain = next(values)
        mixed = plain + drawn * sum(value - plain for value in values) / (2 * PAIRS)
        return mixed + direct * (self.direct.predict(x).mean - plain) if direct.any() else mixed

    def predict(self, x: Tensor) -> Tensor:
        """The mixture at `N x d` points, `N x k`."""
        return torch.cat([self._predict(x[block]) for block in self.blocks(max(len(x), 1))])

    def residual(self) -> Tensor:
        """Of the mixture at the held-out runs, `n x k`."""
        return (self.weights[:, None] * self.residuals).sum(0)
