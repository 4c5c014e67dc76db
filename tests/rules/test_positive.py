import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

import bayesquad as bq
from tests.support import at_offsets, make_kernel


@given(
    st.integers(0, 1000),
    st.sampled_from(["rbf", "matern12", "matern52", "product32"]),
    st.floats(0.2, 30),
    st.integers(1, 40),
)
def test_weights_are_positive_sum_to_one_and_have_the_reported_error(seed, family, length, n):
    draws = np.random.default_rng(seed).standard_t(4, size=(300, 2))
    L, kernel = bq.Empirical(draws), make_kernel(family, length, scale=3.0)
    rule = bq.greedy_rule(L, kernel, n, positive=True)
    assert len(rule) <= n and len(rule.errors) == len(rule)
    assert (rule.weights > 0).all()
    assert rule.weights.sum() == pytest.approx(1, abs=1e-14)
    assert rule.worst_case_error == bq.worst_case_error(L, kernel, rule.nodes, rule.weights)
    assert (np.diff(rule.errors**2) < 1e-13).all()
    np.testing.assert_array_equal(draws[rule.indices], rule.nodes)


def test_with_room_for_every_candidate_it_solves_the_quadratic_programme():
    L, kernel = bq.Lebesgue([0, 0], [2, 1]), make_kernel("matern52", 1.5)
    candidates = np.random.default_rng(0).random((60, 2)) * [2, 1]
    factor = np.linalg.cholesky(at_offsets("matern52", kernel, candidates[:, None] - candidates))
    target = np.linalg.solve(factor, bq.embed(L, kernel)(candidates))
    expected = nnls(np.vstack([factor.T, np.full(60, 1e4)]), np.append(target, 2e4))[0]
    rule = bq.greedy_rule(L, kernel, 60, candidates=candidates, positive=True)
    assert sorted(rule.indices) == np.flatnonzero(expected).tolist()
    assert len(rule) < 60
    np.testing.assert_allclose(rule.weights, expected[rule.indices], atol=1e-7)


def test_tolerance():
    kernel = make_kernel("matern32", 0.5)
    rule = bq.greedy_rule(bq.Sphere(), kernel, 300, tol=0.02, positive=True)
    assert rule.errors[-1] <= 0.02 < rule.errors[-2]
