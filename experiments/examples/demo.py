"""The mean flow through a borehole from 64 calls, beside Sobol points at the same cost."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import qmc

import bayesquad as bq

BUDGET, SCRAMBLINGS = 64, 50
LOWER = np.array([0.05, 100, 63_070, 990, 63.1, 700, 1_120, 9_855])
UPPER = np.array([0.15, 50_000, 115_600, 1_110, 116, 820, 1_680, 12_045])
TRUE_MEAN = 77.6513165205


def flow(x: np.ndarray) -> np.ndarray:
    """In cubic metres a year."""
    rw, r, tu, hu, tl, hl, length, kw = np.moveaxis(x, -1, 0)
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


def sobol_errors() -> np.ndarray:
    """The median error after 1, 2, … points, over many scramblings."""
    cubes = [qmc.Sobol(len(LOWER), rng=seed).random(BUDGET) for seed in range(SCRAMBLINGS)]
    values = flow(LOWER + np.array(cubes) * (UPPER - LOWER))
    return np.median(abs(values.cumsum(1) / np.arange(1, BUDGET + 1) - TRUE_MEAN), axis=0)


def main() -> None:
    result = bq.integrate(flow, bq.Uniform(LOWER, UPPER), budget=BUDGET)
    low, high = result.interval()
    error, sobol = abs(result.mean - TRUE_MEAN), sobol_errors()
    print(f"Mean flow through a borehole: 8 uncertain inputs, {BUDGET} calls")
    print(f"  estimate       {result.mean:.4f}   (std {result.std:.2g})")
    print(f"  95% interval   {low:.4f} to {high:.4f}")
    print(f"  true value     {TRUE_MEAN:.4f}")
    print(f"  true error     {error:.2g}   (relative {error / TRUE_MEAN:.1e})")
    print(
        f"  Sobol's error  {sobol[-1]:.2g}   (relative {sobol[-1] / TRUE_MEAN:.1e}, "
        f"median of {SCRAMBLINGS} scramblings)"
    )

    n, mean, _, _, high = np.array(result.history[3:]).T
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(n, sobol[3:], color="0.4", label="Sobol: median error")
    axes.loglog(n, high - mean, "C0--", label="bayesquad: half-width of the 95% interval")
    axes.loglog(n, abs(mean - TRUE_MEAN), "C0", label="bayesquad: true error")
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
