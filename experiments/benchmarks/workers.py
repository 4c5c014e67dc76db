"""Runs a benchmark's jobs in single-threaded processes. The variable WORKERS sets how many."""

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
