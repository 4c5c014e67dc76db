import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions

import bayesquad as bq
from tests.support import make_kernel, tensor

BOX = bq.Uniform([0, 0], [1, 1])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bq.Uniform([0, 2], [1, 1]), "dimension 1.*Swap"),
        (lambda: bq.Lebesgue(1, 1), "dimension 0"),
        (lambda: bq.Uniform([0, 0], [1, 1, 1]), "2 dimensions but upper has 3"),
        (lambda: bq.Uniform([0], [1, 1]), "1 dimensions but upper has 2"),
        (lambda: bq.Uniform([0, np.nan], [1, 1]), "lower must be finite.*NaN"),
        (lambda: bq.Uniform(0, np.inf), "upper must be finite"),
        (lambda: bq.Uniform([[0, 0], [1, 1]], 2), "shape"),
        (lambda: bq.Uniform("0", 1), "real numbers"),
        (lambda: bq.Uniform([], []), "between 1 and"),
        (lambda: bq.Uniform(np.zeros(1001), 1), "1,000"),
        (lambda: bq.Lebesgue(np.zeros(500), 10), "volume"),
        (lambda: bq.Gaussian([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: bq.Gaussian([0, 0], [[1, 0.1], [0.1, 0]]), "variance is 0"),
        (lambda: bq.Gaussian([0, 0], [[1, 0], [0.5, 1]]), "symmetric"),
        (lambda: bq.Gaussian([0, 0], [1, -1]), "dimension 1"),
        (lambda: bq.Gaussian([0, 0], [1, 1, 1]), "shape"),
        (lambda: bq.Empirical(np.zeros((0, 2))), "empty"),
        (lambda: bq.Empirical([[1, 2], [3]]), "regular shape"),
        (lambda: bq.Empirical(np.zeros((4, 100, 2))), "shape"),
        (lambda: bq.Empirical([1, 2], [1]), "weights"),
        (lambda: bq.Empirical([1j, 2]), "complex"),
        (lambda: bq.Empirical(np.ma.array([1, 2], mask=[0, 1])), "finite"),
        (lambda: bq.Independent([]), "empty"),
        (lambda: bq.Independent([stats.norm]), "frozen"),
        (lambda: bq.Independent([stats.norm(0, -1)]), "valid"),
        (lambda: bq.Independent([stats.norm([0, 1], 1)]), "each dimension"),
        (lambda: bq.Independent([distributions.VonMises(0.0, 1.0)]), "quantile"),
        (lambda: bq.Sphere(1), "at least 2"),
        (lambda: bq.Density(3, BOX), "function"),
        (lambda: bq.Density(lambda x: x, BOX), "shape"),
        (lambda: bq.Density(lambda x: 0 * x[:, 0], BOX), "zero at all"),
        (lambda: bq.Density(lambda x: np.nan * x[:, 0], BOX), "NaN"),
        (lambda: bq.Derivative([0, 0], 2), "axis"),
        (lambda: BOX + bq.Sphere(3), "2 and 3 dimensions"),
        (lambda: np.nan * BOX, "finite"),
        (lambda: bq.PointValue(0).candidates(), "no default candidates"),
        (lambda: (bq.PointValue(0) - bq.PointValue(1)).candidates(), "no default candidates"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(bq.InputError, match=cause):
        build()


@pytest.mark.parametrize(
    ("L", "mean", "cov"),
    [
        (bq.Uniform([1, -2], [3, 4]), [2, 1], [[1 / 3, 0], [0, 3]]),
        (bq.Gaussian([1, 2], [[2, -1], [-1, 1]]), [1, 2], [[2, -1], [-1, 1]]),
        (bq.Gaussian(0, [4, 9]), [0, 0], [[4, 0], [0, 9]]),
        (bq.Independent([stats.gamma(2), stats.poisson(3)]), [2, 3], [[2, 0], [0, 3]]),
        (
            bq.Independent([stats.Normal(mu=1, sigma=2), stats.beta(1, 1)]),
            [1, 0.5],
            [[4, 0], [0, 1 / 12]],
        ),
        *((bq.Sphere(d), np.zeros(d), np.eye(d) / d) for d in (2, 3, 5)),
    ],
    ids=repr,
)
def test_candidates_follow_the_measure(L, mean, cov):
    points = L.candidates(2**14, seed=3)
    np.testing.assert_allclose(points.mean(0), mean, atol=2e-3)
    np.testing.assert_allclose(np.cov(points.T), cov, atol=1e-2)
    np.testing.assert_array_equal(points, L.candidates(2**14, seed=3))
    assert not np.array_equal(points, L.candidates(2**14, seed=4))


@pytest.mark.parametrize(
    "law",
    [
        distributions.Beta(2.0, 5.0),
        distributions.Binomial(7, 0.3),
        distributions.Chi2(3.0),
        distributions.Exponential(2.5),
        distributions.Gamma(2.0, 4.0),
        distributions.Gumbel(1.0, 2.0),
        distributions.HalfNormal(2.0),
        distributions.InverseGamma(9.0, 2.0),
        distributions.Kumaraswamy(2.0, 3.0),
        distributions.Laplace(1.0, 2.0),
        distributions.LogNormal(0.5, 0.3),
        distributions.Normal(1.0, 2.0),
        distributions.Pareto(2.0, 9.0),
        distributions.StudentT(9.0, 1.0, 2.0),
        distributions.Uniform(1.0, 4.0),
        distributions.Weibull(2.0, 3.0),
    ],
    ids=lambda law: type(law).__name__,
)
def test_torch_marginals_have_torchs_moments(law):
    points = bq.Independent([law]).candidates(2**14)
    assert points.dtype == torch.float64
    assert points.mean().item() == pytest.approx(law.mean.item(), rel=2e-3)
    assert points.var().item() == pytest.approx(law.variance.item(), rel=3e-2)


def test_empirical_offers_its_distinct_points():
    L = bq.Empirical([3.0, 0.0, 3.0, -0.0, 1.0])
    assert L.candidates().tolist() == [[3], [0], [1]]
    assert L.weights.tolist() == [0.2] * 5


def test_linear_combinations():
    kernel, x = make_kernel("matern52", 0.5), np.array([[0.2, 0.7]])
    parts = [BOX, bq.PointValue([0.5, 0.5]), bq.Gaussian([0, 0], 1)]
    L = np.float64(2) * parts[0] - parts[1] / 4 + sum([-parts[2], parts[0]])
    expected = sum(
        c * bq.embed(part, kernel)(x) for c, part in zip([3, -0.25, -1], parts, strict=True)
    )
    np.testing.assert_allclose(bq.embed(L, kernel)(x), expected, rtol=1e-14)


def test_later_changes_to_the_users_arrays_do_not_reach_a_functional():
    draws, lower = np.ones((3, 1)), tensor([0.0])
    empirical, box = bq.Empirical(draws), bq.Uniform(lower, 1)
    draws += 1
    lower -= 1
    empirical.points[:] = 7
    assert empirical.points.tolist() == [[1]] * 3
    assert box.lower.tolist() == [0]
