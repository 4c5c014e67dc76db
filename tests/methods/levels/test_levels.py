"""Runs over several levels: the budget, the run options, and what is refused."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

import bayesquad as bq
from tests.support import holds

LINE = bq.Uniform([0.0], [1.0])
SQUARE = bq.Uniform([0.0, 0.0], [1.0, 1.0])
COSTS = [1, 10]


def fine(x):
    return np.sin(9 * x[..., 0]) * np.exp(x[..., -1])


def coarse(x):
    return 0.5 * fine(x) + 2 - 0.1 * x[..., 0]


LINE_MEAN = (np.e * (np.sin(9) - 9 * np.cos(9)) + 9) / 82
SQUARE_MEAN = (1 - np.cos(9)) / 9 * (np.e - 1)


class Counted:
    def __init__(self, f):
        self.f, self.points = f, []

    def __call__(self, x):
        self.points.append(x)
        return self.f(x)


@pytest.fixture(scope="module")
def counted_run():
    levels = [Counted(coarse), Counted(fine)]
    return levels, bq.integrate_levels(levels, SQUARE, costs=COSTS, budget=110)


def test_cheap_calls_beat_the_same_cost_in_fine_ones(counted_run):
    result = counted_run[1]
    alone = bq.integrate(fine, SQUARE, budget=11)
    assert abs(result.mean - SQUARE_MEAN) < abs(alone.mean - SQUARE_MEAN) / 5
    assert holds(result, SQUARE_MEAN)
    assert result.levels[0].factor == pytest.approx(2, rel=0.02)
    assert "finest level given" in result.message
    assert "did not help" not in result.message


def test_the_levels_account_for_every_call(counted_run):
    functions, result = counted_run
    for f, level, cost in zip(functions, result.levels, COSTS, strict=True):
        assert (level.calls, level.cost, level.failures) == (len(f.points), cost * level.calls, 0)
        assert np.array_equal(result.nodes[level.rows], f.points)
        assert np.array_equal(result.values[level.rows], [f.f(x) for x in f.points])
    assert 100 < sum(level.cost for level in result.levels) <= 110
    assert sum(level.share for level in result.levels) == pytest.approx(1)
    assert result.weights @ result.values == pytest.approx(result.mean, rel=1e-10)


def test_one_level_is_integrate():
    result = bq.integrate_levels([fine], LINE, costs=[2.5], budget=21, seed=3)
    same = bq.integrate(fine, LINE, budget=8, seed=3)
    assert np.array_equal(result.nodes, same.nodes)
    assert (result.mean, result.interval()) == (same.mean, same.interval())
    assert [(level.calls, level.cost) for level in result.levels] == [(8, 20.0)]


def test_an_unrelated_level_is_set_aside_after_a_few_calls():
    def noise(x):
        return np.cos(4000 * x[0])

    result = bq.integrate_levels([noise, fine], LINE, costs=[0.02, 1], budget=12)
    assert "did not help" in result.message
    assert result.levels[1].calls == 11
    assert result.levels[0].factor == 0
    rows = result.levels[1].rows
    alone = bq.estimate(result.nodes[rows], result.values[rows], LINE)
    assert result.mean == pytest.approx(alone.mean, rel=1e-6)
    assert holds(result, LINE_MEAN)


def test_a_level_that_is_wrong_in_one_region_is_found_out():
    def wrong(x):
        return fine(x) + 5 * (0.28 < x[0] < 0.36)

    result = bq.integrate_levels([wrong, fine], LINE, costs=[1, 20], budget=280)
    assert "did not help" in result.message
    assert abs(result.mean - LINE_MEAN) < 1e-2
    assert holds(result, LINE_MEAN)


def test_a_tolerance_ends_the_run_early():
    result = bq.integrate_levels([coarse, fine], LINE, costs=COSTS, budget=1000, atol=1e-2)
    assert result.converged
    assert sum(level.cost for level in result.levels) < 200
    assert abs(result.mean - LINE_MEAN) < 1e-2


def test_batches_on_an_executor_keep_within_the_budget():
    with ThreadPoolExecutor(3) as pool:
        options = {"executor": pool, "batch_size": 3}
        result = bq.integrate_levels([coarse, fine], LINE, costs=[0.1, 1], budget=7.5, **options)
    assert 6.5 < sum(level.cost for level in result.levels) <= 7.5
    for level in result.levels:
        assert len(np.unique(result.nodes[level.rows])) == level.calls


def test_a_checkpoint_goes_on_as_the_run_would_have(tmp_path):
    options = {"costs": COSTS, "budget": 64, "vectorized": True}
    whole = bq.integrate_levels([coarse, fine], LINE, **options)

    def crashing(x):
        if len(first.points) > 4:
            raise KeyboardInterrupt
        return fine(x)

    first, second, path = Counted(crashing), Counted(fine), tmp_path / "run.jsonl"
    with pytest.raises(KeyboardInterrupt) as stop:
        bq.integrate_levels([coarse, first], LINE, checkpoint=path, **options)
    assert (stop.value.nodes[:, -1] == 1).sum() == 4
    result = bq.integrate_levels([coarse, second], LINE, checkpoint=path, **options)
    assert len(second.points) == whole.levels[1].calls - 4
    assert result.nodes == pytest.approx(whole.nodes)
    with pytest.raises(bq.InputError, match="another problem"):
        bq.integrate_levels(
            [coarse, coarse, fine], LINE, costs=[1, 1, 9], budget=99, checkpoint=path
        )


def test_named_inputs_and_outputs_each_get_their_own_relation():
    def cheap(k, mass):
        return {"load": 3 * np.exp(k) * mass, "drift": np.cos(4000 * k)}

    def costly(k, mass):
        return {"drift": k**2, "load": np.exp(k) * mass + 1}

    inputs = bq.Independent({"k": stats.uniform(), "mass": 2.0})
    result = bq.integrate_levels([cheap, costly], inputs, costs=COSTS, budget=80, keywords=True)
    assert result.names == ("k", "mass")
    assert result["load"].levels[0].factor == pytest.approx(1 / 3, rel=1e-4)
    assert result["drift"].levels[0].factor == 0
    assert [d.output for d in result.doubts if d.kind == "unhelpful_level"] == ["drift"]
    assert result["load"].mean == pytest.approx(2 * np.e - 1, rel=1e-4)
    assert result["drift"].mean == pytest.approx(1 / 3, rel=1e-2)


def test_tensors_and_complex_values():
    def wave(x):
        return torch.exp(3j * x[0])

    line = bq.Uniform(torch.zeros(1), torch.ones(1))
    result = bq.integrate_levels([lambda x: 2 * wave(x), wave], line, costs=COSTS, budget=52)
    assert isinstance(result.mean, torch.Tensor)
    assert result.mean.item() == pytest.approx((np.exp(3j) - 1) / 3j, abs=1e-3)
    assert result.imag.levels[0].factor.item() == pytest.approx(0.5)


@pytest.mark.parametrize("broken", [0, 1])
def test_failures_are_skipped_and_paid_for(broken):
    levels = [coarse, fine]
    whole = levels[broken]
    levels[broken] = lambda x: np.nan if x[0] > 0.8 else whole(x)
    result = bq.integrate_levels(levels, LINE, costs=COSTS, budget=100, on_failure="skip")
    assert result.failed.shape == (result.levels[broken].failures, 1)
    assert (result.failed > 0.8).all()
    assert f"Level {broken} failed at" in result.message
    assert result.levels[broken].calls == len(result.levels[broken].rows) + len(result.failed)
    assert sum(level.cost for level in result.levels) <= 100
    assert holds(result, LINE_MEAN)


def test_a_failure_names_its_level():
    with pytest.raises(bq.IntegrandError, match=r"levels\[0\] failed at \[.*ZeroDivisionError"):
        bq.integrate_levels([lambda x: 1 / 0, fine], LINE, costs=COSTS, budget=100)
    options = {"costs": COSTS, "budget": 40, "on_failure": "skip", "batch_size": 6}
    with pytest.raises(bq.IntegrandError, match="finest level.*ZeroDivisionError"):
        bq.integrate_levels([coarse, lambda x: 1 / 0], LINE, **options)


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
@pytest.mark.parametrize("value", [[1.0, 2.0], {"load": 1.0}])
def test_levels_of_different_shapes_are_refused_at_once(value, on_failure):
    costly = Counted(fine)
    with pytest.raises(bq.InputError, match="one shape"):
        options = {"costs": COSTS, "budget": 100, "on_failure": on_failure}
        bq.integrate_levels([lambda x: value, costly], LINE, **options)
    assert len(costly.points) == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"costs": [0, 1]}, "positive"),
        ({"costs": [-1, 1]}, "positive"),
        ({"costs": [1, np.nan]}, "finite"),
        ({"costs": [1, 2, 3]}, "each of the 2 levels"),
        ({"costs": [10, 1]}, "coarse to fine"),
        ({"budget": 32}, "too small to learn the finest level.*33"),
        ({"budget": 1e9}, "limit"),
        ({"levels": []}, "list of functions"),
        ({"levels": fine}, "list of functions"),
        ({"levels": [3, fine]}, r"levels\[0\] must be a function"),
        ({"L": bq.Lebesgue(0, np.inf)}, "infinite end"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(change, cause):
    f = Counted(fine)
    with pytest.raises(bq.InputError, match=cause):
        bq.integrate_levels(**{"levels": [f, f], "L": LINE, "costs": COSTS, "budget": 99} | change)
    assert not f.points
