"""Variances and Sobol indices of kernels that are sums of products, against Gauss rules."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import bayesquad as bq
from tests.support import make_kernel


def decomposition(values, weights):
    """The variance and the first-order, total and second-order indices of a table with 3 axes."""

    def closed(*kept):
        given = values
        for axis in sorted({0, 1, 2} - set(kept), reverse=True):
            given = np.tensordot(given, weights[axis], (axis, 0))
        masses = np.prod(np.meshgrid(*(weights[axis] for axis in kept), indexing="ij"), 0)
        return np.sum(masses * (given - np.sum(masses * given)) ** 2)

    whole, pairs = closed(0, 1, 2), [(1, 2), (0, 2), (0, 1)]
    first = np.array([closed(axis) for axis in range(3)]) / whole
    second = np.zeros((3, 3))
    for i, j in pairs:
        second[i, j] = second[j, i] = closed(i, j) / whole - first[i] - first[j]
    return whole, first, 1 - np.array([closed(*pair) for pair in pairs]) / whole, second


@pytest.mark.parametrize(
    "f",
    [
        lambda a, b, c: np.log(a) * (1 + b * c) + b**2,
        lambda a, b, c: a**2 * np.exp(2 * b + c / 2),
    ],
    ids=["polynomial", "product"],
)
def test_the_default_model_is_far_more_exact_than_sampling(f):
    L = bq.Independent([stats.lognorm(0.3), stats.uniform(), stats.binom(3, 0.4)])
    x = L.candidates(64)[:64]
    result = pickle.loads(pickle.dumps(bq.estimate(x, f(*x.T), L)))
    (z, u), (t, v) = special.roots_hermitenorm(30), special.roots_sh_legendre(20)
    table = f(*np.meshgrid(np.exp(0.3 * z), t, np.arange(4), indexing="ij"))
    whole, *shares = decomposition(table, [u / u.sum(), v, stats.binom.pmf(range(4), 3, 0.4)])
    indices = bq.sobol_indices(result)
    assert bq.variance(result).mean == pytest.approx(whole, rel=2e-5)
    for quantity, truth in zip([indices.first, indices.total, indices.second], shares, strict=True):
        assert quantity.mean == pytest.approx(truth, abs=1e-5)


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from(["rbf", "product52"]))
def test_a_posterior_with_no_doubt_has_the_indices_of_its_mean(seed, name):
    """Values that are huge beside the kernel's scale leave the paths no say."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((12, 3)), 1e9 * rng.normal(size=(12, 2))
    L, (t, weights) = bq.Uniform([0, 0, 0], 1), special.roots_sh_legendre(32)
    result = bq.estimate(x, y, L, kernel=make_kernel(name, 0.6), fit=False)
    grid = np.stack(np.meshgrid(t, t, t, indexing="ij"), -1).reshape(-1, 3)
    table = result.predict(grid)[0].reshape(32, 32, 32, 2)
    variance, indices = bq.variance(result), bq.sobol_indices(result)
    for output in range(2):
        whole, first, total, _ = decomposition(table[..., output], [weights] * 3)
        assert variance.mean[output] == pytest.approx(whole, rel=1e-6)
        assert indices.first.mean[:, output] == pytest.approx(first, abs=1e-6)
        assert indices.total.mean[:, output] == pytest.approx(total, abs=1e-6)


def test_a_figure_does_not_depend_on_those_before_it():
    L = bq.Uniform([0, 0], 1)
    x = L.candidates(12)[:12]
    one, other = (bq.estimate(x, np.sin(5 * x).prod(1), L) for _ in range(2))
    table = bq.summary(one)
    assert bq.sobol_indices(other).total.interval()[1] == pytest.approx(
        table.indices.total.interval()[1], rel=1e-9
    )
    assert bq.standard_deviation(one).interval() == table.standard_deviation.interval()
