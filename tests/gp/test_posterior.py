"""The posterior and its Newton basis against dense linear algebra in NumPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayesquad.gp.newton import NewtonBasis
from bayesquad.gp.posterior import Posterior
from bayesquad.kernels.reading import snapshot
from tests.support import dense, make_kernel, tensor

KERNEL = make_kernel("rq", 0.4, scale=2.0)
FUNCTION = snapshot(KERNEL, 2, torch.device("cpu"))
SEEDS = st.integers(0, 10_000)


def kriging(x, noise, z, constant_mean):
    """The weights for each point of z, and the covariance there, from the bordered system."""
    matrix, right = dense(KERNEL, x) + np.diag(noise), dense(KERNEL, x, z)
    if constant_mean:
        matrix = np.block([[matrix, np.ones((len(x), 1))], [np.ones(len(x)), 0]])
        right = np.vstack([right, np.ones(len(z))])
    solved = np.linalg.solve(matrix, right)
    return solved[: len(x)].T, dense(KERNEL, z) - right.T @ solved


def data(seed, outputs=()):
    rng = np.random.default_rng(seed)
    return rng.random((9, 2)), rng.normal(size=(9, *outputs)), rng.uniform(0.01, 1, 9)


@pytest.mark.parametrize("constant_mean", [False, True])
@pytest.mark.parametrize("outputs", [(), (3,)])
@given(SEEDS)
def test_predictions_weights_and_left_out_residuals(constant_mean, outputs, seed):
    (x, y, noise), z = data(seed, outputs), data(seed + 1)[0][:4]
    gp = Posterior(FUNCTION, *map(tensor, (x, y, noise)), constant_mean=constant_mean)
    weights, covariance = kriging(x, noise, z, constant_mean)
    mean, variance = gp.predict(tensor(z))
    basis = gp.basis(tensor(z))
    assert_allclose(mean, weights @ y, atol=1e-10)
    assert_allclose(variance, covariance.diagonal(), atol=1e-10)
    assert_allclose(gp.weights(basis), weights, atol=1e-10)
    assert_allclose(gp.covariance(tensor(dense(KERNEL, z)), basis), covariance, atol=1e-10)
    assert_allclose(gp.given(tensor(2 * y)).predict(tensor(z))[0], 2 * weights @ y, atol=1e-10)
    early = kriging(x[:5], noise[:5], z, constant_mean)[0] @ y[:5]
    assert_allclose(gp.head(5).predict(tensor(z))[0], early, atol=1e-10)

    residuals, sd = gp.leave_one_out()
    rest = np.arange(9) != 3
    weights, covariance = kriging(x[rest], noise[rest], x[3:4], constant_mean)
    assert_allclose(residuals[3], y[3] - weights[0] @ y[rest], atol=1e-10)
    assert_allclose(sd[3] ** 2, covariance[0, 0] + noise[3], atol=1e-10)


@given(SEEDS)
def test_adding_nodes_to_a_posterior_equals_conditioning_on_them_all(seed):
    (x, _, noise), (z, masses, later) = data(seed), data(seed + 1)
    known = Posterior(FUNCTION, tensor(x), noise=tensor(noise)).basis(tensor(z))
    residual = tensor(kriging(x, noise, z, False)[1] @ masses)
    basis = NewtonBasis(FUNCTION, tensor(z), residual, 1, tensor(later), known)
    for index in (1, 4, 7):
        basis.add(index)
    covariance = kriging(np.r_[x, z[1::3]], np.r_[noise, later[1::3]], z, False)[1]
    assert_allclose(basis.variance, covariance.diagonal(), atol=1e-10)
    assert_allclose(basis.residual, covariance @ masses, atol=1e-10)


@given(SEEDS, st.integers(0, 3))
def test_removing_a_node_equals_never_having_added_it(seed, place):
    z, masses, _ = data(seed)
    basis = NewtonBasis(FUNCTION, tensor(z), tensor(dense(KERNEL, z) @ masses), 4)
    for index in range(4):
        basis.add(index)
    basis.remove(place)
    covariance = kriging(np.delete(z[:4], place, 0), np.zeros(3), z, False)[1]
    assert_allclose(basis.variance, covariance.diagonal(), atol=1e-8)
    assert_allclose(basis.residual, covariance @ masses, atol=1e-7)
