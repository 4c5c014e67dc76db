"""What the evaluations so far say about the posterior."""

from __future__ import annotations

import torch
from torch import Tensor

from ..functionals.atoms import child_seed
from ..gp.posterior import Posterior
from .linearised import mean_and_sd
from .sampling import Mixture, Sampler, guards
from .support import fit_support, sureness
from .surrogate import Surrogate, fit_surrogate
from .survey import Survey

_REFRESH = 2
"""A fit also starts afresh when the nodes have grown by this factor, to leave a poor optimum."""

_CAUTION = 1.5


class Belief:
    """The fitted models, and a mixture that follows the posterior that they imply.

    Attributes:
        temperature: Log densities are divided by this. It is 1 once the surrogate is good to
            about a nat among the best nodes; until then it keeps the search from narrowing early.
    """

    def __init__(self, survey: Survey, earlier: Belief | None, seed: int, final: bool = False):
        self.survey, self.seed = survey, child_seed(seed, len(survey.points))
        afresh = final or earlier is None or len(survey.points) >= _REFRESH * earlier._refreshed
        self._refreshed: int = len(survey.points) if afresh or not earlier else earlier._refreshed
        self._age: int = 0 if earlier is None else earlier._age + 1
        tune = self._age % 2 == 0
        surrogate, support = (earlier.surrogate, earlier.support) if earlier else (None, None)
        self.surrogate: Surrogate = fit_surrogate(survey, surrogate, tune, afresh)
        self.support: Posterior | None = fit_support(survey, support, afresh)
        best = survey.nodes[survey.depth.argsort(stable=True)[: 2 * survey.prior.dim + 2]]
        between = (best + best.roll(1, 0)) / 2
        doubt = mean_and_sd(self.surrogate.process, between)[1].median().item()
        self.temperature = 1.0 if final else max(1.0, survey.unit * min(1.0, 2 * doubt))
        self.sampler = Sampler(self.log_target, survey.prior.contains, guards(survey))
        start = self.sampler.guards if earlier is None else earlier.mixture
        self.mixture: Mixture = self.sampler.adapt(start, 1024, self.seed)

    def log_joint(self, z: Tensor, height: Tensor) -> Tensor:
        """Nats above the best node. No likelihood is believed to be far above the best seen."""
        survey = self.survey
        ceiling = survey.prior.log_density(z) - survey.top + survey.unit * survey.bulk
        return self.surrogate.nats(height).minimum(ceiling)

    def cautious(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The height, marked down where it is a guess: a guess that is too high would swamp Z."""
        return mean - _CAUTION * (sd - self.temperature / self.survey.unit).clamp(min=0)

    def log_chance(self, z: Tensor) -> Tensor:
        """The log of the probability that the likelihood is positive."""
        if self.support is None:
            return torch.zeros_like(z[:, 0])
        return torch.special.log_ndtr(sureness(*mean_and_sd(self.support, z)))

    def log_target(self, z: Tensor) -> Tensor:
        """The log density of the tempered posterior, up to a constant."""
        height = self.cautious(*mean_and_sd(self.surrogate.process, z))
        return self.log_joint(z, height) / self.temperature + self.log_chance(z)
