"""The polynomial and logarithmic components, against quadrature and finite differences."""

import numpy as np
import pytest
from scipy import special, stats

import bayesquad as bq
from bayesquad.gp.fitting import Likelihood
from bayesquad.models import logarithmic, polynomial
from bayesquad.models.fit import Training
from bayesquad.models.transforms import transforms_of
from tests.support import dense, product_rule, same_error, tensor

MIXED = bq.Independent([stats.uniform(), stats.norm(), stats.binom(3, 0.4)])
GRID = np.linspace(-12, 12, 577)
RULES = [
    special.roots_sh_legendre(90),
    (GRID, special.softmax(-(GRID**2) / 2)),
    (np.arange(4.0), stats.binom(3, 0.4).pmf(np.arange(4))),
]


def training(n=20):
    x = tensor(MIXED.candidates(n))
    y = (x @ x.new_tensor([1.0, 0.4, 0.3])).exp()[:, None]
    return Training(transforms_of(MIXED, x), x, (y - y.mean()) / y.std(), None, False, x)


@pytest.mark.parametrize("axis", range(3))
def test_the_basis_is_centred_and_its_polynomials_orthonormal(axis):
    transform, (points, weights) = training().transforms[0], RULES[axis]
    x = np.zeros((len(points), 3))
    x[:, axis] = points if axis < 2 else (points - 1.2) / 0.72**0.5
    values = transform.basis(tensor(x))[:, axis].numpy()
    np.testing.assert_allclose(weights @ values, 0, atol=1e-12)
    degrees = np.arange(1, 11) < (4 if axis == 2 else 11)
    gram = (values[:, :10].T * weights) @ values[:, :10]
    np.testing.assert_allclose(gram, np.diag(1.0 * degrees), atol=1e-12)


@pytest.mark.parametrize("bent", [False, True])
def test_the_gradient_of_the_likelihood(bent):
    data = training()
    spectrum, unit = polynomial.Spectrum(data), (data.y - data.y.min()) / np.ptp(data.y.numpy())
    objective = Likelihood(
        lambda v: logarithmic.terms(spectrum, unit, v) if bent else spectrum.terms(v, data.y)
    )
    vector = np.random.default_rng(0).normal(size=spectrum.size + bent) / 2
    ends = [[objective(vector + s * e)[0] for s in (1e-5, -1e-5)] for e in np.eye(len(vector))]
    expected = np.subtract(*np.transpose(ends)) / 2e-5
    np.testing.assert_allclose(objective(vector)[1], expected, atol=1e-5)


def test_the_embedding_of_a_fitted_sum_under_an_envelope():
    L = bq.Independent([stats.uniform(), stats.norm()])
    result = bq.integrate(lambda x: np.exp(np.sin(3 * x[0]) + x[1] / 2), L, budget=16)
    assert "envelope=True" in repr(result.kernel)
    points, weights = product_rule(*RULES[:2])
    embedded = dense(result.kernel, result.nodes, points) @ weights
    np.testing.assert_allclose(bq.embed(L, result.kernel)(result.nodes), embedded, rtol=1e-6)
    error = bq.worst_case_error(L, result.kernel, result.nodes, result.weights)
    assert result.std == same_error(error, np.ptp(result.values))
    assert result.kernel.lengthscale.shape == (1, 2)


def test_a_sum_of_quartics_beats_sobol_points():
    result = bq.integrate(lambda x: ((x**2 - 2) ** 2).sum(), bq.Uniform([-2] * 6, 2))
    assert result.mean == pytest.approx(11.2, abs=1e-3)  # Sobol points are off by about 0.02


def test_a_product_is_learnt_through_its_logarithm():
    result = bq.integrate(lambda x: np.prod(1 + x + np.sin(3 * x)), bq.Uniform([0] * 6, 1))
    truth = (1.5 + (1 - np.cos(3)) / 3) ** 6
    assert result.mean == pytest.approx(truth, rel=3e-4)
    assert result.interval()[0] < truth < result.interval()[1]


@pytest.mark.parametrize("seed", range(2))
def test_the_first_stage_is_a_latin_hypercube(seed):
    L = bq.Independent([stats.uniform(), stats.norm(), stats.uniform(), stats.expon()])
    nodes = bq.Study(L, seed=seed).ask(32)
    unit = np.column_stack([nodes[:, 0], special.ndtr(nodes[:, 1]), -np.expm1(-nodes[:, 3])])
    assert (np.sort(np.floor(32 * unit), 0) == np.arange(32)[:, None]).all()


def test_exchanges_make_pairs_of_inputs_uncorrelated():
    nodes = bq.Study(bq.Uniform([0] * 5, 1)).ask(32)
    correlations = np.corrcoef(nodes.T)[np.triu_indices(5, 1)]
    assert np.abs(correlations).max() < 0.04  # in a random Latin hypercube, about 0.35
