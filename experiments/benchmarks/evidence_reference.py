"""Reference posteriors by importance sampling, from many calls of a cheap likelihood.

Nothing here uses bayesquad. All of it works in the prior's normal scores.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from sklearn.mixture import GaussianMixture


@dataclass(frozen=True)
class Reference:
    """The log evidence with its standard error, and the posterior's marginal means and sds."""

    log_z: float
    error: float
    mean: np.ndarray
    sd: np.ndarray


def from_scores(marginals, z):
    tails = special.ndtr(-np.abs(z).clip(max=30))
    columns = [
        np.where(side < 0, marginal.ppf(tail), marginal.isf(tail))
        for marginal, side, tail in zip(marginals, z.T, tails.T, strict=True)
    ]
    return np.stack(columns, -1)


def _tempered_draws(log_likelihood, dim, rng, count=2000, moves=25):
    """Sequential Monte Carlo from the prior, with differential-evolution moves."""
    z = rng.normal(size=(count, dim))
    values, power = log_likelihood(z), 0.0
    while power < 1:
        step = 1 - power
        while (special.softmax(step * values) ** 2).sum() > 3 / count:
            step /= 1.5
        kept = rng.choice(count, count, p=special.softmax(step * values))
        z, values, power = z[kept], values[kept], min(1.0, power + step * (1 + 1e-12))
        for _ in range(moves):
            jumps = z[rng.permutation(count)] - z[rng.permutation(count)]
            trial = z + jumps * rng.choice([0.1, 0.3, 0.6, 1.0], (count, 1))
            proposed = log_likelihood(trial)
            gain = power * (proposed - values) + (z**2 - trial**2).sum(1) / 2
            accepted = np.log(rng.random(count)) < gain
            z[accepted], values[accepted] = trial[accepted], proposed[accepted]
    return z


def importance_sample(log_likelihood, marginals, count=2**17):
    """The proposal is a mixture of Student laws, fitted to draws by sequential Monte Carlo."""

    def in_scores(z):
        blocks = np.array_split(from_scores(marginals, z), len(z) // 2000 + 1)
        return np.concatenate([log_likelihood(block) for block in blocks])

    rng = np.random.default_rng(0)
    draws = _tempered_draws(in_scores, len(marginals), rng)
    fit = GaussianMixture(6, reg_covar=1e-9, random_state=0).fit(draws)
    laws = [
        stats.multivariate_t(mean, cov, df=5)
        for mean, cov in zip(fit.means_, fit.covariances_, strict=True)
    ]
    sizes = np.maximum(2, (count * fit.weights_).astype(int))
    z = np.concatenate([law.rvs(size, rng) for law, size in zip(laws, sizes, strict=True)])
    log_counts = special.logsumexp([law.logpdf(z) for law in laws], 0, sizes[:, None])
    log_weights = in_scores(z) + stats.norm.logpdf(z).sum(1) - log_counts
    weights, x = special.softmax(log_weights), from_scores(marginals, z)
    mean = weights @ x
    error = np.sqrt(weights @ weights - 1 / len(z))
    return Reference(
        special.logsumexp(log_weights), error, mean, np.sqrt(weights @ (x - mean) ** 2)
    )
