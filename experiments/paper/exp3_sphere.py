"""Experiment 3: a bump on the sphere, against points of minimal Riesz energy."""

import numpy as np
from riesz import onto_sphere, riesz_points
from setting import SAMPLES, SLOPES, greedy, matern, monte_carlo, slope
from write_up import command, figure, save, spread, table

import bayesquad as bq
from bayesquad import plots

CENTRE = np.array([0.0, -1.0, 0.0])
SIZES = (6, 12, 25, 50, 100, 200, 350, 500)


def density(x):
    return np.exp((x - CENTRE) ** 2 @ [-5.0, -5.0, -3.0])


def problem(seed):
    """The Monte Carlo functional, and candidates drawn independently of it."""
    draws = onto_sphere(np.random.default_rng(seed).normal(size=(2 * SAMPLES, 3)))
    return monte_carlo(density, draws[:SAMPLES]), draws[SAMPLES:]


def draw(rule, even):
    picture = figure(12, 4)
    cells = picture.add_gridspec(1, 2, width_ratios=[1.8, 1])
    globe = picture.add_subplot(cells[0], projection="mollweide")
    plots.sphere(rule, density, longitude=-90, ax=globe)
    decay = picture.add_subplot(cells[1])
    plots.convergence(rule, slopes=SLOPES, label="f/P-greedy", ax=decay)
    plots.convergence(even, label="minimal energy", ax=decay)
    return picture


def run(out, seeds):
    designs, rules, even = [riesz_points(n) for n in SIZES], [], []
    for L, candidates in map(problem, range(seeds)):
        rules.append(greedy(L, candidates))
        even.append([bq.optimal_rule(L, matern(), nodes) for nodes in designs])
    errors = [
        [
            f"error at {n}",
            spread([rule.errors[:n][-1] for rule in rules]),
            spread([row[SIZES.index(n)].worst_case_error for row in even]),
        ]
        for n in sorted({25, 100, SIZES[-1]})
    ]
    errors.append(["slope", *(spread([*map(slope, runs)], ".2f") for runs in (rules, even))])
    pair = (rules, [row[-1] for row in even])
    for name, share in {
        "nodes within 60 degrees of the peak": lambda rule: np.mean(rule.nodes @ CENTRE > 0.5),
        "positive weights": lambda rule: np.mean(rule.weights > 0),
    }.items():
        errors.append([name, *(spread([*map(share, runs)], ".0%") for runs in pair)])
    save(
        out,
        "sphere",
        draw(rules[0], even[0]),
        f"## 3. Sphere: median (range) over {seeds} seeds",
        table(["", "f/P-greedy", "minimal energy"], errors),
    )


if __name__ == "__main__":
    command(run, __doc__)
