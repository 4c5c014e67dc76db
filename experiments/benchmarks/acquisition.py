"""SequentialBQ against qNegIntegratedPosteriorVariance, on 2,048 candidates and 100 observations.

Each builds its acquisition from the same fitted model and picks a batch with
`optimize_acqf_discrete`. The time counts both steps. The variance of the integral afterwards is
that of the model's own posterior on a Gauss rule, so it owes nothing to bayesquad.
"""

import argparse
import time

import numpy as np
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf_discrete
from botorch.test_functions import Hartmann
from gpytorch import ExactMarginalLogLikelihood
from scipy.special import roots_sh_legendre
from torch.quasirandom import SobolEngine

import bayesquad as bq

DIM, OBSERVATIONS, CANDIDATES = 3, 100, 2048


def sobol(count, seed):
    return SobolEngine(DIM, scramble=True, seed=seed).draw(count, dtype=torch.float64)


@torch.no_grad()
def variance_of_integral(model):
    points, weights = (
        torch.cartesian_prod(*[torch.tensor(a)] * DIM) for a in roots_sh_legendre(12)
    )
    weights = weights.prod(-1)
    return (weights @ model.posterior(points).distribution.covariance_matrix @ weights).item()


def timed_batch(build, candidates, count, chunk):
    start = time.perf_counter()
    nodes, _ = optimize_acqf_discrete(build(), count, candidates, max_batch_size=chunk)
    return nodes, time.perf_counter() - start


def compare(seed, count, mc_points):
    """Each method's seconds, and the share of the variance that its nodes leave."""
    torch.manual_seed(seed)
    f, x = Hartmann(DIM), torch.rand(OBSERVATIONS, DIM, dtype=torch.float64)
    model = SingleTaskGP(x, f(x)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    before, candidates = variance_of_integral(model), sobol(CANDIDATES, seed)
    cube, points = bq.Uniform(*f.bounds), sobol(mc_points, seed + 1000)
    # The fantasy models are quickest in chunks that fit in the cache.
    methods = [
        (lambda: bq.SequentialBQ(model, cube), CANDIDATES),
        (lambda: qNegIntegratedPosteriorVariance(model, points), 128),
    ]
    rows = []
    for build, chunk in methods:
        timed_batch(build, candidates[:8], 1, chunk)  # loads what each imports on first use
        nodes, seconds = timed_batch(build, candidates, count, chunk)
        later = model.condition_on_observations(nodes, f(nodes)[:, None])
        rows.append((seconds, variance_of_integral(later) / before))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--nodes", type=int, default=5, help="the size of the batch")
    parser.add_argument("--mc-points", type=int, default=128, help="Sobol points for the baseline")
    options = parser.parse_args()
    print(f"{'':4} {'seconds':^28} {'variance left':^20}")
    print(f"{'seed':4} {'ours':>8} {'qNIPV':>9} {'ratio':>9} {'ours':>9} {'qNIPV':>9}")
    ratios = []
    for seed in range(options.seeds):
        (fast, ours), (slow, theirs) = compare(seed, options.nodes, options.mc_points)
        ratios.append(slow / fast)
        print(f"{seed:4} {fast:8.3f} {slow:9.2f} {slow / fast:9.0f} {ours:9.1%} {theirs:9.1%}")
    print(f"SequentialBQ is {np.median(ratios):.0f} times as fast (median).")


if __name__ == "__main__":
    main()
