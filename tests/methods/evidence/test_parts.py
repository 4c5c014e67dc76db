"""The linear algebra, the sampler and the selection, against dense NumPy and SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bayesquad as bq
from bayesquad.gp.posterior import Posterior
from bayesquad.kernels.functions import Radial
from bayesquad.kernels.profiles import RBF
from bayesquad.methods.evidence.acquisition import Lookahead
from bayesquad.methods.evidence.assessment import sum_errors
from bayesquad.methods.evidence.method import EvidenceMethod
from bayesquad.methods.evidence.surrogate import mean_and_sd
from bayesquad.running.ask_tell import tell

SEEDS = st.integers(0, 10_000)


def gram(x, y):
    return np.exp(-((x[:, None] - y) ** 2).sum(-1))


def dense_posterior(x, noise, z):
    """The matrix that maps values to predictions, and the covariance."""
    gain = np.linalg.solve(gram(x, x) + np.diag(noise), gram(x, z)).T
    return gain, gram(z, z) - gain @ gram(x, z)


def random_process(seed):
    rng = np.random.default_rng(seed)
    x, y, noise = rng.normal(size=(9, 2)), rng.normal(size=9), rng.uniform(0.01, 1, 9)
    process = Posterior(Radial(RBF, torch.ones(2).double()), *map(torch.tensor, (x, y, noise)))
    return process, x, y, noise, rng.normal(size=(6, 2)), rng.random(6)


@given(SEEDS)
def test_predictions_and_errors_of_a_sum(seed):
    process, x, y, noise, z, weights = random_process(seed)
    gain, covariance = dense_posterior(x, noise, z)
    mean, sd = mean_and_sd(process, torch.tensor(z))
    np.testing.assert_allclose(mean, gain @ y, atol=1e-8)
    np.testing.assert_allclose(sd**2, covariance.diagonal(), atol=1e-8)

    def without(i):
        rest = np.arange(9) != i
        return dense_posterior(x[rest], noise[rest], z)[0] @ y[rest]

    changes = [weights @ (gain @ y - without(i)) for i in range(9)]
    expected = np.sqrt(weights @ covariance @ weights), np.linalg.norm(changes)
    found = sum_errors(process, torch.tensor(z), torch.tensor(weights))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    early = dense_posterior(x[:5], noise[:5], z)[0] @ y[:5]
    np.testing.assert_allclose(process.head(5).predict(torch.tensor(z))[0], early, atol=1e-8)


@given(SEEDS)
def test_looking_ahead_equals_conditioning(seed):
    process, x, y, noise, z, weights = random_process(seed)
    ahead = Lookahead(process, torch.tensor(z))
    ahead.basis.noise = torch.full((6,), 0.1, dtype=torch.float64)
    ahead.add(1)
    ahead.aim(torch.arange(4))
    ahead.add(4)

    def variances(*more):
        nodes = np.r_[x, z[[1, 4, *more]]]
        return dense_posterior(nodes, np.r_[noise, [0.1] * (2 + len(more))], z)[1].diagonal()

    np.testing.assert_allclose(ahead.sd**2, variances(), atol=1e-8)
    expected = [weights[:4] @ (1 - variances(place) / variances())[:4] for place in range(6)]
    np.testing.assert_allclose(ahead.settled(torch.tensor(weights[:4])), expected, atol=1e-7)


def test_pending_points_count_as_a_batch_does():
    def asked(sizes):
        method = EvidenceMethod(bq.Gaussian([0, 0], 1))

        def ask(size):
            method.ledger.expect(calls := method.propose(size))
            return calls.x.numpy()

        x = ask(11)
        tell(method.ledger, x, -np.abs(x - 0.3).sum(1))
        return np.concatenate([ask(size) for size in sizes])

    batch = asked([140])
    assert len(np.unique(batch, axis=0)) == 140
    np.testing.assert_allclose(asked([1, 2, 3]), batch[:6])


def test_a_peak_that_turned_up_late_casts_doubt():
    def log_likelihood(x):
        return np.logaddexp(-(((x - 0.2) / 0.03) ** 2) / 2, 3 - (((x - 0.8) / 0.03) ** 2) / 2)

    first, second = np.linspace(0.05, 0.35, 30), np.linspace(0.68, 0.92, 10)
    method = EvidenceMethod(bq.Uniform(0, 1))
    x = np.r_[first, second]
    tell(method.ledger, x, log_likelihood(x))
    with torch.no_grad():
        reading = method.reading(refit=True)
    truth = np.log(0.03 * (1 + np.exp(3)) * np.sqrt(2 * np.pi))
    assert reading.mean.item() == pytest.approx(truth, abs=0.05)
    assert "still being found" in reading.fault.text
