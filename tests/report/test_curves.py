"""What a report says of curves, yields, features and dependent inputs."""

import numpy as np
import pytest
from scipy import stats

import bayesquad as bq
from tests.report.problems import BOLD

DRAWS = bq.Empirical(stats.qmc.Halton(2, seed=1).random(60))
X = stats.qmc.Halton(2, seed=0).random(8)
T = np.array([0, 0.2, 0.4, 0.6, 1, 2, 3])


@pytest.fixture(scope="module")
def page(report):
    """The curve is T a + T² b, for standard normal a and b, on an axis that runs backwards."""
    L = bq.Independent({"a": stats.norm(), "b": stats.norm()})
    result = bq.integrate(lambda x: {"y": (T * x[0] + T**2 * x[1])[::-1]}, L, budget=12)
    yields = {"<u>rare</u>": bq.exceedance(result["y"][0], 60)}
    return report(result, axes={"y": {BOLD: T[::-1]}}, thresholds={"y": [2]}, yields=yields)


def test_a_curves_table_has_the_figures_of_a_sum_of_normals(page):
    sd = 20**0.5
    truth = [0, sd, -1.645 * sd, 0, 1.645 * sd, 100 * stats.norm.sf(2 / sd)]
    *blocks, _second_run = (row[1:] for row in page.rows if row[0] == "2")
    cells = [cell.strip("≈ ").split()[0].strip("%") for block in blocks for cell in block]
    assert np.array(cells, float) == pytest.approx(truth, abs=0.1)


def test_a_curves_findings_are_on_its_own_axis(page):
    share = 100 * (T**4).sum() / (T**2 + T**4).sum()
    assert page.figures("b")[0] == pytest.approx(share, abs=0.5) and "b matters most" in page.text
    assert f"a from {BOLD} = 0.2 to 0.6, and b from {BOLD} = 2 to 3." in page.text
    assert f"For y at {BOLD} = 0: " in page.text and "At 1 of its 7 points it had" in page.text
    assert len(page.pictures) == 3 and all(BOLD in labels for labels in page.pictures[::2])
    assert "no variance" in page.pictures[2] and "The output" not in page.text


def test_inputs_with_equal_shares_have_no_winner(report):
    L = bq.Independent({"a": stats.randint(0, 3), "b": stats.randint(0, 3)})
    page = report(bq.integrate(lambda x: np.full(2, x.sum()), L, budget=9), axes=[1, 2])
    assert "do not settle which input" in page.text and "matters most:" not in page.text
    assert "the strongest input is" not in page.text


def test_a_yield_has_its_interval_and_its_doubts(page):
    _, low, high = page.figures("<u>rare</u>")
    assert low <= 100 * stats.norm.sf(60 / 90**0.5) <= high < 5
    assert "For the yield <u>rare</u>: " in page.text and "u" not in page.tags


def test_a_long_curve_is_listed_only_at_some_points(report):
    bump = np.exp(-((np.arange(300) - 123.0) ** 2))
    result = bq.estimate(X, X[:, :1] * (1 + bump), bq.Lebesgue([0, 0], [1, 2]))
    page = report(result, axes=np.arange(300) / 10)
    assert page.figures("12.3")[0] == pytest.approx(2, abs=0.02)
    assert len(page.rows) < 40 and "f[123]" in next(row for row in page.rows if row[0] == "run")


def test_matrices_and_complex_curves(report):
    def f(x):
        return {"pair": x[0] * np.ones((7, 2)), "grid": x[1] * np.eye(3), "z": (1 + 2j) * x}

    result = bq.integrate(f, bq.Lebesgue([0, 0], [2, 1]), budget=6)
    page = report(result, axes={"z": [5, 6]})
    for name in ["pair[:, 0]", "pair[:, 1]", "z, real part", "z, imaginary part"]:
        assert page.text.count(f"The curve {name}") == 1
    assert page.text.count("The array grid") == 1 and len(page.pictures) == 5
    assert page.figures("grid[1, 1]")[0] == pytest.approx(1, abs=0.01)


def test_a_selected_output_and_a_feature_are_reported_by_name(report):
    result = bq.integrate(lambda x: {"flow": x[0], "head": x[1]}, DRAWS, budget=2)
    page = report(result["flow"], features={BOLD: result["head"]}, thresholds={BOLD: [1]})
    assert "The output flow" in page.text and f"The output {BOLD}" in page.text
    assert page.row("run") == ["x[0]", "x[1]", "flow", BOLD]


def test_a_derived_curve_of_several_levels_is_drawn_and_has_the_finest_runs(report):
    coarse, fine = X[:, :1] + T, X[:5, :1] + T + 1
    result = bq.estimate_levels([(X, coarse), (X[:5], fine)], DRAWS)
    double = bq.derive(result, lambda y: 2 * y[:, :2], vectorized=True)
    page = report(result, features={"double": double}, axes={"double": [10, 20]}, quantiles=())
    truth = 2 * (DRAWS.points[:, 0].mean() + T[1] + 1)
    assert page.figures("20")[0] == pytest.approx(truth, abs=0.02)
    cells = [row[-1] for row in page.rows[-13:]]
    assert cells[:8] == [""] * 8
    assert np.array(cells[8:], float) == pytest.approx(2 * fine[:, 1], rel=1e-5)


def test_dependent_inputs_are_ranked_by_shapley_effects(report):
    """For normal inputs with correlation r, the one that f ignores has the share r² / 2."""
    L = bq.Gaussian([0, 0], [[1, 0.6], [0.6, 1]])
    page = report(bq.estimate(x := stats.norm.ppf(X.clip(0.05)), x[:, 0], L), quantiles=())
    assert "Shapley effects" in page.text and "x[0] matters most" in page.text
    assert page.figures("x[1]")[0] == pytest.approx(18, abs=2)


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"gain": [1, 2, 3]}, r"axes\['gain'\] must hold one number for each point"),
        ({"gain": {"time": ["a", "b"]}}, "must be real numbers"),
        ({"time": [1, 2]}, r"no array among the outputs. Use one of \['gain'\]"),
    ],
)
def test_unsuitable_axes(report, axes, words):
    with pytest.raises(bq.InputError, match=words):
        report(bq.integrate(lambda x: {"gain": x}, DRAWS, budget=2), axes=axes)
