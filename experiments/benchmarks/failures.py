"""What it costs when a function fails on 8% of its domain, and whether the interval still holds.

The functions are Genz's, in 2 to 6 dimensions. Each returns NaN in a region, and the truth is the
integral of the whole function, with whatever peak or jump that region hides.
"""

import argparse
import itertools
import re
import zlib

import numpy as np
import torch
from problems import DIFFICULTY, genz
from scipy import stats

import bayesquad as bq

SHARE = 0.08
DIMENSIONS = range(2, 7)

REGIONS = {
    "corner cut off": lambda x: stats.irwinhall(len(x)).cdf(x.sum()) < SHARE,
    "box in a corner": lambda x: x.max() ** len(x) < SHARE,
    "corner of two inputs": lambda x: x[:2].max() ** 2 < SHARE,
    "scattered": lambda x: zlib.crc32(x.tobytes()) < SHARE * 2**32,
}


def trial(region: str, family: str, dim: int, seed: int, budget: int) -> dict[str, float]:
    problem = genz(family, dim, seed)
    corner = np.random.default_rng([seed, dim, len(family)]).integers(0, 2, dim)
    result = bq.integrate(
        lambda x: np.nan if REGIONS[region](np.abs(x - corner)) else problem.f(x),
        bq.Uniform(problem.lower, problem.upper),
        budget=budget,
        seed=seed,
        on_failure="skip",
    )
    low, high = result.interval()
    share = re.search(r"([\d.]+)% of the domain", result.message)
    return {
        "dim": dim,
        "lost": len(result.failed) / budget,
        "share": float(share[1]) if share else 0.0,
        "widened": "widened" in result.message,
        "covered": low <= problem.truth <= high,
        "width": (high - low) / 2 / result.values.std(),
    }


def report(label: str, trials: list[dict[str, float]]) -> None:
    table = {key: np.array([run[key] for run in trials]) for key in trials[0]}
    print(
        f"{label:21} calls lost {table['lost'].mean():.1%} (most {table['lost'].max():.1%}), "
        f"share {np.percentile(table['share'], [10, 50, 90]).round(1)}%, "
        f"widened {table['widened'].sum()}, covered {table['covered'].sum()} of {len(trials)}, "
        f"median half-width {np.median(table['width']):.2g} sd",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=64)
    parser.add_argument("--regions", nargs="+", choices=REGIONS, default=list(REGIONS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    corners = []
    for region in options.regions:
        seed, cases = list(REGIONS).index(region), itertools.product(DIFFICULTY, DIMENSIONS)
        trials = [trial(region, family, dim, seed, options.budget) for family, dim in cases]
        report(region, trials)
        corners += trials if region != "scattered" else []
    for dim in DIMENSIONS if corners else ():
        report(f"corners, d = {dim}", [run for run in corners if run["dim"] == dim])


if __name__ == "__main__":
    main()
