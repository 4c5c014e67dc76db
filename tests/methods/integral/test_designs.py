"""Runs that someone else placed: what they cannot reveal stays in doubt."""

import itertools

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesquad as bq
from bayesquad.models.blind_spot import BlindSpot
from tests.support import holds

RANDOM = np.random.default_rng(0).random((32, 3))
CUBE = bq.Uniform([0] * 3, 1)


def sweep(centre, steps):
    moves = [[*centre[:i], s, *centre[i + 1 :]] for i in range(len(centre)) for s in steps]
    return np.array([centre, *moves], dtype=float)


def grid(levels, dim):
    return np.array(list(itertools.product(levels, repeat=dim)))


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def coverage_doubt(result):
    (doubt,) = (doubt for doubt in result.doubts if doubt.kind == "poor_coverage")
    return doubt


CASES = {
    "a sweep from a corner": (
        sweep([0, 0], [0.25, 0.5, 0.75, 1]),
        lambda x: x.sum(1),
        bq.Uniform([0, 0], 1),
        1.0,
        "interact",
    ),
    "a sweep from the centre": (
        sweep([1, 1, 1], [0, 1 / 3, 2 / 3, 4 / 3, 5 / 3, 2]),
        lambda x: (x[:, 0] * x[:, 1]) ** 2 + x[:, 2],
        bq.Uniform([0] * 3, 2),
        25 / 9,
        "interact",
    ),
    "two inputs alike": (
        RANDOM[:, [0, 0, 2]],
        lambda x: x[:, 0] * x[:, 1] + x[:, 2],
        CUBE,
        0.75,
        "x[0] and x[1] move together",
    ),
    "a grid on the zeros": (
        grid([-np.pi, 0, np.pi], 3),
        ishigami,
        bq.Uniform([-np.pi] * 3, np.pi),
        3.5,
        "only 3 values",
    ),
    "a cluster": (0.3 * RANDOM, lambda x: abs(x - 0.5).sum(1), CUBE, 0.75, "cover only"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_interval_holds_and_a_doubt_says_what_is_left_out(case):
    x, f, L, truth, words = CASES[case]
    result = bq.estimate(x, f(x), L)
    assert holds(result, truth) and words in coverage_doubt(result).text
    assert "first at x[0] = " in coverage_doubt(result).advice


def test_a_sweep_leaves_the_spread_and_the_interaction_open():
    x = sweep([0, 0], [-1, -0.5, 0.5, 1])
    result = bq.estimate(x, x.sum(1) + x.prod(1), bq.Uniform([-1, -1], 1))
    assert holds(bq.variance(result), 7 / 9)
    assert holds(bq.sobol_indices(result).total, 4 / 7)
    a, b = grid(np.linspace(-1, 1, 400), 2).T
    assert holds(bq.quantile(result, 0.95), np.quantile(a + b + a * b, 0.95))


def test_the_runs_that_a_study_adds_end_the_doubt():
    x, f, L, truth, _ = CASES["a sweep from the centre"]
    study = bq.Study(L)
    study.tell(x, f(x))
    more = study.ask(20)
    study.tell(more, f(more))
    result = study.estimate()
    assert not result.doubts and result.mean == pytest.approx(truth, abs=0.01)


def test_levels_have_the_doubt_too():
    x, f, L, truth, _ = CASES["two inputs alike"]
    result = bq.estimate_levels([(x, 0.9 * f(x)), (x[:8], f(x[:8]))], L)
    assert holds(result, truth) and coverage_doubt(result)


def test_a_model_in_other_units_keeps_its_interval_and_gets_the_doubt():
    x = torch.tensor(RANDOM)
    model = SingleTaskGP(x, x.sum(1, keepdim=True))
    assert not bq.integrate_model(model, CUBE).doubts
    result = bq.integrate_model(model, bq.Uniform([100] * 3, 200))
    assert "cover only 0%" in coverage_doubt(result).text
    assert np.ptp(result.interval()) == pytest.approx(2 * 1.96 * result.std, rel=1e-3)


@given(st.integers(1, 8), st.integers(3, 64), st.integers(0, 99))
def test_a_latin_hypercube_has_no_blind_spot_in_any_units(dim, n, seed):
    laws = [stats.uniform(1e6, 1e-2), stats.lognorm(1), stats.norm(0, 1e-9), stats.poisson(3)] * 2
    unit = stats.qmc.LatinHypercube(dim, rng=seed).random(n + dim**2)
    x = np.column_stack([law.ppf(u) for law, u in zip(laws, unit.T, strict=False)])
    assert BlindSpot.of(bq.Independent(laws[:dim]), torch.tensor(x)) is None
