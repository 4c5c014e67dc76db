"""Integrands with known integrals: the Genz suite, two classic models, and functions of draws."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import mpmath
import numpy as np
from scipy import stats
from scipy.special import erf

import bayesquad as bq

DIFFICULTY = {
    "oscillatory": 9.0,
    "product peak": 7.25,
    "corner peak": 1.85,
    "Gaussian": 7.03,
    "continuous": 10.2,
    "discontinuous": 4.3,
}


@dataclass(frozen=True)
class Problem:
    """`f` maps `(..., d)` to `(...)`, and `truth` is its mean over the box."""

    name: str
    f: Callable[[np.ndarray], np.ndarray]
    lower: np.ndarray
    upper: np.ndarray
    truth: float


def _corner_peak_mean(a: np.ndarray) -> float:
    with mpmath.workdps(60):  # the alternating sum cancels
        total = mpmath.fsum(
            (-1) ** sum(corner) / (1 + mpmath.fsum(itertools.compress(a.tolist(), corner)))
            for corner in itertools.product((0, 1), repeat=len(a))
        )
        return float(total / (math.factorial(len(a)) * mpmath.fprod(a.tolist())))


def genz(family: str, dim: int, seed: int) -> Problem:
    """A random instance of one of Genz's six families, on the unit cube."""
    rng = np.random.default_rng([seed, dim, list(DIFFICULTY).index(family)])
    u, a = rng.random(dim), rng.random(dim)
    a *= DIFFICULTY[family] / a.sum()
    edge = np.where(np.arange(dim) < 2, u, 1.0)
    f, truth = {
        "oscillatory": (
            lambda x: np.cos(2 * np.pi * u[0] + x @ a),
            lambda: np.cos(2 * np.pi * u[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a),
        ),
        "product peak": (
            lambda x: np.prod(1 / (a**-2 + (x - u) ** 2), axis=-1),
            lambda: np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u))),
        ),
        "corner peak": (lambda x: (1 + x @ a) ** -(dim + 1), lambda: _corner_peak_mean(a)),
        "Gaussian": (
            lambda x: np.exp(-((x - u) ** 2) @ a**2),
            lambda: np.prod(np.sqrt(np.pi) / (2 * a) * (erf(a * (1 - u)) + erf(a * u))),
        ),
        "continuous": (
            lambda x: np.exp(-np.abs(x - u) @ a),
            lambda: np.prod(-(np.expm1(-a * u) + np.expm1(-a * (1 - u))) / a),
        ),
        "discontinuous": (
            lambda x: np.exp(x @ a) * np.all(x <= edge, axis=-1),
            lambda: np.prod(np.expm1(a * edge) / a),
        ),
    }[family]
    return Problem(family, f, np.zeros(dim), np.ones(dim), float(truth()))


def _borehole(x: np.ndarray) -> np.ndarray:
    """Water flow through a borehole, in cubic metres a year."""
    rw, r, tu, hu, tl, hl, length, kw = np.moveaxis(x, -1, 0)
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def _ishigami(x: np.ndarray) -> np.ndarray:
    return np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2


BOREHOLE = Problem(
    "borehole",
    _borehole,
    np.array([0.05, 100, 63_070, 990, 63.1, 700, 1_120, 9_855]),
    np.array([0.15, 50_000, 115_600, 1_110, 116, 820, 1_680, 12_045]),
    77.6513165205,
)
ISHIGAMI = Problem("Ishigami", _ishigami, np.full(3, -np.pi), np.full(3, np.pi), 3.5)


RIDGES = {
    "wave": lambda t: np.cos(1.5 * t),
    "exponential": lambda t: np.exp(0.8 * t),
    "logistic": lambda t: 1 / (1 + np.exp(-2 * t)),
    "hinge": lambda t: np.maximum(t, 0),
    "step": lambda t: 1.0 * (t > 0),
}


def ridge(family: str, draws: np.ndarray, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function of a random, standardised and shifted combination of the draws' columns."""
    rng = np.random.default_rng([seed, list(RIDGES).index(family)])
    direction = rng.normal(size=draws.shape[1]) / draws.std(0)
    direction /= (draws @ direction).std()
    shift = (draws @ direction).mean() + rng.uniform(-1, 1)
    return lambda x: RIDGES[family](x @ direction - shift)


def _normal_ridge(family: str, dim: int, rng: np.random.Generator):
    direction, shift = rng.normal(size=dim), rng.uniform(-1, 1)
    direction /= np.linalg.norm(direction)
    shape, law = RIDGES[family], stats.norm(-shift)
    truth = law.expect(shape, lb=-12, ub=0) + law.expect(shape, lb=0, ub=12)
    return [stats.norm()] * dim, lambda x: shape(x @ direction - shift), truth


EXPECTATIONS = [*RIDGES, "skewed product", "heavy squares"]


def expectation(family: str, dim: int, seed: int) -> tuple[list, Callable, float]:
    """Independent marginals with unbounded support, a function, and its expectation."""
    rng = np.random.default_rng([seed, dim, EXPECTATIONS.index(family)])
    if family == "skewed product":
        laws = [
            stats.gamma(rng.uniform(1, 4)) if axis % 2 else stats.lognorm(rng.uniform(0.3, 1))
            for axis in range(dim)
        ]
        return laws, lambda x: np.prod(1 + x), np.prod([1 + law.mean() for law in laws])
    if family == "heavy squares":
        laws = [stats.t(rng.uniform(5, 10)) for _ in range(dim)]
        return laws, lambda x: x @ x, sum(law.var() for law in laws)
    return _normal_ridge(family, dim, rng)


def read_draws(path: str) -> bq.Empirical:
    """posteriordb's draws of the eight parameters of a Lotka-Volterra model."""
    return bq.Empirical.from_csv(path, columns=["theta", "z_init", "sigma"])


def period(draw: np.ndarray) -> np.ndarray:
    """Of the Lotka-Volterra cycle."""
    return 2 * np.pi / np.sqrt(draw[..., 0] * draw[..., 2])
