"""Estimates from runs that were made at several levels, and what is read off them."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from scipy.stats import qmc

import bayesquad as bq

LINE = bq.Uniform([0.0], [1.0])


def fine(x):
    return np.sin(14 * x) * np.exp(x)


def coarse(x):
    return 0.5 * fine(x) + 2 - 0.2 * np.sqrt(1 + x)


MEAN = integrate.quad(fine, 0, 1)[0]
MANY = (np.arange(25) + 0.5) / 25
DESIGNS = {
    "all": MANY[2::5],
    "some": np.r_[MANY[2:13:5], 0.71, 0.93],
    "none": np.array([0.07, 0.31, 0.52, 0.71, 0.93]),
}


def runs(few, many=MANY):
    return [(many, coarse(many)), (few, fine(few))]


def half_width(result):
    low, high = result.interval()
    return (high - low) / 2


@pytest.fixture(scope="module")
def nested():
    return bq.estimate_levels(runs(DESIGNS["all"]), LINE, costs=[1, 30])


@pytest.mark.parametrize("shared", DESIGNS)
def test_levels_may_share_any_of_their_points(shared):
    few = DESIGNS[shared]
    result = bq.estimate_levels(runs(few), LINE)
    assert abs(result.mean - MEAN) < half_width(result) < 0.02
    assert result.levels[0].factor == pytest.approx(2, rel=0.02)
    assert result.weights @ result.values == pytest.approx(result.mean, rel=1e-9)
    assert result.predict(few)[0] == pytest.approx(fine(few), abs=1e-5)
    # The integral of the predictions is the estimate, which is computed without them.
    points, weights = np.polynomial.legendre.leggauss(400)
    mean, std = result.predict((points + 1) / 2)
    assert weights @ mean / 2 == pytest.approx(result.mean, abs=1e-7)
    assert result.std <= weights @ std / 2 + 1e-6


def test_quantities_are_of_the_finest_level(nested):
    values = fine((np.arange(100_000) + 0.5) / 100_000)
    assert bq.variance(nested).mean == pytest.approx(values.var(), rel=0.01)
    assert bq.quantile(nested, 0.9).mean == pytest.approx(np.quantile(values, 0.9), rel=0.01)
    assert [(level.calls, level.cost) for level in nested.levels] == [(25, 25), (5, 150)]
    assert "25 + 5 evaluations" in str(nested)


def test_sobol_indices_are_of_the_finest_level():
    x = qmc.Sobol(2, rng=0).random(32)
    cheap = np.cos(2 * np.pi * x[:, 0])
    costly = 2 * cheap + np.sqrt(24) * x[:, 1]  # each input adds a variance of 2
    result = bq.estimate_levels([(x, cheap), (x[:10], costly[:10])], bq.Uniform([0, 0], [1, 1]))
    assert bq.sobol_indices(result).first.mean == pytest.approx([0.5, 0.5], abs=0.02)


def test_pictures_show_the_finest_level(nested):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    lines = {line.get_label(): line for line in bq.plots.posterior(nested, bounds=(0, 1)).lines}
    assert np.array_equal(lines["evaluations"].get_ydata(), fine(DESIGNS["all"]))
    x, y = lines["GP mean"].get_data()
    assert y == pytest.approx(fine(x), abs=0.05)
    pyplot.close("all")


def test_the_kernel_is_the_finest_levels_and_there_is_no_botorch_model(nested):
    alone = bq.worst_case_error(LINE, nested.kernel, DESIGNS["all"], np.full(5, 0.2))
    assert alone > 10 * nested.std
    with pytest.raises(bq.InputError, match="predict"):
        _ = nested.model


def test_a_result_survives_pickling_and_has_a_history(nested):
    result = pickle.loads(pickle.dumps(nested))
    first, *_, last = result.history
    assert (last.n, last.mean) == (len(result.nodes), pytest.approx(result.mean))
    assert (last.low, last.high) == pytest.approx(result.interval())
    assert first.high - first.low > 10 * (last.high - last.low)


def test_two_runs_give_a_finite_interval_that_holds():
    few = MANY[[4, 18]]
    result = bq.estimate_levels([(MANY, fine(MANY) * 0.98 - 0.03 * MANY), (few, fine(few))], LINE)
    assert abs(result.mean - MEAN) < half_width(result) < 0.5
    assert "only 2 points" in result.message


def test_two_runs_do_not_vouch_for_a_distant_level():
    result = bq.estimate_levels(runs(MANY[[4, 18]]), LINE)
    assert half_width(result) > max(abs(result.mean - MEAN), 0.5)


def test_forresters_pair_of_distant_levels():
    def costly(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    many = np.linspace(0, 1, 11)
    few, truth = many[[0, 4, 6, 10]], integrate.quad(costly, 0, 1)[0]
    result = bq.estimate_levels([(many, costly(many) / 2 + 10 * many), (few, costly(few))], LINE)
    assert result.levels[0].factor == pytest.approx(2, rel=1e-3)
    assert abs(result.mean - truth) < min(half_width(result), 0.1)


def test_a_useless_middle_level_is_passed_over():
    middle = MANY[::2], np.cos(4000 * MANY[::2])
    cheap, costly = runs(MANY[::4])
    result = bq.estimate_levels([cheap, middle, costly], LINE)
    assert [level.factor for level in result.levels] == pytest.approx([2, 0, 1], rel=0.02)
    assert "level 1 did not help" in result.message
    assert abs(result.mean - MEAN) < half_width(result) < 0.02


@settings(max_examples=3)
@given(st.sampled_from([-1e6, -1.0, 1e-5, 3.0]), st.sampled_from([1e-150, 1.0, 1e150]))
def test_a_multiple_in_any_units_is_as_good_as_the_level_itself(factor, unit):
    few = DESIGNS["all"]
    levels = [(MANY, unit * factor * (fine(MANY) + 1)), (few, unit * fine(few))]
    result = bq.estimate_levels(levels, LINE)
    assert result.levels[0].factor == pytest.approx(1 / factor, rel=1e-8)
    assert result.mean / unit == pytest.approx(MEAN, abs=1e-4)
    assert "linear function of level 0" in result.message


def test_repeated_runs_share_their_weight(nested):
    result = bq.estimate_levels(runs(np.tile(DESIGNS["all"], 2)), LINE)
    assert result.mean == pytest.approx(nested.mean, abs=1e-8)
    assert result.weights[25:] == pytest.approx(np.tile(nested.weights[25:], 2) / 2, abs=1e-6)


def test_one_level_is_estimate():
    result = bq.estimate_levels([(MANY, fine(MANY))], LINE)
    same = bq.estimate(MANY, fine(MANY), LINE)
    assert (result.mean, result.interval()) == (same.mean, same.interval())
    assert [(level.calls, level.cost) for level in result.levels] == [(25, None)]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (([0.1, 0.1], [1.0, 1.0]), r"levels\[1\] has only one point"),
        (([0.1, 0.2], [1.0, 2.0, 3.0]), r"levels\[1\].*each of the 2 points"),
        (([0.1, 0.2], [[1.0, 2.0], [3.0, 4.0]]), r"levels\[1\].*one shape"),
        (([0.1, 0.2], [1.0, np.nan]), r"levels\[1\].*NaN"),
        (([[0.1, 0.2]], [1.0]), r"x of levels\[1\] must have shape"),
        (([], []), r"levels\[1\] is empty"),
        (MANY, r"levels\[1\] must be a pair"),
    ],
)
def test_bad_runs_are_refused(second, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.estimate_levels([(MANY, coarse(MANY)), second], LINE)


def test_a_curve_that_starts_at_zero_and_a_figure_derived_from_it():
    result = bq.estimate_levels([(x, np.outer(y, [0, 1])) for x, y in runs(DESIGNS["all"])], LINE)
    assert result.mean[0] == 0
    assert abs(result.mean[1] - MEAN) <= half_width(result)[1] < 0.05
    square = bq.derive(result, lambda y: (y**2).sum(-1), vectorized=True)
    truth = integrate.quad(lambda x: fine(x) ** 2, 0, 1)[0]
    assert abs(square.mean - truth) <= half_width(square) < 0.1 * truth
