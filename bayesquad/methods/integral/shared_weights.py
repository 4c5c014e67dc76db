"""One set of weights for outputs that each have a kernel of their own.

Let eₖ(w) be the worst-case error of weights w under kernel k, and eₖ its least value. The weights
minimise Σ (eₖ(w) / eₖ)², so they are the optimal ones for the kernel Σ Kₖ / eₖ². A rough output
gains little from any weights, and therefore has little say in them. Last, they are moved as
little as will make each output's weighted sum the posterior mean under its own kernel.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ...functionals.base import mass
from ...kernels.functions import Scaled, Sum
from ...models.fit import Fit
from ...models.selection import ModelSelection, in_order
from ...results.doubts import in_whole
from .posterior import IntegralPosterior, posterior

_SLACK = 0.03
"""A sum may miss its posterior mean by about this share of the posterior sd."""


def _least_step(slopes: Tensor, gaps: Tensor) -> Tensor:
    """The short vector whose products with `n x m` slopes close the `m` gaps: ridge regression."""
    left, values, right = torch.linalg.svd(slopes, full_matrices=False)
    return left @ (values / (values**2 + _SLACK**2) * (right @ gaps))


def shared_posterior(
    selection: ModelSelection, groups: list[tuple[list[int], Fit]], nodes: Tensor, values: Tensor
) -> IntegralPosterior:
    """From `n x m` values, whose columns fall into `groups` with a fit each."""
    states = [posterior(selection, fit, nodes, values[:, columns]) for columns, fit in groups]
    problems = [selection.problem(fit.kernel) for _, fit in groups]
    least = torch.stack([p.error(nodes, s.weights) for p, s in zip(problems, states, strict=True)])
    shares = least**-2 / (least**-2).sum()
    kernel = Sum(tuple(Scaled(s.fit.kernel, c) for s, c in zip(states, shares, strict=True)))
    order = torch.tensor([column for columns, _ in groups for column in columns]).argsort()

    def joined(parts: Iterable[Tensor]) -> Tensor:
        return torch.cat(list(parts))[order]

    own_mean = joined(s.mean for s in states)
    own_std = joined(s.std for s in states)
    x, y, place = in_order(nodes, values, merge=True)
    gp = Fit(kernel).condition(x, y)
    embedded = shares @ torch.stack([p.scale * p.embedding(x) for p in problems])
    basis = gp.whiten(embedded)
    total = mass(selection.functional)
    varies = ~joined(state.constant for state in states)
    gaps = ((own_mean - gp.mean(basis, total)) / own_std)[varies]
    step = (shares @ least**2).sqrt()
    slopes = step * (gp.innovations / own_std)[:, varies]
    merged = gp.weights(basis + step * _least_step(slopes, gaps), total)
    weights = states[0].weights if states[0].exact else merged[place] / place.bincount()[place]
    errors = torch.stack([problem.error(nodes, weights) for problem in problems])

    mean = weights @ values
    std = joined(state.std * factor for state, factor in zip(states, errors / least, strict=True))
    shift = mean - own_mean
    scale = torch.hypot(joined(state.spread.scale for state in states), shift)
    fits = [state.fit for state in states for _ in state.mean]
    return IntegralPosterior(
        fit=gp.fit,
        weights=weights,
        mean=mean,
        std=std,
        spread=replace(states[0].spread, scale=scale, least=std),
        level=joined(state.level for state in states),
        size=joined(state.size for state in states),
        scatter=joined(state.scatter for state in states),
        constant=~varies,
        exact=states[0].exact,
        doubts=tuple(
            doubt
            for state, (columns, _) in zip(states, groups, strict=True)
            for doubt in in_whole(state.doubts, columns)
        ),
        own=tuple(fits[index] for index in order.tolist()),
    )
