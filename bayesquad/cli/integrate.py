"""`bayesquad integrate`: the whole loop, on a Python function."""

from __future__ import annotations

import multiprocessing
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..simulators.named import Named
from ..support.limits import check_nodes
from ..tables.names import column_labels
from ..tables.runs import output_names
from ..tables.table import listed
from .inputs import check_names, read_inputs
from .report import NOT_CONVERGED, report
from .saving import keeping_runs, save_runs
from .targets import check_targets
from .terminal import note
from .workers import serve

if TYPE_CHECKING:
    from ..results.estimate import Estimate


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


def _named(result: Estimate, inputs: list[str], given: list[str]) -> Estimate:
    """The result with a name for each output. A complex one has two, for its parts."""
    from ..results.complex import real_parts
    from ..results.estimate import shapes_of

    parts = real_parts(result)
    count = np.size(result.mean)
    own = column_labels(shapes_of(result)) or output_names(count, inputs)
    if given and (len(given) != count or result.outputs and given != own):
        note(f"The function gives {listed(own)}, so the names of --output are not used.")
    names = given if len(given) == count and not result.outputs else own
    if parts is not result:
        names = [f"{name}.{part}" for name in names for part in ("real", "imag")]
    return replace(parts, _shapes=dict.fromkeys(names, ()))


def run(options: Namespace) -> int:
    check_targets(options)
    inputs = read_inputs(options)
    check_names(inputs.names + options.output)
    check_nodes(options.n or 1, "-n")
    functional = inputs.functional()
    from ..methods.integration import integrate

    with (
        _quiet_output(),
        _pool(options.workers) as executor,
        keeping_runs(inputs.names, options.output, options.checkpoint, options.save),
    ):
        result = integrate(
            Named(options.function),
            functional,
            budget=options.n,
            atol=options.atol,
            rtol=options.rtol,
            noise=options.noise,
            batch_size=options.workers,
            executor=executor,
            checkpoint=options.checkpoint,
            seed=options.seed or 0,
            on_failure=options.on_failure,
        )
    result = _named(result, inputs.names, options.output)
    save_runs(result, options.save)
    report(result, inputs, options)
    return 0 if result.converged else NOT_CONVERGED
