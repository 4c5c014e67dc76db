"""`bayesquad integrate`: the whole loop, on a Python function."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import numpy as np

from ..storage.tables.runs import format_runs, output_names
from ..support.errors import InputError
from ..support.limits import check_nodes
from .function import Named, serve
from .inputs import check_names, read_inputs
from .report import report
from .targets import check_targets, write_new
from .terminal import note

NOT_CONVERGED = 3


@contextmanager
def _quiet_output() -> Iterator[None]:
    """Send what the function and its child processes print to standard error."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


@contextmanager
def _pool(workers: int) -> Iterator[Executor | None]:
    if workers == 1:
        yield None
        return
    # Not forked: a copy of a process whose threads have used torch can hang.
    context = multiprocessing.get_context("spawn")
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, context, serve) as pool:
        try:
            yield pool
        except KeyboardInterrupt:  # whatever still runs was given up
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _names(values: np.ndarray, inputs: list[str], given: list[str]) -> list[str]:
    count = values[0].size
    if given and len(given) != count:
        note(f"--output names {len(given)} outputs, but there are {count}: the names are not used.")
    return given if len(given) == count else output_names(count, inputs)


def _table(inputs: list[str], outputs: list[str], finished: Any) -> str:
    values = finished.values.reshape(len(finished.nodes), -1)
    return format_runs(inputs + outputs, np.hstack([finished.nodes, values]))


def _save(text: str, wish: str | None) -> str:
    """Write the runs where the user wished or, failing that, anywhere. Says where they are."""
    numbered = (f"bayesquad-runs-{number}.csv" for number in itertools.count(1))
    for name in filter(None, [wish, next(n for n in numbered if not os.path.lexists(n))]):
        with suppress(InputError):
            write_new(name, text)
            return name
    with tempfile.NamedTemporaryFile(
        "w", encoding="utf-8", prefix="bayesquad-runs-", suffix=".csv", delete=False
    ) as file:
        file.write(text)
    return file.name


def _rescue(error: Any, inputs: list[str], options: Namespace) -> None:
    """See that the runs which finished before `error` are on disk, and note where."""
    if not len(getattr(error, "nodes", ())):
        return
    count = f"The {len(error.nodes)} finished runs are in"
    if options.checkpoint and not isinstance(error, OSError):
        error._whereabouts = f"{count} {options.checkpoint}: the same command goes on from them."
    else:
        text = _table(inputs, _names(error.values, inputs, options.output), error)
        error._whereabouts = f"{count} {_save(text, options.save)}."
    error.add_note(error._whereabouts)


def run(options: Namespace) -> int:
    check_targets(options)
    inputs = read_inputs(options)
    check_names(inputs.names + options.output)
    check_nodes(options.n or 1, "-n")
    functional = inputs.functional()
    from ..sequential.integration import integrate

    with _quiet_output(), _pool(options.workers) as executor:
        f = Named(options.function)
        try:
            result = integrate(
                f,
                functional,
                budget=options.n,
                atol=options.atol,
                rtol=options.rtol,
                noise=options.noise,
                batch_size=options.workers,
                executor=executor,
                checkpoint=options.checkpoint,
                seed=options.seed,
            )
        except BaseException as error:
            _rescue(error, inputs.names, options)
            raise
    outputs = _names(result.values, inputs.names, options.output)
    if options.save:
        place = _save(_table(inputs.names, outputs, result), options.save)
        if place != options.save:
            note(f"{options.save} could not be written, so the runs are in {place}.")
    report(result, inputs.names, outputs, 0, options)
    return 0 if result.converged else NOT_CONVERGED
