"""The kernels of the default model that GPyTorch does not have."""

import numpy as np
import pytest
import torch
from scipy import stats

import bayesquad as bq
from bayesquad.kernels.functions import Constant, Enveloped, Radial, Scaled, Separable, Sum
from bayesquad.kernels.gradients import matrix_and_pull
from bayesquad.kernels.profiles import RBF, Matern
from bayesquad.kernels.writing import kernel_of
from tests.support import graded_rule, product_rule, tensor

UNIFORM, NORMAL = stats.uniform(0, 1), stats.norm(0.3, 0.8)


def modulated(base, steepness=1.0):
    return Enveloped(base, 0.2, steepness * tensor([1.5, -0.8]), steepness * tensor([-0.9, 0.05]))


def reference(form, density, ranges, x):
    rules = [
        graded_rule(*ends, [np.clip(c, *ends)], levels=14, pieces=24)
        for ends, c in zip(ranges, x, strict=True)
    ]
    points, weights = product_rule(*rules)
    return (weights * density(points)) @ form.paired(tensor(points), tensor(x)).numpy()


def squared_norm(v, form, density, ranges):
    points, weights = product_rule(
        *(graded_rule(*ends, ends, levels=9, pieces=6) for ends in ranges)
    )
    return (weights * density(points)) @ v(points)


@pytest.mark.parametrize("steepness", [1, 12])
@pytest.mark.parametrize("length", [0.02, 0.5, 1e4])
@pytest.mark.parametrize(
    "profile", [Matern(0.5), Matern(2.5), Matern(4.5), RBF], ids=lambda p: p.name
)
def test_an_envelope_on_a_box(profile, length, steepness):
    form = modulated(Separable(profile, profile.rate / tensor([length, 2 * length])), steepness)
    v, ranges = bq.embed(bq.Lebesgue([0, 0], [1, 2]), kernel_of(form)), [(0, 1), (0, 2)]
    assert v.error == 0
    for x in ([0.3, 0.9], [1.05, 0.0]):
        assert v([x])[0] == pytest.approx(reference(form, lambda p: 1, ranges, x), rel=1e-11, abs=0)
    assert v.squared_norm == pytest.approx(squared_norm(v, form, lambda p: 1, ranges), rel=1e-10)


@pytest.mark.parametrize(
    ("L", "density", "ranges", "base"),
    [
        (
            bq.Independent([UNIFORM, NORMAL]),
            lambda p: NORMAL.pdf(p[:, 1]),
            [(0, 1), (-7, 7)],
            Separable(Matern(4.5), tensor([2.0, 3.0])),
        ),
        (
            bq.Gaussian([0.3, 0.3], 0.64),
            lambda p: NORMAL.pdf(p).prod(1),
            [(-7, 7)] * 2,
            Radial(RBF, tensor([1.0, 0.5])),
        ),
        (
            bq.Gaussian([0, 1], [[1, 0.5], [0.5, 0.8]]),
            stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 0.8]]).pdf,
            [(-7, 7)] * 2,
            Radial(Matern(2.5), tensor([1.0, 0.5])),
        ),
    ],
    ids=["mixed", "diagonal", "correlated"],
)
def test_an_envelope_under_normal_axes(L, density, ranges, base):
    form = modulated(base)
    v = bq.embed(L, kernel_of(form))
    assert v.error == 0
    assert v([[0.4, -0.5]])[0] == pytest.approx(
        reference(form, density, ranges, [0.4, -0.5]), 1e-10
    )
    assert v.squared_norm == pytest.approx(squared_norm(v, form, density, ranges), rel=1e-7)


def test_weakened_interactions():
    form = Separable(Matern(1.5), tensor([3.0, 5.0]), share=0.3)
    v = bq.embed(bq.Lebesgue([0, 0], [1, 2]), kernel_of(form))
    expected = reference(form, lambda p: 1, [(0, 1), (0, 2)], [0.2, 0.7])
    assert v([[0.2, 0.7]])[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", [Radial, Separable])
@pytest.mark.parametrize("profile", [Matern(0.5), Matern(2.5), RBF], ids=lambda p: p.name)
def test_closed_form_gradients_are_autograds(profile, kind):
    base = modulated(kind(profile, tensor([2.0, 0.7])))
    form = Sum((Scaled(base, tensor(3.0)), Constant(tensor(1.0))))
    y = tensor(np.random.default_rng(0).random((9, 2)))
    x, weights = y[4:].clone().requires_grad_(), y[:, 0] - 0.5
    expected = form.matrix(x, y)
    matrix, pull = matrix_and_pull(form, y[4:], y)
    torch.testing.assert_close(matrix, expected, rtol=1e-13, atol=0)
    (gradient,) = torch.autograd.grad((expected @ weights).sum(), x)
    torch.testing.assert_close(pull(weights), gradient, rtol=1e-11, atol=1e-13)
