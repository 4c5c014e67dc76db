"""`bayesquad run`: the whole job of a study file."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..execution.processes import stoppable
from ..support.errors import InputError
from ..support.limits import check_nodes
from .check import check
from .report import NOT_CONVERGED, report
from .saving import keeping_runs, save_runs
from .studies.executors import open_executor
from .studies.inputs import draw_files
from .studies.models import Simulator, open_model
from .studies.state import Identified, State, identity
from .studies.study import StudyFile, read_study
from .targets import check_targets

if TYPE_CHECKING:
    from ..estimates.estimate import Estimate


def _read(options: Namespace) -> StudyFile:
    study = read_study(options.study)
    if not study.models:
        raise InputError(
            f"{options.study} has no [model]. Add one or, to run the points yourself, use "
            "`bayesquad design` and `bayesquad estimate`."
        )
    check_nodes(options.budget or 1, "--budget")
    given = {key: getattr(options, key) for key in ("budget", "workers", "scheduler")}
    return replace(study, **{key: value for key, value in given.items() if value is not None})


def _integrate(
    study: StudyFile, simulators: list[Simulator], state: State, options: Namespace
) -> Estimate:
    record = identity(study, simulators)
    functional = study.inputs.functional()
    from ..sequential.integration import integrate

    with open_executor(study.scheduler, study.workers) as (executor, workers):
        state.prepare(record, options.fresh, options.keep_runs)
        settings: dict[str, Any] = {
            "budget": study.budget,
            "atol": study.atol,
            "rtol": study.rtol,
            "noise": study.noise,
            "batch_size": workers,
            "executor": executor,
            "checkpoint": state.checkpoint,
            "seed": study.seed,
            "on_failure": study.on_failure,
        }
        return integrate(Identified(simulators[0].call, record), functional, **settings)


def run(options: Namespace) -> int:
    study = _read(options)
    state = State(study)
    check_targets(options, [state.checkpoint, *draw_files(study.root)])
    with ExitStack() as stack:
        with stoppable():
            prefix = "check-" * options.check
            simulators = [open_model(study, m, state.runs, prefix, stack) for m in study.models]
        if options.check:
            return check(study, simulators, state, options)
        with keeping_runs(study.inputs.names, study.outputs, state.checkpoint, options.save):
            result = _integrate(study, simulators, state, options)
    save_runs(result, options.save)
    report(result, study.inputs, options, study)
    return 0 if result.converged else NOT_CONVERGED
