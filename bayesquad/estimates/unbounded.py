"""The posterior of an integral with infinite ends, from that of a mean over the unit cube."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..functionals.unbounded import locate
from ..models.unbounded import UnboundedFit
from .integral import Posterior, posterior

_WIDER = 2.0
"""The interval on the cube is calibrated for a given integrand, not one shaped by the values."""

_NOT_FOUND = (
    "The evaluations do not show where the mass of f lies, or the integral of |f| diverges, so "
    "the interval is infinite. Allow more evaluations, or give finite ends around the mass."
)


def unbounded_posterior(fit: UnboundedFit, nodes: Tensor, values: Tensor) -> Posterior:
    """From `n x m` values at `n x d` nodes."""
    jacobian = fit.warp.jacobian(nodes)
    state = posterior(fit.cube, fit.inner, fit.warp(nodes), values * jacobian[:, None])
    state = replace(
        state, fit=fit, weights=state.weights * jacobian, level=torch.zeros_like(state.level)
    )
    # Each output has its own mass to find. One that is 0 beside others that are not has none.
    columns = values.T[values.any(0)] if values.any() else values.T[:1]
    if all(locate(fit.warp.box, nodes, column[:, None]).found for column in columns):
        return replace(state, spread=replace(state.spread, scale=_WIDER * state.spread.scale))
    spread = replace(state.spread, scale=torch.full_like(state.spread.scale, torch.inf))
    return replace(state, spread=spread, doubts=(_NOT_FOUND,))
