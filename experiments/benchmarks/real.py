"""The default call on real simulators, beside Sobol points and OpenTURNS' kriging and chaos.

python experiments/benchmarks/real.py [--seeds 8] [--release CHECKOUT] [PART ...]

`make simulators` runs this in an environment that has the simulators. Each part's runs go to
results/real/, and the tables and the plot are made from all the parts that are there. Times are
processor seconds on one thread, without the simulator's own.
"""

import json
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import mechanisms
import numpy as np
import peers
import published
import real_report
from quantities import kept, saltelli, saltelli_values
from scipy import stats
from simulators import SIMULATORS
from workers import run_parts

import bayesquad as bq

FOLDER = Path("results/real")
REFERENCES = json.loads(Path(__file__).with_name("simulators.json").read_text())
CALLS = 64
FIRST_MECHANISM, MECHANISMS = 1000, 32
"""Those from this index on were not used in development."""

INDEX_SETS, INDEX_ROWS = 4, 256
"""The reference for the Sobol indices is the mean over so many Saltelli designs of so many rows."""

PEERS = {"kriging": peers.kriging_mean, "polynomial chaos": peers.chaos_mean}


@cache
def simulator(name):
    build, inputs, _ = SIMULATORS[name]
    return published.Model(name, build(), tuple(law for _, law in inputs))


def _timed(model, compute):
    """What `compute` gives for the model, and the seconds that it spends outside the model's f."""
    inside = []

    def f(x):
        start = time.process_time()
        values = model.f(x)
        inside.append(time.process_time() - start)
        return values

    start = time.process_time()
    return compute(replace(model, f=f)), time.process_time() - start - sum(inside)


def _row(result, truth, sobol_error, **labels):
    ours = isinstance(result, bq.Estimate)
    mean, width = (result.mean, np.ptp(result.interval()) / 2) if ours else result
    error = abs(float(mean) - truth)
    if ours:
        labels["held"] = [bool(np.ptp(result.interval(p)) > 2 * error) for p in real_report.LEVELS]
        labels["doubts"] = sorted({str(doubt.kind) for doubt in getattr(result, "doubts", ())})
    return labels | {"gain": sobol_error / error, "width": float(width) / error}


def _simulator_row(name, n, method, result, seconds):
    known = REFERENCES[name]
    labels = {"model": name, "inputs": simulator(name).dim, "calls": n, "method": method}
    return _row(result, known["mean"], known["sobol_errors"][str(n)], seconds=seconds, **labels)


def _total_indices(name):
    sets = [saltelli_values(simulator(name), INDEX_ROWS, seed) for seed in range(INDEX_SETS)]
    totals = [saltelli(values)["total"] for values in sets]
    return {"total": np.mean(totals, 0), "error": stats.sem(totals)}


def total_indices(name):
    return kept(FOLDER / "indices" / f"{name}.json", _total_indices, name)


def _quantities(name, result):
    """Each kind's worst error, and the share of its intervals that hold, within the reference's."""
    known, indices, table = REFERENCES[name], total_indices(name), bq.summary(result)
    sd = known["variance"] ** 0.5
    quantiles = np.array(list(known["quantiles"].values()))
    kinds = {
        "sd": (table.standard_deviation, sd, known["variance_se"] / sd / 2, sd),
        "quantiles": (table.percentiles, quantiles, sd / known["points"] ** 0.5, sd),
        "indices": (table.indices.total, indices["total"], indices["error"], 1.0),
    }
    found = {}
    for kind, (quantity, truth, slack, unit) in kinds.items():
        low, high = quantity.interval()
        held = (low - 2 * slack <= truth) & (truth <= high + 2 * slack)
        found[kind] = [float(np.max(abs(quantity.mean - truth)) / unit), float(np.mean(held))]
    return found


def run(name, seed, n=CALLS, method="bayesquad", quantities=False):
    ours = partial(published.integrated, kind="default", budget=n, seed=seed)
    result, seconds = _timed(simulator(name), ours)
    row = _simulator_row(name, n, method, result, seconds)
    return [row | (_quantities(name, result) if quantities else {})]


def run_peer(name, seed, method):
    compute = partial(PEERS[method], n=CALLS, seed=seed)
    return [_simulator_row(name, CALLS, method, *_timed(simulator(name), compute))]


def run_mechanism(index):
    """With each component left out in turn. The errors of prediction are far less noisy."""
    model = mechanisms.problem(index)
    truth, sd = model.reference()
    errors = [abs(model.f(model.sobol(CALLS, seed)).mean() - truth) for seed in range(16)]
    whole, x = published.integrated(model, "default", CALLS, index), model.sobol(1024, 0)
    rows = []
    for method, compute in published.ablations(whole, model).items():
        result = compute()
        miss = np.sqrt(np.mean((result.predict(x)[0] - model.f(x)) ** 2)) / sd
        labels = {"family": mechanisms.family(index), "method": method, "miss": miss}
        rows.append(_row(result, truth, stats.gmean(errors), **labels))
    return rows


def plan(count):
    """The jobs of each part. The first two seeds also give the other quantities."""

    def jobs(function, share=1.0, **options):
        seeds = range(max(1, round(share * count)))
        return [partial(function, name, seed, **options) for seed in seeds for name in SIMULATORS]

    def with_quantities(**options):
        return [partial(job, quantities=job.args[1] < 2) for job in jobs(run, **options)]

    return {
        "default": with_quantities(),
        "peers": [job for method in PEERS for job in jobs(run_peer, method=method)],
        "short": jobs(run, n=32),
        "long": jobs(run, 0.25, n=256),
        "generated": [partial(run_mechanism, FIRST_MECHANISM + k) for k in range(MECHANISMS)],
        "release": with_quantities(method="release"),
    }


def main():
    rows = run_parts(__doc__, plan, FOLDER, seeds=8)
    real_report.report(rows, FOLDER)


if __name__ == "__main__":
    main()
