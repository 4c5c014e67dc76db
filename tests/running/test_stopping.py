import numpy as np
import pytest

import bayesquad as bq
from bayesquad.methods.integration import integral_method
from bayesquad.running.ask_tell import tell
from bayesquad.running.options import Budget, RunOptions
from bayesquad.running.stopping import Stopping

LINE = bq.Uniform(-1, 1)


@pytest.mark.parametrize(
    "tolerance", [{"rtol": 1e-3}, {"atol": 1e-5}, {"rtol": 1e-12, "atol": 1e-3}]
)
def test_a_run_stops_once_the_interval_is_within_the_tolerance(tolerance):
    result = bq.integrate(lambda x: np.cos(x.sum()), bq.Uniform([0, 0], [1, 2]), **tolerance)
    truth = (np.cos(1) + np.cos(2) - np.cos(3) - 1) / 2
    allowed = max(tolerance.get("atol", 0), tolerance.get("rtol", 0) * abs(truth))
    assert result.converged and len(result.nodes) < 64
    assert abs(result.mean - truth) <= allowed
    assert result.interval()[1] - result.mean <= allowed


def test_rtol_on_a_result_of_zero_ends_with_the_budget_and_suggests_atol():
    with pytest.warns(bq.AccuracyWarning, match="pass atol"):
        result = bq.integrate(lambda x: np.sin(x[0]), LINE, rtol=1e-3, budget=40)
    assert not result.converged and "atol" in result.message and "not converged" in repr(result)
    assert len(result.nodes) == 40


def test_nodes_that_agree_do_not_end_a_run():
    first = bq.Study(LINE).ask(16)[:, 0]
    gap = np.sort(first)[7:9]
    centre, width = gap.mean(), np.ptp(gap) / 2.5

    def bump(x):
        return 1 + max(0, 1 - abs(x[0] - centre) / width)

    result = bq.integrate(bump, LINE, rtol=1e-2)
    assert (result.values[:16] == 1).all()
    assert result.converged
    assert result.mean == pytest.approx(1 + width / 2, rel=1e-2)


def test_a_constant_converges_only_after_many_calls():
    result = bq.integrate(lambda x: 2.5, LINE, rtol=1e-6)
    assert result.converged and len(result.nodes) == 128
    assert "one value at all 128 points" in result.message


def test_a_tiny_budget_never_counts_as_converged():
    with pytest.warns(bq.AccuracyWarning, match="at least 16"):
        assert not bq.integrate(lambda x: 5 + x[0], LINE, rtol=0.5, budget=6).converged


def test_every_output_must_meet_the_tolerance():
    def f(x):
        return np.array([np.exp(x[0]), 0.0, abs(x[0] - 0.3)])

    result = bq.integrate(f, LINE, rtol=1e-3)
    assert result.converged
    np.testing.assert_allclose(result.mean, [np.sinh(1), 0, 0.545], rtol=1e-3)


def test_calls_still_running_can_overturn_a_met_tolerance():
    method = integral_method(LINE)
    stopping = Stopping(method, RunOptions(rtol=1e-4), Budget(512))
    x = bq.Study(LINE).ask(16)
    x = np.r_[x, [[-1.0], [1.0]]]  # the extremes, which a tolerance waits for
    tell(method.ledger, x, np.exp(x[:, 0]))
    assert stopping.reached() and not stopping.overturned()
    tell(method.ledger, [0.123], 9.0)
    assert stopping.overturned()


def test_the_tolerance_is_checked_after_every_batch():
    method = integral_method(LINE)
    stopping = Stopping(method, RunOptions(rtol=1e-4), Budget(512))
    x = np.linspace(-1, 1, 131)
    tell(method.ledger, x, np.exp(x))
    assert stopping.reached()
