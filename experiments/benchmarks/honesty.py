"""Coverage and width for each kind of case in hazards.py, so that easy ones cannot hide a bad one.

python experiments/benchmarks/honesty.py [--seeds 100] [--release CHECKOUT] [KIND ...]

Each kind's runs go to results/honesty/, and the table is made from all the kinds that are there.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from accuracy_report import ratio_text, table, where
from hazards import KINDS
from workers import run_parts

import bayesquad as bq

FOLDER = Path("results/honesty")
FIRST = 500
"""The seeds before this one were used in development."""


def _row(result, truth, tolerance=None):
    """`met` is None unless the run claims a tolerance or a converged evidence."""
    evidence = isinstance(result, bq.Evidence)
    error = np.abs((result.log_mean if evidence else result.mean) - truth).max()
    low, high = result.interval()
    held = bool(np.all((low <= truth) & (truth <= high)))
    claims = (evidence or tolerance is not None) and result.converged
    return {
        "held": held,
        "width": float(np.max(high - low) / 2 / error) if error else None,
        "doubts": sorted({str(doubt.kind) for doubt in result.doubts}),
        "met": bool(held if evidence else error <= tolerance) if claims else None,
    }


def run(kind, seed, label=""):
    rng = np.random.default_rng([seed, *kind.encode()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.AccuracyWarning)
        figures = KINDS[kind](rng, seed)
    labels = {"kind": kind.replace("_", " ") + label, "seed": seed}
    return [labels | {"figure": name} | _row(*figure) for name, figure in figures.items()]


def plan(count):
    seeds = range(FIRST, FIRST + count)
    parts = {kind: [partial(run, kind, seed) for seed in seeds] for kind in KINDS}
    older = [kind for kind in KINDS if kind not in ("system", "noisy", "extreme_scale")]
    release = [partial(run, kind, seed, ", release") for kind in older for seed in seeds]
    return parts | {"release": release}


def _line(rows):
    widths = [row["width"] for row in rows if row["width"] is not None]
    width = np.median(widths) if widths else np.nan
    claims = [row["met"] for row in rows if row["met"] is not None]
    return [
        str(len(rows)),
        f"{np.mean([row['held'] for row in rows]):.0%}",
        ratio_text(width) if 0 < width < np.inf else "open" if width > 0 else "",
        f"{np.mean([bool(row['doubts']) for row in rows]):.0%}",
        f"{sum(claims)} of {len(claims)}" if claims else "",
    ]


def main():
    rows = run_parts(__doc__, plan, FOLDER, seeds=100)
    order = [kind.replace("_", " ") for kind in KINDS]
    rows.sort(key=lambda row: order.index(row["kind"].split(",")[0]))
    keys = dict.fromkeys((row["kind"], row["figure"]) for row in rows)
    lines = [[*key, *_line(where(rows, kind=key[0], figure=key[1]))] for key in keys]
    header = ["kind", "figure", "runs", "coverage", "width", "with a doubt", "claims that hold"]
    print(text := table(header, lines))
    (FOLDER / "table.md").write_text(text + "\n")


if __name__ == "__main__":
    main()
