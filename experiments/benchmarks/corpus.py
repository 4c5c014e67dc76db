"""Generated test problems, on which the default model is developed and its interval calibrated.

`problem(index)` is the same on every machine. Its family, dimension and input laws follow from
the index, so any range of indices is a fair sample.
"""

from functools import cache

import numpy as np
from problems import DIFFICULTY, genz
from published import Model
from scipy import special, stats

DIMENSIONS = (4, 2, 6, 8, 1, 5, 10, 3, 7, 6, 20)
"""Their number has no factor in common with that of the families, so every pair occurs."""


def _sizes(rng, dim):
    """How much each input matters: about equally, or a few far more than the rest."""
    sizes = np.exp(rng.choice([0.3, 1.0, 1.5]) * rng.normal(size=dim))
    if dim > 4 and rng.random() < 0.3 + 0.5 * (dim > 10):
        sizes[rng.permutation(dim)[rng.integers(3, min(dim, 9)) :]] = 0
    return sizes / np.linalg.norm(sizes)


def _curve(rng, rough=False):
    """A function of size about 1, of a variable with mean 0 and sd 1."""
    a, b = rng.uniform(0.4, 1.6), rng.uniform(-1, 1)
    smooth = [
        lambda t: t,
        lambda t: (t - b) ** 2 / 2,
        lambda t: np.sin(1.5 * a * t + 3 * b),
        lambda t: np.exp(a * t / 2),
        lambda t: np.tanh(a * (t - b)),
        lambda t: 2 / (1 + (a * (t - b)) ** 2),
        lambda t: np.logaddexp(0, 2 * a * (t - b)) / 2,
    ]
    kinked = [
        lambda t: np.abs(t - b),
        lambda t: np.maximum(t - b, 0),
        lambda t: np.sqrt(np.abs(t - b)),
        lambda t: np.sin(6 * a * t + b) / 2 + t / 2,
        lambda t: 1.0 * (t > b),
    ]
    choices = kinked if rough else smooth
    return choices[rng.integers(len(choices))]


def _formula(rng, dim, saturating=False):
    """A random tree of sums, products, ratios and powers of positive quantities, as in physics."""

    def tree(inputs):
        if len(inputs) == 1:
            power = rng.choice([-2, -1, -0.5, 0.5, 1, 1, 2, 3])
            return lambda x: x[:, inputs[0]] ** power
        cut = rng.integers(1, len(inputs))
        a, b, c = tree(inputs[:cut]), tree(inputs[cut:]), np.exp(rng.normal())
        joins = [
            lambda x: a(x) * b(x),
            lambda x: a(x) / b(x),
            lambda x: np.sqrt(a(x) * b(x)),
            lambda x: (a(x) + c * b(x)) / (1 + c),
            lambda x: (1 + c) / (1 / a(x) + c / b(x)),
            lambda x: np.hypot(a(x), c * b(x)) / np.hypot(1, c),
            lambda x: a(x) * np.log1p(c * b(x)) / np.log1p(c),
            lambda x: a(x) * (1.3 + np.sin(2 * np.log(b(x)) + c)),
        ]
        return joins[rng.integers(len(joins) - 2 * (not saturating))]

    return tree(rng.permutation(np.r_[:dim, rng.integers(dim, size=dim // 3)]))


def _positive_laws(rng, dim):
    spreads = (rng.uniform(0.15, 0.5) * _sizes(rng, dim)).clip(0.01, 0.45)
    laws = [
        lambda s: stats.uniform(1 - 3**0.5 * s, 2 * 3**0.5 * s),
        lambda s: stats.lognorm(s),
        lambda s: stats.norm(1, min(s, 0.1)),
        lambda s: stats.gumbel_r(1, s / 2),
        lambda s: stats.triang(0.4, 1 - 1.8 * s, 4 * s),
    ]
    kinds = [[0], [0], [1], [0, 1, 2, 3, 4]][rng.integers(4)]
    return tuple(laws[rng.choice(kinds)](s) for s in spreads)


def _additive(rng, dim, rough=False):
    """Main effects, and interactions of a few pairs."""
    sizes, curves = (
        _sizes(rng, dim),
        [_curve(rng, rough and rng.random() < 0.6) for _ in range(dim)],
    )
    pairs = [
        (*rng.choice(dim, 2, p=sizes / sizes.sum()), rng.uniform(0, 0.5), _curve(rng))
        for _ in range(rng.integers(4))
    ]
    return lambda t: (
        sum(size * curve(column) for size, curve, column in zip(sizes, curves, t.T, strict=True))
        + sum(c * curve((t[:, i] + 1) * (t[:, j] + 1) / 3) for i, j, c, curve in pairs)
    )


def _product(rng, dim, rough=False):
    sizes = rng.uniform(0.4, 1.2) * _sizes(rng, dim)
    curves = [_curve(rng, rough and rng.random() < 0.6) for _ in range(dim)]
    return lambda t: np.prod(
        [1 + s * curve(column) for s, curve, column in zip(sizes, curves, t.T, strict=True)], 0
    )


def _ridges(rng, dim, rough=False):
    """Functions of one to three linear combinations of the inputs."""
    sizes = _sizes(rng, dim)
    ridges = [
        (sizes * rng.normal(size=dim), _curve(rng, rough), 0.5**k)
        for k in range(rng.integers(1, 4))
    ]
    return lambda t: sum(c * curve(t @ a / np.linalg.norm(a)) for a, curve, c in ridges)


def _polynomial(rng, dim):
    sizes = _sizes(rng, dim)
    terms = [
        (rng.choice(dim, degree, p=sizes / sizes.sum()), rng.normal() / 2**degree)
        for degree in rng.integers(1, 5, dim + 2)
    ]
    return lambda t: sum(c * (t[:, inputs] + 0.5).prod(1) for inputs, c in terms)


def _radial(rng, dim):
    """A function of the distance from a point."""
    sizes, centre, curve = _sizes(rng, dim), rng.uniform(-1.5, 1.5, dim), _curve(rng)
    return lambda t: curve(2 * np.linalg.norm(sizes * (t - centre), axis=1) - 2)


def _weakest_link(rng, dim):
    """The least of several smooth margins."""
    margins = [_additive(rng, dim) for _ in range(rng.integers(2, 4))]
    return lambda t: -special.logsumexp([-20 * margin(t) for margin in margins], axis=0) / 20


def _difference(rng, dim):
    """A resistance less a load."""
    first, second = _formula(rng, dim), _formula(rng, dim, True)
    return lambda x: first(x) - 0.8 * second(x)


ON_POSITIVE_INPUTS = {
    "formula": _formula,
    "formula with waves": lambda rng, dim: _formula(rng, dim, True),
    "difference": _difference,
}
ON_STANDARD_INPUTS = {
    "additive": _additive,
    "rough additive": lambda rng, dim: _additive(rng, dim, True),
    "product": _product,
    "rough product": lambda rng, dim: _product(rng, dim, True),
    "ridges": _ridges,
    "rough ridges": lambda rng, dim: _ridges(rng, dim, True),
    "polynomial": _polynomial,
    "radial": _radial,
    "weakest link": _weakest_link,
}
FAMILIES = (*ON_POSITIVE_INPUTS, *ON_STANDARD_INPUTS, "Genz", "Genz")


def family(index: int) -> str:
    return FAMILIES[index % len(FAMILIES)]


@cache
def problem(index: int) -> Model:
    rng, kind = np.random.default_rng([2, index]), family(index)
    dim = DIMENSIONS[index % len(DIMENSIONS)]
    if kind in ON_POSITIVE_INPUTS:
        f, laws = ON_POSITIVE_INPUTS[kind](rng, dim), _positive_laws(rng, dim)
    elif kind in ON_STANDARD_INPUTS:
        law = stats.norm() if rng.random() < 0.25 else stats.uniform(-(3**0.5), 12**0.5)
        f, laws = ON_STANDARD_INPUTS[kind](rng, dim), (law,) * dim
    else:
        f, laws = genz(str(rng.choice(list(DIFFICULTY))), dim, index).f, (stats.uniform(),) * dim
    return Model(f"generated {index}", lambda x: f(np.atleast_2d(x)), laws, sets=1)
