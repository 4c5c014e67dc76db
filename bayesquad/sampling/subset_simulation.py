"""Subset simulation (Au and Beck, 2001), with preconditioned Crank-Nicolson moves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..functionals.atoms import sobol

_CHAINS = 128
_STEPS = 8
"""Each level keeps the lowest of 8 points, and grows a chain of 8 from each that it keeps."""

KEPT = 1 / _STEPS
"""So each level has this share of the chance of the one before."""

_FIRST_STEP = 0.7
_ACCEPTANCE = 0.44
"""The first moves renew half of a point's variance. They adapt to the rate of acceptance that is
best for a random walk in one dimension."""


def subset_levels(
    function: Callable[[Tensor], Tensor], dim: int, seed: int, device: torch.device
) -> Iterator[tuple[Tensor, Tensor, float]]:
    """Standard normal points in `dim` dimensions, given that `function` is lower and lower.

    Each level has its points, their values, and the chance of the event that they are drawn from.
    """
    generator = torch.Generator().manual_seed(seed)
    step = _FIRST_STEP
    z = torch.special.ndtri(sobol(2 * _CHAINS * _STEPS, dim, seed, device))
    values = function(z)
    chance = 1.0
    while True:
        yield z, values, chance
        lowest = values.argsort()[: len(values) // _STEPS]
        level = values[lowest[-1]]
        chain = [(z[lowest], values[lowest])]
        for _ in range(_CHAINS * _STEPS // len(lowest) - 1):
            here, value = chain[-1]
            noise = torch.randn(here.shape, generator=generator, dtype=here.dtype).to(here)
            there = math.sqrt(1 - step**2) * here + step * noise
            accepted = (proposed := function(there)) <= level
            chain.append((there.where(accepted[:, None], here), proposed.where(accepted, value)))
            step = min(1.0, step * math.exp(accepted.double().mean().item() - _ACCEPTANCE))
        z, values = (torch.cat(column) for column in zip(*chain, strict=True))
        chance *= KEPT
