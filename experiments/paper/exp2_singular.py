"""Experiment 2: the density |x - centre|^(-alpha) on the square, against uniform grids."""

from functools import partial

import numpy as np
from setting import greedy, grid, on_grids, on_square, slope
from write_up import command, figure, one_legend, save, spread, table

from bayesquad import plots

ALPHAS = (1.0, 1.5, 2.0, 2.5)
NEAR = 0.1


def distance(x):
    return np.linalg.norm(x - 0.5, axis=1)


def density(x, alpha):
    return distance(x) ** -alpha


def compare(alpha, seed):
    L = on_square(partial(density, alpha=alpha), seed)
    return {
        "greedy": greedy(L, grid(100)),
        # The paper blames its grid of candidates for a saturation. These have no such limit.
        "greedy from the sample": greedy(L, None),
        # Only a grid with an odd side has a node on the singularity.
        "even grids": on_grids(L, (4, 6, 10, 14, 22)),
        "odd grids": on_grids(L, (3, 5, 9, 15, 21)),
    }


def run(out, seeds):
    picture, columns = figure(13, 5.8), []
    halves = picture.subfigures(2, height_ratios=[1, 1.25])
    tops, bottoms = (half.subplots(1, len(ALPHAS), squeeze=False)[0] for half in halves)
    for alpha, top, bottom in zip(ALPHAS, tops, bottoms, strict=True):
        runs = [compare(alpha, seed) for seed in range(seeds)]
        rules = [methods["greedy"] for methods in runs]
        near = [np.mean(distance(rule.nodes) < NEAR) for rule in rules]
        column = {f"greedy nodes within {NEAR} of the centre": spread(near, ".0%")}
        for name in runs[0]:
            column[f"slope, {name}"] = spread([slope(methods[name]) for methods in runs], ".2f")
        loss = (alpha - 1) / 2
        column["grids' slope in theory, tau = 3.5; 4"] = f"{loss - 1.75:.2f}; {loss - 2:.2f}"
        for name in ("even grids", "odd grids"):
            n = len(runs[0][name][-1])
            gains = [m[name][-1].worst_case_error / m["greedy"].errors[:n][-1] for m in runs]
            column[f"error at {n}, {name} / greedy"] = spread(gains, ".1f")
        columns.append(column)

        plots.nodes(rules[0], partial(density, alpha=alpha), bounds=(-0.02, 1.02), ax=top)
        top.set(title=f"α = {alpha:g}", xlabel="", ylabel="", xticks=[], yticks=[])
        if top.get_legend():  # it would hide nodes
            top.get_legend().remove()
        for name, errors in runs[0].items():
            slopes = {"greedy": [-1.75]}.get(name, [])
            plots.convergence(errors, slopes=slopes, label=name, ax=bottom)
    one_legend(halves[1], bottoms, "outside lower center", ncols=5)
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    save(
        out,
        "singular",
        picture,
        f"## 2. Singular density: median (range) over {seeds} seeds",
        table(["alpha", *(f"{alpha:g}" for alpha in ALPHAS)], rows),
    )


if __name__ == "__main__":
    command(run, __doc__)
