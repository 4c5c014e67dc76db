"""The statistics of an output, against closed forms and against exact draws of a posterior."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesquad as bq
from tests.support import dense, for_most_seeds, make_kernel, tensor

SQUARE = bq.Uniform([0, 0], [1, 1])


def holds(quantity, truth, level=0.99):
    low, high = quantity.interval(level)
    return np.all((low <= truth) & (truth <= high))


def from_design(f, L, n, **options):
    x = L.candidates(n)[:n]
    return bq.estimate(x, f(x), L, **options)


@cache
def product():
    """a + b c + 2 d, where a and b are standard normal, c is uniform on [0, 2] and d is fixed."""
    laws = {"a": stats.norm(), "b": stats.norm(), "c": stats.uniform(0, 2), "d": 1.5}
    return from_design(
        lambda x: x[:, 0] + x[:, 1] * x[:, 2] + 2 * x[:, 3], bq.Independent(laws), 40
    )


@cache
def line():
    """3 + x₁ + 2 x₂ for correlated normal inputs. It is normal, with the variance 7."""
    return from_design(lambda x: 3 + x @ [1, 2], bq.Gaussian([0, 0], [[1, 0.5], [0.5, 1]]), 24)


def test_a_normal_output():
    result, law = line(), stats.norm(3, 7**0.5)
    p, thresholds = np.array([[0.01, 0.5], [0.95, 0.3]]), np.array([8.0, -1.0, 3.0])
    for quantity, truth, error in [
        (bq.variance(result), 7, 0.01),
        (bq.standard_deviation(result), 7**0.5, 0.002),
        (bq.quantile(result, p), law.ppf(p), 0.02),
        (bq.exceedance(result, thresholds), law.sf(thresholds), 5e-4),
    ]:
        assert np.shape(quantity.mean) == np.shape(quantity.std) == np.shape(truth)
        assert quantity.mean == pytest.approx(truth, abs=error)
        assert holds(quantity, truth)
        assert np.all(np.diff(quantity.interval(), axis=0) < 6 * error)


def test_indices_with_an_interaction_and_a_fixed_input():
    indices = bq.sobol_indices(product())
    second = np.zeros((4, 4))
    second[1, 2] = second[2, 1] = 1 / 7
    assert indices.names == ("a", "b", "c", "d")
    for part, truth in [
        (indices.first, np.array([3, 3, 0, 0]) / 7),
        (indices.total, np.array([3, 4, 1, 0]) / 7),
        (indices.second, second),
    ]:
        assert part.mean == pytest.approx(truth, abs=0.004)
        assert holds(part, truth)
        assert not np.any([part.mean[3], part.std[3], part.interval()[1][3]])
    assert pickle.loads(pickle.dumps(indices)).total.mean == pytest.approx(indices.total.mean)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_ishigami(seed):
    """The model is so nearly exact that rounding in the closed forms is the largest error."""

    def f(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    box = bq.Uniform([-np.pi] * 3, np.pi)
    x = box.candidates(128, seed)
    result = bq.estimate(x, f(x), box)
    # The variances due to x₁ alone, to x₂ alone, and to x₁ with x₃.
    one, two, both = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22_500
    variance = one + two + both
    first = np.array([one, two, 0]) / variance
    total = np.array([one + both, two, both]) / variance
    table = bq.summary(result)
    assert table.indices.first.mean == pytest.approx(first, abs=0.003)
    assert table.indices.total.mean == pytest.approx(total, abs=0.003)
    assert holds(table.indices.first, first) and holds(table.indices.total, total)
    assert holds(table.standard_deviation, variance**0.5)


def test_figures_are_taken_over_the_posterior():
    """With few nodes, against dense draws from the textbook posterior on a grid."""
    kernel, rng = make_kernel("matern52", 0.4), np.random.default_rng(0)
    x, side = rng.random((7, 2)), (np.arange(32) + 0.5) / 32
    y, grid = x[:, 0] * 3 - x[:, 1], np.stack(np.meshgrid(side, side, indexing="ij"), -1)
    grid = grid.reshape(-1, 2)
    gain = np.linalg.solve(dense(kernel, x), dense(kernel, x, grid)).T
    covariance = dense(kernel, grid) - gain @ dense(kernel, x, grid) + 1e-7 * np.eye(len(grid))
    paths = gain @ y + rng.normal(size=(3000, len(grid))) @ np.linalg.cholesky(covariance).T
    table, whole = paths.reshape(-1, 32, 32), paths.var(1)
    first = np.stack([table.mean(2).var(1), table.mean(1).var(1)], 1) / whole[:, None]
    result = bq.estimate(x, y, SQUARE, kernel=kernel, fit=False)
    indices = bq.sobol_indices(result)
    assert whole.mean() > 1.1 * (gain @ y).var()
    for quantity, draws in [
        (bq.variance(result), whole),
        (bq.quantile(result, 0.9), np.quantile(paths, 0.9, axis=1)),
        (bq.exceedance(result, 1.5), (paths > 1.5).mean(1)),
        (indices.first, first),
        (indices.total, 1 - first[:, ::-1]),
    ]:
        assert np.all(abs(quantity.mean - draws.mean(0)) < 0.2 * draws.std(0))
        assert quantity.std == pytest.approx(draws.std(0), rel=0.15)


def test_a_finite_law_that_was_all_evaluated_is_exact():
    result = bq.integrate(lambda x: (x[0] - 2) ** 2, bq.Independent([stats.randint(1, 4)]))
    for quantity, truth in [
        (bq.variance(result), 2 / 9),
        (bq.quantile(result, [0.2, 1 / 3, 0.5]), [0, 0, 1]),
        (bq.exceedance(result, [0, 1, -1]), [2 / 3, 0, 1]),
    ]:
        for figure in (quantity.mean, *quantity.interval()):
            assert figure == pytest.approx(truth, abs=1e-12)
        assert "failure_probability" not in quantity.message


def test_weighted_draws_mixtures_densities_and_the_sphere():
    rng = np.random.default_rng(1)
    points, weights = rng.normal(size=(5000, 1)), rng.dirichlet(np.ones(5000))
    for L, variance in [
        (bq.Empirical(points, weights), np.cov(points.T, aweights=weights, ddof=0)),
        (0.25 * bq.Uniform(0, 1) + 0.75 * bq.Uniform(1, 2), 1 / 12 + 3 / 16),
        (bq.Density(lambda x: 2 * x[:, 0], bq.Uniform(0, 1)), 1 / 18),
        (bq.Sphere(), 1 / 3),
        (bq.Lebesgue(0, 2) / 2, 1 / 3),
    ]:
        quantity = bq.variance(bq.integrate(lambda x: 5 + x[0], L, budget=16))
        assert quantity.mean == pytest.approx(variance, rel=2e-3)
        assert holds(quantity, variance)


def test_several_outputs_come_last_and_keep_their_names():
    def f(x):
        return {"load": x[0] + 2 * x[1], "pair": [x[1], 4.0]}

    result = bq.integrate(f, SQUARE, budget=16)
    table = bq.summary(result)
    assert table.standard_deviation.mean == pytest.approx(np.sqrt([5 / 12, 1 / 12, 0]), abs=1e-3)
    assert table.percentiles.mean[1] == pytest.approx([1.5, 0.5, 4], abs=3e-3)
    assert table.indices.total.mean == pytest.approx(np.array([[0.2, 0, 0], [0.8, 1, 0]]), abs=2e-3)
    assert np.isfinite([table.indices.first.std, *table.indices.first.interval()]).all()
    assert "How much pair[1] varies" in str(table) and "no variance to share" in table.message
    assert bq.variance(result["load"]).mean == pytest.approx(5 / 12, rel=1e-3)


def test_a_botorch_model():
    x = tensor(SQUARE.candidates(32))
    y = torch.stack([3 * x[:, 0], x.sum(1)], 1)
    model = SingleTaskGP(x, y, torch.full_like(y, 1e-4))
    result = bq.integrate_model(model, bq.Uniform(torch.zeros(2), torch.ones(2)))
    quantity = bq.variance(result)
    assert isinstance(quantity.mean, torch.Tensor) and isinstance(
        quantity.interval()[0], torch.Tensor
    )
    assert quantity.mean.tolist() == pytest.approx([9 / 12, 2 / 12], rel=0.03)
    with pytest.raises(bq.InputError, match="list of functionals"):
        bq.variance(bq.integrate_model(model, [SQUARE, SQUARE]))


def test_noise_is_not_part_of_the_spread():
    noise = np.random.default_rng(0).normal(0, 0.3, 128)
    result = from_design(lambda x: 2 * x[:, 0] + noise, bq.Uniform(0, 1), 128, noise="fit")
    assert holds(bq.variance(result), 1 / 3) and bq.variance(result).mean < 1 / 3 + 0.07


def test_a_failed_region_widens_the_intervals():
    def f(x):
        return x[0] + x[1] + 5 * max(x[0] - 0.75, 0)

    result = bq.integrate(
        lambda x: f(x) if x[0] < 0.75 else np.nan, SQUARE, budget=32, on_failure="skip"
    )
    values = np.array([f(x) for x in SQUARE.candidates(4096)])
    assert holds(bq.standard_deviation(result), values.std())
    assert holds(bq.quantile(result, 0.9), np.quantile(values, 0.9))
    assert "failed at" in bq.variance(result).message


def test_a_tail_that_was_not_resolved_says_so():
    far = bq.exceedance(line(), 30.0)
    assert "failure_probability" in far.message
    assert far.interval()[0] == 0 and 0 < far.interval()[1] < 1e-3
    assert "failure_probability" not in bq.exceedance(line(), 5.0).message
    assert bq.quantile(line(), 1 - 1e-9).interval()[1] == np.inf


@pytest.mark.long
def test_a_clipped_output():
    def check(seed):
        x = SQUARE.candidates(48, seed)
        result = bq.estimate(x, np.maximum(x.sum(1) - 1, 0), SQUARE)
        assert holds(bq.quantile(result, [0.05, 0.4, 0.98]), [0, 0, 0.8], 0.95)
        assert holds(bq.exceedance(result, [0, 0.5]), [0.5, 0.125], 0.95)

    for_most_seeds(check, 5)


def test_an_event_that_was_never_seen_is_not_ruled_out():
    result = from_design(lambda x: 0 * x[:, 0], SQUARE, 30)
    for quantity in (bq.variance(result), bq.exceedance(result, 0.5)):
        assert quantity.mean == 0 and quantity.interval()[1] == pytest.approx(0.1, rel=0.01)


@pytest.mark.long
def test_a_power_law_tail_is_not_cut_off():
    def variance(dof, seed):
        L = bq.Independent([stats.t(dof), stats.norm()])
        return bq.variance(bq.integrate(lambda x: x.sum(1), L, vectorized=True, seed=seed))

    heavy = [variance(3, seed) for seed in range(5)]
    assert all(holds(each, 4) for each in heavy)
    assert np.median([each.interval()[1] for each in heavy]) < 5
    endless = variance(2, 0)
    assert endless.interval()[1] == np.inf
    assert "may be infinite" in endless.message


def test_two_points_bound_nothing():
    table = bq.summary(bq.estimate([[0.2, 0.3], [0.7, 0.6]], [1.0, 2.0], SQUARE))
    assert table.standard_deviation.interval() == (0, np.inf)
    assert np.array_equal(table.indices.total.interval(), [[0, 0], [1, 1]])
    assert "nan" not in str(table)


@settings(max_examples=4)
@given(st.integers(0, 99), st.integers(3, 12), st.sampled_from([1e-60, 1.0, 1e60]))
def test_intervals_nest_and_stay_in_range(seed, n, size):
    rng = np.random.default_rng(seed)
    result = bq.estimate(rng.random((n, 2)), size * rng.standard_cauchy(n), SQUARE)
    table, chance = bq.summary(result), bq.exceedance(result, [0, size])
    shares = [table.indices.first, table.indices.total, chance]
    for quantity, top in [(table.standard_deviation, np.inf), *((share, 1) for share in shares)]:
        (a, e), (b, d) = quantity.interval(0.999), quantity.interval(0.5)
        ladder = np.stack(np.broadcast_arrays(0, a, b, quantity.mean, d, e, top))
        assert np.all(ladder[1:] >= ladder[:-1])
    assert np.all(np.diff(table.percentiles.mean) > 0) and chance.mean[0] >= chance.mean[1]


def test_the_table_keeps_scatter_and_doubt_apart():
    table = bq.summary(product())
    rows = [[cell.strip() for cell in row] for row in table.rows()]
    assert float(next(b for a, b, _ in rows if a == "standard deviation")) == pytest.approx(
        (7 / 3) ** 0.5, rel=3e-3
    )
    assert [a for a, b, _ in rows if b.endswith("%")][:4] == ["b", "a", "c", "d"]
    assert "How much f varies" in str(table) and "how well it is known" in str(table)


def test_names_stay_text_in_a_notebook():
    L = bq.Independent({"<b>x</b>": stats.uniform()})
    page = bq.summary(from_design(lambda x: x[:, 0], L, 8))._repr_html_()
    assert "&lt;b&gt;x" in page and "<b>" not in page


def test_dependent_inputs_have_no_indices():
    with pytest.raises(bq.InputError, match="need independent inputs"):
        bq.sobol_indices(line())
    table = bq.summary(line())
    assert table.indices is None and "independent" in table.message


@pytest.mark.parametrize(
    ("L", "reason"),
    [
        (bq.Lebesgue(0, 2), "total mass 2"),
        (2 * bq.Uniform(0, 1) - bq.Uniform(0, 2), "negative weights"),
        (bq.Empirical([0, 1, 2], [1, 1, -1]), "negative weights"),
        (bq.Derivative([0.5], 0), "derivative"),
    ],
)
def test_only_probability_measures_have_a_distribution(L, reason):
    x = np.linspace(0, 2, 6)
    result = bq.estimate(x, x**2, L)
    for function in (bq.variance, bq.sobol_indices, bq.summary):
        with pytest.raises(bq.InputError, match=f"probability measure.*{reason}"):
            function(result)


def test_bad_arguments():
    for call, advice in [
        (lambda: bq.quantile(line(), 95), "pass 0.95"),
        (lambda: bq.quantile(line(), []), "must hold 1"),
        (lambda: bq.exceedance(line(), np.nan), "finite"),
        (lambda: bq.variance(bq.Study(SQUARE)), "study.estimate"),
        (lambda: bq.variance(from_design(lambda x: 1j * x[:, 0], SQUARE, 6)), "result.real"),
    ]:
        with pytest.raises(bq.InputError, match=advice):
            call()
