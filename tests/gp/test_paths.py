"""Paths have the posterior's covariance, however few the inducing points are."""

import numpy as np
import pytest
import torch

from bayesquad.gp.paths import Paths
from bayesquad.gp.posterior import Posterior
from bayesquad.kernels.reading import snapshot
from tests.support import dense, make_kernel, tensor


def setting(family, constant_mean):
    kernel, rng = make_kernel(family, 0.5), np.random.default_rng(0)
    nodes, x = rng.random((6, 2)), 1.5 * rng.random((4, 2))
    offset = 1e6 * constant_mean  # a flat prior on the mean is the limit of a wide one
    cross = dense(kernel, x, nodes) + offset
    gain = np.linalg.solve(dense(kernel, nodes) + offset, cross.T)
    function = snapshot(kernel, 2, torch.device("cpu"))
    posterior = Posterior(function, tensor(nodes), constant_mean=constant_mean)
    return posterior, tensor(x), dense(kernel, x) + offset - cross @ gain, rng


@pytest.mark.parametrize("constant_mean", [False, True])
@pytest.mark.parametrize("family", ["rbf", "matern12"])
@pytest.mark.parametrize("inducing", [2, 200])
def test_a_group_has_the_exact_covariance(family, constant_mean, inducing):
    posterior, x, covariance, rng = setting(family, constant_mean)
    draws = Paths(posterior, tensor(rng.random((inducing, 2))), 40_000)(x[None])[:, 0].numpy()
    assert np.cov(draws.T) == pytest.approx(covariance, abs=0.04 * covariance.max())


def test_single_points_are_joined_through_the_inducing_points():
    posterior, x, covariance, _ = setting("matern32", True)
    paths = Paths(posterior, torch.cat([x, posterior.nodes]), 40_000)
    assert np.cov(paths(x).numpy().T) == pytest.approx(covariance, abs=0.04 * covariance.max())
    assert paths(posterior.nodes).abs().max() < 1e-5
