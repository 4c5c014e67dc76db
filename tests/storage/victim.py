"""Runs `integrate` in forked children, which are killed one after another, and then to its end.

Torch is imported once, so that each attempt is quick. Arguments: a folder and a number of workers.
"""

import itertools
import json
import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

import bayesquad as bq

FOLDER, WORKERS = Path(sys.argv[1]), int(sys.argv[2])
BOX = bq.Uniform([0, 0], [1, 1])
MOMENTS = [("write", 1), ("call", 1), ("call", 3), ("write", 3), ("sync", 2), ("sync", 4)]


def f(x):
    with LOG.open("a") as file:
        file.write(json.dumps(x.tolist()) + "\n")
    if ("call", next(CALLS)) == MOMENT and RUN in (os.getpid(), os.getppid()):
        os.kill(RUN, signal.SIGKILL)
        time.sleep(600)
    return np.cos(x.sum())


def sync(descriptor, original=os.fsync):
    """Dies with all of a line written, or with only a part of it."""
    count = next(SYNCS)
    if ("write", count) == MOMENT:
        os.ftruncate(descriptor, os.fstat(descriptor).st_size - 20)
    if MOMENT in [("write", count), ("sync", count)]:
        os.kill(RUN, signal.SIGKILL)
    original(descriptor)


def attempt():
    os.fsync = sync
    pool = ProcessPoolExecutor(WORKERS, multiprocessing.get_context("fork")) if WORKERS else None
    options = {"executor": pool, "batch_size": WORKERS or 1, "checkpoint": FOLDER / "run"}
    bq.integrate(f, BOX, budget=24, **options)


torch.set_num_threads(1)
bq.integrate(np.sum, BOX, budget=2)
groups, report = [], []
try:
    for MOMENT in [*MOMENTS, None]:  # noqa: B007, as the children read it
        LOG = FOLDER / f"calls-{len(report)}"
        LOG.touch()
        if not (child := os.fork()):
            os.setpgid(0, 0)
            RUN, CALLS, SYNCS = os.getpid(), itertools.count(1), itertools.count(1)
            try:
                attempt()
            except BaseException:
                sys.excepthook(*sys.exc_info())
                os._exit(1)
            os._exit(0)
        groups.append(child)  # its workers live on, and must not hold the lock
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        calls = [json.loads(line) for line in LOG.read_text().splitlines()]
        report.append({"status": status, "calls": calls, "file": (FOLDER / "run").read_text()})
finally:
    for group in groups if WORKERS else []:
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)
(FOLDER / "report").write_text(json.dumps(report))
