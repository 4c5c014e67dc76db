"""Curves from several fields, each with figures that are computed from it.

Most have features that move along the axis from run to run, which a linear model handles badly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import signal, stats


@dataclass(frozen=True)
class Curve:
    """`f` takes `(n, d)` points to `(n, m)` values, and each of `figures` those to `(n,)`."""

    f: Callable
    laws: tuple
    figures: dict[str, Callable]


def _around(centres, spread):
    return tuple(stats.lognorm(spread, scale=centre) for centre in centres)


def first_crossing(y, level, axis):
    """Where each row first reaches the level, by linear interpolation; the end if it never does."""
    reached = y >= level
    after = np.where(reached.any(-1), reached.argmax(-1), len(axis) - 1).clip(1)[..., None]
    low, high = (np.take_along_axis(y, after + k, -1)[..., 0] for k in (-1, 0))
    share = ((level - low) / np.where(high == low, 1, high - low)).clip(0, 1)
    return axis[after[..., 0] - 1] + np.where(reached.any(-1), share, 1) * (axis[1] - axis[0])


def step_response(rng):
    """A PI controller around a plant with two lags."""
    t = np.linspace(0, 20, 201)

    def f(x):
        gain, slow, fast, proportional, integral = x.T
        top = np.stack([gain * proportional, gain * integral], -1) / (slow * fast)[:, None]
        companion = np.tile(np.eye(3, k=-1), (len(x), 1, 1))
        companion[:, 0] = -np.c_[1 / slow + 1 / fast, 1 / (slow * fast) + top[:, 0], top[:, 1]]
        poles = np.linalg.eigvals(companion)
        gaps = (poles[:, :, None] - poles[:, None] + np.eye(3)).prod(-1)
        residues = (top[:, :1] * poles + top[:, 1:]) / (poles * gaps)
        return 1 + (residues[..., None] * np.exp(poles[..., None] * t)).sum(1).real

    centres = np.array([1, 2, 0.8, 3, 1.5]) * rng.uniform(0.85, 1.15, 5)
    figures = {
        "overshoot": lambda y: y.max(-1) - 1,
        "settling time": lambda y: t[-1] - first_crossing(abs(y - 1)[..., ::-1], 0.05, t),
    }
    return Curve(f, _around(centres, rng.uniform(0.08, 0.18)), figures)


def sway(rng):
    """The roof of a building with two modes, under one record of the ground's acceleration."""
    t = np.arange(400) * 0.04
    shaking = signal.lfilter([1], [1, -1.3, 0.6], rng.normal(size=len(t))) * t**2 * np.exp(-t / 2)
    spectrum = np.fft.rfft(shaking, 4 * len(t))
    w = 2 * np.pi * np.fft.rfftfreq(4 * len(t), t[1])

    def f(x):
        stiffness, mass, damping, strength = x.T[..., None]
        first = 2 * np.pi * np.sqrt(stiffness / mass)
        modes = ((1.2, first), (-0.2, 2.6 * first))
        response = sum(part / (v**2 - w**2 + 2j * damping * v * w) for part, v in modes)
        return strength * np.fft.irfft(response * spectrum)[:, : len(t)]

    laws = (*_around([1, 1], rng.uniform(0.06, 0.15)), *_around([0.05, 1], 0.25))
    figures = {"peak sway": lambda y: abs(y).max(-1), "rms sway": lambda y: y.std(-1)}
    return Curve(f, laws, figures)


def epidemic(rng):
    """The infectious share in an SEIR model, day by day."""
    days = np.arange(150.0)

    def f(x):
        reproduction, latent, infectious, seed = x.T
        s, e, i = 1 - seed, seed, np.zeros(len(x))
        curve = []
        for _ in days:
            curve.append(i)
            for _ in range(2):
                new = reproduction / infectious * s * i
                s, e, i = (
                    s - new / 2,
                    e + (new - e / latent) / 2,
                    i + (e / latent - i / infectious) / 2,
                )
        return np.stack(curve, -1)

    laws = (*_around([rng.uniform(2.5, 4), 4, 5], rng.uniform(0.08, 0.18)), *_around([1e-4], 0.5))
    figures = {"peak load": lambda y: y.max(-1), "onset": lambda y: first_crossing(y, 0.02, days)}
    return Curve(f, laws, figures)


def passband(rng):
    """The gain in dB of three second-order stages, each with its own frequency and Q."""
    w = np.geomspace(0.1, 3, 120)

    def f(x):
        centre, quality = x[:, :3, None], x[:, 3:6, None]
        stages = (1 - (w / centre) ** 2) ** 2 + (w / centre / quality) ** 2
        return 20 * np.log10(x[:, 6:]) - 10 * np.log10(stages).sum(1)

    spread = rng.uniform(0.01, 0.03)
    laws = _around([0.396, 0.768, 1.011], spread) + _around([0.684, 1.81, 6.51, 10], 2 * spread)
    figures = {
        "ripple": lambda y: np.ptp(y[..., w < 0.9], axis=-1),
        "cut-off": lambda y: first_crossing(-y, -14, np.log(w)),
    }
    return Curve(f, laws, figures)


GENERATORS = {make.__name__: make for make in (step_response, sway, epidemic, passband)}


def generated(name, seed):
    return GENERATORS[name](np.random.default_rng([seed, *name.encode()]))
