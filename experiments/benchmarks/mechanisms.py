"""Generated problems that act like simulators: along a few directions, with limits and switches.

The learnt component of the default model is tuned on these, and not on the real simulators.
`problem(index)` is the same on every machine, and any range of indices is a fair sample.
"""

from functools import cache

import numpy as np
from published import Model
from scipy import special, stats

DIMENSIONS = (5, 12, 8, 20, 3, 10, 6, 28, 15, 7, 4)
"""Their number has no factor in common with that of the families, so every pair occurs."""

LAWS = (
    stats.uniform(-(3**0.5), 12**0.5),
    stats.norm(),
    stats.lognorm(0.3, -3.26, 3.12),
    stats.triang(0.3, -2.08, 4.8),
)
"""Each has about mean 0 and variance 1."""


def _load(rng, sizes):
    """A quantity of sd about 1: a combination of inputs, a little bent and with interactions."""
    dim = len(sizes)
    kept = rng.random(dim) < rng.choice([0.4, 1.0])
    kept[rng.choice(dim, p=sizes / sizes.sum())] = True
    slopes = kept * sizes * rng.normal(size=dim)
    slopes /= np.linalg.norm(slopes)
    bends = rng.choice([0.03, 0.15, 0.4]) * rng.normal(size=dim)
    one, other = np.sqrt(slopes**2 + 0.02 * sizes**2) * rng.normal(size=(2, 3, dim))
    coupling = rng.choice([0.01, 0.04, 0.1])
    return lambda t: (
        (t + bends * (np.sqrt(4 + t**2) - 2.2) * 2) @ slopes
        + coupling * (np.tanh(t @ one.T / 2) * (t @ other.T)).sum(1)
    )


def _link(rng):
    """A response that saturates, clips, grows or turns."""
    a, b = rng.uniform(0.7, 2.5), rng.uniform(-1, 1)
    links = [
        lambda s: np.tanh(a * (s - b)),
        lambda s: np.tanh(a * (s - b)) + s / 2,
        lambda s: np.exp(a * s / 3),
        lambda s: np.logaddexp(0, 2 * a * (s - b)) / (2 * a),
        lambda s: np.minimum(np.exp(s / 2), np.exp(b / 2 + 0.4)),
        lambda s: np.clip(s, b - a, b + a),
        lambda s: np.maximum(s - b, 0) ** (a / 1.5 + 0.3),
        lambda s: np.log(0.3 + (s - b) ** 2) / 2,
        lambda s: 1 / (1 + np.exp(a * (b - s))) ** 2,
    ]
    return links[rng.integers(len(links))]


def _linked(rng, sizes):
    link, load, rest, size = _link(rng), _load(rng, sizes), _load(rng, sizes), rng.choice([0, 0.1])
    return lambda t: link(load(t)) + size * rest(t)


def _largest(rng, sizes):
    """Of several loads that have a part in common."""
    count, common, share = rng.choice([2, 2, 3, 6]), _load(rng, sizes), rng.uniform(0, 1.5)
    loads, offsets = [_load(rng, sizes) for _ in range(count)], rng.normal(size=count) * 0.7
    return lambda t: share * common(t) + (np.array([f(t) for f in loads]).T + offsets).max(1)


def _bottleneck(rng, sizes):
    """A response to the slowest of a few rates."""
    link, rates = _link(rng), [_load(rng, sizes) for _ in range(rng.integers(2, 4))]
    return lambda t: link(1 - special.logsumexp([-1.5 * rate(t) for rate in rates], axis=0))


def _combined(rng, sizes):
    """The sum or the product of two responses."""
    first, second = (_linked(rng, sizes) for _ in range(2))
    share, product = rng.uniform(0.2, 0.7), rng.random() < 0.5
    return lambda t: first(t) + share * second(t) * (first(t) + 1 if product else 1)


def _regimes(rng, sizes):
    """One law on each side of a threshold, with a jump between them."""
    switch, usual, change = (_load(rng, sizes) for _ in range(3))
    level, jump, width = rng.uniform(0, 1.2), rng.uniform(0.3, 1.5), rng.choice([1e-9, 0.1, 0.3])
    return lambda t: usual(t) + special.expit((switch(t) - level) / width) * (jump + change(t) / 3)


def _misfit(rng, sizes):
    """The root mean square of a few responses less their targets."""
    parts = [(_load(rng, sizes), rng.normal(), 0.6**k) for k in range(rng.integers(2, 6))]
    return lambda t: np.sqrt(
        0.1 + sum((c * (np.exp(f(t) / 3) * 3 - 3 - b)) ** 2 for f, b, c in parts)
    )


def _cascade(rng, sizes):
    """Stages with Hill's response, each driven by the one before and by inputs of its own."""
    stages = [(_load(rng, sizes), rng.uniform(1, 2.5)) for _ in range(rng.integers(2, 5))]

    def f(t):
        signal = np.full(len(t), 0.5)
        for load, order in stages:
            signal = special.expit(order * np.log(2 * signal + 0.05) + 0.6 * load(t))
        return signal

    return f


def _dynamic(rng, sizes):
    """The peak of an epidemic, whose rates and start depend on the inputs."""
    loads, growth = [_load(rng, sizes) for _ in range(3)], rng.uniform(1.3, 3)

    def f(t):
        spread, recovery, start = (np.exp(0.3 * load(t)) for load in loads)
        healthy, ill, peak = 1.0, 0.01 * start, 0.0
        for _ in range(40):
            new = healthy * -np.expm1(-0.25 * growth * spread * ill)
            healthy, ill = healthy - new, ill * np.exp(-0.25 * recovery) + new
            peak = np.maximum(peak, ill)
        return peak

    return f


FAMILIES = {
    "linked": _linked,
    "largest": _largest,
    "bottleneck": _bottleneck,
    "combined": _combined,
    "regimes": _regimes,
    "misfit": _misfit,
    "cascade": _cascade,
    "dynamic": _dynamic,
}


def family(index: int) -> str:
    return list(FAMILIES)[index % len(FAMILIES)]


@cache
def problem(index: int) -> Model:
    rng, dim = np.random.default_rng([3, index]), DIMENSIONS[index % len(DIMENSIONS)]
    sizes = np.exp(rng.choice([0.3, 0.8, 1.3]) * rng.normal(size=dim))
    f = FAMILIES[family(index)](rng, sizes / np.linalg.norm(sizes))
    kinds = [[0], [1], [0, 1, 2, 3]][rng.integers(3)]
    laws = tuple(LAWS[rng.choice(kinds)] for _ in range(dim))
    return Model(f"mechanism {index}", lambda x: f(np.atleast_2d(x)), laws, sets=1)
