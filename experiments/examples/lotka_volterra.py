"""The posterior mean of the lynx-hare cycle's period, from 64 of 10,000 posterior draws.

The draws are posteriordb's reference posterior of the Lotka-Volterra model for the Hudson's Bay
data, as a CSV file with the columns theta[1] to theta[4], z_init[1], z_init[2], sigma[1] and
sigma[2]. The period stands in for a costly simulation, so the full mean is known.
"""

import argparse

import numpy as np

import bayesquad as bq

COLUMNS = [
    f"{name}[{i + 1}]"
    for name, size in (("theta", 4), ("z_init", 2), ("sigma", 2))
    for i in range(size)
]
BUDGET = 64


def period(draw: np.ndarray) -> np.ndarray:
    return 2 * np.pi / np.sqrt(draw[..., 0] * draw[..., 2])


def read_draws(path: str) -> bq.Empirical:
    try:
        return bq.Empirical.from_csv(path, columns=COLUMNS)
    except bq.InputError as error:
        raise SystemExit(f"error: {error}") from None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("draws", help="the path of draws.csv")
    posterior = read_draws(parser.parse_args().draws)

    result = bq.integrate(period, posterior, budget=BUDGET)

    periods = period(posterior.points)
    truth = periods.mean()
    random = np.random.default_rng(0).choice(periods, (1000, BUDGET)).mean(1)
    print(result)
    print(f"mean period over all {len(periods):,} draws  {truth:.9f} years")
    print(f"error from {len(result.nodes)} chosen draws         {abs(result.mean - truth):.1e}")
    print(f"error from {BUDGET} random draws         {np.median(abs(random - truth)):.1e} (median)")


if __name__ == "__main__":
    main()
