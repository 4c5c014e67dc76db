"""The statements of Santin, Karvonen and Haasdonk, on small cases and by dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesquad as bq
from tests.support import at_offsets, graded_rule, make_kernel, product_rule

SEEDS = st.integers(0, 10**6)
ROUGH = st.sampled_from(["matern12", "matern32", "matern52", "product32"])


class Space:
    """A kernel, with its matrices from the textbook formula."""

    def __init__(self, family, lengthscale):
        self.family, self.kernel = family, make_kernel(family, lengthscale)

    def __call__(self, x, y):
        return at_offsets(self.family, self.kernel, x[:, None] - y)

    def norm(self, points, weights):
        return np.sqrt(weights @ self(points, points) @ weights)

    def distance(self, L, nodes, weights):
        """The norm of a sum of points less a rule."""
        return self.norm(np.r_[L.points, nodes], np.r_[L.weights, -weights])


def signed_sum(rng, size=40, dim=2):
    return bq.Empirical(rng.random((size, dim)), rng.normal(size=size) / size)


@given(family=ROUGH, seed=SEEDS)
def test_the_power_function_is_the_worst_case_error_of_a_point_value(family, seed):
    rng, space = np.random.default_rng(seed), Space(family, 0.3)
    nodes, x = rng.random((12, 2)), rng.random((1, 2))
    column = space(nodes, x)[:, 0]
    cardinal = np.linalg.solve(space(nodes, nodes), column)
    rule = bq.optimal_rule(bq.PointValue(x[0]), space.kernel, nodes)
    assert rule.worst_case_error**2 == pytest.approx(1 - column @ cardinal, abs=1e-13)
    np.testing.assert_allclose(rule.weights, cardinal, atol=1e-10)
    assert bq.optimal_rule(bq.PointValue(nodes[3]), space.kernel, nodes).worst_case_error < 5e-8


@given(family=ROUGH, seed=SEEDS)
def test_optimal_weights_apply_the_functional_to_the_interpolant(family, seed):
    rng, space = np.random.default_rng(seed), Space(family, 0.3)
    L, nodes, values = signed_sum(rng), rng.random((10, 2)), rng.normal(size=10)
    interpolant = space(L.points, nodes) @ np.linalg.solve(space(nodes, nodes), values)
    rule = bq.optimal_rule(L, space.kernel, nodes)
    assert rule(values) == pytest.approx(L.weights @ interpolant, abs=1e-10)
    # Any other weights add the norm of the change, by Pythagoras.
    change = rng.normal(size=10) / 50
    worse = bq.worst_case_error(L, space.kernel, nodes, rule.weights + change)
    expected = np.hypot(rule.worst_case_error, space.norm(nodes, change))
    assert worse == pytest.approx(expected, rel=1e-10)


@given(family=ROUGH, seed=SEEDS)
def test_the_worst_case_is_attained_by_the_normalised_residual(family, seed):
    space, L = Space(family, 0.3), signed_sum(np.random.default_rng(seed))
    rule = bq.greedy_rule(L, space.kernel, 8)

    def worst(x):
        residual = space(x, L.points) @ L.weights - space(x, rule.nodes) @ rule.weights
        return residual / space.distance(L, rule.nodes, rule.weights)

    missed = L.weights @ worst(L.points) - rule(worst(rule.nodes))
    assert missed == pytest.approx(rule.worst_case_error, rel=1e-10)


@given(family=ROUGH, seed=SEEDS, criterion=st.sampled_from(["f/P", "f", "P", "f*P"]))
def test_each_node_lowers_the_squared_error_by_its_newton_coefficient(family, seed, criterion):
    space, L = Space(family, 0.3), signed_sum(np.random.default_rng(seed))
    rule = bq.greedy_rule(L, space.kernel, 12, criterion=criterion)
    matrix, v = space(rule.nodes, rule.nodes), space(rule.nodes, L.points) @ L.weights
    squares = np.r_[space.norm(L.points, L.weights), rule.errors] ** 2
    for n in range(12):
        cardinal = np.linalg.solve(matrix[:n, :n], matrix[:n, n])
        c = (v[n] - cardinal @ v[:n]) / np.sqrt(1 - cardinal @ matrix[:n, n])
        assert squares[n + 1] == pytest.approx(squares[n] - c**2, abs=1e-13)


@given(family=ROUGH, seed=SEEDS)
def test_f_over_p_picks_the_node_that_lowers_the_error_most(family, seed):
    rng, space = np.random.default_rng(seed), Space(family, 0.3)
    L, candidates = signed_sum(rng), rng.random((25, 2))
    matrix, v = space(candidates, candidates), space(candidates, L.points) @ L.weights
    chosen = []
    for _ in range(6):
        trials = [[*chosen, row] for row in range(25) if row not in chosen]
        chosen = max(trials, key=lambda t: v[t] @ np.linalg.solve(matrix[np.ix_(t, t)], v[t]))
    assert bq.greedy_rule(L, space.kernel, 6, candidates=candidates).indices.tolist() == chosen


@pytest.mark.parametrize("criterion", ["f/P", "f", "f/K"])
@given(seed=SEEDS, dim=st.sampled_from([1, 3, 20]), lengthscale=st.floats(0.01, 2))
def test_the_greedy_bound_holds_in_any_dimension(criterion, seed, dim, lengthscale):
    L = signed_sum(np.random.default_rng(seed), 120, dim)
    rule = bq.greedy_rule(L, make_kernel("matern12", lengthscale, 4.0), 100, criterion=criterion)
    # With q = ∞, c_G is the sum of the absolute weights times √K(x, x).
    bound = np.abs(L.weights).sum() * 2 / np.sqrt(np.arange(1, len(rule) + 1))
    assert (rule.errors <= bound).all()


def test_the_greedy_bound_is_sharp_to_a_factor_of_two():
    # Far-apart points have orthonormal translates: n of 2n leave the error 1 / (2√n).
    rule = bq.greedy_rule(bq.Empirical(np.arange(100.0)), make_kernel("rbf", 0.05), 50)
    assert rule.worst_case_error == pytest.approx(0.5 / np.sqrt(50), rel=1e-12)


@given(family=ROUGH, seed=SEEDS, samples=st.integers(20, 200))
def test_the_perturbation_bounds_hold_against_an_exact_embedding(family, seed, samples):
    space, exact = Space(family, 0.4), bq.Uniform([0, 0], [1, 1])
    sampled = bq.Empirical(np.random.default_rng(seed).random((samples, 2)))
    epsilon = bq.worst_case_error(exact, space.kernel, sampled.points, sampled.weights)
    rule = bq.greedy_rule(sampled, space.kernel, 15)
    ideal = bq.optimal_rule(exact, space.kernel, rule.nodes)
    error = bq.worst_case_error(exact, space.kernel, rule.nodes, rule.weights)
    # Only the part of the perturbation in the nodes' span counts, so the bound is not attained.
    inside = space.norm(rule.nodes, rule.weights - ideal.weights)
    assert error == pytest.approx(np.hypot(ideal.worst_case_error, inside), rel=1e-9)
    assert error < np.hypot(ideal.worst_case_error, epsilon)
    assert error <= rule.worst_case_error + epsilon <= 15**-0.5 + epsilon


def test_a_density_reports_about_the_error_that_an_exact_embedding_shows():
    kernel, exact = make_kernel("matern32", 0.4), bq.Uniform([0, 0], [1, 1])
    ratios = []
    for seed in range(8):
        L = bq.Density(lambda x: np.ones(len(x)), exact, samples=256, seed=seed)
        rule = bq.greedy_rule(L, kernel, 80, candidates=exact.candidates(256))
        true = bq.worst_case_error(exact, kernel, rule.nodes, rule.weights)
        ratios.append(rule.worst_case_error / true)
    assert min(ratios) > 0.5 and max(ratios) < 2


def test_a_signed_sum_is_compressed():
    rng, space = np.random.default_rng(0), Space("matern52", 0.7)
    points = rng.random((800, 2))
    L = bq.Empirical(points, np.cos(5 * points[:, 0]) * rng.random(800) / 800)
    rule = bq.greedy_rule(L, space.kernel, 80)
    np.testing.assert_array_equal(rule.nodes, points[rule.indices])
    assert rule.weights.min() < 0 < rule.weights.max()
    distance = space.distance(L, rule.nodes, rule.weights)
    assert rule.worst_case_error == pytest.approx(distance, rel=1e-6)
    assert distance < 2e-3 * space.norm(points, L.weights)
    values = np.exp(points @ [1.0, -0.5])
    assert rule(values[rule.indices]) == pytest.approx(L.weights @ values, rel=1e-3)


@pytest.mark.parametrize("family, nu", [("matern12", 0.5), ("matern32", 1.5), ("matern52", 2.5)])
@pytest.mark.parametrize("dim, sides", [(1, (33, 65)), (2, (17, 33))])
def test_the_rate_on_grids_is_the_kernels_smoothness(family, nu, dim, sides):
    L, kernel = bq.Uniform([0] * dim, [1] * dim), make_kernel(family, 0.25)
    grids = (product_rule(*[(np.linspace(0, 1, m), np.ones(m))] * dim)[0] for m in sides)
    coarse, fine = (bq.optimal_rule(L, kernel, grid).worst_case_error for grid in grids)
    # The spacing halves, and the error goes like its power τ = ν + d/2.
    assert np.log2(coarse / fine) == pytest.approx(nu + dim / 2, abs=0.15)


@pytest.mark.parametrize("alpha", [0.25, 0.75])
def test_grids_lose_rate_on_a_singular_density_and_greedy_does_not(alpha):
    # x^-α dx on [0, 1], by a Gauss rule in t = x^(1 − α). It is in Lₚ for p < 1/α.
    t, weights = graded_rule(0, 1, order=4, pieces=500)
    L, kernel = bq.Empirical(t ** (1 / (1 - alpha)), weights), make_kernel("matern12", 0.5)
    grids = [bq.optimal_rule(L, kernel, np.linspace(0, 1, m)).worst_case_error for m in (33, 65)]
    assert np.log2(grids[0] / grids[1]) == pytest.approx(1 - max(alpha - 0.5, 0), abs=0.05)
    errors = bq.greedy_rule(L, kernel, 64).errors
    assert np.log2(errors[31] / errors[63]) == pytest.approx(1, abs=0.1)
