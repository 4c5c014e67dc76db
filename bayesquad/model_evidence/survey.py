"""The evaluations as the models see them: depths below the best node, and where the best lie."""

from __future__ import annotations

import torch
from torch import Tensor

from .prior import StandardPrior

_BOTTOMLESS = 1e30
_FLOOR_DEPTH = 100.0


def possible(values: Tensor) -> Tensor:
    """Which log-likelihoods are neither −inf nor a stand-in for it, such as a repeated −1e10."""
    kept = values.max() - values < _BOTTOMLESS
    if not kept.any():
        return kept
    floor = values == values[kept].min()
    if floor.sum() > 1 and values.max() - values[kept].min() > _FLOOR_DEPTH:
        return kept & ~floor
    return kept


class Survey:
    """Evaluations in standard coordinates, of which several have a positive likelihood.

    Attributes:
        points: All the points, `N x d`.
        possible: Which of them have a positive likelihood.
        nodes: Those points, `n x d`.
        offset: The highest log-likelihood.
        top: The highest log of likelihood × prior density, less `offset`.
        depth: How far below `top` each node lies, in nats.
        bulk: The depth above which most of a normal posterior's mass lies.
        unit: 1 once enough nodes lie in the bulk; before that, the factor by which depths must
            be divided to bring enough into it.
        centre: The mean of the best nodes.
        root: A square root of their covariance.
    """

    def __init__(self, prior: StandardPrior, points: Tensor, values: Tensor):
        self.prior, self.points, self.possible = prior, points, possible(values)
        self.nodes, self.offset = points[self.possible], values.max().item()
        joint = values[self.possible] - self.offset + prior.log_density(self.nodes)
        self.top = joint.max().item()
        self.depth = self.top - joint
        self.bulk = prior.dim / 2 + 2
        enough = min(2 * prior.dim + 2, len(self.nodes))
        self.unit = max(1.0, self.depth.kthvalue(enough).values.item() / self.bulk)

        weights = torch.softmax(-(self.depth / (self.unit * self.bulk)).square(), 0)
        self.centre = weights @ self.nodes
        offsets = self.nodes - self.centre
        covariance = (offsets.T * weights) @ offsets
        sd = covariance.diagonal().sqrt().clamp(min=1e-14)
        # The symmetric root turns the axes least, so that lengthscales keep their meaning.
        values, vectors = torch.linalg.eigh(covariance / sd / sd[:, None])
        roots = values.clamp(min=1e-10).sqrt()
        self._whitening = (vectors / roots) @ vectors.T / sd[:, None]
        self.root = sd[:, None] * (vectors * roots) @ vectors.T

    def local(self, z: Tensor) -> Tensor:
        """Coordinates in which the best nodes have mean 0 and unit covariance."""
        return (z - self.centre) @ self._whitening
