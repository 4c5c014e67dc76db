"""Input, failures, stopping, batches and checkpoints."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

import bayesquad as bq

PRIOR = bq.Uniform(0, 1)
TRUTH = np.log(0.05 * np.sqrt(2 * np.pi))


def peak(x):
    return -(((x - 0.4) / 0.05) ** 2).sum(-1) / 2


def never(x):
    pytest.fail("the function was called")


@pytest.fixture(scope="module")
def plain():
    return bq.evidence(peak, PRIOR, budget=24)


def test_the_result(plain):
    assert plain.nodes.shape == (24, 1)
    np.testing.assert_array_equal(plain.values, peak(plain.nodes))
    assert isinstance(plain.log_mean, float) and 0 < plain.log_std < 0.01
    (low, high), (lower, higher) = plain.interval(0.5), plain.interval(0.999)
    assert lower < low < plain.log_mean < high < higher and lower < TRUTH < higher
    assert repr(plain).startswith("Evidence(log_mean=-2.07") and "\n" not in repr(plain)
    with pytest.raises(bq.InputError, match="0.95"):
        plain.interval(95)


def test_the_seed_alone_sets_the_result(plain):
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    again = bq.evidence(peak, PRIOR, budget=24)
    assert (again.log_mean, again.log_std) == (plain.log_mean, plain.log_std)
    assert torch.equal(states[0], torch.get_rng_state())
    np.testing.assert_array_equal(states[1], np.random.get_state()[1])
    assert bq.evidence(peak, PRIOR, budget=1, seed=1).nodes[0] != plain.nodes[0]


def test_tensors_give_tensors(plain):
    def log_likelihood(x):
        assert isinstance(x, torch.Tensor)
        return peak(x)

    with torch.no_grad():
        result = bq.evidence(log_likelihood, bq.Uniform(torch.zeros(1), torch.ones(1)), budget=24)
    parts = (result.log_mean, result.log_std, result.nodes, result.values, *result.interval())
    assert all(part.dtype == torch.float64 for part in parts)
    assert result.log_mean.item() == pytest.approx(plain.log_mean, abs=0.005)


@pytest.mark.parametrize(
    ("prior", "options", "cause"),
    [
        (bq.Lebesgue(0, 1), {}, "prior must be"),
        (stats.norm(), {}, "prior must be"),
        (bq.Independent([stats.norm(), stats.poisson(3)]), {}, "discrete in dimension 1"),
        (bq.Gaussian(np.zeros(21), 1), {}, "limit for evidence is 20"),
        (bq.Independent({"a": 1.0}), {}, "fixes every parameter"),
        (PRIOR, {"noise": -1}, "variance"),
        (PRIOR, {"noise": "auto"}, '"fit"'),
        (PRIOR, {"start": 1.5}, "no mass"),
        (PRIOR, {"start": np.nan}, "start must be finite"),
        (PRIOR, {"start": [[0.1, 0.2]]}, "start must have shape"),
        (PRIOR, {"start": [0.1, 0.2], "budget": 1}, "start has 2 points"),
        (bq.Independent([stats.expon()]), {"start": -1}, "no mass"),
        (bq.Independent({"a": stats.norm(), "b": 2}), {"start": {"a": 0, "b": 3}}, "no mass"),
        (PRIOR, {"keywords": True}, "needs inputs with names"),
        (PRIOR, {"on_failure": "ignore"}, "on_failure"),
        (PRIOR, {"budget": 2001}, "limit for evidence is 2,000"),
        (PRIOR, {"budget": 0}, "budget"),
        (PRIOR, {"atol": -1}, "atol"),
        (PRIOR, {"batch_size": 0}, "batch_size"),
        (PRIOR, {"seed": -1}, "seed"),
        (PRIOR, {"executor": 4}, "executor"),
    ],
)
def test_bad_input_is_refused_before_any_call(prior, options, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.evidence(never, prior, **options)


def test_swapped_arguments():
    with pytest.raises(bq.InputError, match="The order is"):
        bq.evidence(PRIOR, peak)


@pytest.mark.parametrize(("bad", "cause"), [(np.nan, "NaN"), (np.inf, r"\+inf")])
def test_a_bad_value_keeps_the_finished_evaluations(bad, cause):
    values = iter([-1.0, -np.inf, -2.0, bad])
    with pytest.raises(bq.IntegrandError, match=cause) as caught:
        bq.evidence(lambda x: next(values), PRIOR)
    assert caught.value.values.tolist() == [-1.0, -np.inf, -2.0]


def test_unsummed_terms_are_refused():
    with pytest.raises(bq.IntegrandError, match="Sum the terms"):
        bq.evidence(lambda x: np.zeros(5), PRIOR)


def test_zero_everywhere():
    result = bq.evidence(lambda x: -np.inf, PRIOR, budget=20)
    assert not result.converged and "-inf at every point" in result.message
    assert result.log_mean == -np.inf and result.interval() == (-np.inf, np.inf)
    assert len(np.unique(result.nodes)) == 20 and "not converged" in repr(result)
    with pytest.raises(bq.InputError, match="no posterior"):
        result.sample(1)


def test_equal_values_may_hide_a_peak():
    result = bq.evidence(lambda x: -7.0, PRIOR, budget=20)
    assert result.log_mean == -7 and not result.converged and "constant" in result.message


@pytest.mark.parametrize("budget", [1, 2, 10, 11, 12])
def test_a_tiny_budget_says_so(budget):
    result = bq.evidence(peak, bq.Uniform([0, 0], [1, 1]), budget=budget)
    assert len(result.nodes) == budget
    assert not result.converged and "Raise the budget" in result.message
    low, high = result.interval()
    assert low < 2 * TRUTH < high == np.inf


def test_draws_from_an_unresolved_peak_come_with_a_warning():
    result = bq.evidence(peak, bq.Uniform([0, 0], [1, 1]), budget=12)
    with pytest.warns(bq.AccuracyWarning, match="Raise the budget"):
        assert result.sample(2).shape == (2, 2)


@pytest.mark.parametrize("noise", [0.25, "fit"])
def test_noise_is_averaged_out(noise):
    rng = np.random.default_rng(0)
    result = bq.evidence(lambda x: peak(x) + rng.normal(0, 0.5), PRIOR, budget=50, noise=noise)
    low, high = result.interval(0.999)
    assert result.converged and low < TRUTH < high
    assert 0.5 / np.sqrt(50) < result.log_std < 0.25


def test_a_start_shows_a_spike_on_a_plateau(tmp_path):
    def spike(x):
        return np.logaddexp(-(((x[0] - 0.4) / 0.002) ** 2) / 2, -30)

    prior, path = bq.Independent({"a": stats.uniform()}), tmp_path / "run.jsonl"
    options = {"start": {"a": [0.401, 1.0, 0.401]}, "checkpoint": path}
    bq.evidence(spike, prior, budget=2, **options)
    result = bq.evidence(spike, prior, budget=40, **options)
    assert result.nodes[:2, 0].tolist() == [0.401, 1.0] and len(np.unique(result.nodes)) == 40
    assert result.log_mean == pytest.approx(np.log(0.002 * np.sqrt(2 * np.pi)), abs=0.05)


def test_the_interval_answers_for_a_region_that_fails():
    def log_likelihood(x):
        return peak(x) if x[0] < 0.47 else np.nan

    result = bq.evidence(log_likelihood, PRIOR, budget=40, on_failure="skip")
    assert len(result.nodes) + len(result.failed) == 40 and len(result.failed) < 13
    assert (result.failed >= 0.47).all() and "of the posterior" in result.message
    low, high = result.interval()
    assert low < TRUTH + stats.norm.logcdf(1.4) < TRUTH < high < low + 0.5


def test_scattered_failures_cost_only_their_calls():
    calls = iter(range(30))

    def log_likelihood(x):
        if next(calls) % 7 == 3:
            raise OSError("the node went down")
        return peak(x)

    result = bq.evidence(log_likelihood, PRIOR, budget=30, on_failure="skip")
    assert len(result.failed) == 4 and len(np.unique(np.r_[result.nodes, result.failed])) == 30
    assert result.converged and result.log_mean == pytest.approx(TRUTH, abs=0.01)


def test_a_peak_beyond_the_reach_of_a_marginal():
    result = bq.evidence(lambda x: peak(x - 60), bq.Independent([stats.expon()]), budget=40)
    assert not result.converged and "Widen the prior" in result.message
    assert result.interval() == (-np.inf, np.inf)


def test_a_tolerance_ends_the_run_early():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = bq.evidence(peak, PRIOR, budget=200, atol=5e-4)
    low, high = result.interval()
    assert result.converged and 50 <= len(result.nodes) < 100 and high - low <= 1e-3
    assert abs(result.log_mean - TRUTH) < 1e-3


def test_a_missed_tolerance_warns():
    with pytest.warns(bq.AccuracyWarning, match="loosen atol"):
        result = bq.evidence(peak, PRIOR, budget=20, atol=1e-9)
    assert not result.converged and len(result.nodes) == 20


def test_vectorized_batches():
    sizes = []

    def log_likelihood(x):
        sizes.append(len(x))
        return peak(x)

    result = bq.evidence(log_likelihood, PRIOR, budget=30, batch_size=8, vectorized=True)
    assert sizes == [8, 8, 8, 6] and len(np.unique(result.nodes)) == 30
    assert abs(result.log_mean - TRUTH) < 0.01


def test_an_executor_and_the_progress_bar(capsys):
    with ThreadPoolExecutor(4) as pool:
        result = bq.evidence(peak, PRIOR, budget=30, batch_size=4, executor=pool, progress=True)
    assert len(np.unique(result.nodes)) == 30 and abs(result.log_mean - TRUTH) < 0.01
    assert "30/30" in capsys.readouterr().err


def test_a_resumed_run_goes_on_as_if_unbroken(tmp_path):
    calls, path = [], tmp_path / "run.jsonl"

    def log_likelihood(x):
        calls.append(x)
        if len(calls) == 18:
            raise OSError("the node went down")
        return -abs(x[0] - 0.4) / 0.1 if x[0] > 0.2 else -np.inf

    with pytest.raises(bq.IntegrandError):
        bq.evidence(log_likelihood, PRIOR, budget=24, checkpoint=path)
    resumed = bq.evidence(log_likelihood, PRIOR, budget=24, checkpoint=path)
    assert len(calls) == 25 and -np.inf in resumed.values[:17]
    unbroken = bq.evidence(log_likelihood, PRIOR, budget=24)
    np.testing.assert_allclose(resumed.nodes, unbroken.nodes, atol=1e-9)
    assert resumed.log_mean == pytest.approx(unbroken.log_mean, abs=1e-6)


def test_the_checkpoint_of_an_integral_is_refused(tmp_path):
    bq.integrate(peak, PRIOR, budget=2, checkpoint=tmp_path / "run.jsonl")
    with pytest.raises(bq.InputError, match="checkpoint"):
        bq.evidence(never, PRIOR, checkpoint=tmp_path / "run.jsonl")
