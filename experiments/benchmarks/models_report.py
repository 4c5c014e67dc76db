"""Tables and a plot of the runs on published models."""

from collections import Counter

import numpy as np
from accuracy_report import ratio_text, table, where
from matplotlib.figure import Figure
from scipy.stats import gmean

LEVELS = (0.5, 0.8, 0.95, 0.99)
CAP = 1000
"""A larger gain is of no more use, and would swamp the mean."""

SIZES = {"1 to 3": range(1, 4), "4 to 10": range(4, 11), "20": range(11, 99)}
KINDS = {
    "default": "default model",
    "noisy": "with noise",
    "tuned": "own kernel, fitted",
    "fixed": "own kernel, fixed",
}


def _chosen(rows, method, size=None, **values):
    rows = where(rows, method=method, **{"calls": 64, **values})
    return [row for row in rows if size is None or row["inputs"] in SIZES[size]]


def gains(rows):
    """Each model's geometric mean over its seeds."""
    names = sorted({row["model"] for row in rows})
    return {n: gmean([min(row["gain"], CAP) for row in where(rows, model=n)]) for n in names}


def coverage(rows):
    """At each of the levels, among the runs that the references can judge."""
    return (np.array([row["widths"] for row in rows if row["decidable"]]) >= 1).mean(0)


def _figures(rows):
    each, at = list(gains(rows).values()), LEVELS.index(0.95)
    widths = [row["widths"][at] for row in rows if row["gain"] < CAP] or [np.nan]
    judged = np.mean([row["decidable"] for row in rows])
    honesty = [f"{coverage(rows)[at]:.0%}", f"{np.median(widths):.1f}", f"{judged:.0%}"]
    return [
        *(ratio_text(measure(each)) for measure in (gmean, np.median, min)),
        f"{sum(gain < 1 for gain in each)} of {len(each)}",
        *(["", "", ""] if np.isnan(rows[0]["widths"][at]) else honesty),
        f"{np.mean([row['seconds'] for row in rows]):.2g}",
    ]


def doubts_line(rows):
    counts = Counter(kind for row in rows for kind in row["doubts"])
    listed = ", ".join(f"{kind} {count}" for kind, count in counts.most_common())
    return f"{sum(bool(row['doubts']) for row in rows)} of {len(rows)} runs have a doubt: {listed}"


def _table(labels, groups):
    measures = ["gain", "median", "worst", "below Sobol", "coverage", "width", "judged", "seconds"]
    return table([*labels, *measures], [[*key, *_figures(rows)] for *key, rows in groups if rows])


def _plot(rows, path):
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    methods = {"default": "bayesquad", "polynomial chaos": "polynomial chaos", "Emukit": "Emukit"}
    for method, label in methods.items():
        if each := sorted(gains(_chosen(rows, method, "4 to 10")).values()):
            left.semilogy(np.arange(1, len(each) + 1), each, "o-", markersize=4, label=label)
    left.axhline(1, color="0.3", linewidth=1)
    left.set(title="4 to 10 inputs, 64 calls", ylabel="gain over Sobol points")
    left.set(xlabel="models, in the order of each method's gain")
    right.plot([40, 100], [40, 100], color="0.3", linewidth=1)
    for kind, label in KINDS.items():
        if own := _chosen(rows, kind):
            right.plot(100 * np.array(LEVELS), 100 * coverage(own), "o-", markersize=4, label=label)
    right.set(title="Calibration, all models", xlabel="level of the interval (%)")
    right.set(ylabel="runs in which it holds the truth (%)")
    for axes in (left, right):
        axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def report(rows, folder):
    methods = [m for m in dict.fromkeys(row["method"] for row in rows) if m not in list(KINDS)[1:]]
    halves = [
        (size, half, _chosen(rows, "default", size, half=half))
        for size in SIZES
        for half in ("develop", "report")
    ]
    budgets = sorted({row["calls"] for row in rows})
    levels = [
        [label, *(f"{share:.0%}" for share in coverage(own)), _figures(own)[5]]
        for kind, label in KINDS.items()
        if (own := _chosen(rows, kind))
    ]
    tables = [
        _table(["inputs", "half"], halves),
        _table(["inputs", "method"], [(s, m, _chosen(rows, m, s)) for s in SIZES for m in methods]),
        _table(
            ["calls"], [(str(n), _chosen(rows, "default", "4 to 10", calls=n)) for n in budgets]
        ),
        table(["coverage at", *(f"{level:.0%}" for level in LEVELS), "width"], levels),
        doubts_line(_chosen(rows, "default")),
        ", ".join(f"{name} {ratio_text(g)}" for name, g in gains(_chosen(rows, "default")).items()),
    ]
    print(text := "\n\n".join(tables))
    (folder / "tables.md").write_text(text + "\n")
    _plot(rows, folder / "models.png")
