"""The default call on published models, beside Sobol points, Emukit and sparse polynomial chaos.

python experiments/benchmarks/models.py [--seeds 8] [--release CHECKOUT] [PART ...]

Each run is single-threaded and timed in processor seconds. Each part's runs go to results/models/,
and the tables and the plot are made from all the parts that are there.
"""

import time
from functools import cache, partial
from pathlib import Path

import models_report
import numpy as np
import peers
import published
from workers import run_parts

import bayesquad as bq

FOLDER = Path("results/models")
CALLS, SCRAMBLINGS = 64, 16
FLOOR = 1e-7
"""Errors are floored at this share of f's sd, about which the references are no better."""


@cache
def _sobol_error(name, n):
    model = published.model(name)
    truth, sd = model.reference()
    errors = [abs(model.f(model.sobol(n, seed)).mean() - truth) for seed in range(SCRAMBLINGS)]
    return np.exp(np.log(np.maximum(errors, FLOOR * sd)).mean())


def _row(name, n, method, compute):
    model = published.model(name)
    (truth, sd), start = model.reference(), time.process_time()
    result = compute()
    seconds = time.process_time() - start
    if isinstance(result, bq.Estimate):
        ends = [result.interval(level)[1] for level in models_report.LEVELS]
        mean, widths = result.mean, [float(end - result.mean) for end in ends]
        doubts = sorted({str(doubt.kind) for doubt in getattr(result, "doubts", ())})
    else:
        mean, widths = result[0], [float(result[1])] * len(models_report.LEVELS)
        doubts = []
    error = max(abs(float(mean) - truth), FLOOR * sd)
    return {
        "model": name,
        "half": "develop" if name in published.names("develop") else "report",
        "inputs": model.dim,
        "calls": n,
        "method": method,
        "gain": _sobol_error(name, n) / error,
        "widths": [max(width, FLOOR * sd) / error for width in widths],
        "doubts": doubts,
        "seconds": seconds,
    }


def run(name, seed, kind="default", n=CALLS, method=None):
    model = published.model(name)
    return [_row(name, n, method or kind, partial(published.integrated, model, kind, n, seed))]


def run_peer(name, seed, method):
    peer = {"polynomial chaos": peers.chaos_mean, "Emukit": peers.emukit}[method]
    return [_row(name, CALLS, method, partial(peer, published.model(name), CALLS, seed))]


def run_on_sobol_nodes(name, seed):
    model = published.model(name)
    x = model.sobol(CALLS, SCRAMBLINGS + seed)
    return [_row(name, CALLS, "Sobol nodes", partial(bq.estimate, x, model.f(x), model.measure))]


def run_ablation(name, seed):
    model = published.model(name)
    results = published.ablations(published.integrated(model, "default", CALLS, seed), model)
    return [_row(name, CALLS, method, compute) for method, compute in results.items()]


def _decidable(row):
    """False if the error and the interval are both too small for the reference to judge them."""
    model = published.model(row["model"])
    error = _sobol_error(row["model"], row["calls"]) / row["gain"]
    unsure = max(3 * model.reference_error(), 1.01 * FLOOR * model.reference()[1])
    return error * max(1, row["widths"][models_report.LEVELS.index(0.95)]) > unsure


def plan(count):
    """The jobs of each part. Those that only compare get a share of the seeds."""
    everything = published.names()
    middle = [name for name in everything if 4 <= published.model(name).dim <= 10]

    def jobs(function, names, share, **options):
        seeds = range(max(1, round(share * count)))
        return [partial(function, name, seed, **options) for name in names for seed in seeds]

    return {
        "default": jobs(run, everything, 1),
        "nodes": jobs(run_on_sobol_nodes, middle, 0.5),
        "chaos": jobs(run_peer, everything, 0.3, method="polynomial chaos"),
        "emukit": jobs(run_peer, everything, 0.1, method="Emukit"),
        "ablation": jobs(run_ablation, middle, 0.3),
        "kinds": [j for k in published.KINDS[1:] for j in jobs(run, everything, 0.2, kind=k)],
        "budgets": [
            job
            for n, share in [(32, 0.3), (50, 0.3), (100, 0.2), (256, 0.1)]
            for job in jobs(run, middle, share, n=n)
        ],
        "release": jobs(run, everything, 0.3, method="release"),
    }


def main():
    rows = run_parts(__doc__, plan, FOLDER, seeds=8)
    models_report.report([row | {"decidable": _decidable(row)} for row in rows], FOLDER)


if __name__ == "__main__":
    main()
