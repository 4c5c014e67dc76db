"""The hand-written likelihood, gradients and cross-validation against plain references."""

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import bayesquad as bq
from bayesquad.gp.likelihood import NoiseTerm, restricted_loss
from bayesquad.gp.posterior import System
from bayesquad.models.default import LADDER
from bayesquad.models.family import KernelFamily, Variant
from bayesquad.models.transforms import transforms_of
from tests.support import dense, make_kernel, tensor

RNG = np.random.default_rng(0)
X, Y = RNG.random((14, 3)), RNG.normal(size=(14, 2))
MATRIX = dense(make_kernel("matern32", 0.5), X)


def test_the_loss_is_the_density_of_the_contrasts():
    contrasts = linalg.null_space(np.ones((1, 14)))
    law = stats.multivariate_normal(cov=2.0 * contrasts.T @ MATRIX @ contrasts)
    loss, _ = restricted_loss(tensor(MATRIX), tensor(Y[:, :1]), 2.0)
    constant = (13 * np.log(2 * np.pi) - np.log(14)) / 2
    assert loss + constant == pytest.approx(-law.logpdf(Y[:, 0] @ contrasts), rel=1e-12)


@pytest.mark.parametrize(
    "noise", [None, NoiseTerm(None), NoiseTerm(0.05)], ids=["none", "fit", "known"]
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
    steps = 1e-6 * np.eye(len(vector))
    ends = [[family.objective(vector + s * step, variant)[0] for s in (1, -1)] for step in steps]
    expected = np.subtract(*np.transpose(ends)) / 2e-6
    np.testing.assert_allclose(family.objective(vector, variant)[1], expected, atol=1e-5)


def test_leave_one_out_residuals_are_those_of_refitting():
    _, _, residuals, sd = System(tensor(MATRIX), 0.01, True).explain(tensor(Y))
    matrix = MATRIX + 0.01 * np.eye(14)
    for index in (0, 9):
        rest = np.delete(np.arange(14), index)
        bordered = np.block([[matrix[np.ix_(rest, rest)], np.ones((13, 1))], [np.ones(13), 0]])
        right = np.append(matrix[rest, index], 1)
        solved = np.linalg.solve(bordered, right)
        np.testing.assert_allclose(residuals[index], Y[index] - solved[:13] @ Y[rest], rtol=1e-9)
        assert sd[index].item() ** 2 == pytest.approx(matrix[index, index] - solved @ right, 1e-9)
    assert residuals.dtype == torch.float64
