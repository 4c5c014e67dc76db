"""Error, coverage, width and time of the default call on the Genz suite and on draws.

python experiments/benchmarks/accuracy.py [--draws draws.csv] [PART ...]

Each run is single-threaded and timed in processor seconds. Tables and a CSV file of all
runs go to results/accuracy/.
"""

import argparse
import csv
import time
import warnings
from dataclasses import asdict, dataclass
from functools import cache, partial
from pathlib import Path

import accuracy_report
import numpy as np
import peers
from problems import (
    DIFFICULTY,
    EXPECTATIONS,
    RIDGES,
    expectation,
    genz,
    period,
    read_draws,
    ridge,
)
from workers import mapped

import bayesquad as bq

FOLDER = Path("results/accuracy")
SETTINGS = [(2, 64), (5, 64), (5, 128)]
TOLERANCE_BUDGET = 128
SCRAMBLINGS = 16


@dataclass
class Run:
    """`error` is a geometric mean over several seeds for the cheap methods."""

    part: str
    setting: str
    family: str
    instance: int
    method: str
    error: float
    half_width: float = np.nan
    covered: float = np.nan
    seconds: float = np.nan
    calls: int = 0
    converged: bool = True
    truth: float = np.nan


def _timed(method, truth, /, **labels):
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.AccuracyWarning)
        result = method()
    seconds = time.process_time() - start
    if isinstance(result, bq.Estimate):
        labels.update(calls=len(result.nodes), converged=result.converged)
        result = result.mean, result.interval()[1] - result.mean
    error = max(abs(result[0] - truth), 1e-16 * abs(truth))
    covered = np.nan if np.isnan(result[1]) else float(error <= result[1])
    return Run(
        error=error, half_width=result[1], covered=covered, seconds=seconds, truth=truth, **labels
    )


def _repeated(method, truth, /, **labels):
    """A cheap random method over several seeds, which steadies the ratios against it."""
    first = SCRAMBLINGS * labels["instance"]
    runs = [_timed(partial(method, first + k), truth, **labels) for k in range(SCRAMBLINGS)]
    run = runs[0]
    run.error = float(np.exp(np.mean([np.log(r.error) for r in runs])))
    run.half_width = float(np.median([r.half_width for r in runs]))
    run.covered = float(np.mean([r.covered for r in runs]))
    return run


def _ours(problem, seed, f=None, **options):
    box = bq.Uniform(problem.lower, problem.upper)
    return lambda: bq.integrate(f or problem.f, box, seed=seed, progress=False, **options)


def _compare(part, setting, problem, n, seed):
    labels = {"part": part, "setting": setting, "family": problem.name, "instance": seed}
    return [
        _timed(_ours(problem, seed, budget=n), problem.truth, method="bayesquad", **labels),
        *(
            _repeated(partial(peer, problem, n), problem.truth, method=name, **labels)
            for name, peer in (("Sobol", peers.sobol), ("Monte Carlo", peers.monte_carlo))
        ),
    ]


def run_genz(family, dim, n, seed):
    return _compare("genz", f"d = {dim}, n = {n}", genz(family, dim, seed), n, seed)


def run_expectation(family, dim, seed):
    laws, f, truth = expectation(family, dim, seed)
    L = bq.Independent(laws)
    labels = {"part": "tails", "setting": f"d = {dim}, n = 64", "family": family, "instance": seed}
    ours = partial(bq.integrate, f, L, budget=64, seed=seed, progress=False)
    return [
        _timed(ours, truth, method="bayesquad", **labels),
        _repeated(partial(peers.mapped_sobol, laws, f, 64), truth, method="Sobol", **labels),
    ]


def run_noise(family, dim, known, share, seed):
    problem, rng = genz(family, dim, seed), np.random.default_rng(seed)
    sd = share * problem.f(rng.random((4096, dim))).std()
    method = _ours(
        problem,
        seed,
        lambda x: problem.f(x) + sd * rng.normal(),
        budget=64,
        noise=sd**2 if known else "fit",
    )
    labels = {"setting": "known noise" if known else "fitted noise", "method": "bayesquad"}
    return [_timed(method, problem.truth, part="noise", family=family, instance=seed, **labels)]


def run_tolerance(family, dim, rtol, seed):
    problem = genz(family, dim, seed)
    method = _ours(problem, seed, budget=TOLERANCE_BUDGET, rtol=rtol)
    labels = {"setting": f"rtol = {rtol:g}", "method": "bayesquad", "family": family}
    return [_timed(method, problem.truth, part="tolerance", instance=seed, **labels)]


@cache
def _draws(path):
    return read_draws(path)


def run_draws(path, family, seed):
    posterior = _draws(path)
    f = period if family == "period" else ridge(family, posterior.points, seed)
    values = f(posterior.points)

    def subset(seed):
        sample = np.random.default_rng(seed).choice(values, 64, replace=False)
        return sample.mean(), 2 * sample.std(ddof=1) / 8

    labels = {"part": "draws", "setting": "n = 64", "family": family, "instance": seed}
    ours = partial(bq.integrate, f, posterior, budget=64, seed=seed, progress=False)
    return [
        _timed(ours, values.mean(), method="bayesquad", **labels),
        _repeated(subset, values.mean(), method="Monte Carlo", **labels),
    ]


def plan(options):
    """The jobs of each part."""

    def seeds(share):
        return range(options.first, options.first + max(1, round(share * options.instances)))

    cases = [(family, dim) for dim in (2, 5) for family in DIFFICULTY]
    jobs = {
        "genz": [
            partial(run_genz, f, d, n, s) for d, n in SETTINGS for f in DIFFICULTY for s in seeds(1)
        ],
        "tails": [
            partial(run_expectation, f, d, s)
            for d in (2, 5)
            for f in EXPECTATIONS
            for s in seeds(0.4)
        ],
        "noise": [
            partial(run_noise, *case, known, (0.02, 0.2)[s % 2], s)
            for known in (True, False)
            for case in cases
            for s in seeds(0.5)
        ],
        "tolerance": [
            partial(run_tolerance, *case, rtol, s)
            for rtol in (1e-2, 1e-3)
            for case in cases
            for s in seeds(0.25)
        ],
    }
    if options.draws:
        cases_on_draws = [("period", options.first)] + [(f, s) for f in RIDGES for s in seeds(0.5)]
        jobs["draws"] = [partial(run_draws, options.draws, *case) for case in cases_on_draws]
    return jobs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all that can run")
    parser.add_argument("--draws", help="the path of the Lotka-Volterra draws.csv")
    parser.add_argument("--instances", type=int, default=10, help="per Genz family and setting")
    parser.add_argument("--first", type=int, default=3000, help="the first instance's seed")
    options = parser.parse_args()
    jobs = plan(options)
    if set(options.parts) - set(jobs):
        parser.error(f"the parts that can run are {', '.join(jobs)}")
    if not options.draws and not options.parts:
        print("Skipping the part draws, which needs --draws.")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for part in options.parts or jobs:
        rows = [asdict(run) for runs in mapped(jobs[part], part) for run in runs]
        with (FOLDER / f"{part}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        accuracy_report.report(part, rows, FOLDER)


if __name__ == "__main__":
    main()
