"""Names, fixed inputs, copulas and discrete laws."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesquad as bq
from bayesquad.functionals.distribution import law_of
from bayesquad.functionals.fingerprint import fingerprint
from bayesquad.models.transforms import transforms_of
from bayesquad.storage.checkpoint import same
from tests.support import at_offsets, graded_rule, make_kernel, product_rule, tensor

pd = pytest.importorskip("pandas")
LOGNORMALS = {"x": stats.lognorm(0.5), "y": stats.lognorm(0.25)}
THREE = [stats.norm()] * 3


def assert_holds(result, truth, rel):
    low, high = result.interval(0.999)
    assert low <= truth <= high
    assert result.mean == pytest.approx(truth, rel=rel)


def test_names_are_passed_on():
    named, plain = bq.Independent({"k": stats.norm(), "mass": 2.0}), bq.Uniform([0, 0], 1)
    ends = pd.Series({"k": 1.0, "mass": 2.0})
    for L in (
        named,
        2 * named - plain,
        bq.Density(lambda x: x[:, 1], named, samples=64),
        bq.Empirical(pd.DataFrame({"k": [1, 2], "mass": [3, 4]})),
        bq.Copula({"k": stats.norm(), "mass": stats.expon()}, 0.5),
        bq.Uniform(0, ends),
        bq.Gaussian(ends, 1),
    ):
        assert L.names == ("k", "mass")
    assert plain.names is bq.Empirical(pd.DataFrame(np.eye(2))).names is None
    assert repr(named) == "Independent({'k': norm, 'mass': 2})"


def test_labelled_arguments_are_matched_by_name():
    order = ["c", "a", "b"]
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    frame = pd.DataFrame(matrix, list("abc"), list("abc")).loc[order, order]
    mean = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0})
    assert (bq.Copula(dict(zip("abc", THREE, strict=True)), frame).correlation == matrix).all()
    assert (bq.Gaussian(mean, frame).cov == matrix).all()
    assert bq.Uniform(mean, 2 * mean[order]).upper.tolist() == [2, 4, 6]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: bq.Independent({"a": 1, "b": 2}) + bq.Independent({"b": 1, "a": 2}), "same order"),
        (lambda: bq.Empirical(pd.DataFrame(np.eye(2), columns=["a", "a"])), "'a' twice"),
        (lambda: bq.Independent({"k": stats.norm(0, -1)}), r"marginals\['k'\]"),
        (lambda: bq.Independent({"k": np.nan}), r"marginals\['k'\] must be finite"),
        (lambda: bq.Uniform(pd.Series({"k": 2}), 1), "input 'k'.*Swap"),
        (lambda: bq.Copula(LOGNORMALS, np.eye(3)), "2 marginals"),
        (lambda: bq.Copula(LOGNORMALS, [[1, 0.5], [0.5, 4]]), "diagonal.*'y'.*covariance"),
        (lambda: bq.Copula(LOGNORMALS, 70), "between -1 and 1.*'x'.*'y'"),
        (lambda: bq.Copula(LOGNORMALS, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: bq.Copula(LOGNORMALS, np.nan), "NaN"),
        (lambda: bq.Copula(THREE, 1.9 * np.eye(3) - 0.9), "eigenvalue -0.8"),
        (lambda: bq.Copula(LOGNORMALS, pd.DataFrame(np.eye(2), columns=["x", "z"])), "'z'"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(bq.InputError, match=cause):
        build()


def test_a_number_among_the_marginals():
    L = bq.Independent([stats.norm(0, 1.1), 1.5])
    result = bq.integrate(lambda x: x[0] ** 2 * x[1], L, budget=16)
    assert_holds(result, 1.815, 1e-4)
    assert (result.nodes[:, 1] == 1.5).all()


@pytest.mark.parametrize(
    ("wide", "narrow"),
    [
        (bq.Uniform([0.1, 0, 7, 3], [0.1, 1, 7, 3]), bq.Uniform(0, 1)),
        (bq.Gaussian([0.1, 1, 7], [0, 2, 0]), bq.Gaussian(1, 2)),
        (bq.Independent([0.1, stats.gamma(2), 7]), bq.Independent([stats.gamma(2)])),
        (bq.Copula([0.1, stats.gamma(2)], 0.5), bq.Independent([stats.gamma(2)])),
        (bq.Gaussian([2, 1, 0.1], [[8, 4, 0], [4, 2, 0], [0, 0, 0]]), bq.Gaussian(1, 2)),
    ],
    ids=repr,
)
def test_fixed_inputs_cost_no_dimension(wide, narrow):
    (transform,) = transforms_of(wide, tensor(wide.candidates(8)))
    assert len(transform.spread) == 1
    result = bq.integrate(lambda x: np.sin(x[1] / 2), wide, budget=16)
    alone = bq.integrate(lambda x: np.sin(x[0] / 2), narrow, budget=16)
    assert result.mean == pytest.approx(alone.mean, rel=2e-3)
    assert (result.nodes == 0.1).all(0).any()


@pytest.mark.parametrize(
    "L",
    [bq.Uniform([2, 3], [2, 3]), bq.Gaussian([2, 3], 0), bq.Independent([2, 3.0])],
    ids=repr,
)
def test_with_all_inputs_fixed_one_call_is_exact(L):
    result = bq.integrate(lambda x: x[0] ** x[1], L, budget=16)
    assert result.nodes.tolist() == [[2, 3]]
    assert result.interval() == pytest.approx((8, 8), rel=1e-6)


@pytest.mark.parametrize(
    ("L", "truth"),
    [
        (bq.Uniform([0, 0.25], [1, 0.25]), 0.25 / 2 + 0.25**2),
        (bq.Gaussian([0.5, 0.5], np.full((2, 2), 0.01)), 2 * 0.26),
    ],
    ids=repr,
)
def test_runs_that_vary_a_fixed_input_are_not_mistaken_for_ones_that_do_not(L, truth):
    x = stats.qmc.Sobol(2, rng=0).random(32)
    assert_holds(bq.estimate(x, x[:, 0] * x[:, 1] + x[:, 1] ** 2, L), truth, 1e-3)


@pytest.mark.parametrize("family", ["rbf", "matern52", "product32"])
def test_a_fixed_input_has_an_exact_embedding(family):
    kernel, x = make_kernel(family, [0.4, 0.7]), np.array([[0.3, 0.9], [0.5, 2.0]])
    embedding = bq.embed(bq.Uniform([0, 2], [1, 2]), kernel)
    points, weights = product_rule(graded_rule(0, 1, x[:, 0]), (np.array([2.0]), np.ones(1)))
    assert embedding.error == 0
    expected = at_offsets(family, kernel, x[:, None] - points) @ weights
    np.testing.assert_allclose(embedding(x), expected, rtol=1e-8)
    assert embedding.squared_norm == pytest.approx(weights @ embedding(points), rel=1e-8)


def test_correlated_lognormals():
    result = bq.integrate(lambda x: x[0] * x[1], bq.Copula(LOGNORMALS, 0.7), budget=32)
    assert_holds(result, np.exp(0.24375), 1e-4)


@pytest.mark.parametrize("rho", [-0.8, 1.0])
def test_a_copula_beside_fixed_and_discrete_inputs(rho):
    matrix = np.eye(4)
    matrix[0, 3] = matrix[3, 0] = rho
    L = bq.Copula([stats.uniform(), 2, stats.bernoulli(0.3), stats.uniform()], matrix)
    result = bq.integrate(lambda x: x[0] * x[3] + x[1] * x[2], L, budget=32)
    assert_holds(result, 1 / 4 + np.arcsin(rho / 2) / (2 * np.pi) + 0.6, 1e-2)
    assert set(result.nodes[:, 2]) == {0, 1}


@pytest.mark.fragile("the error of a sampled law is understated where f grows in its tails")
def test_a_discrete_input_that_is_correlated():
    L = bq.Copula([stats.bernoulli(0.5), stats.norm()], 0.6)
    assert_holds(bq.integrate(np.prod, L, budget=16), 0.6 * stats.norm.pdf(0), 2e-2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(1, 5), st.integers(0, 1000))
def test_any_covariance_maps_to_as_many_standard_axes_as_its_rank(dim, rank, seed):
    rng, rank = np.random.default_rng(seed), min(rank, dim)
    root = rng.normal(size=(dim, rank)) * 10.0 ** rng.integers(-6, 6, (dim, 1))
    L, sd = bq.Gaussian(0, root @ root.T), np.linalg.norm(root, axis=1)
    transform = transforms_of(L, tensor(L.candidates(8)))[0]
    axes = transform.push(law_of(L))
    assert transform.shape == "product" and axes.variance.tolist() == [1] * axes.dim
    # Rounding may leave a singular matrix positive definite.
    assert axes.dim == rank or axes.dim == dim
    identity = torch.eye(axes.dim, dtype=torch.float64)
    back = transform.inverse(identity).numpy() / sd
    np.testing.assert_allclose(back.T @ back, root @ root.T / np.outer(sd, sd), atol=1e-10)
    np.testing.assert_allclose(transform(transform.inverse(identity)), identity, atol=1e-6)


@pytest.mark.parametrize(
    ("marginals", "values"),
    [
        ([stats.randint(1, 4)], [[1, 2, 3]]),
        ([stats.binom(12, 0.01)], [range(13)]),
        ([stats.randint(0, 3, loc=0.1), stats.bernoulli(0.2)], [0.1 + np.arange(3), [0, 1]]),
        ([stats.rv_discrete(values=([0.5, 40], [0.9, 0.1])), 3], [[0.5, 40], [3]]),
        ([torch.distributions.Categorical(tensor([0.25, 0, 0.75]))], [[0, 2]]),
    ],
)
def test_a_finite_law_is_summed_exactly(marginals, values):
    def mass(law, x):
        if isinstance(law, torch.distributions.Distribution):
            return law.probs[x].item()
        return 1 if law == 3 else law.cdf(x + 0.01) - law.cdf(x - 0.01)

    points = list(itertools.product(*values))
    truth = sum((sum(x) - 2) ** 2 * np.prod(list(map(mass, marginals, x))) for x in points)
    result = bq.integrate(lambda x: (x.sum() - 2) ** 2, bq.Independent(marginals), budget=20)
    assert sorted(map(tuple, result.nodes.tolist())) == points
    assert float(result.mean) == pytest.approx(truth, rel=1e-12)
    assert "exact" in result.message


@pytest.mark.parametrize(
    ("f", "truth", "rel"),
    [(np.square, 12, 1e-6), (lambda x: np.exp(2 * x), np.exp(3 * np.expm1(2)), 10)],
)
def test_an_endless_law_is_never_called_exact(f, truth, rel):
    result = bq.integrate(lambda x: f(x[0]), bq.Independent([stats.poisson(3)]), budget=32)
    assert_holds(result, truth, rel)
    assert len(np.unique(result.nodes)) == len(result.nodes) and "exact" not in result.message


@pytest.mark.parametrize("law", [stats.poisson(3), stats.randint(1, 7), stats.bernoulli(0.02)])
def test_discrete_beside_continuous(law):
    L, k = bq.Independent([law, stats.lognorm(0.3)]), np.arange(60)
    result = bq.integrate(lambda x: np.cos(x[0] / 3) * x[1], L, budget=32)
    assert_holds(result, law.pmf(k) @ np.cos(k / 3) * np.exp(0.045), 1e-3)
    assert law.pmf(result.nodes[:, 0]).all() and bq.embed(L, result.kernel).error == 0


def test_many_combinations_of_discrete_inputs():
    L = bq.Independent([stats.randint(0, 10)] * 4)
    result = bq.integrate(lambda x: np.exp(x.sum() / 30), L, budget=32)
    assert_holds(result, np.exp(np.arange(10) / 30).mean() ** 4, 1e-3)
    assert len(np.unique(result.nodes, axis=0)) == 32 and not (result.nodes % 1).any()


def test_a_density_on_discrete_inputs_is_exact():
    L = bq.Density(lambda x: x[:, 0], bq.Independent([stats.randint(1, 4)]), samples=64)
    assert bq.integrate(lambda x: x[0], L, budget=8).mean == pytest.approx(14 / 3, rel=1e-12)


def test_checkpoints_know_discrete_laws_by_their_quantiles():
    expected = [{"factor": 1.0, "quantiles": [[1.0, 2.0, 3.0, 5.0, 6.0]]}]
    assert fingerprint(bq.Independent([stats.randint(1, 7)])) == expected
    one, other = (fingerprint(bq.Copula(LOGNORMALS, rho)) for rho in (0.7, 0.6))
    assert not same(one, other)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.exp(stats.Normal()), np.exp(0.5)),
        (stats.truncate(stats.Normal(), 0, 2), stats.truncnorm(0, 2).mean()),
        (2 * stats.Uniform(a=0, b=1) + 1, 2),
        (stats.Mixture([stats.Normal(), stats.Normal(mu=1.0)]), 0.5),
    ],
    ids=["exp", "truncate", "affine", "mixture"],
)
def test_scipys_transformed_laws(law, mean):
    assert_holds(bq.integrate(lambda x: x[0], bq.Independent([law]), budget=16), mean, 1e-2)


@pytest.mark.parametrize(
    ("L", "independent"),
    [
        (bq.Lebesgue([0, 1], [2, 5]), True),
        (bq.Independent([stats.poisson(3), stats.gamma(2), 4]), True),
        (bq.Gaussian([0, 1], [[1, 1], [1, 1]]), False),
        (bq.Copula(LOGNORMALS, 0.7), False),
    ],
    ids=repr,
)
def test_a_law_is_a_function_of_uniform_or_normal_numbers(L, independent):
    law, u = law_of(L), tensor(stats.qmc.Sobol(L.dim, rng=0).random(2**12))
    points = law.from_unit(u)
    assert law.independent is independent
    np.testing.assert_allclose(law.from_scores(torch.special.ndtri(u)), points, rtol=1e-9)
    grid, weights = law.grid(24)
    np.testing.assert_allclose(
        np.cov(points.T), np.cov(grid.T, aweights=weights, ddof=0), atol=0.02
    )
