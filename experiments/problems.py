"""Test integrands with known integrals: the Genz suite and two engineering models."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import mpmath
import numpy as np
from scipy.special import erf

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
