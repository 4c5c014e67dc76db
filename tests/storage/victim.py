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
MOMENTS = [("write", 1), ("call", 1), ("call", 3), ("write", 3), ("sync", 2), ("choice", 4)]


def f(x):
    with LOG.open("a") as file:
        file.write(json.dumps(x.tolist()) + "\n")
    if ("call", next(CALLS)) == MOMENT and RUN in (os.getpid(), os.getppid()):
        os.kill(RUN, signal.SIGKILL)
        time.sleep(600)
    return np.cos(x.sum())


def arm(owner, name, kind, before=lambda *arguments: None):
    original, count = getattr(owner, name), itertools.count(1)

    def armed(*arguments):
        if (kind, next(count)) == MOMENT:
            before(*arguments)
            os.kill(RUN, signal.SIGKILL)
        return original(*arguments)

    setattr(owner, name, armed)


def attempt():
    from bayesquad.storage.checkpoint import Checkpoint

    arm(Checkpoint, "_write", "write", lambda self, text: self._file.write(text[: len(text) // 2]))
    arm(os, "fsync", "sync")
    arm(bq.Study, "_propose", "choice")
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
            RUN, CALLS = os.getpid(), itertools.count(1)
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
