"""`bayesquad design`: the points to run next."""

from __future__ import annotations

import sys
from argparse import Namespace

from ..storage.tables.runs import format_runs
from ..support.errors import InputError
from ..support.limits import check_nodes
from .inputs import check_names, read_inputs
from .targets import check_targets, write_new


def run(options: Namespace) -> int:
    check_targets(options)
    inputs = read_inputs(options)
    runs = inputs.runs(options.after, options.output) if options.after else None
    names = inputs.names + (runs.outputs if runs and runs.outputs else options.output)
    check_names(names)
    total = options.n + (len(runs.x) + len(runs.pending) if runs else 0)
    check_nodes(total, f"-n {options.n}{', with the earlier runs,' if runs else ''}")
    study = inputs.study(runs, options.noise, options.seed)
    study._prepare(total)
    points = study._next(options.n, insist=True)
    if len(points) < options.n:
        raise InputError(
            f"-n is {options.n}, but only {len(points)} distinct points are left to run. Ask for "
            "fewer."
        )
    text = format_runs(names, points.numpy())
    if options.save:
        write_new(options.save, text)
    else:
        sys.stdout.write(text)
    return 0
