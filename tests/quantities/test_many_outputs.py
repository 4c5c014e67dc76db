"""Statistics of a curve, whose outputs share their samples and paths, and how it is printed."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import bayesquad as bq

NORMAL = bq.Independent({"a": stats.norm(), "<b>": stats.norm()})
X = np.asarray(NORMAL.candidates(24))


def wave(points):
    """Each output is normal. Its mean, its sd and its values at `X`."""
    t = np.linspace(0, 3, points)
    slopes = np.stack([np.sin(t), 0.2 * t])
    return np.cos(t - 1), np.hypot(*slopes), np.cos(t - 1) + X @ slopes


@cache
def long_table():
    return bq.summary(bq.estimate(X, wave(301)[2], NORMAL))


def covered(quantity, truth, slack=0.0):
    low, high = quantity.interval()
    return (low - slack <= truth) & (truth <= high + slack)


def test_the_envelopes_of_a_long_curve_are_narrow_and_right():
    mean, sd, _ = wave(301)
    table = long_table()
    truth = mean + sd * stats.norm.ppf([[0.05], [0.5], [0.95]])
    assert np.allclose(table.standard_deviation.mean, sd, rtol=5e-3)
    assert np.all(np.abs(table.percentiles.mean - truth) <= 0.02 * sd + 1e-12)
    assert covered(table.percentiles, truth, 1e-12).mean() > 0.85
    low, high = table.percentiles.interval()
    assert np.all(high - low <= 0.1 * sd + 1e-12)


def test_a_long_curve_prints_on_one_screen_and_keeps_all_its_rows():
    mean, sd, _ = wave(301)
    table = long_table()
    lines = str(table).splitlines()
    assert len(lines) <= 36 and max(map(len, lines)) <= 80
    assert f"largest at f[{mean.argmax()}], and it varies most at f[{sd.argmax()}]" in str(table)
    last = next(line for line in lines if line.startswith("  f[300]")).split()[1:]
    assert np.allclose([float(cell) for cell in last[:2]], [mean[-1], sd[-1]], atol=5e-3)
    share = float(next(line for line in lines if line.startswith("  a ")).split()[1].rstrip("%"))
    assert share == pytest.approx(
        100 * (np.sin(np.linspace(0, 3, 301)) ** 2).sum() / (sd @ sd), abs=1
    )
    assert sum(label == "  median" for label, _, _ in table.rows()) == 301
    page = table._repr_html_()
    assert page.count("<tr>") < 15 and "<td>&lt;b&gt;</td>" in page


def test_each_named_array_is_a_curve_with_its_own_shares():
    t = np.linspace(1, 2, 7)
    values = {"<i>": X[:, :1] * t, "pair": X, "late": 1e6 * X[:, 1:] * t}
    table = bq.summary(bq.estimate(X, values, NORMAL))
    text = str(table)
    assert "Where pair[1] lies on average" in text and "Where late" not in text
    for name, strongest in [("<i>", "a"), ("late", "<b>")]:
        first_row = text.split(f"all of {name} due")[1].splitlines()[2].split()
        assert first_row[0] == strongest and float(first_row[1].rstrip("%")) > 99
    assert "<i>" not in table._repr_html_()


def test_a_curve_of_dependent_inputs_points_to_shapley_effects():
    L = bq.Gaussian([0, 0], [[1, 0.5], [0.5, 1]])
    text = str(bq.summary(bq.estimate(X, wave(7)[2], L)))
    assert "shapley_effects" in text and "Share of" not in text


def test_far_tails_and_chances_of_a_curve():
    mean, sd, values = (part[..., 1:] for part in wave(41))
    result = bq.estimate(X, values, NORMAL)
    assert np.isfinite(bq.quantile(result, 5e-5).interval()).all()
    truth = stats.norm.sf([[0.5], [1.5]], mean, sd)
    chance = bq.exceedance(result, [0.5, 1.5])
    assert np.allclose(chance.mean, truth, atol=3e-3) and covered(chance, truth).mean() > 0.85


def test_outputs_keep_their_places_whichever_model_they_are_read_from():
    """Smooth and rough outputs get their own kernels. Those of many decades are read as logs."""
    a, b = X.T
    shapes = [a + b, np.abs(a), np.exp(3 * a), -np.exp(3 * b), 0 * a + 1]
    medians = np.array([0, stats.norm.ppf(0.75), 1, -1, 1])
    sizes = np.arange(1.0, 11)
    result = bq.estimate(X, np.column_stack(shapes * 2) * sizes, NORMAL)
    assert np.allclose(bq.quantile(result, 0.5).mean / sizes, np.tile(medians, 2), atol=0.15)
