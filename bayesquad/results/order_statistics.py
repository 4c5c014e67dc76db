"""Sorted and weighted draws, along a last axis. On a CPU, NumPy sorts 4 to 8 times as fast."""

from __future__ import annotations

import torch
from torch import Tensor


def _suits_numpy(values: Tensor) -> bool:
    return values.is_cpu and not values.requires_grad


def ascending(values: Tensor) -> Tensor:
    """The values, sorted."""
    if not _suits_numpy(values):
        return values.sort().values
    ordered = values.clone(memory_format=torch.contiguous_format)
    ordered.numpy().sort()
    return ordered


def _rough_order(values: Tensor) -> Tensor:
    """Places that sort `... x N` values, except those closer than N · 2⁻⁵¹ of their range.

    Sorting numbers is three times as fast as sorting places, so each number's last bits carry its
    place. Equal numbers keep their order.
    """
    keys = values - values.amin(-1, keepdim=True)
    if not (_suits_numpy(keys) and keys.dtype == torch.float64 and keys.sum().isfinite()):
        return values.argsort(stable=True)
    count = values.shape[-1]
    mask = 2 ** (count - 1).bit_length() - 1
    bits = keys.abs_().view(torch.int64)  # −0.0 would sort its places backwards
    bits.bitwise_and_(~mask).bitwise_or_(torch.arange(count))
    keys.numpy().sort()
    return bits.bitwise_and_(mask)


def stable_order(values: Tensor) -> Tensor:
    """The places that sort `b x N` values. Equal ones keep their order."""
    order = _rough_order(values)
    wrong = (values.gather(1, order).diff() < 0).any(1)
    order[wrong] = values[wrong].argsort(stable=True)
    return order


def _all_equal(weights: Tensor) -> bool:
    return bool((weights == weights[0]).all())


def with_weights(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """`b x N` values, sorted, and their `N` weights in that order: `N` if all are equal."""
    if _all_equal(weights):
        return ascending(values), weights
    order = stable_order(values)
    return values.gather(-1, order), weights.expand_as(order).gather(-1, order)


def inverse(values: Tensor, cumulative: Tensor, p: Tensor) -> Tensor:
    """The least of the sorted `... x N` values at which the cumulative weight reaches each `p`."""
    wanted = (p * (1 - 1e-12)).expand(*values.shape[:-1], -1).contiguous()
    places = torch.searchsorted(cumulative, wanted).clamp(max=values.shape[-1] - 1)
    return values.gather(-1, places)


def weighted_quantiles(values: Tensor, weights: Tensor, p: Tensor) -> Tensor:
    """Of `... x N` values with `N` weights, at `k` probabilities: `... x k`."""
    if _all_equal(weights):
        return inverse(ascending(values), weights.cumsum(0), p)
    order = _rough_order(values)
    cumulative = weights.expand_as(order).gather(-1, order).cumsum_(-1)
    return values.gather(-1, inverse(order, cumulative, p))
