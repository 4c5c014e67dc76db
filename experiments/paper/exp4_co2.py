"""Experiment 4: the mean and sd of the CO2 saturation in 250 cells, from few runs of the model."""

import co2_methods as methods
import numpy as np
from co2_data import read_benchmark
from co2_methods import by_rule, errors, moments
from co2_model import RADII, fitted_inputs, saturation
from setting import SAMPLES, matern
from write_up import command, figure, one_legend, save, spread, table

import bayesquad as bq
from bayesquad import plots

GAMMA = 0.5
SIZES = (25, 50, 100, 200, 400)
SUBSETS_PER_SEED = 4


def check_model(data, reference):
    gap = np.abs(saturation(data.run_inputs) - data.run_outputs).mean()
    mean, sd = errors(reference, np.stack([data.mean, data.sd]))
    return (
        f"The inputs are the authors' {len(data.inputs):,}. The model differs from their "
        f"{len(data.run_inputs)} runs by {gap:.4f} on average, from their mean by "
        f"E = {spread(mean)} and from their sd by E = {spread(sd)}."
    )


def compare(rule, inputs, outputs, seeds):
    """Each method's moments by number of runs; of several random subsets, if it uses those."""
    subsets = [np.random.default_rng(seed).permutation(len(inputs)) for seed in seeds]
    filling = bq.greedy_rule(bq.Empirical(inputs), matern(GAMMA), max(SIZES), criterion="P")
    found = {
        "f/P-greedy": {n: [by_rule(rule.head(n), outputs)] for n in SIZES},
        "P-greedy interpolation": {
            n: [methods.by_interpolation(matern(GAMMA), inputs, outputs, filling.indices[:n])]
            for n in SIZES
        },
        "Monte Carlo": {n: [moments(outputs[rows[:n]]) for rows in subsets] for n in SIZES},
    }
    if methods.HAS_CHAOSPY:
        found["polynomial chaos"] = {
            n: [*methods.by_chaos(methods.chaos_basis(inputs, n), outputs, n, seeds)] for n in SIZES
        }
        for name, orders in (("Gauss grid", range(2, 7)), ("sparse grid", range(2, 6))):
            grids = (methods.by_gauss_grid(order, name == "sparse grid") for order in orders)
            found[name] = {n: [result] for n, result in grids}
    return found


def draw(reference, estimate, measured):
    picture = figure(13, 3.6)
    profile, *decays = picture.subplots(1, 3)
    for k, name in enumerate(("mean", "sd")):
        profile.plot(RADII, estimate[k], label=f"{name}, 100 greedy runs")
        label = f"all {SAMPLES:,} runs" if k else None
        profile.plot(RADII, reference[k], "--", color="0.15", linewidth=1, label=label)
        for method, by_size in measured.items():
            curve = [pair[k] for pair in by_size.values()]
            plots.convergence(curve, list(by_size), label=method, ax=decays[k])
        decays[k].set(xlabel="runs of the model", ylabel=f"error of the {name}", ylim=(9e-5, 1e-2))
        decays[k].set_xticks(SIZES, map(str, SIZES))
        decays[k].set_xticks([], minor=True)
    one_legend(picture, decays)
    profile.set(xlabel="distance from the well (m)", ylabel="saturation")
    profile.legend(fontsize="small", edgecolor="none")
    return picture


def run(out, seeds, co2=None):
    data = None if co2 is None else read_benchmark(co2)
    inputs = fitted_inputs(SAMPLES, seed=0) if data is None else data.inputs
    L, outputs = bq.Empirical(inputs), saturation(inputs)
    reference = moments(outputs)
    notes = [
        check_model(data, reference)
        if data
        else "No --co2 folder was given: the inputs are drawn from fitted distributions, and the "
        "model is not checked against the authors' runs."
    ]
    if not methods.HAS_CHAOSPY:
        notes.append("chaospy is not installed: its baselines are left out (pip install chaospy).")
    rule = bq.greedy_rule(L, matern(GAMMA), max(SIZES))
    count = SUBSETS_PER_SEED * seeds
    measured = {
        method: {n: np.median(errors(np.array(m), reference), axis=0) for n, m in by_size.items()}
        for method, by_size in compare(rule, inputs, outputs, range(count)).items()
    }
    rows = [
        [method, ", ".join(map(str, by_size))]
        + [", ".join(spread(pair[k]) for pair in by_size.values()) for k in (0, 1)]
        for method, by_size in measured.items()
    ]
    gammas = (0.125, 0.25, 0.5, 1, 2, 4, 8)
    by_gamma = [
        errors(by_rule(bq.greedy_rule(L, matern(g), 100), outputs), reference) for g in gammas
    ]
    mean, sd = ([*map(spread, row)] for row in np.transpose(by_gamma))
    save(
        out,
        "co2",
        draw(reference, by_rule(rule.head(100), outputs), measured),
        f"## 4. CO2 storage: errors against all runs; median over {count} subsets where random",
        *notes,
        table(["method", "runs", "error of the mean", "error of the sd"], rows),
        table(["gamma, at 100 runs", *gammas], [["error of the mean", *mean], ["of the sd", *sd]]),
    )


if __name__ == "__main__":
    command(run, __doc__, co2=True)
