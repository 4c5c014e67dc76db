"""The hand-written likelihood, gradients and cross-validation against plain references."""

import numpy as np
import pytest
from scipy import linalg, stats

import bayesquad as bq
from bayesquad.gp.fitting import Likelihood, NoiseRatio
from bayesquad.gp.likelihood import negative_log_likelihood
from bayesquad.models.family import KernelFamily, Variant
from bayesquad.models.stationary import LADDER
from bayesquad.models.transforms import transforms_of
from tests.support import dense, make_kernel, tensor

RNG = np.random.default_rng(0)
X, Y = RNG.random((14, 3)), RNG.normal(size=(14, 2))
MATRIX = dense(make_kernel("matern32", 0.5), X)


def test_the_loss_is_the_density_of_the_contrasts():
    contrasts = linalg.null_space(np.ones((1, 14)))
    law = stats.multivariate_normal(cov=2.0 * contrasts.T @ MATRIX @ contrasts)
    loss, *_ = negative_log_likelihood(tensor(MATRIX), tensor(Y[:, :1]), 2.0)
    constant = (13 * np.log(2 * np.pi) - np.log(14)) / 2
    assert loss + constant == pytest.approx(-law.logpdf(Y[:, 0] @ contrasts), rel=1e-12)


@pytest.mark.parametrize(
    "noise", [None, NoiseRatio(None), NoiseRatio(0.05)], ids=["none", "fit", "known"]
)
@pytest.mark.parametrize("L", [bq.Uniform([0] * 3, 1), bq.Empirical(X), bq.Sphere()], ids=repr)
@pytest.mark.parametrize(
    "variant",
    [
        Variant(LADDER[0]),
        Variant(LADDER[3], envelope_sd=0.5),
        Variant(LADDER[4], envelope_sd=1.0),
        Variant(LADDER[1], True),
    ],
    ids=["rough", "smooth envelope", "rbf envelope", "blended"],
)
def test_the_gradient_of_a_fit(variant, L, noise):
    family = KernelFamily(transforms_of(L, tensor(X))[0], tensor(X), tensor(Y), noise)
    vector = family.start() - 1 + np.random.default_rng(1).normal(size=len(family.start())) / 3
    vector = np.append(vector, [-3.0] if noise else [])
    objective = Likelihood(lambda vector: family.terms(vector, variant), noise)
    steps = 1e-6 * np.eye(len(vector))
    ends = [[objective(vector + s * step)[0] for s in (1, -1)] for step in steps]
    expected = np.subtract(*np.transpose(ends)) / 2e-6
    np.testing.assert_allclose(objective(vector)[1], expected, atol=1e-5)


@pytest.mark.parametrize("constant_mean", [False, True])
@pytest.mark.parametrize("scale", [None, 2.0])
def test_the_gradient_in_the_values(scale, constant_mean):
    def loss(y):
        return negative_log_likelihood(tensor(MATRIX), tensor(y), scale, constant_mean)

    step = 1e-6 * RNG.normal(size=Y.shape)
    expected = (loss(Y + step)[0] - loss(Y - step)[0]) / 2
    assert (loss(Y)[2].numpy() * step).sum() == pytest.approx(expected, rel=1e-6)
