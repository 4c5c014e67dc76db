"""`failure_probability`, against closed forms and published values."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesquad as bq

NORMAL, PLANE = stats.norm(), bq.Gaussian([0, 0], 1.0)
DRAWS = np.random.default_rng(0).normal(size=(2000, 2))


def holds(result, truth, level=0.99):
    low, high = result.interval(level)
    return low <= truth <= high


def test_the_four_branch_system():
    def g(x):
        total, gap = abs(x[0] + x[1]), abs(x[0] - x[1])
        return min(3 + 0.1 * gap**2 - total / 2**0.5, 6 / 2**0.5 - gap)

    result = bq.failure_probability(g, PLANE, budget=60)
    assert result.mean == pytest.approx(4.457e-3, rel=0.05) and holds(result, 4.457e-3)
    assert result.values == pytest.approx([g(x) for x in result.nodes])
    assert pickle.loads(pickle.dumps(result)).interval() == result.interval()


def test_one_in_ten_million_with_names_a_copula_and_a_fixed_input():
    laws = {"a": stats.lognorm(0.5), "b": stats.lognorm(0.25), "limit": 38.0}
    L = bq.Copula(laws, [[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]])
    result = bq.failure_probability(lambda a, b, limit: limit - a * b, L, budget=20, keywords=True)
    truth = NORMAL.sf(np.log(38) / (0.25 + 0.0625 + 0.175) ** 0.5)
    assert result.mean == pytest.approx(truth, rel=0.05) and holds(result, truth)
    assert truth < 1e-7 and result.names == ("a", "b", "limit")


@pytest.mark.parametrize(
    ("g", "L", "truth"),
    [
        (lambda x: 3 - x.sum(), bq.Empirical(DRAWS), (DRAWS.sum(1) > 3).mean()),
        (lambda x: 0.999 - x[0], bq.Sphere(), 5e-4),
        (lambda x: 1.999 - x[0], 0.25 * bq.Uniform(0, 1) + 0.75 * bq.Uniform(1, 2), 7.5e-4),
        (lambda x: x[0] - 1e-3, bq.Density(lambda x: 2 * x[:, 0], bq.Uniform(0, 1)), 1e-6),
        (lambda x: 1000 - x[0], bq.Independent([stats.cauchy()]), stats.cauchy.sf(1000)),
        # Here g is exactly 0 at many points, which is safe.
        (
            lambda x: 22 - x.sum(),
            bq.Independent([stats.binom(20, 0.3)] * 2),
            stats.binom.sf(22, 40, 0.3),
        ),
    ],
    ids=["draws", "sphere", "mixture", "density", "heavy tail", "counts"],
)
def test_every_kind_of_measure(g, L, truth):
    result = bq.failure_probability(g, L, budget=20)
    assert result.mean == pytest.approx(truth, rel=0.05) and holds(result, truth)


@settings(max_examples=5)
@given(st.lists(st.integers(-3, 3), min_size=1, max_size=6), st.sampled_from([1e-200, 1.0, 1e200]))
def test_a_finite_law_is_evaluated_once_and_exactly(margins, unit):
    weights = np.arange(1.0, len(margins) + 1) / sum(range(len(margins) + 1))
    L = bq.Empirical(np.arange(len(margins))[:, None], weights)
    result = bq.failure_probability(lambda x: unit * margins[int(x[0])], L)
    assert result.interval() == pytest.approx([weights @ (np.array(margins) < 0)] * 2, abs=1e-14)
    assert len(result.nodes) == len(margins) and "exact" in result.message


@pytest.mark.parametrize(
    ("g", "least", "most"), [(lambda x: 1 + x @ x, 0, 1e-3), (lambda x: 1.0, 0.2, 0.3)]
)
def test_no_failure_gives_an_upper_bound(g, least, most):
    result = bq.failure_probability(g, PLANE, budget=14)
    low, high = result.interval()
    assert low == 0 and least < high < most and result.std > 0
    assert "No failure was seen" in result.message and "upper bound" in result.message


def test_a_margin_that_is_clipped_at_zero():
    result = bq.failure_probability(lambda x: min(2 - x[0], 0), bq.Gaussian(0, 1), budget=24)
    assert result.mean == pytest.approx(NORMAL.sf(2), rel=0.3) and holds(result, NORMAL.sf(2))


def test_a_tolerance_with_an_executor_and_tensors():
    L = bq.Gaussian(torch.zeros(2), 1.0)
    with ThreadPoolExecutor(4) as pool:
        result = bq.failure_probability(
            lambda x: 3 - x[0], L, rtol=0.05, executor=pool, batch_size=4
        )
    assert result.converged and len(result.nodes) < 48 and isinstance(result.mean, torch.Tensor)
    assert [end.item() for end in result.interval()] == pytest.approx([NORMAL.sf(3)] * 2, rel=0.05)


def test_a_resumed_run_goes_on_as_it_would_have(tmp_path):
    calls, path = [], tmp_path / "run.jsonl"

    def g(x):
        calls.append(x)
        return 3 - x[0] - np.sin(x[1])

    with pytest.warns(bq.AccuracyWarning, match="not met"):
        assert not bq.failure_probability(g, PLANE, budget=13, rtol=0.01, checkpoint=path).converged
    resumed = bq.failure_probability(g, PLANE, budget=15, checkpoint=path)
    assert len(calls) == 15
    assert np.array_equal(resumed.nodes, bq.failure_probability(g, PLANE, budget=15).nodes)
    with pytest.raises(bq.InputError, match="failure probability"):
        bq.integrate(g, PLANE, checkpoint=path)


def test_calls_that_crash_may_hide_failures():
    def g(x):
        return 4 - x[0] if x[0] < 2.5 else np.nan

    result = bq.failure_probability(g, PLANE, budget=20, on_failure="skip")
    assert len(result.failed) + len(result.nodes) == 20 and "g failed at" in result.message
    assert result.interval()[1] > NORMAL.sf(2.5) / 2


def test_bad_arguments():
    for g, L, options, error, advice in [
        (PLANE, sum, {}, bq.InputError, "The order is"),
        (sum, bq.Lebesgue(0, 2), {}, bq.InputError, "probability measure"),
        (sum, bq.Lebesgue(0, np.inf), {}, bq.InputError, "probability measure"),
        (sum, PLANE, {"budget": 5000}, bq.InputError, "limit"),
        (lambda x: x[0] > 3, PLANE, {}, bq.IntegrandError, "must be a margin"),
        (lambda x: np.ones(33), PLANE, {}, bq.IntegrandError, "1 to 32 margins"),
        (lambda x: 1j * x[0], PLANE, {}, bq.IntegrandError, "complex"),
        (lambda x: x, PLANE, {"system": "both"}, bq.InputError, "series"),
    ]:
        with pytest.raises(error, match=advice):
            bq.failure_probability(g, L, **options)
