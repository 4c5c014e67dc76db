"""Runs a benchmark's jobs in single-threaded processes. The variable WORKERS sets how many."""

import argparse
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from tqdm import tqdm

import bayesquad as bq


def _warm_up():
    """Keep imports out of the timings."""
    bq.integrate(np.sum, bq.Uniform(0, 1), budget=4, progress=False)


def _call(job):
    return job()


def mapped(jobs, label, checkout=None):
    """What each of the functions `jobs` returns, perhaps with the package of another checkout."""
    os.environ["OMP_NUM_THREADS"] = "1"
    count, context = os.environ.get("WORKERS"), multiprocessing.get_context("spawn")
    path = sys.path.copy()
    sys.path[:0] = [checkout] if checkout else []  # new processes inherit this
    try:
        with ProcessPoolExecutor(count and int(count), context, _warm_up) as pool:
            return list(tqdm(pool.map(_call, jobs), label, len(jobs), disable=None))
    finally:
        sys.path[:] = path


def run_parts(description, plan, folder, seeds):
    """Run the parts that the command line names, and return the rows of all that are in `folder`.

    `plan` maps a number of seeds to each part's jobs. A job returns a list of rows.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help='by default all; "none" to report')
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--release", help="a checkout of an earlier release, to run beside this")
    options = parser.parse_args()
    jobs = plan(options.seeds)
    if not options.release:
        del jobs["release"]
    if set(options.parts) - {"none", *jobs}:
        parser.error(f"the parts that can run are {', '.join(jobs)}")
    folder.mkdir(parents=True, exist_ok=True)
    for part in [part for part in options.parts or jobs if part != "none"]:
        done = mapped(jobs[part], part, options.release if part == "release" else None)
        (folder / f"{part}.json").write_text(json.dumps([row for rows in done for row in rows]))
    return [row for path in sorted(folder.glob("*.json")) for row in json.loads(path.read_text())]
