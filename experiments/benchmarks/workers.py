"""Runs a benchmark's jobs in single-threaded processes. The variable WORKERS sets how many."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from tqdm import tqdm

import bayesquad as bq


def _warm_up():
    """Keep imports out of the timings."""
    bq.integrate(np.sum, bq.Uniform(0, 1), budget=4, progress=False)


def _call(job):
    return job()


def mapped(jobs, label):
    """What each of the functions `jobs` returns."""
    os.environ["OMP_NUM_THREADS"] = "1"
    count, context = os.environ.get("WORKERS"), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(count and int(count), context, _warm_up) as pool:
        return list(tqdm(pool.map(_call, jobs), label, len(jobs), disable=None))
