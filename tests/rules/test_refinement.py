import itertools

import numpy as np
import pytest
from scipy import stats

import bayesquad as bq
from tests.support import make_kernel


def test_a_flat_kernel_leads_to_the_gauss_legendre_rule():
    rule = bq.refine(bq.optimal_rule(bq.Lebesgue(-1, 1), make_kernel("rbf", 3.0), [-0.9, 0.2, 0.5]))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    order = rule.nodes[:, 0].argsort()
    np.testing.assert_allclose(rule.nodes[order, 0], nodes, atol=5e-3)
    np.testing.assert_allclose(rule.weights[order], weights, atol=1e-2)


def in_square(x):
    return ((x >= 0) & (x <= 1)).all()


@pytest.mark.parametrize(
    ("L", "family", "inside"),
    [
        (bq.Uniform([0, 0], [1, 1]), "product52", in_square),
        (bq.Uniform([0, 0], [1, 1]), "matern12", in_square),
        (bq.Density(lambda x: x[:, 0] ** 9, bq.Uniform([0, 0], [1, 1]), 512), "rbf", in_square),
        (bq.Independent([stats.beta(0.5, 0.5)]), "matern32", in_square),
        (bq.Gaussian([0, 5], [[1, 0.5], [0.5, 1]]), "rbf", lambda x: np.isfinite(x).all()),
        (bq.Empirical(np.random.default_rng(0).random((200, 2))), "matern52", np.any),
        (bq.Sphere(), "matern32", lambda x: np.allclose(np.linalg.norm(x, axis=1), 1, atol=1e-14)),
        (
            bq.Uniform(0, 1) + bq.Uniform(2, 3),
            "rbf",
            lambda x: (abs(abs(x - 1.5) - 1) <= 0.5).all(),
        ),
    ],
    ids=["box", "rough", "density", "marginal", "gaussian", "draws", "sphere", "two boxes"],
)
def test_the_error_falls_and_nodes_stay_in_the_domain(L, family, inside):
    kernel = make_kernel(family, 0.5, scale=2.0)
    greedy = bq.greedy_rule(L, kernel, 8, candidates=L.candidates(128))
    rule = bq.refine(greedy, steps=30)
    if isinstance(L, bq.Sphere):  # greedy nodes are within about 3% of the best, a square antiprism
        cube = np.array(list(itertools.product([-1, 1], repeat=3))) / 3**0.5
        rivals = greedy, bq.optimal_rule(L, kernel, cube)
        assert rule.worst_case_error < min(rival.worst_case_error for rival in rivals)
    else:
        assert rule.worst_case_error < 0.97 * greedy.worst_case_error
    assert rule.worst_case_error == bq.worst_case_error(L, kernel, rule.nodes, rule.weights)
    np.testing.assert_array_equal(rule.weights, bq.optimal_rule(L, kernel, rule.nodes).weights)
    assert inside(rule.nodes)
    assert rule.indices is None


def test_it_never_returns_a_worse_rule():
    kernel = make_kernel("rbf", 2.0)
    for rule in (
        bq.greedy_rule(bq.Uniform(0, 1), kernel, 50),
        bq.optimal_rule(bq.Uniform(0, 1), kernel, [0.5]),
    ):
        assert bq.refine(rule).worst_case_error <= rule.worst_case_error


def test_a_positive_rule_stays_positive():
    L = bq.Uniform([0, 0], [1, 1])
    greedy = bq.greedy_rule(L, make_kernel("matern52", 0.7), 20, positive=True)
    rule = bq.refine(greedy, steps=40)
    assert rule.worst_case_error < greedy.worst_case_error
    assert (rule.weights > 0).all()
    assert rule.weights.sum() == pytest.approx(1, abs=1e-14)
