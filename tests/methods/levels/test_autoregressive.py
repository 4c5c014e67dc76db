"""The chain of levels against one dense GP of all their values, with the same hyperparameters."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import bayesquad as bq
from bayesquad.gp.posterior import Posterior
from bayesquad.methods.levels.autoregressive import ChainedLevel
from bayesquad.methods.levels.relation import Relation, related
from bayesquad.rules.optimal import Problem
from tests.support import dense, graded_rule, make_kernel, tensor

KERNELS = [make_kernel("matern52", length) for length in (0.2, 0.5, 0.3)]
FACTORS, SDS = [0.0, 1.7, -0.6], [1.0, 0.2, 0.05]
LOADINGS = np.array([[1, 0, 0], [1.7, 1, 0], [-0.6 * 1.7, -0.6, 1]])
"""How much of each δ is in each level."""

POINTS = np.random.default_rng(0).permutation(np.linspace(0.02, 0.98, 17))
DESIGNS = {
    "nested": [POINTS[:9], POINTS[:5], POINTS[:2]],
    "overlapping": [POINTS[:9], POINTS[7:12], POINTS[[0, 8, 11, 14]]],
    "apart": [POINTS[:9], POINTS[9:14], POINTS[14:]],
}


def problem_and_gp(level, x):
    problem = Problem.checked(bq.Uniform([0.0], [1.0]), KERNELS[level])
    return problem, Posterior(problem.embedding.kernel, tensor(x)[:, None], constant_mean=True)


def covariance(x, x_levels, z, z_levels):
    parts = zip(KERNELS, SDS, LOADINGS.T, strict=True)
    return sum(
        sd**2 * np.outer(load[x_levels], load[z_levels]) * dense(kernel, x[:, None], z[:, None])
        for kernel, sd, load in parts
    )


def cokriging(design, z):
    """The weights for the finest level at `z` and the errors' covariance, with unknown means."""
    x, levels = np.concatenate(design), np.repeat(range(3), [len(part) for part in design])
    finest, trend = np.full(len(z), 2), np.eye(3)[levels]
    system = np.block([[covariance(x, levels, x, levels), trend], [trend.T, np.zeros((3, 3))]])
    right = np.vstack([covariance(x, levels, z, finest), np.eye(3)[finest].T])
    solved = np.linalg.solve(system, right)
    return solved[: len(x)], covariance(z, finest, z, finest) - right.T @ solved


@pytest.mark.parametrize("name", DESIGNS)
def test_conditioning_level_by_level_is_cokriging(name):
    design, model = DESIGNS[name], None
    values = [np.cos(5 * x + level) for level, x in enumerate(design)]
    for level, (x, y) in enumerate(zip(design, values, strict=True)):
        relation = Relation(FACTORS[level], 0.0, SDS[level], len(x) - 1, 0.0)
        model = ChainedLevel(*problem_and_gp(level, x), tensor(y), relation, model)
    z, masses = graded_rule(0.0, 1.0, pieces=60)
    weights, errors = cokriging(design, z)

    terms = list(model.terms())[::-1]
    assert torch.cat([term.weights for term in terms]) == pytest.approx(weights @ masses, abs=1e-8)
    assert sum(term.std**2 for term in terms) == pytest.approx(masses @ errors @ masses, rel=1e-6)
    assert [term.factor for term in terms] == pytest.approx(LOADINGS[2])
    mean, variance = model.remainder().predict(tensor(z)[:, None])
    mean = model.offset(tensor(z)[:, None]) + SDS[2] * mean
    assert mean.numpy() == pytest.approx(np.concatenate(values) @ weights, abs=1e-8)
    assert SDS[2] ** 2 * variance.numpy() == pytest.approx(errors.diagonal(), abs=1e-9)


@pytest.mark.parametrize("blur", [0.0, 0.01])
def test_the_factor_and_the_sds_are_those_of_generalised_least_squares(blur):
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 40)
    matrix, below = dense(KERNELS[0], x[:, None]), rng.normal(size=40)
    difference = 0.1 * np.linalg.cholesky(matrix) @ rng.normal(size=40)
    y = 7 + 3 * (below + blur * rng.normal(size=40)) + difference
    doubt = tensor(blur**2 * np.eye(40))
    found = related(problem_and_gp(0, x)[1], tensor(y), tensor(below), doubt, 1.0, 1.0)

    trend = np.c_[np.ones(40), below]
    solved = np.linalg.solve(found.sd**2 * matrix + (3 * blur) ** 2 * np.eye(40), trend)
    posterior = np.linalg.inv(trend.T @ solved)
    assert found.factor == pytest.approx((posterior @ solved.T @ y)[1], rel=1e-4)
    assert found.factor_sd == pytest.approx(posterior[1, 1] ** 0.5, rel=1e-2)

    def restricted_likelihood(sd):
        contrasts = linalg.null_space(trend.T)
        whole = sd**2 * matrix + (3 * blur) ** 2 * np.eye(40)
        return stats.multivariate_normal(cov=contrasts.T @ whole @ contrasts).logpdf(y @ contrasts)

    # s lies on a grid with steps of 10%, and its prior moves the mode, the more where δ is hidden.
    likeliest = max(np.geomspace(0.02, 0.5, 1000), key=restricted_likelihood)
    assert found.sd == pytest.approx(likeliest, rel=0.25 if blur else 0.08)
