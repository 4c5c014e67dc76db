"""`bayesquad estimate`: the result from a table of runs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

from ..storage.tables.table import listed
from ..support.errors import InputError
from .coverage import coverage_doubts
from .problem import read_problem
from .report import report
from .terminal import say


def run(options: Namespace) -> int:
    studies = [name for name in options.runs if name.lower().endswith(".toml")]
    options.runs = [name for name in options.runs if name not in studies]
    if len(studies) > 1 or not options.runs:
        raise InputError(
            "Give the tables of runs and at most one study, as in `bayesquad estimate study.toml "
            "runs.csv`. For a study that runs its own model, use `bayesquad run`."
        )
    options.study = next(iter(studies), None)
    inputs, file = read_problem(options)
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
    for doubt in coverage_doubts(inputs, runs.x):
        say(f"warning: {doubt}")
        result = replace(result, message=f"{result.message} {doubt}")
    report(result, inputs, options, file, len(runs.pending))
    return 0
