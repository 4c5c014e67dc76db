"""What the pictures of a curve draw, read back from their axes."""

import io
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesquad as bq
from bayesquad import plots

T = np.array([0.0, 0.0, 0.5, 1.0, 2.0])
TIMES = np.array([1.0, 2, 3, 4, 5])
SHARE_OF_A = 1 / (1 + T[2:] ** 2)


@cache
def result():
    """The curve is T a + T² b + 1, for standard normal a and b."""
    L = bq.Independent({"a": stats.norm(), "b": stats.norm(), "c": 2.0})
    return bq.integrate(lambda x: {"$y$": T * x[0] + T**2 * x[1] + 1, "s": x[0]}, L, budget=12)


@cache
def of_values(*shape):
    x = np.linspace(0, 1, 4)
    return bq.estimate(x, np.multiply.outer(x, np.ones(shape)), bq.Uniform(0, 1))


def ends(band, x):
    vertices = np.concatenate([path.vertices for path in band.get_paths()])
    heights = vertices[vertices[:, 0] == x, 1]
    return [heights.min(), heights.max()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_the_mean_and_the_envelopes_each_have_their_own_band():
    ax = plots.curve(result(), {"$t$": -TIMES}, level=0.8)
    sd = np.hypot(T, T**2)[::-1]
    for line, p in zip(ax.lines, [0.5, 0.05, 0.95], strict=True):
        assert line.get_xdata().tolist() == [-5, -4, -3, -2, -1]
        assert line.get_ydata() == pytest.approx(1 + stats.norm.ppf(p) * sd, abs=0.05)
    curve = result()["$y$"]
    assert ends(ax.collections[0], -5) == pytest.approx([end[4] for end in curve.interval(0.8)])
    upper = bq.quantile(curve, [0.05, 0.95]).interval(0.8)
    assert ends(ax.collections[2], -5) == pytest.approx([end[1, 4] for end in upper])
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$t\$", r"\$y\$")
    assert legend(ax) == ["mean", "80% interval", "5th and 95th percentile", "90% of cases"]


@given(st.floats(-9, 9), st.floats(1.1, 9), st.integers(3, 5))
def test_an_axis_is_logarithmic_if_its_points_are_spaced_so(start, decades, count):
    ends = 10**start, 10 ** (start + decades)
    for spaced, scale in [(np.geomspace, "log"), (np.linspace, "linear")]:
        ax = plots.curve(of_values(count), spaced(*ends, count), quantiles=())
        assert ax.get_xscale() == scale


def test_indices_along_the_curve_leave_a_gap_where_it_does_not_vary():
    ax = plots.curve_indices(result(), TIMES)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert list(lines) == ["b", "a"]
    assert lines["a"][2:] == pytest.approx(SHARE_OF_A, abs=0.01)
    assert np.isnan(lines["a"][:2]).all() and np.isnan(lines["b"][:2]).all()
    (gap,) = (area for area in ax.collections if area.get_label() == "no variance")
    assert gap.get_paths()[0].get_extents().intervalx.tolist() == [1, 2.5]
    assert min(path.vertices[:, 0].min() for path in ax.collections[0].get_paths()) == 3
    ax.figure.savefig(io.BytesIO(), format="svg")


def test_a_curve_that_never_varies_has_no_indices():
    same = bq.estimate([0.1, 0.5, 0.9], np.ones((3, 2)), bq.Uniform(0, 1))
    ax = plots.curve_indices(same)
    assert legend(ax) == ["no variance"] and not ax.lines


@pytest.mark.parametrize(("strong", "rows"), [(8, True), (2, False)])
def test_many_inputs_get_a_row_each_and_slight_ones_are_merged(strong, rows):
    x = stats.qmc.Halton(10, seed=0).random(24)
    slopes = np.where(np.arange(10) < strong, 1, 0.01) * [[1], [2]]
    ax = plots.curve_indices(bq.estimate(x, x @ slopes.T, bq.Uniform([0] * 10, [1] * 10)))
    names = [tick.get_text() for tick in ax.get_yticklabels()] if rows else legend(ax)
    assert sorted(names[:strong]) == [f"x[{axis}]" for axis in range(strong)]
    assert names[strong] == f"{10 - strong} others, at most" and len(ax.lines) == strong + 1


def test_bars_of_a_whole_curve_and_of_groups():
    share = (T**2).sum() / (T**2 + T**4).sum()
    ax = plots.indices(result(), output="$y$")
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(
        [1 - share, share] * 2, abs=0.01
    )
    grouped = bq.sobol_indices(result()["$y$"], groups={"slope": ["a"], "rest": ["b", "c"]})
    ax = plots.indices(grouped.aggregated)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["rest", "slope"]
    assert legend(plots.curve_indices(grouped, first_order=True))[:2] == ["rest", "slope"]


def test_dependent_inputs_are_given_shapley_effects():
    """For normal inputs with correlation r, the one that f ignores has the share r² / 2."""
    r = bq.integrate(lambda x: x * [1, 2], bq.Gaussian([0, 0], [[1, 0.6], [0.6, 1]]), budget=12)
    ax = plots.curve_indices(r)
    assert "Shapley" in ax.get_ylabel()
    assert ax.lines[0].get_ydata() == pytest.approx([0.18, 0.82], abs=0.03)
    ax = plots.indices(bq.shapley_effects(r[0]))
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([0.82, 0.18], abs=0.03)
    assert legend(ax) == ["Shapley effect", "95% interval"]


def test_a_selected_output_keeps_its_name():
    assert plots.left_out(result()["s"]).get_xlabel() == "s"
    assert plots.left_out(result()["$y$"][3]).get_xlabel() == r"\$y\$[3]"
    assert plots.left_out(result()[-1]).get_xlabel() == "s"
    assert plots.integral(result()["s"]).get_xlabel() == "integral of s"
    assert plots.band(result()["$y$"]).get_ylabel() == r"estimate of \$y\$"
    assert plots.curve(result()["$y$"][2:], quantiles=()).get_ylabel() == r"\$y\$[2:]"
    assert result()["s"].outputs is None
    wave = bq.integrate(lambda x: {"z": np.exp(1j * x[0])}, bq.Uniform(0, 1), budget=4)
    assert plots.left_out(wave["z"].imag).get_xlabel() == "z.imag"


@pytest.mark.parametrize("draw", [plots.curve, plots.curve_indices])
@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((3,), {"axis": [1, 2]}, r"shape \(3,\), but its shape is \(2,\)"),
        ((3,), {"axis": ["a", "b", "c"]}, "axis must be real numbers"),
        ((3,), {"axis": [1, 2, np.nan]}, "axis must be finite"),
        ((3,), {"axis": [1, 1, 1]}, "tell the points apart"),
        ((3,), {"axis": {"t": [1, 2, 3], "u": [1, 2, 3]}}, "one label"),
        ((3,), {"output": "gain"}, r"one of \['f'\]"),
        ((), {}, "one number, not a curve"),
        ((2, 3), {}, r"estimate\[0, :\]"),
    ],
)
def test_unsuitable_input(draw, shape, options, words):
    with pytest.raises(bq.InputError, match=words):
        draw(of_values(*shape), **options)


def test_percentiles_are_probabilities():
    with pytest.raises(bq.InputError, match="pass 0.95"):
        plots.curve(result(), quantiles=[5, 95])
