"""Which bounds bind, against a general solver of quadratic programs."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from bayesquad.gp.censoring import binding, bounded_below
from bayesquad.gp.posterior import Posterior
from bayesquad.kernels.functions import Radial
from bayesquad.kernels.profiles import Matern


@settings(max_examples=20)
@given(st.integers(0, 10_000))
def test_the_binding_values_give_the_likeliest_function_within_the_bounds(seed):
    rng = np.random.default_rng(seed)
    x = np.arange(12) + rng.uniform(0, 0.5, 12)
    gaps = abs(x[:, None] - x)
    matrix = (1 + gaps) * np.exp(-gaps)
    values = (np.sin(x / 2) + 0.1 * rng.normal(size=12)).clip(-0.5, 0.6)
    sides = 1.0 * (values == 0.6) - (values == -0.5)
    kept = binding(*map(torch.from_numpy, (matrix, values, sides))).numpy()

    covariance = matrix + 1e6  # nearly a flat prior on the constant
    precision = np.linalg.inv(covariance)
    bounds = optimize.Bounds(np.where(sides < 0, -9, values), np.where(sides > 0, 9, values))
    likeliest = optimize.minimize(
        lambda h: (h @ precision @ h, 2 * precision @ h), values, jac=True, bounds=bounds, tol=1e-14
    ).x
    mean = covariance[:, kept] @ np.linalg.solve(covariance[kept][:, kept], values[kept])
    np.testing.assert_allclose(mean, likeliest, atol=1e-4)
    assert kept[sides == 0].all()


def test_bounds_give_the_moments_that_rejection_sampling_does():
    x = torch.linspace(0, 3, 5, dtype=torch.float64)[:, None]
    values = x.new_tensor([0.0, 0.3, -2.0, 0.5, 0.2])
    censored = torch.tensor([False, True, True, True, False])
    kernel = Radial(Matern(1.5), x.new_ones(1))
    gp = bounded_below(lambda y, noise: Posterior(kernel, x, y, noise), values, censored)

    prior = Posterior(kernel, x[~censored], values[~censored])
    inner = x[censored]
    basis = prior.basis(inner)
    covariance = prior.covariance(kernel.matrix(inner, inner), basis)
    draws = np.random.default_rng(0).multivariate_normal(prior.mean(basis), covariance, 200_000)
    draws = draws[(draws > values[censored].numpy()).all(1)]
    mean, variance = gp.predict(inner)
    np.testing.assert_allclose(mean, draws.mean(0), atol=0.02)
    np.testing.assert_allclose(variance.sqrt(), draws.std(0), atol=0.02)
