"""What the pictures of an output draw, read back from their axes."""

import io
from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayesquad as bq
from bayesquad import plots
from tests.support import dense, make_kernel


@cache
def result():
    L = bq.Independent({"$a$": stats.norm(), "_b": stats.norm(1, 2), "c": 2.0})
    return bq.integrate(lambda x: {"sum": x.sum(), "first": x[0]}, L, budget=20)


def test_distribution():
    ax = plots.distribution(result(), output="sum")
    x, p = ax.lines[0].get_data()
    assert p == pytest.approx(stats.norm(3, 5**0.5).cdf(x), abs=2e-3)
    assert ax.get_xlabel() == "sum" and len(ax.collections) == 1


def test_indices():
    for ax in (
        plots.indices(result(), output="sum"),
        plots.indices(bq.sobol_indices(result()), output=0),
    ):
        assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.8, 0.2] * 2, abs=3e-3)
        assert ax.get_yticklabels()[1].get_text() == r"\$a\$"
        ax.figure.savefig(io.BytesIO(), format="svg")


def test_main_effects():
    x, y = plots.main_effects(result(), "_b", output=0).lines[0].get_data()
    assert y == pytest.approx(x + 2, abs=0.02)
    ax = plots.main_effects(result(), output="sum")
    percentile, y = ax.lines[1].get_data()
    assert y == pytest.approx(3 + stats.norm.ppf(percentile / 100), abs=0.02)
    assert len(ax.get_legend().texts) == 2


def test_left_out_against_refitting():
    x, kernel = np.linspace(0, 1, 7)[:, None], make_kernel("matern32", 0.5)
    y, matrix = x[:, 0] ** 2, dense(kernel, x)
    others = [np.arange(7) != i for i in range(7)]
    expected = [matrix[~k][0, k] @ np.linalg.solve(matrix[k][:, k], y[k]) for k in others]
    ax = plots.left_out(bq.estimate(x, y, bq.Lebesgue(0, 2), kernel=kernel, fit=False))
    assert np.array(ax.lines[0].get_data(), float) == pytest.approx(np.array([y, expected]))


def test_unknown_names():
    with pytest.raises(bq.InputError, match="'sum', 'first'"):
        plots.distribution(result(), output="load")
    with pytest.raises(bq.InputError, match="input must be one of"):
        plots.main_effects(result(), "z", output=0)
    with pytest.raises(bq.InputError, match="output"):
        plots.left_out(result())


def test_the_histogram_has_the_shape_of_the_density():
    heights, edges, _ = plots.distribution(result(), output="first").patches[0].get_data()
    shares = np.diff(stats.norm.cdf(edges))
    assert heights / heights.max() == pytest.approx(shares / shares.max(), abs=0.02)


def test_a_discrete_input_has_an_effect_at_its_values_only():
    L = bq.Independent({"gear": stats.randint(1, 4), "wear": stats.randint(0, 2)})
    ax = plots.main_effects(bq.integrate(lambda x: x[0] ** 2 + x[1], L, budget=6), "gear")
    assert ax.lines[0].get_linestyle() == "None"
    assert ax.lines[0].get_xydata() == pytest.approx(
        np.array([[1, 1.5], [2, 4.5], [3, 9.5]]), abs=0.05
    )


def test_every_plot_uses_the_names():
    ax = plots.nodes(result())
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$a\$", "\N{ZERO WIDTH SPACE}_b")
    assert plots.nodes(result(), dims="c").get_xlabel() == "c"
    assert plots.history(result(), output="first").lines[0].get_label() == "first"
    assert [tick.get_text() for tick in plots.band(result()).get_xticklabels()] == ["sum", "first"]
    assert plots.integral(result(), output="sum").get_xlabel() == "integral of sum"
    L = bq.Independent({"time": stats.uniform()})
    ax = plots.posterior(bq.integrate(lambda x: {"n" * 99: x[0]}, L, budget=4))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "n" * 14 + "…" + "n" * 13)


def test_a_rule_takes_the_names_of_its_functional_and_skips_fixed_inputs():
    L = bq.Independent({"g": 9.81, "head": stats.uniform(), "area": stats.uniform()})
    ax = plots.nodes(bq.greedy_rule(L, make_kernel("matern32", 0.5), 5), L)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("head", "area")


def test_a_complex_result_points_to_its_parts():
    with pytest.raises(bq.InputError, match="estimate.real"):
        plots.history(bq.integrate(lambda x: 1j * x[0], bq.Uniform(0, 1), budget=3))
