"""Experiment 1: the indicator of a small square, against uniform grids and other criteria."""

import numpy as np
from setting import SLOPES, greedy, grid, matern, on_grids, on_square, slope
from write_up import command, figure, one_legend, save, spread, table

import bayesquad as bq
from bayesquad import plots

LOWER, UPPER = np.array([0.3, 0.6]), np.array([0.5, 0.8])
SIDES = range(2, 23)
OTHERS = ("f", "f/K", "f*P", "P")


def indicator(x):
    return ((x >= LOWER) & (x <= UPPER)).all(axis=1).astype(float)


def by_criterion(L):
    """The others meet the paper's stop at far larger errors, so they run without it."""
    others = {
        c: bq.greedy_rule(L, matern(), 400, candidates=grid(100), criterion=c) for c in OTHERS
    }
    return {"f/P": greedy(L, grid(100)), **others}


def draw(rules, grids):
    picture = figure(13, 3.7)
    whole, close, decay = picture.subplots(1, 3, width_ratios=[1, 1, 1.25])
    plots.nodes(rules["f/P"], indicator, bounds=(-0.02, 1.02), colorbar=False, ax=whole)
    plots.nodes(rules["f/P"], indicator, bounds=(LOWER - 0.03, UPPER + 0.03), ax=close)
    close.get_legend().remove()
    whole.set_title("all nodes", fontsize="medium")
    close.set_title("the support", fontsize="medium")
    plots.convergence(rules["f/P"], slopes=SLOPES, label="f/P-greedy", ax=decay)
    plots.convergence(grids, label="uniform grids", ax=decay)
    for name in ("f", "f*P", "P"):
        plots.convergence(rules[name], label=f"{name}-greedy", ax=decay)
    one_legend(picture, [decay])
    return picture


def run(out, seeds):
    sums = [on_square(indicator, seed) for seed in range(seeds)]
    runs = [by_criterion(L) for L in sums]
    grids = [on_grids(L, SIDES) for L in sums]
    rules = [by_name["f/P"] for by_name in runs]
    shares = {
        "nodes in the support": lambda rule: indicator(rule.nodes).mean(),
        "of the first 100 nodes": lambda rule: indicator(rule.nodes[:100]).mean(),
        "positive weights": lambda rule: (rule.weights > 0).mean(),
        "share of the absolute weight that is negative": lambda rule: (
            -rule.weights.clip(max=0).sum() / np.abs(rule.weights).sum()
        ),
    }
    facts = [["nodes at the stop", spread([len(rule) for rule in rules], ".0f")]]
    facts += [[name, spread([*map(share, rules)], ".1%")] for name, share in shares.items()]
    exact = bq.Lebesgue(LOWER, UPPER)
    true = [bq.worst_case_error(exact, matern(), rule.nodes, rule.weights) for rule in rules]
    facts.append(["worst-case error against the exact integral", spread(true)])
    sizes, errors = (25, 100, 225), []
    for name in runs[0]:
        found = [by_name[name] for by_name in runs]
        cells = [spread([rule.errors[:n][-1] for rule in found]) for n in sizes]
        errors.append([f"`{name}`", *cells, spread([*map(slope, found)], ".2f")])
    cells = [spread([r.worst_case_error for g in grids for r in g if len(r) == n]) for n in sizes]
    errors.append(["uniform grids", *cells, spread([*map(slope, grids)], ".2f")])
    save(
        out,
        "indicator",
        draw(runs[0], grids[0]),
        f"## 1. Indicator on the square: median (range) over {seeds} seeds",
        table(["f/P-greedy", "measured"], facts),
        table(["nodes by", *(f"error at {n}" for n in sizes), "slope"], errors),
    )


if __name__ == "__main__":
    command(run, __doc__)
