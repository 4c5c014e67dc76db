"""Adaptive importance sampling of a cheap density, from mixtures of normals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...functionals.atoms import child_seed, sobol
from ...sampling.subsets import farthest_points, resample
from ...support.arrays import CPU
from .evaluations import Evaluations

_MOST_COMPONENTS = 8
_MOST_GUARDS = 12


@dataclass(frozen=True, eq=False)
class Mixture:
    """`k` weights, `k x d` means and the `k x d x d` Cholesky factors of the covariances."""

    weights: Tensor
    means: Tensor
    roots: Tensor

    @staticmethod
    def of(weights: Tensor, means: Tensor, covariances: Tensor) -> Mixture:
        ridge = 1e-10 * covariances.diagonal(dim1=1, dim2=2) + 1e-30
        roots = torch.linalg.cholesky(covariances + ridge.diag_embed())
        return Mixture(weights / weights.sum(), means, roots)

    @staticmethod
    def blend(*parts: tuple[float, Mixture]) -> Mixture:
        weights = torch.cat([share * part.weights for share, part in parts])
        means, roots = zip(*((part.means, part.roots) for _, part in parts), strict=True)
        return Mixture(weights / weights.sum(), torch.cat(means), torch.cat(roots))

    def widened(self, factor: float) -> Mixture:
        return Mixture(self.weights, self.means, factor * self.roots)

    def log_parts(self, z: Tensor) -> Tensor:
        """The log of each component's weight × density, `k x n`."""
        white = torch.linalg.solve_triangular(self.roots, (z - self.means[:, None]).mT, upper=False)
        volumes = (math.sqrt(math.tau) * self.roots.diagonal(dim1=1, dim2=2)).log().sum(1)
        return (self.weights.log() - volumes)[:, None] - white.square().sum(1) / 2

    def sample(self, count: int, seed: int) -> Tensor:
        unit = sobol(count, self.means.shape[1] + 1, seed, CPU)
        part = torch.searchsorted(self.weights.cumsum(0)[:-1], unit[:, 0].contiguous())
        normal = torch.special.ndtri(unit[:, None, 1:])
        return self.means[part] + (self.roots[part] * normal).sum(-1)


def effective_size(log_weights: Tensor) -> float:
    return 1 / torch.softmax(log_weights, 0).square().sum().item()


def flattened(log_weights: Tensor, size: float) -> Tensor:
    """Normalised weights, raised to a power that gives them at least this effective size."""
    log_weights = (log_weights - log_weights.max()).clamp(min=-1e15)
    while effective_size(log_weights) < size:
        log_weights = log_weights / 1.5
    return torch.softmax(log_weights, 0)


def _spread_out(points: Tensor, count: int) -> Tensor:
    """The places of up to `count` points that lie far apart, starting with the first."""
    return torch.tensor(farthest_points(points, count, points[:0]))


def _fit(z: Tensor, weights: Tensor) -> Mixture:
    """A few steps of expectation-maximisation on weighted points."""
    dim = z.shape[1]
    size = 1 / weights.square().sum().item()
    places, weights = resample(weights, 2 * len(z))
    z = z[places]
    scaled = (z - z[0]) / (weights @ (z - weights @ z).square()).sqrt().clamp(min=1e-15)
    count = max(1, min(_MOST_COMPONENTS, int(size / (4 + dim * (dim + 3)))))
    nearest = torch.cdist(scaled[_spread_out(scaled, count)], scaled).argmin(0)
    shares = torch.nn.functional.one_hot(nearest).T.double()
    for _ in range(5):
        shares = (shares + 1e-30) * weights
        mass = shares.sum(1)
        means = shares @ z / mass[:, None]
        offsets = z - means[:, None]
        scatter = (offsets.mT * shares[:, None]) @ offsets
        # A component with few points borrows its shape from the others.
        borrowed = (dim + 2) / size
        covariances = (scatter + borrowed * scatter.sum(0)) / (mass + borrowed)[:, None, None]
        mixture = Mixture.of(mass, means, covariances)
        shares = torch.softmax(mixture.log_parts(z), 0)
    return mixture


def summit(data: Evaluations) -> Mixture:
    """Normals about the best node, narrower than the spread of the good ones."""
    scales = data.root.new_tensor([0.2, 0.5])
    best = data.nodes[data.depth.argmin()]
    covariances = scales[:, None, None] ** 2 * (data.root @ data.root.T)
    return Mixture.of(torch.ones_like(scales), best.expand(2, -1), covariances)


def guards(data: Evaluations) -> Mixture:
    """Normals about good nodes, so that no known peak is lost, and one as wide as the prior."""
    prior = data.prior
    order = data.depth.argsort(stable=True)
    local = data.whiten(data.nodes)
    good = order[data.depth[order] <= data.temperature * (data.typical_depth + 4)]
    centres = good[_spread_out(local[good], _MOST_GUARDS)]
    count = min(2 * prior.dim + 2, len(local))
    neighbours = torch.cdist(local[centres], local).topk(count, largest=False).indices
    offsets = data.nodes[neighbours] - data.nodes[centres, None]
    ones = torch.ones_like(data.depth[centres])
    about_nodes = Mixture.of(ones, data.nodes[centres], offsets.mT @ offsets / count)
    overall = Mixture.of(ones[:1], data.centre[None], (data.root @ data.root.T)[None])
    widest = Mixture(ones[:1], prior.centre[None], prior.spread.diag()[None])
    return Mixture.blend((5, about_nodes), (2, overall), (1, overall.widened(3)), (1, widest))


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws weighted points for `log_target`, which is asked only inside the prior's support."""

    log_target: Callable[[Tensor], Tensor]
    contains: Callable[[Tensor], Tensor]
    guards: Mixture

    def draw(self, fitted: Mixture, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Points, and the logs of the volumes that they stand for."""
        proposal = Mixture.blend((0.65, fitted), (0.15, fitted.widened(1.8)), (0.2, self.guards))
        z = proposal.sample(count, seed)
        z = z[self.contains(z)]
        return z, -proposal.log_parts(z).logsumexp(0) - math.log(count)

    def adapt(self, fitted: Mixture, count: int, seed: int, stages: int) -> Mixture:
        """Move a mixture to the target, by way of flatter targets if it is far off."""
        for stage in range(stages):
            z, log_volumes = self.draw(fitted, count, child_seed(seed, stage))
            log_weights = self.log_target(z) + log_volumes
            needed = min(20 + 8 * z.shape[1], len(z) / 4)
            fitted = _fit(z, flattened(log_weights, needed))
            if effective_size(log_weights) >= needed:
                break
        return fitted
