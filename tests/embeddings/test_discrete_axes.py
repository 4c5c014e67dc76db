"""The embeddings of product measures with a discrete axis, against plain sums."""

import numpy as np
import pytest
from scipy import stats

from bayesquad.embeddings import table
from bayesquad.functionals.atoms import ProductMeasure
from bayesquad.kernels.functions import Enveloped, Radial, Separable
from bayesquad.kernels.profiles import RBF, Matern
from tests.support import graded_rule, product_rule, tensor

VALUES, MASSES = np.array([-1.0, 0.2, 3.0]), np.array([0.5, 0.3, 0.2])
RATE, X = tensor([0.8, 1.7]), np.array([[0.2, 0.4], [0.7, -0.3]])
KERNELS = {
    "rbf": Radial(RBF, RATE),
    "product": Separable(Matern(2.5), RATE),
    "anova": Separable(Matern(1.5), RATE, 0.4),
    "envelope": Enveloped(Separable(Matern(2.5), RATE), 0.1, tensor([0.3, -0.5]), -RATE / 9),
}


def measure(normal):
    supports = {0: (tensor(VALUES), tensor(MASSES))}
    return ProductMeasure(tensor([-1, 0]), tensor([3, 1 - normal]), tensor([0, normal]), supports)


def reference_rule(normal):
    points, weights = graded_rule(*((-9, 9) if normal else (0, 1)), X[:, 1], levels=8, pieces=12)
    weights = weights * stats.norm.pdf(points) if normal else weights
    return map(tensor, product_rule((VALUES, MASSES), (points, weights)))


@pytest.mark.parametrize("normal", [0, 1])
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_against_quadrature(kernel, normal):
    axes, (points, weights) = measure(normal), reference_rule(normal)
    potential = table.potential(axes, kernel)
    expected = kernel.matrix(tensor(X), points) @ weights
    np.testing.assert_allclose(potential(tensor(X)), expected, rtol=1e-9)
    np.testing.assert_allclose(table.inner(axes, axes, kernel), weights @ potential(points), 1e-9)


def test_against_a_box():
    axes, box = measure(1), ProductMeasure.box(tensor([0, 0]), tensor([1, 1]))
    points, weights = reference_rule(1)
    expected = weights @ table.potential(box, KERNELS["product"])(points)
    for pair in ((axes, box), (box, axes)):
        np.testing.assert_allclose(table.inner(*pair, KERNELS["product"]), expected, rtol=1e-9)


def test_rules_samples_and_snapping():
    axes = measure(1)
    points, weights = axes.grid(5)
    np.testing.assert_allclose(weights @ points**4, [MASSES @ VALUES**4, 3], rtol=1e-12)
    values, counts = np.unique(axes.sample(1024, 0)[0][:, 0], return_counts=True)
    np.testing.assert_array_equal(values, VALUES)
    np.testing.assert_allclose(counts / 1024, MASSES, atol=2e-3)
    assert axes.snap(tensor([[-9, 0.5], [1.5, 2], [1.7, 3]])).tolist() == [
        [-1, 0.5],
        [0.2, 2],
        [3, 3],
    ]
