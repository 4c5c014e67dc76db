"""Where a study's calls are made: in threads that wait for them here, or on a Dask cluster."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager

from ...simulators.processes import stoppable
from ...support.errors import InputError
from ..terminal import note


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
