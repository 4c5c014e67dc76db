"""The default model: the likeliest of a few kernel families, with a lengthscale per dimension."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..kernels.forms import Form, Radial, Separable
from ..kernels.profiles import RBF, LineProfile, Matern
from ..optimise import minimise
from .charts import Chart
from .fit import Fit
from .likelihood import JITTER, NoiseTerm, restricted_loss

PROFILES: tuple[LineProfile, ...] = (Matern(0.5), Matern(1.5), Matern(2.5), RBF)


def _median_lengths(chart: Chart) -> Tensor:
    return math.sqrt(3 * len(chart.spread)) * chart.spread


def _form(chart: Chart, profile: LineProfile, lengths: Tensor) -> Form:
    product = chart.shape == "product" and profile is not RBF
    return (Separable if product else Radial)(profile, profile.rate / lengths)


def prior_fit(chart: Chart) -> Fit:
    return Fit(_form(chart, Matern(2.5), _median_lengths(chart)), chart)


def _fit_one(
    chart: Chart, profile: LineProfile, gaps: Tensor, y: Tensor, noise: NoiseTerm | None
) -> Fit:
    count = 1 if chart.shape == "isotropic" else len(gaps)

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        logs = gaps.new_tensor(vector[:count])
        t = gaps * (profile.rate * (-logs).exp())[:, None, None]
        if chart.shape == "product":
            matrix, slopes = profile.value(t).prod(0), profile.log_slope(t)
        else:
            r = t.square().sum(0).sqrt().clamp(min=1e-30)
            matrix, slopes = profile.value(r), profile.log_slope(r) * (t / r).square()
        noisy = matrix.clone()
        noisy.diagonal().add_(JITTER)
        if noise is None:
            (loss, gradient), extra = restricted_loss(noisy, y), []
        else:
            loss, gradient, slope = noise.loss(noisy, y, vector[-1])
            extra = [slope]
        pull = (slopes.flatten(1) @ (gradient * matrix).flatten()).reshape(count, -1).sum(
            1
        ) + logs / 1.5**2
        return loss + (logs @ logs).item() / 2 / 1.5**2, np.append(pull.cpu().numpy(), extra)

    rows = [(0.0, -7.0, 9.0)] * count + ([(noise.start, noise.lower, noise.upper)] if noise else [])
    start, lower, upper = np.array(rows).T
    vector, loss = minimise(objective, start, lower, upper, 40, 1e-5)
    lengths = _median_lengths(chart) * gaps.new_tensor(vector[:count]).exp()
    return Fit(_form(chart, profile, lengths), chart, math.exp(vector[-1]) if noise else 0.0, -loss)


def search(charts: list[Chart], x: Tensor, y: Tensor, noise: NoiseTerm | None) -> Fit:
    fits = []
    for chart in charts:
        z = ((chart(x) * 2.0**24).round() / 2.0**24 / _median_lengths(chart)).T
        gaps = (z[:, :, None] - z[:, None]).abs()
        fits += [_fit_one(chart, profile, gaps, y, noise) for profile in PROFILES]
    fits.sort(key=lambda fit: -fit.score)
    return replace(fits[0], rivals=tuple(fits[1:]))
