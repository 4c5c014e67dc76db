"""Where calls are made: in threads that wait for them, in processes, or on a Dask cluster.

Worker processes import this module, so it loads nothing heavy.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

from ..simulators.processes import stoppable
from ..support.errors import InputError
from .terminal import note


@contextmanager
def _cluster(address: str, workers: int | None) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask: pip install "dask[distributed]".') from None
    # A client that fails to start must be closed now. At exit, that hangs for a minute.
    client = Client.__new__(Client)
    try:
        Client.__init__(client, address, set_as_default=False)
    except (OSError, ValueError) as error:
        client.close()
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start it, or check the address."
        ) from None
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With batch_size=1")  # here that is no oversight
        if not client.nthreads():
            note(f"Waiting for a worker to join {address}.")
            client.wait_for_workers(1)
        executor = client.get_executor()
        with stoppable(lambda: executor.shutdown(wait=False)):  # which cancels its tasks
            yield executor, workers or max(sum(client.nthreads().values()), 1)


@contextmanager
def open_executor(scheduler: str | None, workers: int | None) -> Iterator[tuple[Executor, int]]:
    """An executor whose calls end at a stop, and how many of them are to be out at a time."""
    if scheduler is not None:
        with _cluster(scheduler, workers) as opened:
            yield opened
    else:
        with stoppable(), ThreadPoolExecutor(workers or 1) as pool:
            yield pool, workers or 1


def _serve() -> None:
    """Prepare a worker. It ends when the command does, even if that is killed."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    # Ctrl-C would end an idle worker, and so break the pool under the calls that still run.
    # A handler, unlike SIG_IGN, is not passed on to the programs that the function starts.
    signal.signal(signal.SIGINT, lambda *details: None)


@contextmanager
def own_processes(workers: int) -> Iterator[Executor | None]:
    """For a Python function, which a single worker calls in this process."""
    if workers == 1:
        yield None
        return
    # Not forked: a copy of a process whose threads have used torch can hang.
    context = multiprocessing.get_context("spawn")
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, context, _serve) as pool:
        try:
            yield pool
        except KeyboardInterrupt:  # whatever still runs was given up
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise
