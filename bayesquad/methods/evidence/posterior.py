"""The model's posterior, by importance sampling."""

from __future__ import annotations

import torch
from torch import Tensor

from ...functionals.atoms import child_seed
from ...sampling.subsets import resample
from .model import Model
from .sampling import Mixture, Sampler

_BLOCK = 2048
_PROPOSALS_PER_DRAW = 8
"""With so many, few proposals weigh enough to be drawn twice."""


class PosteriorSampler:
    """A proposal that is adapted to the model's estimate of the joint density."""

    def __init__(self, model: Model):
        self.model = model
        guards = Mixture.blend((1, model.sampler.guards), (1, model.mixture))
        self._sampler = Sampler(model.log_posterior, model.data.prior.contains, guards)
        self._mixture = model.mixture
        for index, count in enumerate((1024, 4096)):
            seed = child_seed(model.seed, 50 + index)
            self._mixture = self._sampler.adapt(self._mixture, count, seed, stages=6)

    def propose(self, count: int, seed: int) -> tuple[Tensor, Tensor]:
        """Standard points, and the logs of the volumes that they stand for."""
        return self._sampler.draw(self._mixture, count, seed)

    def sample(self, count: int, seed: int) -> Tensor:
        """`count x d` draws in the user's coordinates, in random order."""
        generator = torch.Generator().manual_seed(child_seed(seed, 0))
        blocks = []
        for index in range(-(-count // _BLOCK)):
            z, log_volumes = self.propose(_PROPOSALS_PER_DRAW * _BLOCK, child_seed(seed, index + 1))
            # Evenly spaced picks from a Sobol sequence would share its pattern.
            order = torch.randperm(len(z), generator=generator)
            weights = torch.softmax(self.model.log_posterior(z) + log_volumes, 0)[order]
            places, shares = resample(weights, _BLOCK)
            places = order[places].repeat_interleave((shares * _BLOCK).round().long())
            blocks.append(z[places[torch.randperm(_BLOCK, generator=generator)]])
        return self.model.data.prior.original(torch.cat(blocks)[:count])
