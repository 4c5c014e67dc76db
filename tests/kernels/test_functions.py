"""Our evaluation of kernels against GPyTorch's."""

import numpy as np
import pytest
import torch

import bayesquad as bq
from bayesquad.kernels.reading import function_of, snapshot
from bayesquad.kernels.sums import kernel_sum
from tests.support import FAMILIES, K, at_offsets, dense, make_kernel, tensor

CPU = torch.device("cpu")


def kernels():
    plain = {family: make_kernel(family, [0.5, 1.0, 2.0], scale=1.7) for family in FAMILIES}
    return {
        **plain,
        "sum": plain["rbf"] + make_kernel("rq", 0.4, scale=2.0, active_dims=[2, 0]),
        "product": plain["matern52"] * K.LinearKernel(active_dims=[1]).double(),
        "opaque": K.ScaleKernel(K.PeriodicKernel(active_dims=[1])).double() + plain["rbf"],
    }


@pytest.mark.parametrize("name", kernels())
def test_matrix_diagonal_and_sums(name):
    kernel, rng = kernels()[name], np.random.default_rng(0)
    x, y, weights = rng.normal(size=(700, 3)), rng.normal(size=(900, 3)), rng.normal(size=(900, 2))
    form, expected = snapshot(kernel, 3, CPU), dense(kernel, x, y)
    np.testing.assert_allclose(form.matrix(tensor(x), tensor(y)), expected, atol=1e-12)
    np.testing.assert_allclose(
        form.paired(tensor(x), tensor(y[:700])), expected.diagonal(), atol=1e-12
    )
    found = kernel_sum(form, tensor(x), tensor(y), tensor(weights))
    np.testing.assert_allclose(found, expected @ weights, atol=1e-10)
    points = tensor(y)
    found = kernel_sum(form, points, points, tensor(weights[:, 0]))
    np.testing.assert_allclose(
        found, form.matrix(points, points) @ tensor(weights[:, 0]), atol=1e-10
    )


@pytest.mark.parametrize("name", ["matern32", "rq", "product52", "opaque"])
def test_tiled_gradients_are_those_of_the_dense_sum(name):
    kernel, rng = kernels()[name], np.random.default_rng(1)
    x = tensor(rng.normal(size=(600, 3))).requires_grad_()
    y, weights = tensor(rng.normal(size=(800, 3))), tensor(rng.normal(size=800))
    inputs = [x, *kernel.parameters()]
    tiled = kernel_sum(function_of(kernel, 3, CPU), x, y, weights).square().sum()
    plain = (kernel(x, y).to_dense() @ weights).square().sum()
    for found, expected in zip(
        *(torch.autograd.grad(t, inputs) for t in (tiled, plain)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("family", ["rbf", "matern12", "product32"])
def test_points_far_from_the_origin_lose_no_digits(family):
    kernel = make_kernel(family, 0.01)
    x = 1e6 + np.random.default_rng(2).random((1200, 1))
    expected = at_offsets(family, kernel, x[:, None] - x).mean(1)
    np.testing.assert_allclose(bq.embed(bq.Empirical(x), kernel)(x), expected, rtol=1e-11)


def test_product_matern_is_a_product_and_takes_batches():
    kernel = bq.ProductMatern(1.5, ard_num_dims=2, batch_shape=torch.Size([3])).double()
    kernel.lengthscale = tensor([[[0.5, 1.0]], [[2.0, 0.3]], [[1.0, 1.0]]])
    x = np.random.default_rng(3).normal(size=(6, 2))
    parts = [make_kernel("matern32", length, active_dims=[i]) for i, length in enumerate([2, 0.3])]
    np.testing.assert_allclose(dense(kernel, x)[1], dense(parts[0] * parts[1], x), atol=1e-12)
    assert kernel(tensor(x), diag=True).tolist() == [[1.0] * 6] * 3


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        ("rbf", "GPyTorch kernel"),
        (K.RBFKernel, "GPyTorch kernel"),
        (K.RBFKernel(ard_num_dims=3), "ard_num_dims=3"),
        (K.ScaleKernel(K.RBFKernel(active_dims=[2])), "active_dims"),
        (K.RBFKernel(batch_shape=torch.Size([2])), "batch shape"),
        (K.RBFKernelGrad(), "several outputs"),
    ],
)
def test_unsuitable_kernels_are_refused(kernel, cause):
    with pytest.raises(bq.InputError, match=cause):
        bq.embed(bq.Uniform([0, 0], [1, 1]), kernel)


def test_several_threads_give_the_same_rule_and_sums():
    draws, kernel = np.random.default_rng(4).normal(size=(12_001, 2)), make_kernel("rbf", 0.5)
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        try:
            results.append(bq.greedy_rule(bq.Empirical(draws[:1000]), kernel, 25, candidates=draws))
        finally:
            torch.set_num_threads(1)
    np.testing.assert_array_equal(results[0].indices, results[1].indices)
    np.testing.assert_allclose(results[0].errors, results[1].errors, rtol=1e-10)


def test_a_kink_keeps_its_digits_between_near_points():
    x, kernel = np.random.default_rng(5).normal(size=(900, 5)), make_kernel("matern12", 1.0)
    x[-1] = x[0] + 1e-9
    expected = at_offsets("matern12", kernel, x[:, None] - x).mean(1)
    np.testing.assert_allclose(bq.embed(bq.Empirical(x), kernel)(x), expected, rtol=1e-13)
