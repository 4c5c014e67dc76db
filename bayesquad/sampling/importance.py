"""Importance sampling of a cheap function, from a mixture of normal laws.

A mixture that is fitted to the target may be too narrow, so a share of the points comes from wider
ones, which bounds the weights (Hesterberg's defensive mixtures, 1995).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..functionals.atoms import child_seed, sobol
from .subsets import farthest_points, resample

_MOST_COMPONENTS = 8
"""Enough to follow a curved ridge or a few peaks. Every draw pays for each."""

_EM_STEPS = 5
"""A proposal need not be the best fit, as the weights correct it."""

_RIDGE = 1e-10
"""A share of each variance, which keeps the covariance of points in a plane definite."""

_FITTED, _WIDER, _GUARDED = 0.65, 0.15, 0.2
_WIDENING = 1.8
"""The shares of a proposal: the fitted mixture, that mixture with its sds multiplied by
`_WIDENING` for heavier tails, and the guards for what the fit has lost."""

_FEWEST_EFFECTIVE = 20
_EFFECTIVE_PER_AXIS = 8
"""A fit needs weights of this effective size, or it collapses onto a few points."""

LEAST_LOG = -1e15
"""Stands for the log of zero where that is scaled or multiplied by a weight."""


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """`k` weights, `k x d` means and `k x d x d` roots R of the covariances R Rᵀ."""

    weights: Tensor
    means: Tensor
    roots: Tensor

    @staticmethod
    def of(weights: Tensor, means: Tensor, covariances: Tensor) -> NormalMixture:
        ridge = _RIDGE * covariances.diagonal(dim1=1, dim2=2) + 1e-30
        roots = torch.linalg.cholesky(covariances + ridge.diag_embed())
        return NormalMixture(weights / weights.sum(), means, roots)

    @staticmethod
    def blend(*parts: tuple[float, NormalMixture]) -> NormalMixture:
        weights = torch.cat([share * part.weights for share, part in parts])
        means, roots = zip(*((part.means, part.roots) for _, part in parts), strict=True)
        return NormalMixture(weights / weights.sum(), torch.cat(means), torch.cat(roots))

    def widened(self, factor: float) -> NormalMixture:
        return NormalMixture(self.weights, self.means, factor * self.roots)

    def log_parts(self, z: Tensor) -> Tensor:
        """The log of each component's weight × density, `k x n`."""
        lower = torch.linalg.qr(self.roots.mT, mode="r").R.mT
        white = torch.linalg.solve_triangular(lower, (z - self.means[:, None]).mT, upper=False)
        volumes = (math.sqrt(math.tau) * lower.diagonal(dim1=1, dim2=2).abs()).log().sum(1)
        return (self.weights.log() - volumes)[:, None] - white.square().sum(1) / 2

    def draw(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """`count x d` scrambled Sobol points, and the logs of the volumes that they stand for."""
        unit = sobol(count, self.means.shape[1] + 1, seed, self.means.device)
        parts = torch.searchsorted(self.weights.cumsum(0)[:-1], unit[:, 0].contiguous())
        z = torch.special.ndtri(unit[:, 1:])
        for part, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            own = parts == part
            z[own] = mean + z[own] @ root.T
        return z, -self.log_parts(z).logsumexp(0) - math.log(count)


def effective_size(log_weights: Tensor) -> float:
    return 1 / torch.softmax(log_weights, 0).square().sum().item()


def flattened(log_weights: Tensor, size: float) -> Tensor:
    """Normalised weights, raised to a power that gives them at least this effective size."""
    log_weights = (log_weights - log_weights.max()).clamp(min=LEAST_LOG)
    while effective_size(log_weights) < size:
        log_weights = log_weights / 1.5
    return torch.softmax(log_weights, 0)


def _fit(z: Tensor, weights: Tensor) -> NormalMixture:
    """A few steps of expectation-maximisation on weighted points."""
    dim = z.shape[1]
    size = 1 / weights.square().sum().item()
    places, weights = resample(weights, 2 * len(z))
    z = z[places]
    scaled = (z - z[0]) / (weights @ (z - weights @ z).square()).sqrt().clamp(min=1e-15)
    count = max(1, min(_MOST_COMPONENTS, int(size / (4 + dim * (dim + 3)))))
    nearest = torch.cdist(scaled[farthest_points(scaled, count, scaled[:0])], scaled).argmin(0)
    shares = torch.nn.functional.one_hot(nearest).T.double()
    for _ in range(_EM_STEPS):
        shares = (shares + 1e-30) * weights
        mass = shares.sum(1)
        means = shares @ z / mass[:, None]
        offsets = z - means[:, None]
        scatter = (offsets.mT * shares[:, None]) @ offsets
        # A component with few points borrows its shape from the others.
        borrowed = (dim + 2) / size
        covariances = (scatter + borrowed * scatter.sum(0)) / (mass + borrowed)[:, None, None]
        mixture = NormalMixture.of(mass, means, covariances)
        shares = torch.softmax(mixture.log_parts(z), 0)
    return mixture


@dataclass(frozen=True, eq=False)
class AdaptiveSampler:
    """Draws weighted points for `log_target`, which is asked only where `contains` holds."""

    log_target: Callable[[Tensor], Tensor]
    contains: Callable[[Tensor], Tensor]
    guards: NormalMixture

    def draw(self, fitted: NormalMixture, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Points, and the logs of the volumes that they stand for."""
        parts = (_FITTED, fitted), (_WIDER, fitted.widened(_WIDENING)), (_GUARDED, self.guards)
        z, log_volumes = NormalMixture.blend(*parts).draw(count, seed)
        inside = self.contains(z)
        return z[inside], log_volumes[inside]

    def adapt(self, fitted: NormalMixture, count: int, seed: int, stages: int) -> NormalMixture:
        """Move a mixture to the target, by way of flatter targets if it is far off."""
        for stage in range(stages):
            z, log_volumes = self.draw(fitted, count, child_seed(seed, stage))
            log_weights = self.log_target(z) + log_volumes
            needed = min(_FEWEST_EFFECTIVE + _EFFECTIVE_PER_AXIS * z.shape[1], len(z) / 4)
            fitted = _fit(z, flattened(log_weights, needed))
            if effective_size(log_weights) >= needed:
                break
        return fitted
