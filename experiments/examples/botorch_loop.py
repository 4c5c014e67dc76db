"""Quadrature in a hand-written BoTorch loop: the mean of the Branin function over its box."""

import argparse
from pathlib import Path

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin
from botorch.utils.sampling import draw_sobol_samples
from gpytorch import ExactMarginalLogLikelihood
from matplotlib.figure import Figure
from scipy.integrate import cubature

import bayesquad as bq

f = Branin()
START, BATCH = 8, 4


def run(budget, seed):
    """The estimate after each batch."""
    torch.manual_seed(seed)
    box, estimates = bq.Uniform(*f.bounds), []
    x = draw_sobol_samples(f.bounds, START, 1, seed=seed)[:, 0]
    y = f(x)[:, None]
    while True:
        model = SingleTaskGP(x, y, input_transform=Normalize(2, bounds=f.bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        estimates.append(bq.integrate_model(model, box))
        print(estimates[-1])
        if len(x) + BATCH > budget:
            return estimates
        acquisition = bq.SequentialBQ(model, box, log=True)
        new, _ = optimize_acqf(acquisition, f.bounds, q=BATCH, num_restarts=8, raw_samples=256)
        x, y = torch.cat([x, new]), torch.cat([y, f(new)[:, None]])


def draw(estimates, truth):
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    axes = [torch.linspace(low, high, 120, dtype=torch.float64) for low, high in f.bounds.T]
    heights = f(torch.cartesian_prod(*axes)).reshape(120, 120).T
    figure.colorbar(left.contourf(*axes, heights, 16, cmap="Blues"), label="f")
    nodes = estimates[-1].nodes
    left.scatter(*nodes[:START].T, c="white", edgecolors="0.15", label="Sobol start")
    left.scatter(*nodes[START:].T, c="C1", edgecolors="0.15", label="SequentialBQ", clip_on=False)
    left.set(xlabel="$x_1$", ylabel="$x_2$")
    left.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    calls = [len(estimate.nodes) for estimate in estimates]
    half_widths = [estimate.interval()[1] - estimate.mean for estimate in estimates]
    right.semilogy(calls, half_widths, "o-", label="95% half-width")
    right.semilogy(calls, [abs(e.mean - truth) for e in estimates], "s--", label="true error")
    right.set(xlabel="calls of f", ylabel="error of the mean", xticks=calls)
    right.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("results/botorch-loop.png"))
    options = parser.parse_args()
    estimates = run(options.budget, options.seed)
    lower, upper = f.bounds.numpy()
    total = cubature(lambda x: f(torch.from_numpy(x)).numpy(), lower, upper, rtol=1e-12).estimate
    truth = float(total / np.prod(upper - lower))
    print(f"The true mean is {truth:.4f}, so the error is {abs(estimates[-1].mean - truth):.2g}.")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw(estimates, truth).savefig(options.output, dpi=100)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
