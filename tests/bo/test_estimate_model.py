import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from scipy import stats
from torch.testing import assert_close

import bayesquad as bq
from tests.support import make_kernel, tensor

FUNCTIONALS = {
    "box": bq.Lebesgue([0, 0], [1, 3]),
    "gaussian": bq.Gaussian([0, 1], [[1, 0.8], [0.8, 1]]),
    "marginals": bq.Independent([stats.gamma(3), stats.beta(2, 2)]),
    "draws": bq.Empirical(np.random.default_rng(0).standard_t(3, (200, 2))),
}


def rough(x):
    return 100 + np.abs(x[:, 0] - 0.3) + np.sin(3 * x[:, 1])


def pair(x):
    return np.stack([rough(x), 1e4 * np.sin(3 * x.prod(-1))], -1)


@pytest.mark.parametrize(
    ("name", "f", "noise"),
    [*((name, rough, None) for name in FUNCTIONALS), ("box", pair, None), ("box", rough, 0.01)],
)
def test_model_of_an_estimate_is_a_botorch_model(name, f, noise):
    L = FUNCTIONALS[name]
    x, new = np.split(L.candidates()[:23], [20])
    result = bq.estimate(x, f(x), L, noise=noise)
    again = bq.integrate_model(result.model, L)
    assert (np.abs(again.mean - result.mean) < 1e-3 * result.std).all()
    if noise is None:  # the model knows its constant, and gives each output the best weights
        kernels = result.kernel if f is pair else [result.kernel]
        least = [bq.optimal_rule(L, kernel, x).worst_case_error for kernel in kernels]
        assert np.ravel(again.std) == pytest.approx(least, rel=0.2)
    else:
        assert again.std == pytest.approx(result.std, rel=0.2)
    assert "cubature" not in again.message
    if noise is None:
        values = tensor(f(x)).reshape(20, -1)
        assert_close(result.model.posterior(tensor(x)).mean, values, rtol=1e-5, atol=0)
    result.model.posterior(tensor(new))
    later = result.model.condition_on_observations(tensor(new), tensor(f(new)).reshape(3, -1))
    fall = np.sum(again.std**2 - bq.integrate_model(later, L).std ** 2)
    gain = bq.SequentialBQ(result.model, L)(tensor(new)).item()
    # A small fall is the difference of two variances, each of which the nugget blurs.
    assert gain == pytest.approx(fall, rel=0.02, abs=2e-3 * np.sum(again.std**2))


@pytest.mark.parametrize("output", [0, 1])
def test_each_output_of_a_model_has_its_own_kernel(output):
    L = FUNCTIONALS["box"]
    x, new = np.split(L.candidates(32), [24])
    result = bq.estimate(x, pair(x), L)
    mean, std = result[output].predict(new)
    whole = result.model.posterior(tensor(new)).mean[:, output]
    alone = result[output].model.posterior(tensor(new)).mean[:, 0]
    for found in (whole, alone):
        assert (np.abs(found.numpy() - mean) < 1e-3 * std).all()


def test_model_without_a_fit_continues_the_greedy_rule():
    L, kernel = FUNCTIONALS["box"], make_kernel("product32", 0.7, 2.0)
    candidates = L.candidates(128)
    rule = bq.greedy_rule(L, kernel, 12, candidates=candidates)
    result = bq.estimate(rule.nodes[:8], rough(rule.nodes[:8]), L, kernel=kernel, fit=False)
    assert bq.integrate_model(result.model, L).std == pytest.approx(result.std, rel=1e-8)
    nodes, _ = optimize_acqf_discrete(bq.SequentialBQ(result.model, L), 4, tensor(candidates))
    assert torch.equal(nodes, tensor(rule.nodes[8:]))


@pytest.mark.parametrize("output", [0, 1])
def test_model_of_an_estimate_can_be_averaged_over_one_input(output):
    x = FUNCTIONALS["box"].candidates(24)
    model = bq.estimate(x, pair(x), FUNCTIONALS["box"]).model.subset_output([output])
    marginal = bq.MarginalModel(model, bq.Uniform(0, 3), [1])
    thin = bq.integrate_model(model, bq.Uniform([0.4 - 1e-9, 0], [0.4 + 1e-9, 3]))
    posterior = marginal.posterior(tensor([[0.4]]))
    assert posterior.mean.item() == pytest.approx(thin.mean, rel=1e-6)
    # The second output's kernel has an envelope, which takes a cubature.
    assert marginal.error <= 1e-2 * thin.std * output
    assert posterior.variance.item() == pytest.approx(
        thin.std**2, rel=1e-5, abs=2 * thin.std * marginal.error
    )


def test_a_model_with_a_kernel_for_each_output_serves_in_a_botorch_loop():
    L = FUNCTIONALS["box"]
    x = L.candidates(24)
    model = bq.estimate(x, np.column_stack([pair(x), x[:, 0] ** 2]), L).model
    batches = tensor(L.candidates(8, seed=1)).view(4, 2, 2).requires_grad_()
    mean = model.posterior(batches, observation_noise=True).mean
    assert torch.autograd.grad(mean.sum(), batches)[0].isfinite().all()
    assert_close(model.subset_output([2, 0]).posterior(batches).mean, mean[..., [2, 0]])
    fantasy = model.fantasize(batches.detach(), SobolQMCNormalSampler(torch.Size([5])))
    known = fantasy.posterior(tensor(x[:3])).mean
    assert_close(
        known, model.posterior(tensor(x[:3])).mean.expand(5, 4, 3, 3), rtol=1e-4, atol=1e-4
    )
