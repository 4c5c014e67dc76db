"""Does a signal decay exponentially or as a power law? Compare the models by their Bayes factor.

python experiments/examples/bayes_factor.py        # writes results/evidence-bayes-factor.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import bayesquad as bq

RESULTS = Path(__file__).resolve().parents[2] / "results"
TIMES, NOISE = np.linspace(0.2, 8, 24), 0.06
COLOURS = {"exponential": "#D55E00", "power law": "#0072B2"}


def exponential(t, amplitude, rate):
    return amplitude * np.exp(-rate * t)


def power_law(t, amplitude, power):
    return amplitude * (1 + t) ** -power


MODELS = {"exponential": (exponential, "rate"), "power law": (power_law, "power")}
PRIOR = bq.Independent({"amplitude": stats.lognorm(1.0), "shape": stats.lognorm(1.0)})


def measurements():
    return power_law(TIMES, 2.0, 1.1) + NOISE * np.random.default_rng(0).normal(size=len(TIMES))


def log_likelihood_of(curve, data):
    return lambda theta: stats.norm.logpdf(data, curve(TIMES, *theta), NOISE).sum()


def draw(data, results, title):
    figure = Figure(figsize=(11, 4), layout="constrained")
    figure.suptitle(title)
    fits, *panels = figure.subplots(1, 3)
    fits.errorbar(TIMES, data, NOISE, fmt="o", color="0.2", markersize=3, linewidth=1)
    t = np.linspace(0, TIMES[-1], 200)
    for ax, (name, result) in zip(panels, results.items(), strict=True):
        curve, parameter = MODELS[name]
        best = result.nodes[result.values.argmax()]
        fits.plot(t, curve(t, *best), color=COLOURS[name], label=name)
        near = result.values > result.values.max() - 8
        zoom = ax.inset_axes((0.66, 0.03, 0.31, 0.31), xticks=[], yticks=[])
        zoom.scatter(*result.nodes[near].T, s=6, color=COLOURS[name])
        ax.indicate_inset_zoom(zoom, edgecolor="0.3")
        ax.scatter(*result.nodes[~near].T, s=12, facecolor="none", edgecolor="0.55")
        ax.scatter(*result.nodes[near].T, s=4, color=COLOURS[name])
        low, high = result.interval()
        ax.set(xscale="log", yscale="log", xlabel="amplitude", ylabel=parameter)
        ax.set(xlim=(0.01, 100), ylim=(0.002, 100))
        ax.set_title(f"{name}: log Z = {result.log_mean:.3f} ± {(high - low) / 2:.3f}", fontsize=10)
    fits.set(xlabel="time", ylabel="signal")
    fits.set_title("data and best fits", fontsize=10)
    fits.legend(frameon=False)
    figure.supxlabel(
        "Coloured nodes are within 8 nats of the best; the insets enlarge them. "
        "Grey ones looked for the peak, and then for others.",
        fontsize=9,
    )
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--budget", type=int, default=80, help="calls for each model")
    parser.add_argument("--output", type=Path, default=RESULTS / "evidence-bayes-factor.png")
    options = parser.parse_args(arguments)
    data = measurements()
    results = {
        name: bq.evidence(log_likelihood_of(curve, data), PRIOR, budget=options.budget)
        for name, (curve, _) in MODELS.items()
    }
    for name, result in results.items():
        print(f"{name}: {result}", *([] if result.converged else [result.message]), sep="\n  ")
    log_factor = results["power law"].log_mean - results["exponential"].log_mean
    # The runs share a seed, so their errors may be correlated: add the half-widths.
    half_width = sum(result.interval()[1] - result.log_mean for result in results.values())
    title = f"log Bayes factor, power law over exponential: {log_factor:.3f} ± {half_width:.3f}"
    print(title)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    draw(data, results, title).savefig(options.output, dpi=90)
    print(f"Wrote {options.output}")
    return log_factor, half_width


if __name__ == "__main__":
    main()
