"""`failure_probability` on limit states whose probabilities are known.

    python experiments/benchmarks/reliability.py [--seeds 3] [--budget 60] [names ...]

A reference is a closed form, a low-dimensional quadrature or, in the plane, a million points.
Runs are kept in results/reliability.json, so delete that file after a change to the method.
"""

import argparse
import json
import resource
import time
from pathlib import Path

import numpy as np
from scipy import integrate, special, stats
from scipy.stats import qmc

import bayesquad as bq

RESULTS = Path("results/reliability.json")
NORMAL = stats.norm()


def standard(dim):
    return bq.Gaussian(np.zeros(dim), 1.0)


def four_branch(a, b, near=3.0, far=6.0):
    return np.minimum(near + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, far / 2**0.5 - abs(a - b))


def oscillator(force, sd):
    """Given the other inputs the margin is normal in r and the force, which is positive."""

    def gain(m, c1, c2, t):
        return abs(2 / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / m) * t / 2))

    means, sds = np.array([[1, 1, 0.1, 1, 0.5, force], [0.05, 0.1, 0.01, 0.2, 0.05, sd]])
    z, weights = special.roots_hermitenorm(16)
    k = gain(*np.meshgrid(*(means[:4, None] + sds[:4, None] * z)))
    chance = NORMAL.sf((1.5 - k * force) / np.hypot(0.15, k * sd))
    return (
        lambda x: 3 * x[:, 4] - abs(x[:, 5]) * gain(*x[:, :4].T),
        bq.Gaussian(means, sds**2),
        np.sum(chance * np.prod(np.meshgrid(*[weights / weights.sum()] * 4), 0)),
    )


def plane(g):
    """For a limit state g(a, b) of two standard normal inputs."""
    z = 2 * NORMAL.ppf(qmc.Sobol(2, rng=0).random(2**20) + 2.0**-31)
    weights = 4 * np.exp(-3 / 8 * np.square(z).sum(1))
    return lambda x: g(*x.T), standard(2), np.mean(weights * (g(*z.T) < 0))


def above(height):
    """P(x₂ > height(x₁)) for standard normal inputs."""
    return integrate.quad(lambda t: NORMAL.pdf(t) * NORMAL.sf(height(t)), -9, 9, limit=200)[0]


ISLANDS = np.array([[2.2, 1.5], [-2.5, 0.8], [0.3, -2.8]])

# The first three are the published ones that the targets are stated for.
PROBLEMS = {
    "four-branch": plane(four_branch),
    "oscillator": oscillator(1.0, 0.2),
    "rare oscillator": oscillator(0.6, 0.1),
    "rare four-branch": plane(lambda a, b: four_branch(a, b, 5.0, 11.0)),
    "three regions": plane(
        lambda a, b: np.minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b)
    ),
    "Rastrigin": plane(lambda *x: 10 - sum(t**2 - 5 * np.cos(2 * np.pi * t) for t in x)),
    "wedge": plane(lambda a, b: np.maximum(a**2 - 8 * b + 16, b - 16 * a + 32)),
    "five faces": (lambda x: 3.2 - x.max(1), standard(5), 1 - NORMAL.cdf(3.2) ** 5),
    "waves": (
        lambda x: 3 + 0.6 * np.sin(3 * x[:, 0]) - x[:, 1],
        standard(2),
        above(lambda t: 3 + 0.6 * np.sin(3 * t)),
    ),
    "three islands": (
        lambda x: np.linalg.norm(x[:, None] - ISLANDS, axis=-1).min(1) - 0.6,
        standard(2),
        stats.ncx2.cdf(0.36, 2, np.square(ISLANDS).sum(1)).sum(),
    ),
    "corner": (lambda x: (1.5 - x).max(1), standard(3), NORMAL.sf(1.5) ** 3),
    "four corners": (
        lambda x: 12.5 - abs(x[:, 0] * x[:, 1]),
        standard(2),
        2 * above(lambda t: 12.5 / max(abs(t), 1e-9)),
    ),
    "two sides": (
        lambda x: np.minimum(3.5 - x.sum(1) / 2, 2 * (3.8 + x.sum(1) / 2)),
        standard(4),
        NORMAL.sf(3.5) + NORMAL.sf(3.8),
    ),
    "lognormal ratio": (
        lambda x: x[:, :4].prod(1) * 10 - x[:, 4:].prod(1),
        bq.Independent([stats.lognorm(0.155)] * 8),
        NORMAL.sf(np.log(10) / 0.155 / 8**0.5),
    ),
    "tip of a cube": (lambda x: x.sum(1) - 0.1, bq.Uniform(np.zeros(4), 1), 0.1**4 / 24),
    "exponential sum": (
        lambda x: 25 - x.sum(1),
        bq.Independent([stats.expon()] * 10),
        stats.gamma.sf(25, 10),
    ),
}


def run(name: str, budget: int, seed: int) -> dict:
    g, inputs, truth = PROBLEMS[name]
    start = time.process_time()
    result = bq.failure_probability(g, inputs, budget=budget, vectorized=True, seed=seed)
    mean, low, high = (float(value / truth) for value in (result.mean, *result.interval()))
    return {"mean": mean, "low": low, "high": high, "seconds": time.process_time() - start}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--budget", type=int, default=60)
    options = parser.parse_args()
    kept = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    RESULTS.parent.mkdir(exist_ok=True)
    print("| limit state | inputs | probability | error | half-width | covered | seconds |")
    print("|---|---|---|---|---|---|---|")
    for name in options.names:
        keys = [f"{name}, {options.budget} calls, seed {seed}" for seed in range(options.seeds)]
        for seed, key in enumerate(keys):
            if key not in kept:
                kept[key] = run(name, options.budget, seed)
                RESULTS.write_text(json.dumps(kept, indent=1))
        mean, low, high, seconds = np.array([list(kept[key].values()) for key in keys]).T
        print(
            f"| {name} | {PROBLEMS[name][1].dim} | {PROBLEMS[name][2]:.2e} "
            f"| {np.median(abs(mean - 1)):.1%} | {np.median(high - low) / 2:.1%} "
            f"| {((low <= 1) & (high >= 1)).sum()} of {len(keys)} | {seconds.max():.0f} |",
            flush=True,
        )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    main()
