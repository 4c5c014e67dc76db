"""The mean flow through a borehole from 64 calls, beside Sobol points at the same cost."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from problems import BOREHOLE
from scipy.stats import qmc

import bayesquad as bq

BUDGET, SCRAMBLINGS = 64, 50


def sobol_errors() -> np.ndarray:
    """The median error after 1, 2, … points, over many scramblings."""
    cubes = [qmc.Sobol(len(BOREHOLE.lower), rng=seed).random(BUDGET) for seed in range(SCRAMBLINGS)]
    values = BOREHOLE.f(BOREHOLE.lower + np.array(cubes) * (BOREHOLE.upper - BOREHOLE.lower))
    return np.median(abs(values.cumsum(1) / np.arange(1, BUDGET + 1) - BOREHOLE.truth), axis=0)


def main() -> None:
    result = bq.integrate(BOREHOLE.f, bq.Uniform(BOREHOLE.lower, BOREHOLE.upper), budget=BUDGET)
    low, high = result.interval()
    error, sobol = abs(result.mean - BOREHOLE.truth), sobol_errors()
    print(f"Mean flow through a borehole: 8 uncertain inputs, {BUDGET} calls")
    print(f"  estimate       {result.mean:.4f}   (std {result.std:.2g})")
    print(f"  95% interval   {low:.4f} to {high:.4f}")
    print(f"  true value     {BOREHOLE.truth:.4f}")
    print(f"  true error     {error:.2g}   (relative {error / BOREHOLE.truth:.1e})")
    print(
        f"  Sobol's error  {sobol[-1]:.2g}   (relative {sobol[-1] / BOREHOLE.truth:.1e}, "
        f"median of {SCRAMBLINGS} scramblings)"
    )

    n, mean, _, _, high = np.array(result.history[3:]).T
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(n, sobol[3:], color="0.4", label="Sobol: median error")
    axes.loglog(n, high - mean, "C0--", label="bayesquad: half-width of the 95% interval")
    axes.loglog(n, abs(mean - BOREHOLE.truth), "C0", label="bayesquad: true error")
    axes.set(xlabel="calls of the model", ylabel="error (m³ a year)", title="Borehole mean")
    axes.set_xticks([4, 8, 16, 32, 64], ["4", "8", "16", "32", "64"])
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False, loc="lower left")
    path = Path("results/borehole.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
