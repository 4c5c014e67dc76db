"""The sampler of hyperparameters, on laws whose moments are known."""

import math

import numpy as np

from bayesquad.gp.langevin import langevin


def test_it_draws_from_a_normal_law_whose_scales_differ_a_thousandfold():
    mean, sd = np.array([0.5, -0.1, 0.002]), np.array([1.0, 0.05, 0.001])

    def objective(x):
        return (((x - mean) / sd) ** 2).sum() / 2, (x - mean) / sd**2

    draws = np.array(langevin(objective, np.zeros(3), 20_000, 2000, np.random.default_rng(0)))
    assert len(draws) == 2000
    assert (abs(draws.mean(0) - mean) < 0.15 * sd).all()
    np.testing.assert_allclose(draws.std(0), sd, rtol=0.2)


def test_a_chain_turns_back_from_where_the_objective_is_infinite():
    def objective(x):
        return (x @ x / 2, x) if x[0] > 0 else (math.inf, x)

    draws = np.array(langevin(objective, np.ones(1), 10_000, 1000, np.random.default_rng(0)))
    assert draws.min() > 0
    assert abs(draws.mean() - math.sqrt(2 / math.pi)) < 0.2
    assert langevin(objective, -np.ones(1), 100, 5, np.random.default_rng(0)) == []
