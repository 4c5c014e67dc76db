"""The fit of a user's kernel respects its priors and constraints, and its random features."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.constraints import GreaterThan, Interval, LessThan, Positive
from gpytorch.priors import GammaPrior, UniformPrior
from scipy import optimize

import bayesquad as bq
from tests.support import K, at_offsets, make_kernel, tensor

SQUARE = bq.Uniform([0, 0], [1, 1])
X = SQUARE.candidates(20)
Y = np.cos(3 * X[:, 0] + X[:, 1])


def fitted(kernel, units=1.0):
    L = bq.Uniform([0, 0], [units, units])
    return bq.estimate(units * X, Y, L, kernel=kernel).kernel.lengthscale.detach().numpy()[0]


def best_lengthscale(low, high, log_prior=lambda length: 0.0):
    """The mode under Matérn-3/2, with the constant mean integrated and the scale profiled out."""

    def loss(log_length):
        kernel = make_kernel("matern32", np.exp(log_length))
        matrix = at_offsets("matern32", kernel, X[:, None] - X)
        ones, values = np.linalg.solve(matrix, np.stack([np.ones(len(X)), Y], 1)).T
        square = Y @ values - values.sum() ** 2 / ones.sum()
        size = np.linalg.slogdet(matrix)[1] + np.log(ones.sum())
        return ((len(X) - 1) * np.log(square) + size) / 2 - log_prior(np.exp(log_length))

    options = {"bounds": np.log([low, high]), "options": {"xatol": 1e-7}}
    return np.exp(optimize.minimize_scalar(loss, **options).x)


@pytest.mark.parametrize(("low", "high"), [(0.05, 0.3), (0.1, 50.0), (40.0, 60.0)])
@pytest.mark.parametrize("units", [1.0, 1e3])
def test_a_uniform_prior_gives_the_likeliest_value_in_its_support(low, high, units):
    kernel = K.ScaleKernel(
        K.MaternKernel(1.5, lengthscale_prior=UniformPrior(low * units, high * units))
    )
    (length,) = fitted(kernel, units) / units
    assert low <= length <= high
    assert length == pytest.approx(best_lengthscale(low, high), rel=0.01)


def test_an_unbounded_prior_gives_the_posterior_mode():
    (length,) = fitted(K.MaternKernel(1.5, lengthscale_prior=GammaPrior(3.0, 6.0)))
    mode = best_lengthscale(0.01, 100, lambda length: 2 * np.log(length) - 6 * length)
    assert length == pytest.approx(mode, rel=0.01)


def test_bounded_priors_on_each_axis_on_a_transform_and_by_a_closure():
    low, high = tensor([0.1, 5.0]), tensor([0.2, 6.0])
    each = K.RBFKernel(ard_num_dims=2, lengthscale_prior=UniformPrior(low, high))
    assert (low.numpy() <= fitted(each)).all() and (fitted(each) <= high.numpy()).all()
    logs = K.RBFKernel(lengthscale_prior=UniformPrior(-3.0, -2.0, transform=torch.log))
    assert -3 <= np.log(fitted(logs)) <= -2
    rate = K.RBFKernel()
    rate.register_prior("rate_prior", UniformPrior(8.0, 9.0), lambda part: 1 / part.lengthscale)
    assert 8 <= 1 / fitted(rate) <= 9


def test_a_run_with_a_bounded_prior_ends():
    kernel = K.PeriodicKernel(period_length_prior=UniformPrior(1.5, 2.5))
    result = bq.integrate(lambda x: np.cos(3 * x[0]), bq.Uniform(0, 1), budget=17, kernel=kernel)
    assert 1.5 <= result.kernel.base_kernel.period_length.item() <= 2.5
    assert result.mean == pytest.approx(np.sin(3) / 3, abs=1e-5)


@pytest.mark.parametrize("options", [{"transform": None}, {}], ids=["unenforced", "enforced"])
@pytest.mark.parametrize(
    ("kind", "bounds", "expected"),
    [
        (Interval, (0.05, 0.3), 0.3),
        (Interval, (200.0, 300.0), 200.0),
        (GreaterThan, (200.0,), 200.0),
        (LessThan, (0.3,), 0.3),
    ],
)
def test_a_constraint_is_obeyed(kind, bounds, expected, options):
    constraint = kind(
        *bounds,
        initial_value=float(np.mean(bounds)) * 0.9 ** (1 if kind is LessThan else -1),
        **options,
    )
    (length,) = fitted(K.MaternKernel(1.5, lengthscale_constraint=constraint))
    assert constraint.check(tensor(length)) and length == pytest.approx(expected, rel=0.01)


def test_the_form_of_a_constraint_does_not_change_the_fit():
    forms = (Positive(), Positive(None, initial_value=1.0), Positive(torch.exp, torch.log))
    first, *others = (fitted(K.MaternKernel(1.5, lengthscale_constraint=form)) for form in forms)
    assert others == [pytest.approx(first, rel=0.01)] * 2


class NumPyFeatures(K.Kernel):
    """Draws from NumPy's global generator on first use."""

    def forward(self, x1, x2, diag=False, **params):
        if not hasattr(self, "rates"):
            self.rates = tensor(np.random.normal(size=(x1.shape[-1], 30)))
        gaps = x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        return (gaps @ self.rates).cos().mean(-1)


def random_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
    )


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: K.ScaleKernel(K.RFFKernel(30)),
        lambda: K.RFFKernel(8, active_dims=[0]) + K.RFFKernel(9, active_dims=[1]),
        NumPyFeatures,
    ],
    ids=["features", "two", "numpy"],
)
def test_random_features_are_the_same_in_every_call(make, fit):
    L, kernel, before = bq.Empirical(SQUARE.candidates(64, seed=1)), make(), random_state()
    first, second = (bq.estimate(X[:6], Y[:6], L, kernel=kernel, fit=fit) for _ in range(2))
    assert (first.mean, first.std) == (second.mean, second.std)
    points, weights = np.vstack([L.points, X[:6]]), np.append(L.weights, -first.weights)
    matrix = first.kernel(tensor(points)).to_dense().detach().numpy()
    assert first.std == pytest.approx(np.sqrt(weights @ matrix @ weights), rel=1e-4)
    assert np.array_equal(bq.embed(L, kernel)(X), bq.embed(L, kernel)(X))
    assert random_state() == before
    assert kernel.state_dict().keys() == make().state_dict().keys()


def test_a_model_whose_features_are_not_drawn_yet():
    model = SingleTaskGP(tensor(X), tensor(Y)[:, None], covar_module=K.RFFKernel(30))
    L, before = bq.Empirical(X), random_state()
    assert bq.integrate_model(model, L).mean == bq.integrate_model(model, L).mean
    assert random_state() == before
