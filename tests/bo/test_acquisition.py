import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import bayesquad as bq
from tests.bo.models import (
    BOUNDS,
    BOX,
    MODELS,
    Plain,
    box_rule,
    data,
    noiseless,
    normalize,
    own_moments,
    single,
)
from tests.support import FAMILIES, make_kernel, tensor

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


def exact_gp(kernel, x=None, y=None):
    """A zero-mean GP without noise."""
    model = Plain(x, y, kernel=kernel)
    model.trend.constant, model.likelihood = tensor(0.0), noiseless()
    return model.eval()


def batches(b, q, seed=7):
    return data(b * q, seed=seed)[0].reshape(b, q, 2)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("L", [BOX, bq.Gaussian(tensor([0.5, 12]), 0.5)], ids=["box", "normal"])
def test_discrete_optimisation_picks_the_greedy_nodes(family, L):
    kernel, candidates = make_kernel(family, [0.8, 1.1], 3.0), data(150, seed=1)[0]
    rule = bq.greedy_rule(L, kernel, 10, candidates=candidates)
    nodes, falls = optimize_acqf_discrete(bq.SequentialBQ(exact_gp(kernel), L), 10, candidates)
    assert torch.equal(nodes, rule.nodes)
    assert_close(falls, bq.embed(L, kernel).squared_norm - rule.errors**2, rtol=1e-9, atol=0)


def test_loop_continues_a_greedy_rule_with_its_mean_and_error():
    kernel, candidates = make_kernel("matern52", [0.8, 1.1], 3.0), data(150, seed=1)[0]
    rule = bq.greedy_rule(BOX, kernel, 9, candidates=candidates)
    x = rule.nodes[:4]
    while len(x) < 9:
        acquisition = bq.SequentialBQ(exact_gp(kernel, x, x.prod(-1).sin()), BOX)
        x = torch.cat([x, optimize_acqf_discrete(acquisition, 1, candidates)[0]])
    assert torch.equal(x, rule.nodes)
    model = exact_gp(kernel, x, x.prod(-1).sin())
    result, expected = bq.integrate_model(model, BOX), (rule(x.prod(-1).sin()), rule.errors[-1])
    assert_close((result.mean, result.std), expected, rtol=1e-10, atol=0)
    mean, covariance = own_moments(model, *box_rule(order=40))
    assert_close((mean[0, 0], covariance[0, 0, 0].sqrt()), expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize(
    "kind", ["fitted", "linear mean", "two outputs", "known noise", "one point", "rq", "log input"]
)
def test_value_is_the_fall_after_conditioning(kind, q):
    model, x, rule = MODELS[kind](), batches(1, q)[0], box_rule()
    before = own_moments(model, *rule)[1]
    options = {"noise": model.likelihood.noise.mean().expand(q, 1)} if "noise" in kind else {}
    later = model.condition_on_observations(x, x.new_ones(q, model.num_outputs), **options)
    fall = (before - own_moments(later, *rule)[1]).sum()
    assert_close(bq.SequentialBQ(model, BOX)(x), fall[None], rtol=1e-6, atol=0)


def test_noise_of_the_next_observation_is_in_the_users_units():
    model, x = MODELS["known noise"](), batches(1, 2)[0]
    model.posterior(x)
    noise = 0.3 / model.outcome_transform.stdvs.square().expand(2, 1)
    later = model.condition_on_observations(x, x[:, :1], noise=noise)
    fall = own_moments(model, *box_rule())[1] - own_moments(later, *box_rule())[1]
    assert bq.SequentialBQ(model, BOX, noise=0.3)(x).item() == pytest.approx(fall.item(), rel=1e-7)


def test_outputs_and_functionals_add_up():
    model, x, other = MODELS["list"](), batches(4, 2), bq.Gaussian([0, 11], 0.3)
    first, second = (bq.SequentialBQ(member, BOX)(x) for member in model.models)
    assert_close(bq.SequentialBQ(model, BOX)(x), first + second)
    weighted = ScalarizedPosteriorTransform(tensor([2, -3]))
    acquisition = bq.SequentialBQ(model, BOX, posterior_transform=weighted)
    assert_close(acquisition(x), 4 * first + 9 * second)
    both = bq.SequentialBQ(model, [BOX, other], log=True)(x)
    assert_close(both.exp(), first + second + bq.SequentialBQ(model, other)(x))


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 4))
def test_pending_points_join_the_batch_in_any_order(seed, q, p):
    model = single(seed=seed)
    x, pending = batches(3, q, seed + 1), batches(1, p, seed + 2)[0]
    acquisition = bq.SequentialBQ(model, BOX, pending)
    joint = acquisition(x)
    acquisition.set_X_pending(None)
    assert_close(joint, acquisition(torch.cat([x, pending.expand(3, -1, -1)], 1)))
    assert (acquisition(x) <= joint).all()
    assert (joint < bq.integrate_model(model, BOX).std ** 2).all()


def test_shapes_and_precision_follow_x():
    acquisition, x = bq.SequentialBQ(single(), BOX, X_pending=[[0.0, 11.0]]), batches(6, 2)
    values = acquisition(x)
    assert_close(acquisition(x.reshape(2, 3, 2, 2)), values.reshape(2, 3))
    assert_close(acquisition(x[0]), values[:1])
    assert_close(acquisition(x.float()), values.float(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("kind", ["matern", "product matern", "sum", "two outputs", "log input"])
def test_gradients(kind):
    L = bq.Empirical(data(20, seed=4)[0]) if kind == "log input" else BOX
    acquisition = bq.SequentialBQ(MODELS[kind](), L, batches(1, 2, seed=3)[0])
    assert torch.autograd.gradcheck(acquisition, batches(2, 2).requires_grad_())


@pytest.mark.parametrize("family", ["rbf", "matern12", "matern52", "product12"])
@pytest.mark.parametrize("gap", [0, 1e-15])
def test_repeated_points_add_nothing_without_noise(family, gap):
    x, y = data(6)
    model = exact_gp(make_kernel(family, 1.0), x, y[:, 0])
    a, b = batches(1, 2)[0]
    batch = torch.stack([a, a + gap, b + gap, x[0] + gap]).requires_grad_()
    value = bq.SequentialBQ(model, BOX, torch.stack([b, b, x[1]]))(batch)
    assert_close(value, bq.SequentialBQ(model, BOX)(torch.stack([a, b])), rtol=1e-9, atol=0)
    assert torch.autograd.grad(value, batch)[0].isfinite().all()
    node = x[:1].clone().requires_grad_()
    value = bq.SequentialBQ(model, BOX, log=True)(node)
    assert value.exp() < 1e-15 and torch.autograd.grad(value, node)[0].isfinite().all()


def test_the_logarithm_of_no_gain_is_finite_and_flat():
    x, y = data(6)
    model = exact_gp(make_kernel("rbf", 1.0), x, y[:, 0])
    far = (x[:1] + 1e3).requires_grad_()
    value = bq.SequentialBQ(model, BOX, log=True)(far)
    assert -1e3 < value < -600 and not torch.autograd.grad(value, far)[0].any()


@pytest.mark.parametrize(("size", "log"), [(1.0, False), (1e-6, True)])
def test_continuous_optimisation_beats_a_grid(size, log):
    x, y = data()
    model = SingleTaskGP(x, size * y, input_transform=normalize())
    acquisition = bq.SequentialBQ(model, BOX, log=log)
    torch.manual_seed(0)
    _, one = optimize_acqf(acquisition, BOUNDS, q=1, num_restarts=4, raw_samples=64)
    assert one > acquisition(box_rule(order=40)[0][:, None]).max()
    for sequential in (False, True):
        nodes, _ = optimize_acqf(acquisition, BOUNDS, 2, 2, 64, sequential=sequential)
        assert acquisition(nodes) > one and acquisition.X_pending is None


def test_bad_input():
    model = single()
    acquisition = bq.SequentialBQ(model, BOX)
    robust = RobustRelevancePursuitSingleTaskGP(*data())
    for reason, call in {
        "b x q x 2": lambda: acquisition(torch.zeros(4, 1, 3)),
        "not a tensor": lambda: acquisition(np.zeros((4, 1, 2))),
        "finite": lambda: acquisition(torch.full((1, 2), torch.nan)),
        "X_pending must have shape": lambda: acquisition.set_X_pending(torch.zeros(2, 3)),
        "at least 0": lambda: bq.SequentialBQ(model, BOX, noise=-1),
        "Pass noise=": lambda: bq.SequentialBQ(robust, BOX),
        "Scalarized": lambda: bq.SequentialBQ(model, BOX, posterior_transform=abs),
    }.items():
        with pytest.raises(bq.InputError, match=reason):
            call()
