"""One object predicts, integrates, leaves out, draws and conditions, as dense algebra does."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesquad as bq
from bayesquad.kernels.functions import Radial
from bayesquad.kernels.profiles import RBF
from bayesquad.models.fit import Fit
from bayesquad.rules.optimal import Problem
from tests.support import tensor

NOISE = 0.01
FIT = Fit(Radial(RBF, tensor([1.0, 1.0])), ratio=NOISE)
SEEDS = st.integers(0, 10_000)


def gram(a, b):
    return np.exp(-((a[:, None] - b) ** 2).sum(-1))


def kriging(x, z):
    """Ordinary kriging: the weights of the values for each point of `z`, and the covariance."""
    n = len(x)
    system = np.block([[gram(x, x) + NOISE * np.eye(n), np.ones((n, 1))], [np.ones(n), 0]])
    sides = np.vstack([gram(x, z), np.ones(len(z))])
    solved = np.linalg.solve(system, sides)
    return solved[:n].T, gram(z, z) - sides.T @ solved


def data(seed):
    rng = np.random.default_rng(seed)
    x, y, z = rng.normal(size=(8, 2)), rng.normal(size=8), rng.normal(size=(5, 2))
    return x, y, z, FIT.condition(tensor(x), tensor(y))


@given(SEEDS)
def test_predicting_leaving_out_and_taking_in(seed):
    x, y, z, gp = data(seed)
    weights, covariance = kriging(x, z)
    longer = FIT.condition(tensor(x[:5]), tensor(y[:5])).extended(tensor(x[5:]), tensor(y[5:]))
    for mean, variance in (gp.predict(tensor(z)), longer.predict(tensor(z))):
        assert_allclose(mean, weights @ y, atol=1e-8)
        assert_allclose(variance, covariance.diagonal(), atol=1e-8)
    assert_allclose(gp.extended(tensor(z[:2])).predict(tensor(z))[0], weights @ y, atol=1e-8)
    misses = [y[i] - kriging(np.delete(x, i, 0), x[[i]])[0][0] @ np.delete(y, i) for i in range(8)]
    assert_allclose(gp.leave_one_out()[0], misses, atol=1e-8)
    assert_allclose(gp.prediction_error(), np.sqrt(np.mean(np.square(misses))), atol=1e-8)


@given(SEEDS)
def test_leaving_several_out_together(seed):
    x, y, _, gp = data(seed)
    rows = np.array([[0, 5], [3, 3], [6, 1]])
    found = gp.leave_out(torch.tensor(rows), gp.leave_one_out()[0][rows])
    for out, residuals in zip(rows.T, found.T, strict=True):
        predicted = kriging(np.delete(x, out, 0), x[out])[0] @ np.delete(y, out)
        assert_allclose(residuals, y[out] - predicted, atol=1e-7)


@given(SEEDS)
def test_integrating_and_the_gain_from_one_more_node(seed):
    x, _, z, gp = data(seed)
    problem = Problem.of(bq.Empirical(z), FIT.kernel)
    weights, covariance = kriging(x, z)
    assert_allclose(gp.integral_weights(problem), weights.mean(0), atol=1e-8)
    falls = [covariance.mean() - kriging(np.vstack([x, point]), z)[1].mean() for point in z]
    assert_allclose(gp.variance_reduction(problem, tensor(z)), falls, atol=1e-8)


def test_paths_have_the_posterior_covariance():
    x, _, z, gp = data(0)
    paths = gp.paths(tensor(z), 20_000)(tensor(z))
    assert_allclose(torch.cov(paths.T), kriging(x, z)[1], atol=0.06)
