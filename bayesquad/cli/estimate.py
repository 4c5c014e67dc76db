"""`bayesquad estimate`: the result from a table of runs."""

from __future__ import annotations

from argparse import Namespace

from ..storage.tables.table import listed
from ..support.errors import InputError
from .inputs import read_inputs
from .report import report
from .targets import check_targets


def run(options: Namespace) -> int:
    check_targets(options)
    inputs = read_inputs(options)
    runs, files = inputs.runs(options.runs, options.output), listed(options.runs)
    if not runs.outputs:
        raise InputError(
            f"There is no output column in {files}, only the inputs {listed(inputs.names)}. Add "
            "a column with each run's result."
        )
    if not len(runs.x):
        raise InputError(
            f"No run in {files} has a value for {'all of ' * (len(runs.outputs) > 1)}"
            f"{listed(runs.outputs)}. Fill in results, or pick the outputs with --output."
        )
    result = inputs.study(runs, options.noise).estimate()
    report(result, inputs.names, runs.outputs, len(runs.pending), options)
    return 0
