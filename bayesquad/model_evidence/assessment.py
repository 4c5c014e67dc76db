"""The integral of the surrogate, its error, and the reasons to doubt it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..estimates.error_distribution import ErrorDistribution
from ..functionals.atoms import REPLICATES, child_seed
from .belief import Belief
from .linearised import mean_and_sd, sum_errors
from .sampling import Mixture, effective_size, resample
from .support import edge_slopes
from .survey import possible

_FEWEST_DRAWS, _MOST_DRAWS = 2048, 32_768
"""In each replicate. More than the fewest are drawn only to meet a tolerance."""

_SAMPLING_MARGIN = 1.25
"""Importance weights are skewed, so the spread of a few replicates tends to fall short."""

_WIDEST = 0.5
"""A peak is not resolved if the half-width, or the surrogate's mean sd, exceeds these nats."""

_MOST_LATE_GAIN = 0.25
_LEAST_EFFECTIVE_SIZE = 100


@dataclass(frozen=True)
class Assessment:
    """An estimate of log Z. It is to be trusted only if `doubt` is None."""

    log_mean: float
    log_std: float
    doubt: str | None

    @property
    def spread(self) -> ErrorDistribution:
        # The sampling error is itself estimated, from the replicates.
        return ErrorDistribution(torch.tensor(self.log_std, dtype=torch.float64), REPLICATES - 1)

    @property
    def half_width(self) -> float:
        return self.spread.half_width().item()


def assess_blind(values: Tensor) -> Assessment:
    """The plain mean of the likelihood, for evaluations to which no surrogate can be fitted."""
    count, found = len(values), int(possible(values).sum())
    log_mean = values.logsumexp(0).item() - math.log(count)
    if not found:
        doubt = (
            "The peak was not found: the log-likelihood was -inf at every point. Check "
            "log_likelihood, narrow the prior or raise the budget."
        )
    elif count > 1 and values.min() == values.max():
        doubt = (
            f"No peak was found: the log-likelihood was {values[0]:g} at every point. If it is "
            "constant, the result is exact; if not, narrow the prior or raise the budget."
        )
        return Assessment(values[0].item(), 1 / count, doubt)
    else:
        doubt = (
            f"The peak was not found: {found} evaluation{'s' * (found > 1)} with a positive "
            "likelihood cannot locate it. Raise the budget."
        )
    return Assessment(log_mean, math.inf, doubt)


class _Integral:
    """Importance sampling of the surrogate, in independent replicates of `count` Sobol points.

    Attributes:
        log_total: The log of the integral, in nats above the best node.
        weights: Each point's share of it.
        roughness: The surrogate's sd in nats, averaged over the posterior.
    """

    def __init__(self, belief: Belief, mixture: Mixture, count: int):
        self._belief = belief
        seeds = [child_seed(belief.seed, 60 + index) for index in range(REPLICATES)]
        draws = [belief.sampler.draw(mixture, count, seed) for seed in seeds]
        self.z, log_volumes = (torch.cat(part) for part in zip(*draws, strict=True))
        self._log_volumes = log_volumes - math.log(REPLICATES)
        self._log_chance = belief.log_chance(self.z)
        self.mean, self.sd = mean_and_sd(belief.surrogate.process, self.z)
        self._height = belief.cautious(self.mean, self.sd)
        self.log_weights = self._log_masses(self._height) + self._log_chance
        self.log_total = self.log_weights.logsumexp(0).item()
        self.log_evidence = belief.survey.offset + belief.survey.top + self.log_total
        self.weights = (self.log_weights - self.log_total).exp()
        shares = torch.stack(
            [part.sum() for part in self.weights.split([len(z) for z, _ in draws])]
        )
        self.sampling_error = _SAMPLING_MARGIN * shares.std().item() * math.sqrt(REPLICATES)
        self.roughness = belief.survey.unit * (self.weights @ self.sd).item()

    def _log_masses(self, height: Tensor) -> Tensor:
        return self._belief.log_joint(self.z, height) + self._log_volumes

    def linear_error(self) -> float:
        """To first order, log Z errs by the posterior mean of the surrogate's error."""
        places, weights = resample(self.weights, 1500)
        errors = sum_errors(self._belief.surrogate.process, self.z[places], weights)
        return self._belief.survey.unit * max(errors)

    def hidden_error(self) -> float:
        """Mass that may lie where the surrogate is both low and unsure."""
        high, low = (
            (self._log_masses(height) + self._log_chance).logsumexp(0).item()
            for height in (self.mean + self.sd, self._height - self.sd)
        )
        return (high + low) / 2 - self.log_total

    def tail_error(self) -> float:
        """Mass at depths where the surrogate is allowed to miss the nodes."""
        noise = self._belief.surrogate.noise
        slack = noise(self.mean) - noise(torch.zeros_like(self.mean))
        return (self.weights @ slack.clamp(0, 1).sqrt()).item()

    def late_gain(self) -> float:
        """How much the last quarter of the nodes added to log Z."""
        process = self._belief.surrogate.process
        places, weights = resample(self.weights, 2048)
        z, before = self.z[places], process.head(3 * len(process.nodes) // 4)
        then = self._belief.log_joint(z, self._belief.cautious(*mean_and_sd(before, z)))
        now = self._belief.log_joint(z, self._height[places])
        return -(weights.log() + then - now).logsumexp(0).item()

    def edge_error(self) -> float:
        """From not knowing exactly where the likelihood falls to zero."""
        if (support := self._belief.support) is None:
            return 0.0
        log_mass = self._log_masses(self._height) - self.log_total
        places, weights = resample(edge_slopes(log_mass, *mean_and_sd(support, self.z)), 1000)
        # A step is far from linear, and a first-order error falls short.
        return 2 * max(sum_errors(support, self.z[places], weights))


def _doubt(belief: Belief, integral: _Integral, half_width: float) -> str | None:
    survey = belief.survey
    if survey.unit > 1:
        near = int((survey.depth <= survey.bulk).sum())
        return (
            f"The peak was not found or not resolved: only {near} of the evaluations came within "
            f"{survey.bulk:g} nats of the best one. Raise the budget."
        )
    if not half_width <= _WIDEST or integral.roughness > _WIDEST:
        return (
            f"The peak was not resolved: the log-likelihood is known to {integral.roughness:.2g} "
            f"nats where the posterior has its mass, and log Z to ±{half_width:.2g} at best. "
            "Raise the budget."
        )
    if (gain := integral.late_gain()) > _MOST_LATE_GAIN:
        return (
            "The peak was not resolved: new mass was still being found, and the last quarter of "
            f"the evaluations raised log Z by {gain:.2g}. Raise the budget."
        )
    if effective_size(integral.log_weights) < _LEAST_EFFECTIVE_SIZE:
        return (
            "The peak was not resolved: the posterior is too thin or too curved to sample. "
            "Reparametrise the model so that it is closer to a normal."
        )
    return None


def assess(belief: Belief, atol: float | None = None) -> Assessment:
    """The estimate of an untempered belief, sampled finely enough for `atol` if that can help."""
    survey, count = belief.survey, _FEWEST_DRAWS
    mixture = belief.sampler.adapt(belief.mixture, 4096, child_seed(belief.seed, 50))
    integral = _Integral(belief, mixture, count)
    if integral.weights[survey.prior.at_limit(integral.z)].sum() > 0.01:
        doubt = (
            "The peak was not found: it lies in the last 1e-12 of a marginal's tail or beyond, "
            "where points cannot be placed. Widen the prior."
        )
        return Assessment(integral.log_evidence, math.inf, doubt)
    model_error = math.hypot(
        integral.linear_error(),
        integral.roughness**2,  # the second order
        integral.hidden_error(),
        integral.tail_error(),
        integral.edge_error(),
        (survey.unit - 1) * survey.bulk,  # a peak with few nodes on it may be higher still
    )
    while True:
        log_mean = integral.log_evidence
        log_std = math.hypot(model_error, integral.sampling_error, math.ulp(log_mean))
        half_width = Assessment(log_mean, log_std, None).half_width
        least = half_width * model_error / log_std
        if atol is None or not least < atol < half_width or count >= _MOST_DRAWS:
            return Assessment(log_mean, log_std, _doubt(belief, integral, half_width))
        count *= 4
        integral = _Integral(belief, mixture, count)
