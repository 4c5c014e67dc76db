"""`failure_probability` on limit states whose probabilities are known.

    python experiments/benchmarks/reliability.py [--seeds 3] [--budget 60] [names ...]

A reference is a closed form or a published value. Runs are kept in results/reliability.json, so
delete that file after a change to the method.
"""

import argparse
import json
import resource
import time
from pathlib import Path

import numpy as np
from scipy import integrate, stats

import bayesquad as bq

RESULTS = Path("results/reliability.json")
NORMAL = stats.norm()


def standard(dim):
    return bq.Gaussian(np.zeros(dim), 1.0)


def four_branch(x):
    total, gap = abs(x[:, 0] + x[:, 1]), abs(x[:, 0] - x[:, 1])
    return np.minimum(3 + 0.1 * gap**2 - total / 2**0.5, 6 / 2**0.5 - gap)


def oscillator(x):
    m, c1, c2, r, force, t = x.T
    return 3 * r - abs(2 * force / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / m) * t / 2))


def oscillator_inputs(force, sd):
    return bq.Gaussian([1, 1, 0.1, 0.5, force, 1], np.square([0.05, 0.1, 0.01, 0.05, sd, 0.2]))


def above(height):
    """P(x₂ > height(x₁)) for standard normal inputs."""
    return integrate.quad(lambda t: NORMAL.pdf(t) * NORMAL.sf(height(t)), -9, 9, limit=200)[0]


ISLANDS = np.array([[2.2, 1.5], [-2.5, 0.8], [0.3, -2.8]])

# The first three are the published ones that the targets are stated for.
PROBLEMS = {
    "four-branch": (four_branch, standard(2), 4.457e-3),
    "oscillator": (oscillator, oscillator_inputs(1.0, 0.2), 0.0286),
    "rare oscillator": (oscillator, oscillator_inputs(0.6, 0.1), 9.1e-6),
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
