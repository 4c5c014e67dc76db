"""Where to evaluate next: at the point that settles the most of the mass that is in doubt.

The mass in doubt at a point t is the width w(t) of the model's credible band for the density, as a
share of the whole mass. A call at x removes a share ρ(t, x)² of the variance at t, where ρ is their
posterior correlation, so its gain is

    ∫ w(t) ρ(t, x)² dt

This is a first-order form of the integrated median interquantile range (Järvenpää, Gutmann, Vehtari
and Marttinen, 2021). The same integral, under the classifier, counts the mass at the edge of the
support. The mass of a peak that is still unseen counts with the chance that x reveals it.

Some calls are chosen for the density itself, and so find its peak. Most are chosen for a root of
it, which reaches along its ridges and into its tails.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...functionals.atoms import child_seed
from ...gp.newton import NewtonBasis
from ...gp.posterior import Posterior
from ...rules.criteria import variance_reduction
from ...sampling.importance import flattened
from ...sampling.subsets import resample
from .exploration import Exploration
from .model import JointModel
from .support import sureness
from .surrogate import NUGGET

PICKS_PER_POOL = 128
_NEAR_CANDIDATES = 768
_FAR_CANDIDATES = 256
_TARGETS = 256
"""A pool has candidates about the posterior and over the prior, and is renewed before a batch can
use up the good ones. The gain is summed over `_TARGETS`. A pick costs their product."""

_CYCLE = 6
_CLOSING_CYCLE = 2
"""One call in so many is for the density itself. The second holds while the best nodes are as close
to the peak as its root can bring them, and yet not close enough."""

_UNSEEN_MASS = 0.1
"""The share of the mass that a call settles if it hints at a new peak. Many more must follow."""

_EXCLUDED = -1e6
"""The log chance of a point where calls fail. It is finite, so that sums over them stay so."""


class Lookahead:
    """A process on a pool of candidates, as it would be once some of them were evaluated."""

    def __init__(self, process: Posterior, pool: Tensor):
        known = process.basis(pool)
        self.mean = process.mean(known)
        self.basis = NewtonBasis(process.kernel, pool, torch.zeros_like(self.mean), 8, known=known)
        self.basis.noise = self._floor = NUGGET * self.basis.diagonal
        self._kernel = process.kernel
        self.aim(torch.zeros(0, dtype=torch.long))

    @property
    def sd(self) -> Tensor:
        return self.basis.variance.maximum(self._floor).sqrt()

    def aim(self, targets: Tensor) -> None:
        """Follow the covariance of the pool with these of its points."""
        rows = self.basis.rows
        pool = self.basis.points
        self._targets = targets
        self._covariance = -rows[:, targets].T @ rows
        if len(targets):
            self._covariance += self._kernel.matrix(pool[targets], pool)

    def add(self, place: int) -> None:
        self.basis.add(place)
        row = self.basis.rows[-1]
        self._covariance.addr_(row[self._targets], row, alpha=-1)

    def settled(self, weights: Tensor) -> Tensor:
        """Σ weights · ρ² over the targets, for each candidate."""
        variance = self.sd.square()
        falls = variance_reduction(self._covariance, variance, self.basis.noise)
        return (weights / variance[self._targets]) @ falls


class Acquisition:
    """Picks nodes from one pool of candidates, without waiting for their values.

    Args:
        taken: Points that are pending, or that finished after `model` was fitted.
        admissible: Which points lie away from the calls that failed.

    Attributes:
        taken: The number of those points and of its own picks.
    """

    def __init__(self, model: JointModel, taken: Tensor, admissible: Callable[[Tensor], Tensor]):
        self._model = model
        self.taken = len(taken)
        self._turn = len(model.data.points) + len(taken)
        seed = child_seed(model.seed, 100 + len(taken) // PICKS_PER_POOL)
        self._exploration = Exploration(model.data)
        drawn, log_volumes = model.draw(_NEAR_CANDIDATES, seed)
        far = self._exploration.candidates(_FAR_CANDIDATES, seed)
        self._pool = pool = torch.cat([drawn, far, taken])
        self._open = admissible(pool)
        self._log_chance = model.log_chance(pool).masked_fill(~self._open, _EXCLUDED)
        self._distance = self._exploration.distance(pool)
        self._coarse = Lookahead(self._exploration.process, pool)
        self._fine = fine = Lookahead(model.surrogate.process, pool)
        fine.basis.noise = fine.basis.noise + model.surrogate.fitted.noise(fine.mean)
        self._edge = None if model.support is None else Lookahead(model.support, pool)

        # The integral over t runs over a subsample of the draws, which reaches past the edge.
        upper = model.band(pool, fine.mean, fine.sd)[1]
        count = len(drawn)
        log_masses = [
            (upper / root + self._log_chance / 2)[:count] + log_volumes
            for root in (1.0, model.flattening)
        ]
        sharp, flat = (flattened(log_mass, count / 4) for log_mass in log_masses)
        self._cycle = _CLOSING_CYCLE if 1 < model.data.temperature < model.flattening else _CYCLE
        chances = torch.lerp(flat, sharp, 1 / self._cycle)
        self._targets, weights = resample(chances, _TARGETS)
        self._log_volumes = (log_volumes - chances.log())[self._targets] + weights.log()
        for process in filter(None, (self._fine, self._edge)):
            process.aim(self._targets)
        for place in range(len(pool) - len(taken), len(pool)):
            self._take(place)

    def _take(self, place: int) -> None:
        self._open &= (self._pool - self._pool[place]).abs().amax(1) > 1e-13
        for process in filter(None, (self._coarse, self._fine, self._edge)):
            process.add(place)

    def _gain(self) -> Tensor:
        fine = self._fine
        edge = self._edge
        targets = self._targets
        band = self._model.band(self._pool[targets], fine.mean[targets], fine.sd[targets])
        lower, upper = band / (self._model.flattening if self._turn % self._cycle else 1.0)
        log_mass = upper + self._log_volumes
        log_chance = self._log_chance[targets]
        log_mass = log_mass - (log_mass + log_chance).logsumexp(0)
        in_doubt = (log_mass + log_chance).exp() * -torch.expm1(lower - upper)
        gain = fine.settled(in_doubt) * self._log_chance.exp()
        if edge is not None:
            # Only a sign is seen, which tells little where it was nearly certain.
            unsure = -sureness(edge.mean, edge.sd).square() / 2
            in_doubt = (log_mass + unsure[targets]).clamp(max=0).exp() / 2
            gain += edge.settled(in_doubt) * unsure.exp()
        if self._model.data.temperature > 1:  # the first peak is itself still unseen
            return gain
        chance = self._exploration.chance_of_peak(
            self._coarse.mean, self._coarse.sd, self._distance, self._turn
        )
        return gain + _UNSEEN_MASS * chance

    def pick(self) -> Tensor:
        """The next node, `d`."""
        place = int(self._gain().nan_to_num(0.0).masked_fill(~self._open, -math.inf).argmax())
        self._take(place)
        self._turn += 1
        self.taken += 1
        return self._pool[place]
