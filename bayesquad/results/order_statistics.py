"""Sorted and weighted draws, along a last axis. On a CPU, NumPy sorts 4 to 8 times as fast."""

from __future__ import annotations

import numpy as np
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


def _any_order(values: Tensor) -> Tensor:
    if not _suits_numpy(values):
        return values.argsort()
    return torch.from_numpy(np.argsort(values.contiguous().numpy()))


def stable_order(values: Tensor) -> Tensor:
    """The places that sort `b x N` values. Equal ones keep their order, on every processor."""
    order = _any_order(values)
    tied = (values.gather(1, order).diff() == 0).any(1)
    order[tied] = values[tied].argsort(stable=True)
    return order


def with_weights(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """`... x N` values, sorted, and their `N` weights in that order: `N` if all are equal."""
    if (weights == weights[0]).all():
        return ascending(values), weights
    order = _any_order(values)
    return values.gather(-1, order), weights.expand_as(order).gather(-1, order)


def inverse(values: Tensor, cumulative: Tensor, p: Tensor) -> Tensor:
    """The least of the sorted `... x N` values at which the cumulative weight reaches each `p`."""
    wanted = (p * (1 - 1e-12)).expand(*values.shape[:-1], -1).contiguous()
    places = torch.searchsorted(cumulative, wanted).clamp(max=values.shape[-1] - 1)
    return values.gather(-1, places)


def weighted_quantiles(values: Tensor, weights: Tensor, p: Tensor) -> Tensor:
    """Of `... x N` values with `N` weights, at `k` probabilities: `... x k`."""
    ordered, weights = with_weights(values, weights)
    return inverse(ordered, weights.cumsum(-1), p)
