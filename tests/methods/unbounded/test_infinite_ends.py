"""Integrals with infinite ends, against closed forms."""

import pickle

import gpytorch
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesquad as bq
from tests.support import dense, for_most_seeds, graded_rule, same_error

INF = np.inf
HALF_LINE = bq.Lebesgue(0, INF)


def bell(x):
    return np.exp(-(x[..., 0] ** 2))


def half_width_around(result, truth):
    low, high = result.interval()
    assert low < truth < high
    return (high - low) / 2


@pytest.fixture(scope="module")
def result():
    return bq.integrate(bell, bq.Lebesgue(-INF, 38), budget=40)


def test_a_far_finite_end(result):
    assert half_width_around(result, np.sqrt(np.pi)) < 1e-2
    assert result.mean == pytest.approx(np.sqrt(np.pi), rel=1e-4)
    assert (result.nodes <= 38).all()


@pytest.mark.parametrize(
    ("f", "lower", "upper", "truth", "rtol"),
    [
        (stats.norm(116, 3.81).pdf, 0, INF, 1, 1e-2),
        (stats.norm(1000, 30).pdf, -INF, INF, 1, 1e-2),
        (stats.norm(0, 1e-3).pdf, -INF, INF, 1, 1e-2),
        (lambda x: np.exp(1e6 - x), 1e6, INF, 1, 1e-2),
        (lambda x: x**-1.5, 1, INF, 2, 0.5),
        (lambda x: np.exp(-x) / np.sqrt(x), 0, INF, np.sqrt(np.pi), 1),
        (stats.lognorm(2).pdf, 0, INF, 1, 0.4),
        (lambda x, y: np.exp(-x * (1 + y)), [0, 0], [INF, 1], np.log(2), 0.1),
    ],
    ids=["aside", "far", "narrow", "far end", "heavy tail", "singular", "lognormal", "strip"],
)
def test_the_mass_may_be_anywhere(f, lower, upper, truth, rtol):
    def check(seed):
        result = bq.integrate(lambda x: f(*x), bq.Lebesgue(lower, upper), budget=56, seed=seed)
        assert half_width_around(result, truth) < rtol * truth
        assert result.mean == pytest.approx(truth, rel=rtol / 10)

    for_most_seeds(check, 7 if np.ndim(lower) else 3)


@settings(max_examples=4)
@given(st.floats(-20, 20), st.floats(-2, 3))
def test_any_normal_density_integrates_to_one(shift, decades):
    law = stats.norm(shift * 10**decades, 10**decades)
    result = bq.integrate(lambda x: law.pdf(x[0]), bq.Lebesgue(-INF, INF), budget=48)
    assert half_width_around(result, 1) < 0.1


@pytest.mark.parametrize("f", [lambda x: 1 / (1 + x[0]), lambda x: 0.0], ids=["diverges", "unseen"])
def test_no_mass_in_sight_gives_an_infinite_interval(f):
    with pytest.warns(bq.AccuracyWarning):
        result = bq.integrate(f, HALF_LINE, budget=24, atol=0.1)
    assert result.interval() == (-INF, INF) and "where the mass of f lies" in result.message


def test_each_output_answers_for_itself():
    x = np.linspace(0.01, 3.5, 30) ** 2
    result = bq.estimate(x, {"decay": np.exp(-x), "flat": 1e-9 + 0 * x}, HALF_LINE)
    assert result["flat"].interval() == (-INF, INF)
    half_width_around(result["decay"], 1)


def test_the_kernel_gives_the_std_by_dense_algebra():
    x = np.linspace(0.1, 2.5, 7) ** 2
    result = bq.estimate(x, np.exp(-x) * (1 + np.sin(2 * x)), -2 * HALF_LINE)
    assert result.mean == pytest.approx(result.weights @ result.values, rel=1e-12)
    angles, weights = graded_rule(0, np.pi / 2, order=8, pieces=60)
    signed = np.append(-2 * weights / np.cos(angles) ** 2, -result.weights)
    matrix = dense(result.kernel, np.append(np.tan(angles), x)[:, None])
    assert result.std == same_error(np.sqrt(signed @ matrix @ signed), 10, rel=1e-2)
    error = bq.worst_case_error(-2 * HALF_LINE, result.kernel, x, result.weights)
    assert result.std == same_error(error, 10)


def test_predictions_and_copies(result):
    x = np.array([[-30.0], [-0.7], [0.1], [1.3]])
    mean, std = pickle.loads(pickle.dumps(result)).predict(x)
    assert mean == pytest.approx(bell(x), abs=2e-3) and (std < 1e-2).all()


def test_a_checkpoint_goes_on_and_knows_its_ends(tmp_path, result):
    L, path = bq.Lebesgue(-INF, 38), tmp_path / "run"
    bq.integrate(bell, L, budget=12, checkpoint=path)
    resumed = bq.integrate(bell, L, budget=20, checkpoint=path)
    assert np.array_equal(resumed.nodes, result.nodes[:20])
    with pytest.raises(bq.InputError, match="another problem"):
        bq.integrate(bell, bq.Lebesgue(38, INF), checkpoint=path)


def test_failures_far_out_leave_a_useful_interval():
    def overflowing(x):
        return bell(x) if x[0] < 12 else np.nan

    result = bq.integrate(overflowing, HALF_LINE, budget=40, on_failure="skip")
    assert 0 < len(result.failed) <= 10 and "f failed at" in result.message
    assert half_width_around(result, np.sqrt(np.pi) / 2) < 0.2
    assert result.mean == pytest.approx(np.sqrt(np.pi) / 2, abs=0.01)


@pytest.mark.parametrize(
    "call",
    [
        lambda: bq.Study(HALF_LINE, kernel=gpytorch.kernels.RBFKernel()),
        lambda: bq.Study(HALF_LINE, noise=0.1),
        lambda: bq.Study(HALF_LINE + bq.Uniform(0, 1)),
        lambda: bq.Density(bell, HALF_LINE),
        lambda: bq.embed(HALF_LINE, gpytorch.kernels.ConstantKernel()),
        lambda: bq.greedy_rule(HALF_LINE, bq.ProductMatern(), 3),
    ],
)
def test_what_needs_finite_ends_says_so(call):
    with pytest.raises(bq.InputError, match="Give finite ends"):
        call()
