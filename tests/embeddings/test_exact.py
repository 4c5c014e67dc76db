"""Each exact embedding against an independent quadrature."""

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

import bayesquad as bq
from tests.support import (
    FAMILIES,
    K,
    at_offsets,
    dense,
    graded_rule,
    make_kernel,
    product_rule,
    tensor,
)

LOWER, UPPER = np.array([-0.5, 2.0]), np.array([1.0, 2.8])
MEAN, COV = np.array([0.3, -1.0]), np.array([[1.2, -0.7], [-0.7, 0.6]])
SCALES = [0.01, 0.4, 30.0, 1e6]
RADIAL = [family for family in FAMILIES if not family.startswith("product")]
TIGHT = {"rel": 1e-10, "abs": 1e-15}


def overlap(offsets, first, second):
    """The density of x − y for x and y uniform on two intervals."""
    (a, b), (c, d) = first, second
    return (np.minimum(b, d + offsets) - np.maximum(a, c + offsets)).clip(0) / ((b - a) * (d - c))


def box_product(family, kernel, first, second):
    rules = []
    for (a, b), (c, d) in zip(zip(*first, strict=True), zip(*second, strict=True), strict=True):
        points, weights = graded_rule(a - d, b - c, [0, a - c, b - d], levels=20)
        rules.append((points, weights * overlap(points, (a, b), (c, d))))
    points, weights = product_rule(*rules)
    return weights @ at_offsets(family, kernel, points)


def normal_mean(family, kernel, mean, cov):
    """E K(offset) for offset ~ N(mean, cov)."""
    reach = 9 * np.sqrt(np.diag(cov))
    points, weights = product_rule(
        *(graded_rule(m - r, m + r, [0], pieces=30) for m, r in zip(mean, reach, strict=True))
    )
    density = stats.multivariate_normal(mean, cov).pdf(points)
    return (weights * density) @ at_offsets(family, kernel, points)


def test_published_reference_values():
    square = bq.Uniform([0, 0], [1, 1])
    rough, smooth = (bq.embed(square, make_kernel(f, 0.3)) for f in ("matern12", "matern52"))
    assert rough([[0.3, 0.9]])[0] == pytest.approx(0.22448627837842905, rel=1e-12)
    assert smooth([[0.3, 0.9]])[0] == pytest.approx(0.27733176493410566, rel=1e-12)
    assert smooth.squared_norm == pytest.approx(0.30298808011039224, rel=1e-12)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("family", FAMILIES)
def test_box(family, scale):
    kernel = make_kernel(family, [scale, 1.7 * scale])
    v = bq.embed(bq.Uniform(LOWER, UPPER), kernel)
    assert v.error == 0
    for x in np.array([[0.1, 2.3], [-0.5, 2.8], [1.02, 2.5], [3.0, -1.0]]):
        points, weights = product_rule(
            *(
                graded_rule(a, b, [np.clip(c, a, b)])
                for a, b, c in zip(LOWER, UPPER, x, strict=True)
            )
        )
        expected = weights @ at_offsets(family, kernel, points - x) / np.prod(UPPER - LOWER)
        assert v(x[None])[0] == pytest.approx(expected, **TIGHT)
    box = (LOWER, UPPER)
    assert v.squared_norm == pytest.approx(box_product(family, kernel, box, box), **TIGHT)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("family", FAMILIES)
def test_gaussian(family, scale):
    kernel = make_kernel(family, [scale, 1.7 * scale])
    cov = COV if family in RADIAL else np.diag(np.diag(COV))
    v = bq.embed(bq.Gaussian(MEAN, cov), kernel)
    assert v.error == 0
    x = np.array([1.5, -1.4])
    assert v(x[None])[0] == pytest.approx(normal_mean(family, kernel, MEAN - x, cov), **TIGHT)
    assert v.squared_norm == pytest.approx(normal_mean(family, kernel, [0, 0], 2 * cov), **TIGHT)


@pytest.mark.parametrize("alpha", [0.02, 3.0, 500.0])
def test_rational_quadratic_of_any_shape(alpha):
    kernel = make_kernel("rq", [0.2, 0.5])
    kernel.alpha = tensor(alpha)
    box = (LOWER, UPPER)
    expected = box_product("rq", kernel, box, box)
    assert bq.embed(bq.Uniform(*box), kernel).squared_norm == pytest.approx(expected, **TIGHT)


def cross_term(first, second, kernel):
    plus, minus = bq.embed(first + second, kernel), bq.embed(first - second, kernel)
    assert plus.error == 0
    return (plus.squared_norm - minus.squared_norm) / 4


@pytest.mark.parametrize("scale", [0.05, 1.0, 1e5])
@pytest.mark.parametrize("family", ["rbf", "matern32", "product12", "product52"])
@pytest.mark.parametrize(
    "other",
    [([0.0, 2.2], [0.4, 3.5]), ([1.0, 1.0], [1.5, 1.9]), ([-2.0, 2.0], [2.0, 2.01])],
    ids=["overlapping", "apart", "thin"],
)
def test_two_boxes(family, scale, other):
    kernel = make_kernel(family, [scale, 1.7 * scale])
    expected = box_product(family, kernel, (LOWER, UPPER), other)
    found = cross_term(bq.Uniform(LOWER, UPPER), bq.Uniform(*other), kernel)
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-14)


@pytest.mark.parametrize("family", ["rbf", "matern32", "product32"])
def test_box_with_gaussian_and_two_gaussians(family):
    kernel = make_kernel(family, [0.6, 0.9])
    first, second = bq.Gaussian([0.2, 2.0], [0.5, 0.3]), bq.Gaussian([1.0, 1.5], 0.8)
    points, weights = product_rule(
        *(graded_rule(*ends, order=24) for ends in zip(LOWER, UPPER, strict=True))
    )
    expected = weights @ bq.embed(first, kernel)(points) / weights.sum()
    assert cross_term(bq.Uniform(LOWER, UPPER), first, kernel) == pytest.approx(expected, **TIGHT)
    expected = normal_mean(family, kernel, [0.8, -0.5], np.diag([1.3, 1.1]))
    assert cross_term(first, second, kernel) == pytest.approx(expected, **TIGHT)


def test_box_that_is_tiny_and_far_from_the_point():
    v = bq.embed(bq.Uniform(0.0, 1e-9), make_kernel("product32", 1.0))
    t = np.sqrt(3) * (2 - 0.5e-9)
    assert v([2.0])[0] == pytest.approx((1 + t) * np.exp(-t), rel=1e-13)


@pytest.mark.parametrize("dim", [2, 3, 12])
@pytest.mark.parametrize("scale", [0.02, 0.7, 1e5])
@pytest.mark.parametrize("family", RADIAL)
def test_sphere(family, scale, dim):
    kernel = make_kernel(family, scale)
    v = bq.embed(bq.Sphere(dim), kernel)
    area = mpmath.beta(0.5, (dim - 1) / 2)

    def expected(radius):
        def integrand(angle):
            offset = np.array([radius - np.cos(float(angle)), np.sin(float(angle))])
            return float(at_offsets(family, kernel, offset)) * mpmath.sin(angle) ** (dim - 2)

        return float(mpmath.quad(integrand, [0, 0.01, 0.05, 0.2, 0.6, 1.5, mpmath.pi]) / area)

    pole = np.ones((1, dim)) / np.sqrt(dim)
    assert v.error == 0
    assert v.squared_norm == pytest.approx(expected(1.0), **TIGHT)
    assert v(pole)[0] == pytest.approx(expected(1.0), **TIGHT)
    assert v(0.9 * pole)[0] == pytest.approx(expected(0.9), **TIGHT)


def composite_kernels():
    rbf, rq = make_kernel("rbf", [0.8, 1.1]), make_kernel("rq", 0.9)
    first = make_kernel("rbf", 0.7, scale=2.0, active_dims=[0])
    second = make_kernel("rq", 1.3, active_dims=[1])
    return {
        "scaled sum": K.ScaleKernel(rbf + rq).double(),
        "overlapping product": rbf * rq,
        "separate product": first * second,
        "nested": (first + K.ConstantKernel().double()) * second + K.LinearKernel().double(),
        "swapped": make_kernel("rbf", [0.5, 2.0], active_dims=[1, 0]),
    }


@pytest.mark.parametrize("name", composite_kernels())
@pytest.mark.parametrize("correlated", [False, True])
def test_composite_kernels_agree_with_gpytorch(name, correlated):
    kernel = composite_kernels()[name]
    if correlated:
        L, rule = bq.Gaussian(MEAN, COV / 20), np.polynomial.hermite_e.hermegauss(30)
        points, weights = product_rule(rule, rule)
        points, weights = MEAN + points @ np.linalg.cholesky(COV / 20).T, weights / weights.sum()
    else:
        L = bq.Lebesgue(LOWER, UPPER)
        points, weights = product_rule(
            *(graded_rule(*e, order=30) for e in zip(LOWER, UPPER, strict=True))
        )
    v, x = bq.embed(L, kernel), points[::97] + 0.01
    assert v.error == 0
    np.testing.assert_allclose(v(x), dense(kernel, x, points) @ weights, rtol=1e-10, atol=1e-14)
    assert v.squared_norm == pytest.approx(weights @ dense(kernel, points) @ weights, **TIGHT)


@pytest.mark.parametrize("count", [7, 1500])
@pytest.mark.parametrize("family", [*FAMILIES, "periodic"])
def test_signed_empirical_with_repeats(family, count):
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(count, 2)), rng.normal(size=count)
    points[3] = points[0]
    kernel = K.PeriodicKernel().double() if family == "periodic" else make_kernel(family, [0.5, 2])
    matrix = (
        dense(kernel, points)
        if family == "periodic"
        else at_offsets(family, kernel, points[:, None] - points)
    )
    v = bq.embed(bq.Empirical(points, weights), kernel)
    assert v.error == 0
    np.testing.assert_allclose(v(points), matrix @ weights, atol=1e-10)
    assert v.squared_norm == pytest.approx(weights @ matrix @ weights, rel=1e-10)


@pytest.mark.parametrize(
    ("family", "curvature"),
    [("rbf", 1), ("rq", 1), ("matern32", 3), ("matern52", 5 / 3), ("product32", 3)],
)
def test_derivative(family, curvature):
    kernel, z = make_kernel(family, [0.5, 0.8]), np.array([0.2, 0.4])
    v = bq.embed(bq.Derivative(z, 1), kernel)
    x, step = np.array([[0.5, 0.1], [0.2, 0.9], z]), np.array([0, 1e-4])
    stencil = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    expected = sum(c * at_offsets(family, kernel, z + k * step - x) for k, c in stencil.items())
    np.testing.assert_allclose(v(x), expected / step[1], atol=1e-10)
    assert v.squared_norm == pytest.approx(curvature / 0.8**2, rel=1e-12)


def test_derivative_under_kernels_known_only_to_gpytorch():
    periodic, polynomial = K.PeriodicKernel().double(), K.PolynomialKernel(2).double()
    expected = 4 * np.pi**2 / (periodic.lengthscale * periodic.period_length**2).item()
    assert bq.embed(bq.Derivative(0.3, 0), periodic).squared_norm == pytest.approx(expected, 1e-9)
    expected = 4 * 0.3**2 + 2 * polynomial.offset.item()
    assert bq.embed(bq.Derivative(0.3, 0), polynomial).squared_norm == pytest.approx(expected, 1e-9)


def test_derivative_with_a_box():
    kernel = make_kernel("product52", 0.6)
    expected = (at_offsets("product52", kernel, np.array([[0.3], [0.7]])) * [1, -1]).sum()
    found = cross_term(bq.Derivative(0.3, 0), bq.Uniform(0, 1), kernel)
    assert found == pytest.approx(expected, **TIGHT)


class HiddenRough(K.MaternKernel):
    pass


@pytest.mark.parametrize(
    "kernel",
    [
        make_kernel("matern12", 1.0),
        make_kernel("product12", 1.0, scale=2.0),
        make_kernel("rbf", 1.0) + make_kernel("matern12", 1.0, scale=1e-9),
        HiddenRough(nu=0.5),
        K.PiecewisePolynomialKernel(q=0),
    ],
)
def test_derivative_of_a_rough_kernel_is_refused(kernel):
    with pytest.raises(bq.InputError, match="too rough"):
        bq.embed(bq.Derivative([0.1, 0.2], 0), kernel)


def test_roughness_along_another_axis_is_allowed():
    kernel = make_kernel("rbf", 0.5, active_dims=[0]) * make_kernel("matern12", 1, active_dims=[1])
    assert bq.embed(bq.Derivative([0.1, 0.2], 0), kernel).squared_norm == pytest.approx(4, 1e-12)


def tensor_functionals():
    draws = tensor(np.random.default_rng(0).normal(size=(900, 2)))
    return {
        "box": bq.Uniform(tensor([0, 0]), tensor([1, 2])),
        "diagonal": bq.Gaussian(tensor(MEAN), 0.5),
        "correlated": bq.Gaussian(tensor(MEAN), COV),
        "draws": bq.Empirical(draws),
        "sum": bq.Sphere(2) + bq.Derivative(tensor([0.1, 0.2]), 1) - bq.PointValue([0.0, 1.0]),
        "boxes": bq.Uniform(tensor([0, 0]), [1, 2]) - bq.Uniform([0.5, 3], [2, 4]),
    }


@pytest.mark.parametrize("name", tensor_functionals())
@pytest.mark.parametrize("family", ["rbf", "matern32", "rq", "product52"])
def test_gradients_match_differences(family, name):
    if family == "product52" and name in ("correlated", "sum"):
        family = "matern52"  # the pairs with formulas
    L, kernel = tensor_functionals()[name], make_kernel(family, 0.7, scale=1.5)
    x = tensor([[0.3, 0.8], [1.4, -0.2], [0.0, 0.5]]).requires_grad_()
    v = bq.embed(L, kernel)
    assert torch.autograd.gradcheck(v, (x,), atol=1e-5)
    v(x).sum().backward()
    v.squared_norm.backward()
    for parameter in kernel.parameters():
        values = []
        with torch.no_grad():
            for step in (1e-5, -2e-5):
                parameter += step
                moved = bq.embed(L, kernel)
                values.append((moved(x).sum() + moved.squared_norm).item())
            parameter += 1e-5
        assert parameter.grad.item() == pytest.approx((values[0] - values[1]) / 2e-5, abs=1e-7)
