"""The posterior, its plot, and priors with names, constants and correlations."""

import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import bayesquad as bq
from bayesquad import plots

OBSERVED, NOISE = np.array([0.8, -0.3]), np.array([[0.09, 0.04], [0.04, 0.16]])
CORRELATION = np.array([[1, 0.7], [0.7, 1]])
COV = np.linalg.inv(np.linalg.inv(CORRELATION) + np.linalg.inv(NOISE))
MEAN = COV @ np.linalg.solve(NOISE, OBSERVED)
LIKELIHOOD = stats.multivariate_normal(OBSERVED, NOISE)


@pytest.fixture(scope="module")
def conjugate():
    """In (log rate, shift), both the prior and the likelihood are normal."""
    marginals = {"rate": stats.lognorm(1), "g": 9.81, "$shift": stats.norm()}
    prior = bq.Copula(marginals, [[1, 0, 0.7], [0, 1, 0], [0.7, 0, 1]])

    def log_likelihood(rate, g, **others):
        assert g == 9.81
        return LIKELIHOOD.logpdf([np.log(rate), others["$shift"]])

    return bq.evidence(log_likelihood, prior, budget=30, keywords=True)


def test_a_copula_with_names_and_a_constant(conjugate):
    truth = stats.multivariate_normal(cov=CORRELATION + NOISE).logpdf(OBSERVED)
    assert conjugate.converged and conjugate.log_mean == pytest.approx(truth, abs=0.005)
    assert conjugate.names == ("rate", "g", "$shift") and conjugate.nodes.shape == (30, 3)


def test_draws_follow_the_posterior(conjugate):
    draws = conjugate.sample(5000)
    assert draws.shape == (5000, 3) and (draws[:, 1] == 9.81).all()
    assert len(np.unique(draws[:, 0])) > 4950
    scores = np.c_[np.log(draws[:, 0]), draws[:, 2]]
    white = np.linalg.solve(np.linalg.cholesky(COV), (scores - MEAN).T)
    assert all(stats.kstest(axis, "norm").statistic < 0.025 for axis in white)
    assert abs(np.corrcoef(white)[0, 1]) < 0.05
    assert abs(np.corrcoef(white[0, 1:], white[0, :-1])[0, 1]) < 0.05


def test_the_seed_alone_sets_the_draws(conjugate):
    state, draws = torch.get_rng_state(), conjugate.sample(3, seed=1)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(conjugate)).sample(3, seed=1), draws)
    assert not np.array_equal(conjugate.sample(3), draws)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("n", [0, 2.5, 10**7])
def test_a_bad_number_of_draws(conjugate, n):
    with pytest.raises(bq.InputError, match="^n "):
        conjugate.sample(n)


def test_the_posterior_is_ready_for_integrate(conjugate):
    result = bq.integrate(lambda rate, **_: rate, conjugate.posterior, budget=12, keywords=True)
    assert result.mean == pytest.approx(np.exp(MEAN[0] + COV[0, 0] / 2), rel=0.02)


def test_a_singular_normal_prior():
    prior = bq.Gaussian([0, 1], [[1, 2], [2, 4]])  # the second is 1 + 2 × the first
    result = bq.evidence(lambda x: stats.norm.logpdf(x.sum(), 2, 0.5), prior, budget=20)
    assert result.log_mean == pytest.approx(stats.norm.logpdf(2, 1, np.hypot(3, 0.5)), abs=0.005)
    first, second = result.sample(10).T
    np.testing.assert_allclose(second, 1 + 2 * first, atol=1e-9)


def test_the_corner_plot(conjugate):
    figure = plots.corner(conjugate, truth=[2.0, 9.81, 0.1])
    rate, pair, shift = figure.axes
    assert (pair.get_xlabel(), pair.get_ylabel()) == ("rate", r"\$shift")
    assert [line.get_xdata()[0] for line in (rate.lines[0], shift.lines[0])] == [2.0, 0.1]
    scores = np.random.default_rng(0).multivariate_normal(MEAN, COV, 2000)
    exact = np.c_[np.exp(scores[:, 0]), scores[:, 1]]
    held = [region.get_paths()[0].contains_points(exact).mean() for region in pair.collections[:2]]
    np.testing.assert_allclose(held, [0.95, 0.68], atol=0.05)


def test_the_corner_plot_of_chosen_parameters(conjugate):
    (ax,) = plots.corner(conjugate, dims="rate", labels=["k"]).axes
    assert ax.get_xlabel() == "k"
    with pytest.raises(bq.InputError, match="dims must be different parameters from"):
        plots.corner(conjugate, dims=["g"])
    with pytest.raises(bq.InputError, match="must be an Evidence"):
        plots.corner(np.zeros((5, 2)))


def test_a_posterior_mean_allows_for_the_error_of_the_posterior(conjugate):
    result = bq.integrate(lambda x: x[2], conjugate.posterior, budget=12)
    sd = COV[1, 1] ** 0.5
    for figure, truth in [(result, MEAN[1]), (bq.standard_deviation(result), sd)]:
        low, high = figure.interval(0.999)
        assert low < truth < high and sd / 64 < np.ptp(figure.interval()) < sd / 4
