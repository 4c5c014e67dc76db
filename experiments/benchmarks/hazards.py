"""Generators of the cases in which a fitted model is most easily sure and wrong.

Each takes a random generator and a seed, makes one run, and returns its figures by name: each a
result with its true value. `KINDS` lists them.
"""

import itertools
from functools import partial

import corpus
import evidence_problems
import numpy as np
from published import Model
from scipy import integrate, optimize, stats

import bayesquad as bq

NORMAL = stats.norm()
QUIET = {"vectorized": True, "progress": False}


def _standard(dim):
    return bq.Gaussian(np.zeros(dim), 1.0)


def _direction(rng, dim):
    """Along one input, along all alike, or at random."""
    choices = [np.eye(dim)[rng.integers(dim)], np.ones(dim), rng.normal(size=dim)]
    direction = choices[rng.integers(3)] * rng.choice([-1, 1])
    return direction / np.linalg.norm(direction)


def _normal_mean(function, kink):
    ranges = [(-12, kink), (kink, 12)]
    parts = (
        integrate.quad(lambda t: function(t) * NORMAL.pdf(t), *ends, epsabs=1e-13)[0]
        for ends in ranges
    )
    return sum(parts)


# Runs that someone else placed. A design is a set of points in the unit cube.


def sweep(rng, dim):
    centre = [np.full(dim, 0.5), rng.uniform(0.02, 0.6, dim)][rng.integers(2)]
    steps = np.linspace(0.02, 0.98, rng.choice([2, 4, 6, 8]))
    moves = [np.where(np.arange(dim) == i, step, centre) for i in range(dim) for step in steps]
    return np.array([centre, *moves])


def grid(rng, dim):
    count = rng.choice([k for k in range(2, 7) if 8 <= k**dim <= 128])
    inset = rng.choice([0.01, 0.5 / count])
    return np.array(list(itertools.product(np.linspace(inset, 1 - inset, count), repeat=dim)))


def collinear(rng, dim):
    u = rng.random((rng.choice([16, 32, 64]), dim))
    first, second = rng.permutation(dim)[:2]
    tied = [u[:, first], 1 - u[:, first], u[:, first] ** 2][rng.integers(3)]
    u[:, second] = tied + rng.choice([0, 0.02]) * (u[:, second] - tied)
    return u


def cluster(rng, dim):
    u = rng.random((rng.choice([16, 32, 64]), dim))
    widths = np.where(rng.random(dim) < rng.choice([0.4, 1]), rng.uniform(0.1, 0.6, dim), 1.0)
    widths[rng.integers(dim)] = rng.uniform(0.1, 0.6)
    return (1 - widths) * rng.random(dim) + widths * u


def another_law(rng, dim):
    """Normal scores that are narrower than the law's, and off its centre."""
    z = rng.normal(size=(rng.choice([16, 32, 64]), dim))
    return NORMAL.cdf(rng.uniform(0.3, 0.8) * z + rng.uniform(-1, 1, dim))


def at_random(rng, dim):
    """The control: this design should draw no doubt."""
    return rng.random((rng.choice([16, 32, 64]), dim))


def placed(design, rng, seed):
    problems = map(corpus.problem, itertools.count(1000 + 7 * seed))
    model = next(model for model in problems if 2 <= model.dim <= 6)
    x = model.from_unit(design(rng, model.dim))
    result = bq.estimate(x, model.f(x), model.measure)
    values = model.f(model.sobol(2**17, 0))
    return {
        "mean": (result, values.mean()),
        "sd": (bq.standard_deviation(result), values.std()),
        "90th percentile": (bq.quantile(result, 0.9), np.quantile(values, 0.9)),
    }


# Outputs that clip, and tails that no run visited.


def _clipped(rng):
    """A straight or bent function of a load, which stops at a limit or takes another slope."""
    dim = rng.integers(2, 7)
    direction = _direction(rng, dim)
    limit, bend, slope = rng.uniform(1.5, 3.2), rng.choice([0, 0, 0.1]), rng.choice([0, 0, 3])
    sign = rng.choice([-1, 1])

    def response(t):
        t = np.minimum(t, limit) + slope * np.maximum(t - limit, 0)
        return 10 + sign * (t + bend * t**2)

    return lambda x: response(x @ direction), _standard(dim), _normal_mean(response, limit)


def clipped(rng, seed):
    f, law, truth = _clipped(rng)
    return {"mean": (bq.integrate(f, law, seed=seed, **QUIET), truth)}


def clipped_to_a_tolerance(rng, seed):
    f, law, truth = _clipped(rng)
    result = bq.integrate(f, law, rtol=1e-3, budget=64, seed=seed, **QUIET)
    return {"mean": (result, truth, 1e-3 * truth)}


def sallen_key(x):
    r1, r2, ra, rb, c1, c2 = x.T
    gain = 1 + rb / ra
    q = (c2 * (r1 + r2) + r1 * c1 * (1 - gain)) ** 2 / (r1 * r2 * c1 * c2)
    return 20 * np.log10(gain) - 10 * np.log10(q - q**2 / 4)


SALLEN_KEY = Model(
    "Sallen-Key",
    sallen_key,
    (*(stats.norm(r, r * 0.05 / 3) for r in (10, 10, 10, 15)), *[stats.uniform(9, 2)] * 2),
)


def far_tail(rng, seed):
    """The filter's resonance in every fourth run, and otherwise a generated problem."""
    problems = map(corpus.problem, itertools.count(2000 + 7 * seed))
    model = next(m for m in problems if 3 <= m.dim <= 8) if seed % 4 else SALLEN_KEY
    result = bq.integrate(model.f, model.measure, seed=seed, **QUIET)
    values = model.f(model.sobol(2**19, 0))
    p = rng.choice([0.00135, 0.99865]) if seed % 4 else 0.99865
    level = np.quantile(values, p)
    return {
        "3-sigma percentile": (bq.quantile(result, p), level),
        "chance beyond it": (bq.exceedance(result, level), np.mean(values > level)),
    }


def _two_planes(rng):
    """Margins along orthogonal directions. The second is steep, and so far from 0 at the centre."""
    dim = rng.choice([3, 4, 6, 10])
    split = rng.integers(1, dim)
    order = rng.permutation(dim)
    directions = np.zeros((2, dim))
    directions[0, order[:split]] = _direction(rng, split)
    directions[1, order[split:]] = _direction(rng, dim - split)
    return dim, directions, np.array([1, rng.uniform(2, 4)])


def hidden_branch(rng, seed):
    dim, directions, slopes = _two_planes(rng)
    distances = rng.uniform([3.2, 2.7], [3.8, 3.2])

    def margin(x):
        return (slopes * (distances - x @ directions.T)).min(1)

    truth = 1 - NORMAL.cdf(distances).prod()
    result = bq.failure_probability(margin, _standard(dim), rtol=0.1, budget=80, seed=seed, **QUIET)
    return {"probability": (result, truth, 0.1 * truth)}


def system(rng, seed):
    """Two margins in units of their own, of which one is curved."""
    dim, directions, _ = _two_planes(rng)
    kind = ["series", "parallel"][seed % 2]
    distances = rng.uniform(2.5, 3.8, 2) if kind == "series" else rng.uniform(1, 2.5, 2)
    units = 10.0 ** rng.uniform(-6, 6, 2)

    def margins(x):
        first, second = (distances - x @ directions.T).T
        return units * np.c_[first, np.expm1(second / 3)]

    truth = 1 - NORMAL.cdf(distances).prod() if kind == "series" else NORMAL.sf(distances).prod()
    options = {"system": kind, "rtol": 0.1, "budget": 64, "seed": seed}
    result = bq.failure_probability(margins, _standard(dim), **options, **QUIET)
    return {"probability": (result, truth, 0.1 * truth)}


# Values that are not what the model assumes.


def _smooth(rng):
    """A function of size 1 on the unit cube."""
    dim = rng.integers(2, 5)
    slopes, phase, bend = rng.uniform(0.5, 1.5, dim), rng.uniform(0, 6), rng.uniform(-1, 1)
    laws = (stats.uniform(),) * dim
    return Model("smooth", lambda x: np.sin(x @ slopes + phase) + bend * x[:, 0] ** 2, laws)


def noisy(rng, seed):
    model = _smooth(rng)
    values = model.f(model.sobol(2**15, 0))
    sd = rng.choice([0.3, 1.0]) * values.std()

    def f(x):
        return model.f(x) + sd * rng.normal(size=len(x))

    result = bq.integrate(f, model.measure, noise="fit", seed=seed, **QUIET)
    level = optimize.brentq(lambda t: NORMAL.cdf((t - values) / sd).mean() - 0.95, -20, 20)
    return {
        "sd": (bq.standard_deviation(result, with_noise=True), np.hypot(values.std(), sd)),
        "95th percentile": (bq.quantile(result, 0.95, with_noise=True), level),
        "chance beyond it": (bq.exceedance(result, level, with_noise=True), 0.05),
    }


def printed(rng, seed):
    """The truth is the mean before rounding."""
    model = _smooth(rng)
    digits, offset, size = rng.integers(4, 7), 10.0 ** rng.uniform(2, 3.5), rng.uniform(1, 5)

    def f(x):
        return np.array([float(f"{y:.{digits}g}") for y in offset + size * model.f(x)])

    truth = offset + size * model.f(model.sobol(2**18, 0)).mean()
    return {"mean": (bq.integrate(f, model.measure, budget=48, seed=seed, **QUIET), truth)}


def positive(rng, seed):
    """A decay over many decades."""
    rate, power = rng.uniform(1, 6), rng.choice([1, 1, 0.7, 1.3])
    laws = stats.uniform(0, 10), *[stats.uniform(1, 1)] * rng.integers(1, 3)
    model = Model("decay", lambda x: x[:, 1:].prod(1) * np.exp(-rate * x[:, 0] ** power), laws)
    result = bq.integrate(model.f, model.measure, budget=32, seed=seed, **QUIET)
    values = model.f(model.sobol(2**18, 0))
    return {
        "1st percentile": (bq.quantile(result, 0.01), np.quantile(values, 0.01)),
        "chance above 0": (bq.exceedance(result, 0.0), 1.0),
    }


def constant(rng, seed):
    """Constant but for rounding, beside an output that varies and one that is always 0."""
    level, size = rng.uniform(1, 100), 10.0 ** rng.uniform(0, 2)

    def f(x):
        a, b, c = (1 + x).T
        return np.c_[(level * a + size * b) / a - size * b / a, a * c, 0 * a]

    result = bq.integrate(f, bq.Uniform([0] * 3, 1), budget=24, seed=seed, **QUIET)
    indices = bq.sobol_indices(result[0]).total
    return {
        "mean": (result[0], level),
        "total indices": (indices, np.zeros(3)),
        "mean of 0": (result[2], 0.0),
    }


def extreme_scale(rng, seed):
    model = _smooth(rng)
    unit = 10.0 ** (rng.choice([-1, 1]) * rng.uniform(140, 290))
    options = {"budget": 24, "seed": seed, **QUIET}
    result = bq.integrate(lambda x: unit * model.f(x), model.measure, **options)
    values = model.f(model.sobol(2**18, 0))
    return {
        "sd": (bq.standard_deviation(result), unit * values.std()),
        "90th percentile": (bq.quantile(result, 0.9), unit * np.quantile(values, 0.9)),
    }


# Evidence.


def two_peaks(rng, seed):
    problem = evidence_problems.peaks(rng, dim=4, narrowest=20.0, widest=8.0)
    result = bq.evidence(problem.log_likelihood, problem.prior, seed=seed, **QUIET)
    return {"log evidence": (result, problem.truth)}


def posterior_mean(rng, seed):
    """A skewed likelihood under a normal prior, and a curved function of the first parameter."""
    dim = rng.integers(2, 4)
    centres, widths = rng.uniform(-1, 1, dim), rng.uniform(0.1, 0.5, dim)
    shape = [stats.gumbel_r, stats.t(4), stats.logistic][rng.integers(3)]

    def log_likelihood(x):
        return shape.logpdf(((x - centres) / widths).clip(-8)).sum(1)

    def g(x):
        return np.exp(x[:, 0] / 2)

    options = {"budget": 30 * dim, "seed": seed, **QUIET}
    found = bq.evidence(log_likelihood, _standard(dim), **options)
    t = np.linspace(-8, 8, 2**14)
    weights = NORMAL.pdf(t) * shape.pdf(((t - centres[0]) / widths[0]).clip(-8))
    result = bq.integrate(g, found.posterior, budget=16, **QUIET)
    return {"mean": (result, np.average(g(t[:, None]), weights=weights))}


DESIGNS = (sweep, grid, collinear, cluster, another_law, at_random)
OTHERS = (
    *(clipped, clipped_to_a_tolerance, far_tail, hidden_branch, system),
    *(noisy, printed, positive, constant, extreme_scale, two_peaks, posterior_mean),
)
KINDS = {
    **{design.__name__: partial(placed, design) for design in DESIGNS},
    **{kind.__name__: kind for kind in OTHERS},
}
