import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import bayesquad as bq
from tests.support import K, at_offsets, dense, make_kernel, tensor

SQUARE = bq.Uniform([0, 0], [1, 1])
DRAWS = np.random.default_rng(0).normal(size=(300, 2))


def brute_force(matrix, embedded, n):
    chosen = []
    for _ in range(n):
        gains = np.full(len(embedded), -np.inf)
        for index in set(range(len(embedded))) - set(chosen):
            rows = [*chosen, index]
            gains[index] = embedded[rows] @ np.linalg.solve(
                matrix[np.ix_(rows, rows)], embedded[rows]
            )
        chosen.append(int(gains.argmax()))
    return chosen


@pytest.mark.parametrize("family", ["rbf", "matern12", "rq", "product52"])
@pytest.mark.parametrize(
    "L",
    [SQUARE, bq.Gaussian([0, 1], 0.3), bq.Empirical(DRAWS), SQUARE - 2 * bq.PointValue([0.2, 0.1])],
    ids=["box", "gaussian", "draws", "sum"],
)
def test_greedy_is_the_brute_force_search(L, family):
    kernel, candidates = make_kernel(family, [0.3, 0.5]), np.random.default_rng(1).random((60, 2))
    matrix, v = at_offsets(family, kernel, candidates[:, None] - candidates), bq.embed(L, kernel)
    rule = bq.greedy_rule(L, kernel, 10, candidates=candidates)
    chosen = brute_force(matrix, v(candidates), 10)
    assert rule.indices.tolist() == chosen
    for k in (1, 4, 10):
        embedded = v(candidates[chosen[:k]])
        weights = np.linalg.solve(matrix[np.ix_(chosen[:k], chosen[:k])], embedded)
        np.testing.assert_allclose(rule.head(k).weights, weights, rtol=1e-9)
        assert rule.errors[k - 1] ** 2 == pytest.approx(v.squared_norm - weights @ embedded, 1e-9)


def test_the_worst_case_function_attains_the_error():
    """On draws everything is a finite sum, so the function and its norm are explicit."""
    kernel, rng = make_kernel("matern52", 0.8, scale=2.5), np.random.default_rng(2)
    nodes, weights = rng.normal(size=(7, 2)), rng.random(7) / 3
    error = bq.worst_case_error(bq.Empirical(DRAWS), kernel, nodes, weights)
    centres, matrix = np.vstack([DRAWS, nodes]), dense(kernel, np.vstack([DRAWS, nodes]))

    def miss(coefficients):
        f = matrix @ coefficients / np.sqrt(coefficients @ matrix @ coefficients)
        return abs(f[:300].mean() - weights @ f[300:])

    assert miss(np.concatenate([np.full(300, 1 / 300), -weights])) == pytest.approx(error, 1e-11)
    assert max(miss(rng.normal(size=len(centres))) for _ in range(50)) < error


def test_a_rule_applies_to_many_functions_without_solving_again(monkeypatch):
    rule = bq.greedy_rule(SQUARE, make_kernel("rbf", 0.7), 30)
    monkeypatch.delattr(torch.linalg, "solve_triangular")
    monkeypatch.delattr(torch.linalg, "cholesky_ex")
    powers = np.arange(6).reshape(2, 3)
    found = rule(rule.nodes[:, 0, None, None] ** powers)
    np.testing.assert_allclose(found, 1 / (powers + 1), atol=1e-3)
    assert rule(tensor(rule.nodes[:, 0])).item() == pytest.approx(found[0, 1], rel=1e-14)


def test_a_smooth_kernel_ends_early_with_a_positive_error():
    rule = bq.greedy_rule(bq.Gaussian(0, 1), make_kernel("rbf", 1.0), 200)
    assert len(rule) < 200
    assert "Ended early" in rule.message
    assert 1e-9 < rule.worst_case_error < 1e-4
    assert rule(np.exp(-(rule.nodes[:, 0] ** 2))) == pytest.approx(3**-0.5, abs=1e-5)


@pytest.mark.parametrize("family", ["rbf", "matern52", "matern12"])
@pytest.mark.parametrize("gap", [0, 1e-14, 1e-9])
def test_repeated_nodes_and_candidates(family, gap):
    kernel, nodes = make_kernel(family, 0.4), SQUARE.candidates(12)
    doubled = np.vstack([nodes, nodes + gap])
    once, twice = (bq.optimal_rule(SQUARE, kernel, x) for x in (nodes, doubled))
    assert 0.5 * once.worst_case_error < twice.worst_case_error < once.worst_case_error * (1 + 1e-6)
    assert twice(np.cos(doubled[:, 0])) == pytest.approx(once(np.cos(nodes[:, 0])), abs=1e-3)
    greedy = bq.greedy_rule(SQUARE, kernel, 24, candidates=doubled)
    assert greedy.worst_case_error == pytest.approx(once.worst_case_error, rel=1e-4)


def test_a_dense_sorted_grid_under_a_smooth_kernel():
    nodes = np.linspace(0, 1, 400)
    rule = bq.optimal_rule(bq.Uniform(0, 1), make_kernel("rbf", 0.5), nodes)
    assert 1e-9 < rule.worst_case_error < 1e-7
    assert rule(np.cos(3 * nodes)) == pytest.approx(np.sin(3) / 3, abs=1e-8)


def test_tolerance_stops_at_the_first_rule_that_meets_it():
    rule = bq.greedy_rule(SQUARE, make_kernel("product52", 0.5, scale=4.0), 200, tol=1e-3)
    assert rule.errors[-1] <= 1e-3 < rule.errors[-2]


@given(st.integers(0, 1000), st.sampled_from(["rbf", "matern12", "product32"]), st.floats(0.05, 20))
def test_the_error_never_grows_with_a_node(seed, family, lengthscale):
    kernel, nodes = make_kernel(family, lengthscale), np.random.default_rng(seed).random((25, 2))
    errors = [bq.optimal_rule(SQUARE, kernel, nodes[:k]).worst_case_error for k in range(1, 26, 3)]
    assert (np.diff(np.square(errors)) < 1e-12).all()
    assert min(errors) > 0


def test_arrays_follow_the_functional_and_the_kernel_is_untouched():
    kernel = K.ScaleKernel(K.PeriodicKernel() + K.RBFKernel())
    before = copy.deepcopy(kernel.state_dict())
    plain = bq.greedy_rule(bq.Uniform(0, 1), kernel, 4, candidates=torch.linspace(0.1, 0.8, 30))
    torched = bq.greedy_rule(bq.Uniform(torch.zeros(1), 1), kernel, 4)
    assert isinstance(plain.nodes, np.ndarray) and plain.indices.dtype == np.int64
    assert torched.weights.dtype == torch.float64 and not torched.weights.requires_grad
    for name, value in kernel.state_dict().items():
        assert value.dtype == torch.float32 and torch.equal(value, before[name])
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(plain)).head(2).weights, plain.head(2).weights
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda k: bq.greedy_rule(SQUARE, k, 0), "at least 1"),
        (lambda k: bq.greedy_rule(SQUARE, k, 2.5), "whole number"),
        (lambda k: bq.greedy_rule(SQUARE, k, 10_001), "limit is 10,000"),
        (lambda k: bq.greedy_rule(SQUARE, k, 5, candidates=np.zeros((9, 3))), "candidates"),
        (lambda k: bq.greedy_rule(SQUARE, k, 10_000, candidates=np.zeros((10**7, 2))), "memory"),
        (lambda k: bq.greedy_rule(SQUARE, k, 5, tol=-1), "tol"),
        (lambda k: bq.greedy_rule(bq.PointValue([0, 0]), k, 5), "candidates="),
        (lambda k: bq.greedy_rule(k, SQUARE, 5), "functional"),
        (lambda k: bq.worst_case_error(SQUARE, k, DRAWS, [1, 2]), "weights"),
        (lambda k: bq.optimal_rule(SQUARE, k, DRAWS[:3])([1, 2]), "3 nodes"),
        (lambda k: bq.optimal_rule(SQUARE, k, DRAWS[:3]).head(4), "3 nodes"),
        (lambda k: bq.greedy_rule(SQUARE - SQUARE, k, 5, positive=True), "positive on constants"),
        (lambda k: bq.refine(k), "Rule"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(bq.InputError, match=cause):
        call(make_kernel("rbf", 1.0))
