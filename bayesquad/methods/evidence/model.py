"""The model of the joint density: a surrogate, a classifier of its support, and a sampler."""

from __future__ import annotations

import torch
from torch import Tensor

from ...functionals.atoms import child_seed
from ...gp.posterior import Posterior
from .evaluations import Evaluations
from .sampling import Mixture, Sampler, guards, summit
from .support import fit_support, sureness
from .surrogate import Surrogate, fit_surrogate, mean_and_sd

_REFRESH = 2
"""A fit also starts afresh when the nodes have grown by this factor, to leave a poor optimum."""

_MOST_FLATTENING = 3.5
_EXTRA_DEPTH = 7.0
"""Nodes are chosen for a root of the density: one that moves its mass this many nats further down,
within a limit. A surrogate errs on the low side where it has no nodes, so those chosen for the
density itself never find the mass that it misses."""

_SETTLED_SD = 0.05
"""With a median sd below this, new values hardly move the band that chooses the nodes."""

_TRUSTED_SD = 1.5
"""Where the surrogate's sd exceeds this many nats, its mean is a guess."""


def _root(log_density: Tensor, log_volumes: Tensor, dim: int) -> float:
    """The highest root of a density that leaves its mass within `_EXTRA_DEPTH` of where it was.

    That of a normal law is a limit, since few draws say little about the peak in many dimensions.
    """
    most = min(_MOST_FLATTENING, 1 + _EXTRA_DEPTH / (dim / 2))
    roots = torch.linspace(1, most, 11).double()
    log_density = log_density.clamp(min=-1e15)
    depths = -torch.softmax(log_density / roots[:, None] + log_volumes, 1) @ log_density
    return roots[depths <= depths[0] + _EXTRA_DEPTH].max().item()


class Model:
    """What the evaluations say about the joint density. Each fit starts from the `earlier` one.

    Densities are logarithms, relative to the best node.

    Attributes:
        flattening: The root of the density for which most nodes are chosen.
        sampler, mixture: They draw from that root of the upper end of the `band`.
        settled: Whether the surrogate is so sure of the known peaks that a refit can wait.
    """

    def __init__(
        self,
        data: Evaluations,
        noise: float | None,
        earlier: Model | None,
        seed: int,
        final: bool = False,
    ):
        count = len(data.points)
        self.data = data
        self.seed = child_seed(seed, count)
        afresh = final or earlier is None or count >= _REFRESH * earlier._refreshed
        self._refreshed: int = count if afresh or not earlier else earlier._refreshed
        surrogate, support = (earlier.surrogate, earlier.support) if earlier else (None, None)
        self.surrogate: Surrogate = fit_surrogate(data, noise, surrogate, afresh)
        self.support: Posterior | None = fit_support(data, support, afresh)
        self.flattening: float = max(earlier._root if earlier else 1.0, data.temperature**0.5)
        self.sampler = Sampler(self._log_upper, data.prior.contains, guards(data))
        start = self.sampler.guards if earlier is None else earlier.mixture
        self.mixture: Mixture = self.sampler.adapt(start, 512, self.seed, stages=3)
        proposal = Mixture.blend((3, self.mixture), (1, summit(data)))
        z, log_volumes = self.sampler.draw(proposal, 512, self.seed)
        mean, sd = mean_and_sd(self.surrogate.process, z)
        self._root: float = _root(
            self.log_joint(z, mean), log_volumes + self.log_chance(z), data.prior.dim
        )
        self.flattening = max(self._root, data.temperature**0.5)
        sure = data.temperature == 1 and sd.median().item() < _SETTLED_SD
        self.settled = sure and self.support is None

    def log_joint(self, z: Tensor, height: Tensor, temperature: float = 1.0) -> Tensor:
        """No likelihood is believed to be more than a typical depth above the best seen."""
        data = self.data
        ceiling = data.prior.log_density(z) - data.top + temperature * data.typical_depth
        return self.surrogate.fitted.nats(height).minimum(ceiling)

    def log_chance(self, z: Tensor) -> Tensor:
        """The log of the probability that the likelihood is positive."""
        if self.support is None:
            return torch.zeros_like(z[:, 0])
        return torch.special.log_ndtr(sureness(*mean_and_sd(self.support, z)))

    def band(self, z: Tensor, mean: Tensor, sd: Tensor) -> Tensor:
        """The density one sd below the surrogate's mean and one sd above it, `2 x n`."""
        return self.log_joint(z, torch.stack([mean - sd, mean + sd]), self.data.temperature)

    def _log_upper(self, z: Tensor) -> Tensor:
        upper = self.band(z, *mean_and_sd(self.surrogate.process, z))[1]
        return upper / self.flattening + self.log_chance(z)

    def expected(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The height of the density's expectation, exp(mean + sd² / 2).

        Noise in the values has raised exp(mean) already, so it takes from that correction. The
        height is marked down where it is a guess, since one that is too high would swamp Z.
        """
        nats = self.data.temperature * sd
        share = nats.square() / (nats.square() + self.surrogate.fitted.variance)
        change = share * nats.clamp(max=1).square() / 2
        change -= _TRUSTED_SD * (nats - _TRUSTED_SD).clamp(min=0)
        return mean + change / self.data.temperature

    def log_posterior(self, z: Tensor) -> Tensor:
        """The estimate of the joint density, whose integral is that of Z."""
        height = self.expected(*mean_and_sd(self.surrogate.process, z))
        return self.log_joint(z, height) + self.log_chance(z)
