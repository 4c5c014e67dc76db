"""The search for other peaks: Bayesian optimisation on a coarse model of the whole prior."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...functionals.atoms import sobol
from ...gp.likelihood import negative_log_likelihood
from ...kernels.functions import Radial, Scaled
from ...kernels.profiles import Matern
from ...models.fit import Fit
from ...support.arrays import CPU
from .evaluations import Evaluations

_PROFILE = Matern(1.5)
_LENGTHS = (0.5, 1.0, 2.0, 4.0)
"""Lengthscales to choose among. Here all distances are in prior sds per axis."""

_SPACING = 0.1
_NOISE = 1e-4
_MOST_NODES = 300
"""The model is coarse, and is refitted often: nodes on a known peak are thinned to this spacing,
it may miss them by a hundredth of its sd, and it takes only so many."""

_NEAREST = 0.15
_FURTHEST = 0.75
"""The slopes of a known peak reach at least past its thinned nodes, and at most so far as to leave
some of the prior to search."""

_GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples spread over the unit interval most evenly."""

_MOST_SUMMITS = 8
"""Local maxima get candidates of their own, which more of them would spread too thin."""

_MARGIN = 0.3
"""On every other turn the best node must be beaten by this height, which favours empty regions."""

_OVERCONFIDENCE = 2.0
"""A peak is just what a stationary process does not expect, so its sd is widened by this."""


def _thinned(points: Tensor, radii: Tensor) -> list[int]:
    """The places of points that are not within the radius of an earlier one that was kept."""
    near = (torch.cdist(points, points) < radii[:, None]).numpy()
    hidden = np.zeros(len(points), dtype=bool)
    kept = []
    for place in range(len(points)):
        if not hidden[place]:
            kept.append(place)
            hidden |= near[place]
    return kept


class Exploration:
    """Models the root of the depth, in which a normal peak is a cone that is seen from afar."""

    def __init__(self, data: Evaluations):
        prior = data.prior
        depth = data.points.new_full(
            (len(data.points),), data.depth.max().item() + data.typical_depth
        )
        depth[data.possible] = data.depth
        order = depth.argsort(stable=True)
        spacing = _SPACING * math.sqrt(prior.dim)
        scaled = data.points[order] / prior.spread
        known = depth[order] < data.peak_depth
        self._known = scaled[known]
        self._prior = prior
        # The crowd on a known peak would shorten the lengthscale. Other slopes need their detail.
        radii = spacing * (0.01 + 0.99 * known.double())
        while len(kept := _thinned(scaled, radii)) > _MOST_NODES:
            radii = (2 * radii).clamp(max=max(spacing, 1.3 * radii.min().item()))
        self.nodes = data.points[order[kept]]
        root = depth[order[kept]].sqrt()
        height = -torch.asinh(root / (2 * root.median() + 1))
        self._best = -height.mean()
        height = height + self._best

        def trial(length: float) -> tuple[float, Radial, Tensor]:
            kernel = Radial(_PROFILE, _PROFILE.rate / (length * prior.dim**0.5 * prior.spread))
            matrix = kernel.matrix(self.nodes, self.nodes)
            matrix.diagonal().add_(_NOISE)
            return negative_log_likelihood(matrix, height[:, None])[0], kernel, matrix

        _, kernel, matrix = min(map(trial, _LENGTHS), key=lambda fit: fit[0])
        scale = (height @ torch.linalg.solve(matrix, height) / len(height)).clamp(min=1e-12)
        noise = _NOISE * scale.expand(len(height))
        fit = Fit(Scaled(kernel, scale), nugget=0.0, constant_mean=False)
        self.process = fit.condition(self.nodes, height, noise)

    def candidates(self, count: int, seed: int) -> Tensor:
        """Points of the prior, and half as many about the highest local maxima."""
        prior = self._prior
        scaled = self.nodes / prior.spread
        gaps = torch.cdist(scaled, scaled).topk(min(prior.dim + 2, len(scaled)), largest=False)
        # The nodes are sorted by height, so a summit comes before all its neighbours.
        summits = (gaps.indices.amin(1) == torch.arange(len(scaled))).nonzero()[:_MOST_SUMMITS, 0]
        places = summits[torch.arange(count // 2) % len(summits)]
        steps = torch.special.ndtri(sobol(len(places), prior.dim, seed, CPU))
        reach = gaps.values[places].mean(1, keepdim=True) / prior.dim**0.5
        z = torch.cat(
            [prior.sample(count, seed), self.nodes[places] + reach * prior.spread * steps]
        )
        return z[prior.contains(z)]

    def distance(self, z: Tensor) -> Tensor:
        """To the nearest known peak, in prior standard deviations per axis."""
        return torch.cdist(z / self._prior.spread, self._known).amin(1) / self._prior.dim**0.5

    def chance_of_peak(self, mean: Tensor, sd: Tensor, distance: Tensor, turn: int) -> Tensor:
        """That each point beats the best node, and lies beyond the slopes of the known peaks.

        How far those reach is unknown, so successive turns take radii from all over its range.
        """
        radius = _NEAREST * (_FURTHEST / _NEAREST) ** (turn * _GOLDEN % 1)
        margin = _MARGIN * (turn % 2)
        return torch.special.ndtr((mean - self._best - margin) / (_OVERCONFIDENCE * sd)) * (
            distance > radius
        )
