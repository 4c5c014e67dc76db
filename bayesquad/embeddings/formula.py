"""What a family of exact embeddings supplies."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

Potential: TypeAlias = Callable[[Tensor], Tensor]
"""v(x), from `n x d` to `n`."""

_ELEMENTS = 2**19
"""The most numbers in one temporary array, which bounds the memory."""


def in_chunks(potential: Potential, cost: int) -> Potential:
    """Bounds the memory of a potential whose temporaries have `cost` elements per point."""
    size = max(1, _ELEMENTS // cost)
    return lambda x: torch.cat([potential(chunk) for chunk in x.split(size)])
