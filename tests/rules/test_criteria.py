"""Selection rules and stops of `greedy_rule`, against dense linear algebra."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import bayesquad as bq
from tests.support import K, dense, make_kernel

# The paper's scores, from the residual r, the power function P and the diagonal K(x, x).
SCORES = {
    "f/P": lambda r, P, diagonal: np.abs(r) / P,
    "f": lambda r, P, diagonal: np.abs(r),
    "P": lambda r, P, diagonal: P,
    "f*P": lambda r, P, diagonal: np.abs(r) * P,
    "f/K": lambda r, P, diagonal: np.abs(r) / np.sqrt(diagonal),
}
SQUARE = bq.Uniform([0, 0], [1, 1])


def uneven_kernel(scale=2.5):
    """Its diagonal varies, so that "f/K" differs from "f" and "P" starts with no tie."""
    kernel = K.ScaleKernel(make_kernel("matern32", 0.4) * K.PolynomialKernel(2)).double()
    kernel.outputscale = torch.tensor(scale, dtype=torch.float64)
    return kernel


def signed_problem(seed):
    rng = np.random.default_rng(seed)
    return bq.Empirical(rng.random((30, 2)), rng.normal(0.5, 1, 30)), rng.random((70, 2))


def after(L, kernel, candidates, rows):
    """The residual, the variance and the diagonal at the candidates, once `rows` are nodes."""
    matrix, v = dense(kernel, candidates), dense(kernel, candidates, L.points) @ L.weights
    solved = np.linalg.solve(matrix[np.ix_(rows, rows)], matrix[rows])
    return v - v[rows] @ solved, np.diag(matrix - matrix[:, rows] @ solved), np.diag(matrix)


@pytest.mark.parametrize("name", SCORES)
@given(seed=st.integers(0, 10**6))
def test_each_node_has_the_highest_score(name, seed):
    (L, candidates), kernel = signed_problem(seed), uneven_kernel()
    chosen = bq.greedy_rule(L, kernel, 6, candidates=candidates, criterion=name).indices
    assert len(chosen) == 6
    for k in range(6):
        residual, variance, diagonal = after(L, kernel, candidates, chosen[:k])
        rest = np.setdiff1d(np.arange(70), chosen[:k])
        scores = SCORES[name](residual[rest], np.sqrt(variance[rest]), diagonal[rest])
        assert chosen[k] == rest[scores.argmax()]


def test_the_five_criteria_differ_and_all_give_optimal_weights():
    (L, candidates), kernel = signed_problem(0), uneven_kernel()
    rules = [bq.greedy_rule(L, kernel, 20, candidates=candidates, criterion=c) for c in SCORES]
    assert len({tuple(rule.indices) for rule in rules}) == 5
    for rule in rules:
        v = dense(kernel, rule.nodes, L.points) @ L.weights
        expected = np.linalg.solve(dense(kernel, rule.nodes), v)
        np.testing.assert_allclose(rule.weights, expected, rtol=1e-9)


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("scale, factor", [(1e-12, 1e60), (1e12, -1e-60)])
def test_units_do_not_change_the_nodes(name, scale, factor):
    L, candidates = signed_problem(1)
    options = {"candidates": candidates, "criterion": name}
    plain = bq.greedy_rule(L, uneven_kernel(1.0), 15, **options)
    scaled = bq.greedy_rule(factor * L, uneven_kernel(scale), 15, **options)
    np.testing.assert_array_equal(scaled.indices, plain.indices)


@pytest.mark.parametrize("name", SCORES)
def test_a_repeated_candidate_is_chosen_once(name):
    candidates = np.tile(np.random.default_rng(0).random((5, 2)), (3, 1))
    kernel = make_kernel("matern52", 0.3)
    rule = bq.greedy_rule(SQUARE, kernel, 12, candidates=candidates, criterion=name)
    assert sorted(rule.indices % 5) == [0, 1, 2, 3, 4]
    assert "Ended early, at 5 of 12" in rule.message


@pytest.mark.parametrize("name", SCORES)
def test_a_smooth_kernel_ends_early_with_an_honest_error(name):
    rule = bq.greedy_rule(bq.Uniform(0, 1), make_kernel("rbf", 0.5), 200, criterion=name)
    assert len(rule) < 30 and "rounding" in rule.message
    assert 0 < rule.worst_case_error < 1e-6
    assert rule(np.cos(rule.nodes[:, 0])) == pytest.approx(np.sin(1), abs=1e-6)


@given(
    family=st.sampled_from(["rbf", "rq"]), lengthscale=st.floats(0.2, 3), seed=st.integers(0, 99)
)
def test_f_over_p_is_not_stalled_by_small_pivots(family, lengthscale, seed):
    rule = bq.greedy_rule(bq.Uniform(0, 1), make_kernel(family, lengthscale), 100, seed=seed)
    assert rule.worst_case_error < 2e-7
    assert np.abs(rule.weights).sum() < 10


@pytest.mark.parametrize("name", SCORES)
def test_a_candidate_of_no_variance_is_passed_over(name):
    L, kernel = bq.Uniform(0, 1), K.LinearKernel().double()
    rule = bq.greedy_rule(L, kernel, 3, candidates=[0.0, 0.8], criterion=name)
    assert rule.indices.tolist() == [1]
    assert rule.weights == pytest.approx([0.5 / 0.8], rel=1e-12)


def test_selection_ends_when_the_candidates_have_nothing_to_add():
    # A Matérn-1/2 process is Markov: its two neighbours screen a point from all others.
    kernel, grid = make_kernel("matern12", 0.5), np.linspace(0, 1, 11)
    rule = bq.greedy_rule(bq.PointValue(0.43), kernel, 8, candidates=grid)
    assert rule.indices.tolist() == [4, 5]
    assert "nothing more about L" in rule.message


def test_p_greedy_ignores_the_functional():
    kernel, grid = make_kernel("matern52", 0.3), np.linspace(0, 1, 33)
    one, other = (
        bq.greedy_rule(L, kernel, 9, candidates=grid, criterion="P")
        for L in (bq.Uniform(0, 1), bq.PointValue(0.0))
    )
    assert len(one) == 9
    np.testing.assert_array_equal(one.indices, other.indices)


@pytest.mark.parametrize("name", SCORES)
def test_a_step_makes_no_array_as_long_as_the_candidates(name):
    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            fresh = all(r.alias_info is None for r in function._schema.returns)  # noqa: SLF001
            self.count += fresh and isinstance(result, torch.Tensor) and result.numel() >= 3000
            return result

    candidates, counts = np.random.default_rng(0).random((3000, 2)), []
    L, kernel = bq.Empirical(candidates[:20] / 2), make_kernel("matern52", 0.3)
    for n in (4, 24):
        with Counter() as counter:
            bq.greedy_rule(L, kernel, n, candidates=candidates, criterion=name, residual_tol=0)
        counts.append(counter.count)
    assert counts[0] == counts[1] > 0


@pytest.mark.parametrize("name", ["f/P", "f", "P", "f*P"])
def test_a_callable_reproduces_the_named_criterion(name):
    (L, candidates), kernel = signed_problem(2), uneven_kernel()
    own, named = (
        bq.greedy_rule(L, kernel, 15, candidates=candidates, criterion=criterion)
        for criterion in (lambda r, variance: SCORES[name](r, np.sqrt(variance), None), name)
    )
    np.testing.assert_array_equal(own.indices, named.indices)


@pytest.mark.parametrize("kind", [np.asarray, torch.as_tensor])
def test_a_callable_sees_copies_of_the_remaining_candidates_in_the_users_units(kind):
    (L, candidates), kernel, seen = signed_problem(3), uneven_kernel(40.0), []

    def criterion(residual, variance):
        assert type(residual) is type(variance) is type(kind(candidates))
        seen.append(np.array([residual.tolist(), variance.tolist()]))
        scores = abs(residual)
        residual[:], variance[:] = 0, 0
        return scores

    same = bq.Empirical(kind(L.points), kind(L.weights))
    rule = bq.greedy_rule(same, kernel, 5, candidates=candidates, criterion=criterion)
    assert len(seen) == 5
    for k, arguments in enumerate(seen):
        rows = np.asarray(rule.indices[:k])
        expected = np.delete(after(L, kernel, candidates, rows)[:2], rows, axis=1)
        np.testing.assert_allclose(arguments, expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("score", [-np.inf, -1.0, np.inf])
def test_equal_scores_take_the_candidates_in_order(score):
    L, candidates = signed_problem(4)
    rule = bq.greedy_rule(
        L, uneven_kernel(), 4, candidates=candidates, criterion=lambda r, _: [score] * len(r)
    )
    assert rule.indices.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"criterion": "fP"}, "one of 'f/P', 'f', 'P'"),
        ({"criterion": None}, "criterion must be"),
        ({"criterion": np.ones(3), "positive": True}, "criterion must be"),
        ({"criterion": lambda r, variance: r.argmax()}, "one score for each"),
        ({"criterion": lambda r, variance: r[1:]}, "one score for each"),
        ({"criterion": lambda r, variance: r * np.nan}, "NaN"),
        ({"criterion": lambda r, variance: None}, "value of criterion"),
        ({"criterion": "P", "positive": True}, "own selection"),
        ({"residual_tol": 1e-3, "positive": True}, "own selection"),
        ({"residual_tol": -1}, "residual_tol"),
        ({"residual_tol": np.nan}, "residual_tol"),
        ({"tol": "small"}, "tol"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(bq.InputError, match=words):
        bq.greedy_rule(SQUARE, make_kernel("rbf", 0.3), 3, **options)


@given(name=st.sampled_from(list(SCORES)), seed=st.integers(0, 999), tol=st.floats(0.05, 2))
def test_residual_tol_stops_at_the_first_node_that_meets_it(name, seed, tol):
    (L, candidates), kernel = signed_problem(seed), uneven_kernel()
    rule = bq.greedy_rule(L, kernel, 70, candidates=candidates, criterion=name, residual_tol=tol)
    heads = (rule.indices[: k + 1] for k in range(len(rule)))
    largest = np.array([np.abs(after(L, kernel, candidates, rows)[0]).max() for rows in heads])
    assert largest[-1] <= tol and (largest[:-1] > tol).all()
    assert "residual_tol" in rule.message


@given(name=st.sampled_from(list(SCORES)), tol=st.floats(0.01, 0.5))
def test_tol_stops_at_the_first_node_that_meets_it(name, tol):
    kernel, candidates = make_kernel("product52", 0.4, scale=3.0), SQUARE.candidates(256)
    rule = bq.greedy_rule(SQUARE, kernel, 200, candidates=candidates, criterion=name, tol=tol)
    assert rule.worst_case_error <= tol and (rule.errors[:-1] > tol).all()
    assert "reached tol" in rule.message


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("tol", [1e-8, 1.5e-8, 3e-8, 1e-7])
def test_near_the_floor_a_tolerance_is_met_or_there_is_a_warning(name, tol):
    kernel, candidates = make_kernel("rbf", 0.7), SQUARE.candidates(512)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bq.AccuracyWarning)
        rule = bq.greedy_rule(SQUARE, kernel, 200, candidates=candidates, criterion=name, tol=tol)
    met = rule.worst_case_error <= tol
    assert ("still above" in rule.message) != met
    assert met or "reached" not in rule.message
    assert any(w.category is bq.AccuracyWarning for w in caught) != met


@pytest.mark.parametrize(
    "L, options, advice",
    [
        (SQUARE, {"tol": 1e-4}, "more nodes"),
        (SQUARE, {"tol": 1e-4, "positive": True}, "more nodes"),
        (SQUARE, {"tol": 1e-12}, "Rounding hides"),
        (SQUARE, {"tol": 1e-4, "candidates": [[0.5, 0.5]]}, "other candidates"),
        (bq.Density(lambda x: x[:, 0], SQUARE, samples=64), {"tol": 1e-4}, "surrogate"),
    ],
)
def test_an_unmet_tolerance_names_its_cause(L, options, advice):
    with pytest.warns(bq.AccuracyWarning, match=advice) as caught:
        rule = bq.greedy_rule(L, make_kernel("rbf", 0.3), 5, **options)
    assert advice in rule.message and caught[0].filename == __file__
