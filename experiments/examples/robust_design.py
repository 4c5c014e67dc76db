"""Robust design: tune a vibration absorber for a forcing frequency that is not known in advance.

A small mass on a spring and a damper calms a machine. We choose its tuning and its damping, x,
to maximise the mean attenuation over w: the forcing frequency, and the drift of the spring.

`MarginalModel` models every call f(x, w) and integrates w out. The baselines run the same Bayesian
optimisation on x alone, and observe averages over random w. All get the same number of calls, and
end by recommending the maximiser of their posterior mean.
"""

import argparse
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from gpytorch import ExactMarginalLogLikelihood
from matplotlib.figure import Figure
from scipy import optimize, special

import bayesquad as bq

# Columns: tuning and damping ratio (x); forcing frequency and drift (w).
BOUNDS = torch.tensor([[0.7, 0.02, 0.8, 0.95], [1.3, 0.4, 1.2, 1.05]], dtype=torch.float64)
DESIGNS, CONDITIONS = BOUNDS[:, :2], BOUNDS[:, 2:]
MASS_RATIO, OWN_DAMPING = 0.1, 0.02
START, BATCH = 16, 4
"""Calls before the first model, and between one fit and the next."""

OURS = "MarginalModel"
AVERAGES = (1, 2, 4)


def attenuation(points):
    """How much less the machine moves with the absorber than without, in decibels."""
    tuning, damping, forcing, drift = points.unbind(-1)
    machine = 1 - forcing**2 + 2j * OWN_DAMPING * forcing
    link = (tuning * drift) ** 2 + 2j * damping * tuning * forcing
    absorbed = machine - MASS_RATIO * forcing**2 * link / (link - forcing**2)
    return 20 * (absorbed / machine).abs().log10()


def at_conditions(x, w):
    """f for `n x 2` designs and `n x m x 2` or `m x 2` conditions, `n x m`."""
    return attenuation(torch.cat(torch.broadcast_tensors(x[:, None], w), -1))


def expectation(x):
    """The true objective, by a dense Gauss rule. Only the scoring sees it."""
    rules = [map(torch.tensor, special.roots_sh_legendre(order)) for order in (96, 8)]
    unit, weights = (torch.cartesian_prod(*part) for part in zip(*rules, strict=True))
    return at_conditions(x, torch.lerp(*CONDITIONS, unit)) @ weights.prod(-1)


@cache
def optimum():
    starts = draw_sobol_samples(DESIGNS, 256, 1, seed=0)[:, 0]
    start = starts[expectation(starts).argmax()]
    found = optimize.minimize(
        lambda x: -expectation(torch.tensor(x)[None]).item(), start, bounds=DESIGNS.T.tolist()
    )
    return found.x, -found.fun


def fitted(x, y, bounds):
    model = SingleTaskGP(x, y[:, None], input_transform=Normalize(x.shape[1], bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def maximise(acquisition, count=1):
    return optimize_acqf(acquisition, DESIGNS, count, num_restarts=4, raw_samples=128)[0]


def propose(model, seen, count):
    sampler = SobolQMCNormalSampler(torch.Size([128]))
    return maximise(qLogNoisyExpectedImprovement(model, seen, sampler), count)


def with_marginal_model(budget, seed):
    """Yields the recommended design after each batch."""
    points = draw_sobol_samples(BOUNDS, START, 1, seed=seed)[:, 0]
    values = attenuation(points)
    while True:
        model = bq.MarginalModel(fitted(points, values, BOUNDS), bq.Uniform(*CONDITIONS), [2, 3])
        yield maximise(PosteriorMean(model))
        if len(points) >= budget:
            return
        new = model.choose(propose(model, points[:, :2], BATCH))
        points, values = torch.cat([points, new]), torch.cat([values, attenuation(new)])


def with_averages(budget, seed, draws):
    """The same, from means over `draws` random conditions."""

    def average(x):
        unit = torch.rand(len(x), draws, 2, dtype=torch.float64)
        return at_conditions(x, torch.lerp(*CONDITIONS, unit)).mean(-1)

    x = draw_sobol_samples(DESIGNS, START // draws, 1, seed=seed)[:, 0]
    values = average(x)
    while True:
        model = fitted(x, values, DESIGNS)
        yield maximise(PosteriorMean(model))
        if len(x) * draws >= budget:
            return
        new = propose(model, x, BATCH // draws)
        x, values = torch.cat([x, new]), torch.cat([values, average(new)])


def compare(budget, seeds):
    """Each method's recommendations, `seeds x batches x 2`."""
    found = {}
    for seed in range(seeds):
        runs = {OURS: with_marginal_model(budget, seed)}
        runs |= {f"averages of {n}": with_averages(budget, seed, n) for n in AVERAGES}
        for name, run in runs.items():
            torch.manual_seed(seed)
            found.setdefault(name, []).append(torch.cat(list(run)))
        print(f"Seed {seed + 1} of {seeds} is done.", flush=True)
    return {name: torch.stack(runs) for name, runs in found.items()}


def regrets(designs):
    return (optimum()[1] - expectation(designs.flatten(0, 1))).view(designs.shape[:2]).numpy()


def draw(found):
    figure = Figure(figsize=(9.5, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    axes = [torch.linspace(low, high, 60, dtype=torch.float64) for low, high in DESIGNS.T]
    heights = expectation(torch.cartesian_prod(*axes)).reshape(60, 60).T
    filled = left.contourf(*axes, heights, 14, cmap="Greys", alpha=0.45)
    figure.colorbar(filled, label="mean attenuation (dB)")
    for index, (name, designs) in enumerate(found.items()):
        style = {"color": f"C{index}", "marker": "os^v"[index], "zorder": 3 + (name == OURS)}
        left.scatter(*designs[:, -1].T, s=38, edgecolors="white", lw=0.5, clip_on=False, **style)
        low, median, high = np.quantile(regrets(designs), [0.25, 0.5, 0.75], axis=0)
        calls = START + BATCH * np.arange(len(median))
        right.semilogy(calls, median, label=name, markersize=4, **style)
        right.fill_between(calls, low, high, color=style["color"], alpha=0.1, lw=0)
    left.scatter(*optimum()[0], marker="*", s=130, c="k", label="optimum", zorder=5, clip_on=False)
    left.set(xlabel="tuning", ylabel="damping ratio", title="Final designs, one per seed")
    right.set(xlabel="calls of f", ylabel="regret (dB)", title="Median and quartiles of the regret")
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=64, help=f"calls: a multiple of {BATCH}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--output", type=Path, default=Path("results/botorch-robust.png"))
    options = parser.parse_args()
    if options.budget < START or options.budget % BATCH or options.seeds < 1:
        parser.error(f"give at least one seed, and a multiple of {BATCH} from {START} as budget")
    # For every method, line searches often end at a kink of the sampled improvement.
    warnings.filterwarnings("ignore", "Optimization failed")
    warnings.filterwarnings("ignore", "A not p.d.")  # jitter for designs that repeat
    found = compare(options.budget, options.seeds)
    print(f"The best design attenuates by {optimum()[1]:.2f} dB. Regret in dB at the end:")
    print(f"{'method':16} {'median':>8} {'worst':>8}")
    for name, designs in found.items():
        last = regrets(designs)[:, -1]
        print(f"{name:16} {np.median(last):8.3f} {last.max():8.3f}")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw(found).savefig(options.output, dpi=100)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
