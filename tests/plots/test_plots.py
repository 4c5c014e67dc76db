import io
import os
import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from scipy import stats

import bayesquad as bq
from bayesquad import plots
from tests.support import dense, make_kernel

X = np.array([0.05, 0.3, 0.45, 0.7, 0.95])
KERNEL = make_kernel("matern32", 0.3, scale=2.0)
HOSTILE = r"$\nocommand$ in US$"


def fixed(values, kind=np.asarray):
    L = bq.Uniform(kind([0.0]), kind([1.0]))
    return bq.estimate(kind(X), kind(values), L, kernel=KERNEL, fit=False)


@pytest.fixture(scope="module")
def scalar():
    return fixed(np.sin(5 * X))


@pytest.fixture(scope="module")
def vector():
    return fixed(np.sin(np.outer(X, [1.0, 3.0, 5.0])))


@pytest.fixture
def ax():
    return Figure().add_subplot()


def signed(points, weights=(0.5, -0.2, 0.1)):
    return SimpleNamespace(nodes=np.array(points, dtype=float), weights=np.array(weights))


FLAT = signed([[0.1, 0.2], [0.5, 0.9], [0.8, 0.4]])
ROUND = signed([[1, 0, 0], [0, -1, 0], [0, 0.6, 0.8]])


def drawn(ax, kind):
    return [artist for artist in ax.collections if isinstance(artist, kind)]


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def ribbon(ax, x):
    """The lower and upper edge of the first band at `x`."""
    corners = drawn(ax, PolyCollection)[0].get_paths()[0].vertices
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


def rendered(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(text := io.StringIO(), format="svg")
    return text.getvalue()


def test_circles_are_positive_crosses_negative_and_colours_are_sizes(ax):
    assert plots.nodes(FLAT, ax=ax) is ax
    circles, crosses = drawn(ax, PathCollection)
    assert circles.get_offsets().tolist() == [[0.8, 0.4], [0.1, 0.2]]
    assert circles.get_array().tolist() == [0.1, 0.5]
    assert crosses.get_offsets().tolist() == [[0.5, 0.9]]
    assert crosses.get_array().tolist() == [0.2]
    assert len(crosses.get_paths()[0].vertices) == 4 < len(circles.get_paths()[0].vertices)
    assert circles.norm is crosses.norm


@given(st.lists(st.floats(-1e6, 1e6, allow_subnormal=False), min_size=1, max_size=6))
def test_every_node_is_drawn_in_a_colour_whatever_the_weights(weights):
    rule = signed(np.ones((len(weights), 2)), weights)
    dots = drawn(plots.nodes(rule, ax=Figure().add_subplot()), PathCollection)
    shades = np.ma.concatenate(
        [each.norm(each.get_array()) for each in dots if each.get_array().size]
    )
    assert shades.count() == len(weights) and (np.abs(shades - 0.5) <= 0.5 + 1e-9).all()


@pytest.mark.parametrize("dims, centre", [((0, 1), (0.3, 0.6)), ((1, 0), (0.6, 0.3))])
@pytest.mark.parametrize("power", [-3, 2])
def test_contours_follow_the_density(ax, dims, centre, power):
    def density(x):
        return np.linalg.norm(x - [0.3, 0.6], axis=1) ** power

    plots.nodes(FLAT, density, dims=dims, bounds=(0, 1), ax=ax)
    (contours,) = drawn(ax, ContourSet)
    radii = [np.linalg.norm(path.vertices - centre, axis=1) for path in contours.get_paths()]
    for level, radius in zip(contours.levels, radii, strict=True):
        np.testing.assert_allclose(radius, level ** (1 / power), atol=1e-3)
    assert radii[0].mean() > 0.2  # a singularity does not draw them all into its peak


def test_an_indicator_gets_one_outline(ax):
    L = bq.Density(lambda x: 1.0 * (x[:, 0] < 0.4), bq.Uniform([0, 0], [1, 1]), samples=64)
    (outline,) = drawn(plots.nodes(FLAT, L, ax=ax), ContourSet)[0].get_paths()
    np.testing.assert_allclose(outline.vertices[:, 0], 0.4, atol=0.004)


@pytest.mark.parametrize("wrap", [np.asarray, torch.as_tensor, bq.Empirical])
def test_draws_are_projected_with_the_nodes(ax, wrap):
    draws = np.random.default_rng(0).normal(size=(50, 3))
    plots.nodes(ROUND, wrap(draws), dims=(2, 0), labels=["a", "b", "c"], ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), draws[:, [2, 0]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")


@pytest.mark.parametrize("density", [None, bq.Uniform(0, 1), lambda x: np.log(x[:, 0])])
def test_in_one_dimension_heights_are_weights(ax, scalar, density):
    dots = drawn(plots.nodes(scalar, density, bounds=(0, 1), ax=ax), PathCollection)[0]
    assert sorted(dots.get_offsets().tolist()) == np.c_[X, scalar.weights].tolist()
    assert len(drawn(ax, PolyCollection)) == (density is not None)


def test_the_sphere_is_drawn_by_longitude_and_latitude(ax):
    latitude = np.degrees(np.arcsin(0.8))
    plots.sphere(ROUND, lambda x: x[:, 1], longitude=-120, ax=ax)
    circles, crosses = drawn(ax, PathCollection)
    np.testing.assert_allclose(circles.get_offsets(), [[-270, latitude], [0, 0]], atol=1e-12)
    np.testing.assert_allclose(crosses.get_offsets(), [[-90, 0]], atol=1e-12)
    contours = drawn(ax, ContourSet)[0]
    east, north = np.radians(contours.get_paths()[0].vertices.T)
    np.testing.assert_allclose(np.sin(east) * np.cos(north), contours.levels[0], atol=1e-3)
    globe = plots.sphere(ROUND, bq.Sphere())
    assert globe.name == "mollweide" and "1 negative" in rendered(globe)
    np.testing.assert_allclose(drawn(globe, PathCollection)[1].get_offsets(), [[-np.pi / 2, 0]])


def test_convergence_draws_rules_numbers_and_slopes(ax):
    rule = bq.greedy_rule(bq.Uniform(0, 1), KERNEL, 9)
    plots.convergence(rule, slopes=[-0.5, -2], label="nested", ax=ax)
    plots.convergence([rule.head(6), rule.head(2)], label="heads", ax=ax)
    plots.convergence(torch.tensor([0.5, 0.0, 0.25]), [2, 4, 8], label="given", ax=ax)
    np.testing.assert_array_equal(line(ax, "nested").get_xydata(), np.c_[1:10, rule.errors])
    np.testing.assert_array_equal(
        line(ax, "heads").get_xydata(), np.c_[[2, 6], rule.errors[[1, 5]]]
    )
    assert line(ax, "given").get_xydata().tolist() == [[2, 0.5], [8, 0.25]]
    for slope in (-0.5, -2):
        x, y = np.log(line(ax, f"$n^{{{slope}}}$").get_xydata().T)
        np.testing.assert_allclose(np.diff(y) / np.diff(x), slope)
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("log", "log", "worst-case error")
    assert [text.get_text() for text in ax.get_legend().texts][:3] == ["nested", "heads", "given"]


def test_history_draws_each_step(ax, scalar):
    plots.history(scalar, truth=9.0, ax=ax)
    assert line(ax, "estimate").get_xydata().tolist() == [[s.n, s.mean] for s in scalar.history]
    assert ribbon(ax, 5) == pytest.approx(scalar.interval())
    assert ax.get_ylim()[1] > 9


@pytest.mark.parametrize("count", [1, 2, 5])
def test_an_infinite_interval_fills_the_axes(ax, count):
    estimate = bq.estimate(X[:count], np.sin(X[:count]), bq.Uniform(0, 1))
    assert np.isinf(estimate.history[0].high)
    bottom, top = plots.history(estimate, ax=ax).get_ylim()
    assert -100 < bottom < estimate.mean < top < 100
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.isfinite(heights).all() and heights.min() < bottom and heights.max() > top


def test_history_of_several_outputs(vector):
    assert len(plots.history(vector).lines) == 3
    last = plots.history(vector, output=-1, truth=[1, 2, 3])
    assert line(last, "output 2").get_ydata()[-1] == vector.mean[2]
    assert line(last, "true value").get_ydata()[0] == 3
    table = bq.estimate(
        X, np.sin(5 * X)[:, None, None] * [[1, 2, 3, 4], [5, 9, 6, 7]], bq.Uniform(0, 1)
    )
    assert [curve.get_label() for curve in plots.history(table).lines] == ["output 1, 1"]
    assert plots.history(table, output=(1, 3)).lines[0].get_ydata()[-1] == table.mean[1, 3]


def test_band_draws_the_intervals_in_order_of_x(ax, vector):
    plots.band(vector, [30, 10, 20], level=0.5, truth=[3, 1, 2], ax=ax)
    np.testing.assert_array_equal(line(ax, "estimate").get_ydata(), vector.mean[[1, 2, 0]])
    assert line(ax, "true value").get_xydata().tolist() == [[10, 1], [20, 2], [30, 3]]
    assert ribbon(ax, 30) == pytest.approx([end[0] for end in vector.interval(0.5)])


def test_named_outputs_get_error_bars(ax, vector):
    plots.band(vector, ["a", "b", "c"], ax=ax)
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.T, vector.interval())
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["a", "b", "c"]


def test_posterior_is_the_gp(ax, vector):
    plots.posterior(vector, lambda x: 2 * x, bounds=(0, 1), output=1, ax=ax)
    x, mean = line(ax, "GP mean").get_data()
    cross = dense(KERNEL, X[:, None], x[:, None])
    cardinal = np.linalg.solve(dense(KERNEL, X[:, None]), cross)
    np.testing.assert_allclose(mean, np.sin(3 * X) @ cardinal, atol=1e-8)
    reach = stats.norm.ppf(0.975) * np.sqrt(2 - cross[:, 0] @ cardinal[:, 0])
    assert ribbon(ax, 0) == pytest.approx((mean[0] - reach, mean[0] + reach), abs=1e-7)
    assert np.ptp(ribbon(ax, X[2])) < 1e-3
    assert line(ax, "f").get_ydata()[-1] == 2


@pytest.mark.parametrize("law", [stats.norm(1, 0.1), stats.t(4, 1, 0.1), stats.lognorm(0.2)])
def test_integral_is_the_density_behind_the_interval(ax, law):
    estimate = SimpleNamespace(mean=1.0, interval=law.interval)
    x, density = line(plots.integral(estimate, ax=ax), "posterior").get_data()
    np.testing.assert_allclose(density, law.pdf(x), rtol=5e-3)


def test_integral_shades_the_interval_and_shows_the_truth(ax, scalar):
    plots.integral(scalar, truth=5.0, ax=ax)
    shaded = drawn(ax, PolyCollection)[0].get_paths()[0].vertices[:, 0]
    assert (shaded.min(), shaded.max()) == pytest.approx(scalar.interval())
    assert ax.get_xlim()[1] > 5


def test_an_exact_integral_is_a_line(ax):
    exact = SimpleNamespace(mean=2.0, interval=lambda level: (2.0, 2.0))
    assert line(plots.integral(exact, ax=ax), "posterior").get_xdata() == [2, 2]


def test_tensors_draw_the_same_and_functions_get_tensors(vector):
    estimate = fixed(vector.values, lambda v: torch.tensor(v, dtype=torch.float64))
    for draw in (
        lambda e, f: plots.history(e),
        lambda e, f: plots.band(e, torch.arange(3.0, requires_grad=True)),
        lambda e, f: plots.integral(e, output=0),
        lambda e, f: plots.posterior(e, f, output=0),
        lambda e, f: plots.nodes(e, f),
    ):
        ours, theirs = draw(estimate, torch.exp), draw(vector, np.exp)
        for one, other in zip(ours.lines, theirs.lines, strict=True):
            np.testing.assert_allclose(one.get_xydata(), other.get_xydata(), atol=1e-12)


@pytest.mark.parametrize("label", [HOSTILE, "_hidden"])
def test_labels_stay_text(vector, label):
    for ax in (
        plots.nodes(FLAT, labels=[label, "y"]),
        plots.convergence([1, 0.5], label=label),
        plots.history(vector, labels=["a", label, "c"]),
        plots.band(vector, label=label),
        plots.band(vector, ["a", label, "c"]),
    ):
        assert f"{label}</text>" in rendered(ax)


@pytest.mark.parametrize(
    "draw, words",
    [
        (lambda s, v: plots.nodes(np.ones((3, 2))), "a Rule or an Estimate"),
        (lambda s, v: plots.nodes(FLAT, ax=Figure()), "ax must be"),
        (lambda s, v: plots.nodes(FLAT, dims=(0, 2)), "dims must be"),
        (lambda s, v: plots.nodes(FLAT, dims=(1, 1)), "dims must be"),
        (lambda s, v: plots.nodes(FLAT, bounds=(1, 0)), "bounds must be"),
        (lambda s, v: plots.nodes(FLAT, labels="x"), "each of the 2 coordinates"),
        (lambda s, v: plots.nodes(FLAT, lambda x: 1.0), "return n values"),
        (lambda s, v: plots.nodes(FLAT, bq.Sphere()), "3 dimensions"),
        (lambda s, v: plots.nodes(ROUND, lambda x: x[:, 0]), "plots.sphere"),
        (lambda s, v: plots.sphere(FLAT), "unit sphere"),
        (lambda s, v: plots.sphere(signed(2 * ROUND.nodes)), "unit sphere"),
        (lambda s, v: plots.convergence(s), "plots.history"),
        (lambda s, v: plots.convergence([]), "one row of numbers"),
        (lambda s, v: plots.convergence([1, -1]), "absolute errors"),
        (lambda s, v: plots.convergence([1, np.nan]), "NaN"),
        (lambda s, v: plots.convergence([1, 2], [0, 1]), "positive count"),
        (lambda s, v: plots.history(FLAT), "must be an Estimate"),
        (lambda s, v: plots.history(v, truth=1.0), "one number per output"),
        (lambda s, v: plots.history(v, output=3), "output must be"),
        (lambda s, v: plots.band(s), "plots.history"),
        (lambda s, v: plots.band(fixed(np.ones((5, 2, 2)))), "flat array"),
        (lambda s, v: plots.band(v, [1, 2]), "x must be"),
        (lambda s, v: plots.band(v, level=95), "level"),
        (lambda s, v: plots.posterior(v), "output=0"),
        (lambda s, v: plots.posterior(s, 3.0), "f must be a function"),
        (
            lambda s, v: plots.posterior(
                bq.estimate(FLAT.nodes, [1, 2, 3], bq.Gaussian([0, 0], 1))
            ),
            "one dimension",
        ),
        (lambda s, v: plots.integral(bq.estimate([0.5], [1], bq.Uniform(0, 1))), "infinite"),
    ],
)
def test_unsuitable_input(scalar, vector, draw, words):
    with pytest.raises(bq.InputError, match=words):
        draw(scalar, vector)


def test_no_display_is_needed_and_matplotlib_is_left_alone(tmp_path):
    script = """
import sys
import matplotlib
before = dict.copy(matplotlib.rcParams)
import bayesquad as bq
bq.plots.convergence([1, 0.5], slopes=-1).figure.savefig("picture.png")
assert "matplotlib.pyplot" not in sys.modules and dict.copy(matplotlib.rcParams) == before
matplotlib.use("agg")
from matplotlib import pyplot
assert bq.plots.convergence([1, 0.5]).figure is pyplot.gcf()
"""
    environment = {k: v for k, v in os.environ.items() if "DISPLAY" not in k}
    environment |= {"MPLBACKEND": "TkAgg", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
