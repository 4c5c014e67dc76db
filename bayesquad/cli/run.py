"""`bayesquad run`: the whole job of a study file."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..simulators.processes import stoppable
from ..support.errors import InputError
from .check import check
from .report import NOT_CONVERGED, report
from .saving import keeping_runs, save_runs
from .studies.executors import open_executor
from .studies.inputs import draw_files
from .studies.models import Simulator, open_model
from .studies.state import Identified, State, identity
from .studies.study import StudyFile, check_budget, read_study
from .targets import check_targets

if TYPE_CHECKING:
    from ..results.estimate import Estimate


def _read(options: Namespace) -> StudyFile:
    study = read_study(options.study)
    if not study.models:
        raise InputError(
            f"{options.study} has no [model]. Add one or, to run the points yourself, use "
            "`bayesquad design` and `bayesquad estimate`."
        )
    check_budget(options.budget, study.costs, "--budget")
    given = {key: getattr(options, key) for key in ("budget", "workers", "scheduler")}
    return replace(study, **{key: value for key, value in given.items() if value is not None})


def _integrate(
    study: StudyFile, simulators: list[Simulator], state: State, options: Namespace
) -> Estimate:
    record = identity(study, simulators)
    functional = study.inputs.functional()
    from .. import integrate, integrate_levels

    with open_executor(study.scheduler, study.workers) as (executor, workers):
        state.prepare(record, options.fresh, options.keep_runs)
        settings: dict[str, Any] = {
            "atol": study.atol,
            "rtol": study.rtol,
            "batch_size": workers,
            "executor": executor,
            "checkpoint": state.checkpoint,
            "seed": study.seed,
            "on_failure": study.on_failure,
        }
        first, *others = (simulator.call for simulator in simulators)
        f = Identified(first, record)
        budget = study.budget
        if study.costs and budget:
            levels: list[Any] = [f, *others]
            return integrate_levels(
                levels, functional, costs=study.costs, budget=budget, **settings
            )
        calls = None if budget is None else int(budget)
        return integrate(f, functional, budget=calls, noise=study.noise, **settings)


def run(options: Namespace) -> int:
    study = _read(options)
    state = State(study)
    check_targets(options, [state.checkpoint, *draw_files(study.root)])
    with ExitStack() as stack:
        with stoppable():
            simulators = []
            for level, model in enumerate(study.models):
                prefix = "check-" * options.check + f"level{level}-" * bool(study.costs)
                simulators.append(open_model(study, model, state.runs, prefix, stack))
        if options.check:
            return check(study, simulators, state, options)
        with keeping_runs(study.inputs.names, study.outputs, state.checkpoint, options.save):
            result = _integrate(study, simulators, state, options)
    save_runs(result, options.save)
    report(result, study.inputs, options, study)
    return 0 if result.converged else NOT_CONVERGED
