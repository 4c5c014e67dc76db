"""How fast the largest values grow as they get rarer."""

from __future__ import annotations

import torch
from torch import Tensor


def tail_index(sizes: Tensor, chances: Tensor) -> Tensor:
    """The ξ ≥ 0 with which size ∝ chance^−ξ, from `k x ...` sizes and the chances of larger ones.

    It is the slope of a least-squares line on log scales. Pairs with a zero are left out, and
    fewer than two give 0. A mean exists for ξ < 1, and a variance for ξ < 1/2.
    """
    used = (sizes > 0) & (chances > 0)
    logs, rarity = (torch.where(used, part.log(), 0.0) for part in (sizes, 1 / chances))
    rarity = used * (rarity - rarity.sum(0) / used.sum(0))
    return ((rarity * logs).sum(0) / rarity.square().sum(0)).nan_to_num(0.0).clamp(min=0)
