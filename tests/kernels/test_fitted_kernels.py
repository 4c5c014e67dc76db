"""`Estimate.kernel` is made of GPyTorch kernels that users can read, train and reuse."""

import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior
from scipy import stats
from torch.testing import assert_close

import bayesquad as bq
from bayesquad.kernels import functions as F
from bayesquad.kernels.profiles import RBF, Matern, RationalQuadratic
from bayesquad.kernels.reading import snapshot
from bayesquad.kernels.warps import Asinh, LinearMap, Rescale, Select
from bayesquad.kernels.writing import WRITERS, kernel_of
from tests.support import K, dense, make_kernel, tensor

RATE, CPU = tensor([1.3, 0.4]), torch.device("cpu")
RESCALE = Rescale(tensor([-3.0, 0.5]), tensor([7.0, 1.5]))
SMOOTH, PRODUCT = F.Radial(RBF, RATE), F.Separable(Matern(4.5), RATE)
ENVELOPED = F.Enveloped(PRODUCT, 0.2, tensor([0.5, -1.0]), tensor([-0.3, 0.1]))
FUNCTIONS = {
    "rbf": SMOOTH,
    "matern32": F.Radial(Matern(1.5), RATE),
    "matern92": F.Radial(Matern(4.5), RATE),
    "rq": F.Radial(RationalQuadratic(tensor(1.7)), RATE),
    "product": PRODUCT,
    "anova": F.Separable(RBF, RATE, 0.3),
    "sum": F.Sum((F.Scaled(SMOOTH, tensor(20.0)), F.Constant(tensor(2.0)), F.Linear(RATE))),
    "columns": F.Product(
        tuple(F.Warped(F.Radial(RBF, RATE[:1]), Select((axis,))) for axis in range(2))
    ),
    "rescaled": F.Warped(F.Sum((PRODUCT, F.Linear(RATE))), RESCALE),
    "envelope": F.Warped(ENVELOPED, RESCALE),
    "whitened": F.Warped(F.Warped(SMOOTH, LinearMap(tensor([[1, 0.5], [0, 2]]))), RESCALE),
    "tails": F.Warped(F.Warped(SMOOTH, RESCALE), Asinh(RATE, RATE, torch.tensor([True, False]))),
}
FUNCTIONALS = {
    "box": bq.Lebesgue([0, 0], [1, 3]),
    "gaussian": bq.Gaussian([0, 1], [[1, 0.8], [0.8, 1]]),
    "marginals": bq.Independent([stats.gamma(3), stats.beta(2, 2)]),
    "draws": bq.Empirical(np.random.default_rng(0).standard_t(3, (200, 2))),
}


def f(x):
    return 5 + np.abs(x[:, 0] - 0.3) + np.sin(2 * x[:, 1])


def estimated(L, **options):
    x = L.candidates()[:20]
    return bq.estimate(x, f(x), L, **options)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_writing_and_reading_keep_a_function_and_its_exact_embeddings(name):
    function, x = FUNCTIONS[name], tensor(np.random.default_rng(0).normal(size=(7, 2)))
    kernel, expected = kernel_of(function), function.matrix(x, x)
    assert_close(tensor(dense(kernel, x)), expected, rtol=1e-11, atol=1e-13)
    assert_close(kernel(x, diag=True), expected.diagonal(), rtol=1e-12, atol=0)
    assert_close(kernel(x.expand(3, 7, 2)).to_dense()[2], expected, rtol=1e-11, atol=1e-13)
    assert_close(snapshot(kernel, 2, CPU).matrix(x, x), expected, rtol=1e-12, atol=1e-14)
    if name != "tails":
        L = bq.Gaussian([0, 0], 0.3) if name == "whitened" else FUNCTIONALS["box"]
        assert bq.embed(L, kernel).error == 0


def test_every_kind_of_function_can_be_written():
    def kinds(base):
        return {kind for child in base.__subclasses__() for kind in kinds(child) or {child}}

    # Other folders have kernels of their own, which no result hands out.
    ours = {k for k in kinds(F.KernelFunction) if k.__module__.startswith("bayesquad.kernels")}
    assert F.Radial in ours <= set(WRITERS)


@pytest.mark.parametrize("name", FUNCTIONALS)
def test_a_default_kernel_can_be_read_printed_copied_and_pickled(name):
    L = FUNCTIONALS[name]
    result = estimated(L)
    kernel = result.kernel
    assert isinstance(kernel, K.ScaleKernel) and kernel.lengthscale.shape == (1, 2)
    assert torch.equal(kernel.lengthscale, kernel.base_kernel.lengthscale)
    assert f"{kernel.lengthscale[0, 1]:.4g}" in repr(kernel)
    assert f"{kernel.outputscale:.4g}" in repr(kernel)
    for same in (kernel, copy.deepcopy(kernel)):
        error = bq.worst_case_error(L, same, result.nodes, result.weights)
        assert error == pytest.approx(result.std, rel=1e-12)
    loaded = pickle.loads(pickle.dumps(kernel))
    assert np.array_equal(dense(loaded, result.nodes), dense(kernel, result.nodes))


def test_lengthscales_are_in_the_users_units():
    x, units = FUNCTIONALS["box"].candidates(20), np.array([1000, 0.01])
    plain = bq.estimate(x, f(x), FUNCTIONALS["box"]).kernel
    other = bq.estimate(x * units + 5, 3 * f(x), bq.Lebesgue([5, 5], [1, 3] * units + 5)).kernel
    assert_close(other.lengthscale, plain.lengthscale * tensor(units), rtol=1e-3, atol=0)
    assert np.allclose(dense(other, x * units + 5), 9 * dense(plain, x), rtol=1e-3)


def test_a_changed_kernel_is_read_as_it_now_is():
    L = FUNCTIONALS["box"]
    kernel, point = estimated(L).kernel, [0.2, 1.0]
    kernel.lengthscale = kernel.lengthscale.detach() / 3
    x = L.candidates(5)
    v = bq.optimal_rule(bq.PointValue(point), kernel, x).weights
    assert np.allclose(dense(kernel, x) @ v, dense(kernel, x, [point])[:, 0], rtol=1e-6)


@pytest.mark.parametrize("name", ["box", "marginals"])
def test_a_default_kernel_trains_in_the_users_own_model(name):
    L = FUNCTIONALS[name]
    result = estimated(L)
    x, y = tensor(result.nodes), tensor(np.sin(4 * result.nodes.sum(1)))[:, None]
    before = result.kernel.lengthscale.detach().clone()
    model = SingleTaskGP(x, y, covar_module=copy.deepcopy(result.kernel))
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 10}})
    # A component with next to no weight has no gradient to speak of, but some part must move.
    pairs = zip(
        *(k.base_kernel.parameters() for k in (model.covar_module, result.kernel)), strict=True
    )
    assert not all(torch.allclose(trained, start, rtol=0.01) for trained, start in pairs)
    assert "cubature" not in bq.integrate_model(model, L).message
    assert bq.estimate(x, y[:, 0], L, kernel=result.kernel).std > 0
    assert torch.equal(result.kernel.lengthscale, before)


@pytest.mark.parametrize("fit", [True, False])
@pytest.mark.parametrize("dims", [None, [1]])
def test_the_users_kernel_comes_back_as_a_copy_under_one_scale(fit, dims):
    L = FUNCTIONALS["box"]
    given = make_kernel("matern32", 0.7, 2.5, lengthscale_prior=GammaPrior(2, 1), active_dims=dims)
    result = estimated(L, kernel=given, fit=fit, noise=None)
    base = result.kernel.base_kernel
    assert type(base) is K.MaternKernel and base is not given.base_kernel and base.nu == 1.5
    assert isinstance(base.lengthscale_prior, GammaPrior)
    assert (base.lengthscale.item() == pytest.approx(0.7)) != fit
    assert (result.kernel.outputscale.item() == pytest.approx(2.5)) != fit
    error = bq.worst_case_error(L, result.kernel, result.nodes, result.weights)
    assert error == pytest.approx(result.std, rel=1e-12)
