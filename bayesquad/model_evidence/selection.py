"""Where to evaluate next: several criteria take turns, so that none can lead a run astray."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..functionals.atoms import child_seed
from ..gp.newton import NewtonBasis
from ..rules.criteria import variance_reduction
from .belief import Belief
from .exploration import Exploration
from .linearised import NUGGET, basis_for_sum, mean_and_sd
from .sampling import resample
from .support import edge_slopes, sureness

PICKS_PER_POOL = 128

_RESOLVED = 0.01
"""Once the surrogate is good to this many nats, most calls go to the search for other peaks."""

_GOLDEN = (math.sqrt(5) - 1) / 2


def _variance(basis: NewtonBasis) -> Tensor:
    return basis.variance.maximum(NUGGET * basis.diagonal)


class Plan:
    """Picks nodes from one pool of candidates, without waiting for their values.

    Args:
        taken: Points that are pending, or that finished after `belief` was formed.
    """

    def __init__(self, belief: Belief, taken: Tensor):
        self._belief, survey = belief, belief.survey
        self._turn = len(survey.points) + len(taken)
        seed = child_seed(belief.seed, 100 + len(taken) // PICKS_PER_POOL)
        self._exploration = Exploration(survey)
        drawn, log_volumes = belief.sampler.draw(belief.mixture, 768, seed)
        self._pool = pool = torch.cat([drawn, self._exploration.candidates(384, seed), taken])
        self._open = torch.ones(len(pool), dtype=torch.bool)
        self._distance = self._exploration.distance(pool)
        nothing = torch.zeros(1, dtype=torch.long), pool.new_zeros(1)
        self._coarse = basis_for_sum(self._exploration.process, pool, *nothing)
        self._coarse_mean = self._exploration.process.predict(pool)[0]
        self._mean, sd = mean_and_sd(belief.surrogate.process, pool)
        self._noise = belief.surrogate.noise(self._mean)
        self._scale = survey.unit / belief.temperature
        height = belief.cautious(self._mean, sd)
        self._log_joint = belief.log_joint(pool, height) / belief.temperature
        self._log_chance = belief.log_chance(pool)

        count = len(drawn)
        log_mass = self._log_joint[:count] + log_volumes
        log_mass -= (log_mass + self._log_chance[:count]).logsumexp(0)
        mass = (log_mass + self._log_chance[:count]).exp()
        self._fine = basis_for_sum(
            belief.surrogate.process, pool, *resample(mass, 256), self._noise
        )
        self._edge = None
        if belief.support is not None:
            self._edge_mean, edge_sd = mean_and_sd(belief.support, pool)
            slopes = edge_slopes(log_mass, self._edge_mean[:count], edge_sd[:count])
            self._edge = basis_for_sum(belief.support, pool, *resample(slopes, 256))

        climb, reduce, spread, upper_bound = (
            self._climb,
            self._reduce,
            self._spread,
            self._upper_bound,
        )
        near, far = self._seek_near, self._seek_far
        if survey.unit > 1:
            self._criteria = [climb, spread, climb, reduce, near]
        elif self._edge is None and mass @ sd[:count] < _RESOLVED:
            self._criteria = [reduce, near, far, near, upper_bound, near, spread, far, near, far]
        else:
            self._criteria = [
                reduce,
                spread,
                near,
                reduce,
                upper_bound,
                reduce,
                spread,
                far,
                reduce,
                upper_bound,
            ]
        for place in range(len(pool) - len(taken), len(pool)):
            self._take(place)

    def _take(self, place: int) -> None:
        self._open &= (self._pool - self._pool[place]).abs().amax(1) > 1e-13
        self._coarse.add(place)
        self._fine.add(place)
        if self._edge is not None:
            self._edge.add(place)

    def _climb(self) -> Tensor:
        """The highest point, with a small reward for keeping away from the others."""
        return self._log_joint + self._log_chance + 0.3 * self._scale * _variance(self._fine).sqrt()

    def _reduce(self) -> Tensor:
        """The fall in the variance of log Z, to first order."""
        fine, edge = self._fine, self._edge
        gain = variance_reduction(self._scale * fine.residual, _variance(fine) + self._noise)
        if edge is None:
            return gain
        # Only a sign is seen, which tells little where it was nearly certain.
        doubt = torch.exp(-sureness(self._edge_mean, _variance(edge).sqrt()).square() / 2)
        return gain * self._log_chance.exp() + doubt * variance_reduction(
            edge.residual, _variance(edge)
        )

    def _log_doubt(self) -> Tensor:
        variance = _variance(self._fine)
        learned = self._scale * variance / (variance + self._noise).sqrt()
        return learned.clamp(max=2).log() + self._log_chance

    def _spread(self) -> Tensor:
        """The most uncertain point of a flattened posterior, which reaches into the tails."""
        return 0.35 * self._log_joint + self._log_doubt()

    def _upper_bound(self) -> Tensor:
        """The same for an optimist's posterior: mass that the cautious surrogate leaves out."""
        height = self._mean + 1.5 * _variance(self._fine).sqrt()
        log_joint = self._belief.log_joint(self._pool, height) / self._belief.temperature
        return 0.5 * log_joint + self._log_doubt()

    def _seek(self, margin: float) -> Tensor:
        """The likeliest place of another peak, at a distance from known ones that varies."""
        radius = 0.15 * 5 ** (self._turn * _GOLDEN % 1)
        return self._exploration.promise(
            self._coarse_mean, _variance(self._coarse).sqrt(), margin
        ) - 1e6 * (self._distance < radius)

    def _seek_near(self) -> Tensor:
        return self._seek(0.0)

    def _seek_far(self) -> Tensor:
        return self._seek(0.3)

    def pick(self) -> Tensor:
        """The next node, `d`."""
        score = self._criteria[self._turn % len(self._criteria)]().nan_to_num(nan=-1e300)
        place = int(score.masked_fill(~self._open, -math.inf).argmax())
        self._take(place)
        self._turn += 1
        return self._pool[place]
