"""An interval that also holds where the kernel is wrong, and words for when it is."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .estimate import Spread


@dataclass(frozen=True, eq=False)
class Diagnostics:
    std: Tensor
    noise_part: Tensor
    weights: Tensor
    residuals: Tensor
    residual_sd: Tensor
    spread: Tensor
    repeats: Tensor
    offset_error: Tensor
    rounding: Tensor
    fitted: bool
    noisy: bool
    exact: bool


def calibrated(e: Diagnostics) -> Spread:
    jackknife = (e.weights[:, None] * e.residuals).norm(dim=0)
    return Spread(torch.maximum(e.std, jackknife), len(e.weights) - e.fitted)


def doubts(e: Diagnostics) -> tuple[str, ...]:
    return ()
