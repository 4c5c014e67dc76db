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
