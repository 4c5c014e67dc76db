"""Several margins, modes of failure that hide, and the most likely failure point."""

import numpy as np
import pytest
from scipy import stats

import bayesquad as bq
from tests.support import holds

NORMAL = stats.norm()


def test_a_steep_mode_that_is_not_the_least_at_the_centre_is_found():
    def g(x):
        return min(3.5 - x[:5].sum() / 5**0.5, 3 * (3 - x[9]))

    result = bq.failure_probability(g, bq.Gaussian(np.zeros(10), 1.0), rtol=0.1, budget=80)
    assert result.mean == pytest.approx(1.582e-3, rel=0.1) and holds(result, 1.582e-3)
    assert result.design_point == pytest.approx(3 * np.eye(10)[9], abs=0.1)


def test_a_series_system_in_any_units():
    def g(a, b, c):
        return {"stress": 1e9 * (3.5 - a), "sag": 1e-6 * (3 - b)}

    L = bq.Independent(dict.fromkeys("abc", NORMAL))
    result = bq.failure_probability(g, L, budget=14, keywords=True)
    assert result.mean == pytest.approx(1.582e-3, rel=0.02) and holds(result, 1.582e-3)
    assert result.parts == ("stress", "sag") and result.values.shape == (14, 2)
    assert result.shares == pytest.approx([0.147, 0.853], abs=0.01)
    assert result.design_point == pytest.approx([0, 3, 0], abs=0.01)
    assert "sag 85" in str(result) and "b = 3 (100%)" in str(result)
    assert [doubt.kind for doubt in result.doubts] == ["untried_directions"]


def test_a_parallel_system():
    L = bq.Gaussian([0, 0], 1.0)
    result = bq.failure_probability(lambda x: [2, 1] - x, L, system="parallel", budget=16)
    truth = NORMAL.sf(2) * NORMAL.sf(1)
    assert result.mean == pytest.approx(truth, rel=0.02) and holds(result, truth)
    assert result.design_point == pytest.approx([2, 1], abs=0.01)
    assert result.importance == pytest.approx([0.8, 0.2], abs=0.01)


@pytest.mark.parametrize(("correlation", "limit"), [(0, 12), (0.6, 12), (0, -1)])
def test_the_design_point_of_a_plane_is_that_of_form(correlation, limit):
    slopes, covariance = np.array([1, 2]), np.array([[9, 3 * correlation], [3 * correlation, 1]])
    L = bq.Gaussian([0, 0], covariance)
    result = bq.failure_probability(lambda x: limit - slopes @ x, L, budget=12)
    point = limit * covariance @ slopes / (slopes @ covariance @ slopes)
    assert result.design_point == pytest.approx(point, abs=0.02)
    assert result.importance == pytest.approx([9 / 13, 4 / 13], abs=0.01)


@pytest.mark.parametrize("code", [1e308, -9999.0])
def test_a_sentinel_leaves_the_probability_open(code):
    def g(x):
        return code if x[1] > 0.5 else 2.5 - x[0]

    result = bq.failure_probability(g, bq.Gaussian([0, 0], 1.0), budget=12)
    assert result.interval() == (0, 1) and f"{code:g}" in result.message
