"""`bayesquad run --check`: one call at a central point, before hours are spent."""

from __future__ import annotations

import json
import math
import time
from argparse import Namespace
from typing import Any
from uuid import uuid4

from ..running.calls import CallFailed
from ..simulators.placeholders import Parameters
from ..support.errors import IntegrandError
from .executors import open_executor
from .studies.models import Simulator
from .studies.state import State, identity
from .studies.study import StudyFile
from .terminal import say

_UNITS = {"days": 86400, "hours": 3600, "minutes": 60}
"""In seconds."""


def _duration(seconds: float) -> str:
    unit = next((unit for unit, size in _UNITS.items() if seconds >= 2 * size), "seconds")
    return f"{float(f'{seconds / _UNITS.get(unit, 1):.2g}'):g} {unit}"


def _listing(values: dict[str, Any]) -> str:
    return "\n".join(f"  {name} = {value!r:.200}" for name, value in values.items())


def _call(simulator: Simulator, x: list[float], ticket: str) -> tuple[dict[str, Any], float]:
    """The outputs and the seconds. `ticket` keeps Dask from answering with an earlier check."""
    start = time.monotonic()
    return simulator.call(x), time.monotonic() - start


def _check_levels(study: StudyFile) -> None:
    from ..methods.levels.front_door import check_funds

    with study.root.blamed("budget"):
        check_funds(study.costs, study.budget or 0)


def _forecast(study: StudyFile, seconds: float, workers: int) -> str:
    """How long the budget lasts, if a run of the last model takes `seconds`."""
    if study.budget is None:
        return ""
    rounds = math.ceil(study.budget / max(study.costs, default=1) / workers)
    pace = f"{workers} at a time" if workers > 1 else "one run at a time"
    return f" At that pace its budget lasts {_duration(seconds * rounds)}, {pace}."


def check(study: StudyFile, simulators: list[Simulator], state: State, options: Namespace) -> int:
    if study.costs:
        _check_levels(study)
    centre = study.inputs.centre()
    point = Parameters(tuple(study.inputs.names), study.inputs.whole).at(centre)
    if conflict := state.conflict(identity(study, simulators)):
        say(f"warning: {conflict}")
    labels = [f"level {level}" for level in range(len(study.costs))] or ["the model"]
    calls: list[dict[str, Any]] = []
    with open_executor(study.scheduler, study.workers) as (executor, workers):
        for label, simulator in zip(labels, simulators, strict=True):
            try:
                outputs, seconds = executor.submit(_call, simulator, centre, uuid4().hex).result()
            except CallFailed as error:
                where = ", ".join(f"{name}={value}" for name, value in point.items())
                raise IntegrandError(f"{label.capitalize()} failed at {where}: {error}.") from None
            calls.append({"outputs": outputs, "seconds": seconds})
    if options.json:
        levels = {"levels": calls} if study.costs else {}
        print(json.dumps({"inputs": point} | calls[-1] | levels, indent=2))
        return 0
    print(f"At the centre of the inputs,\n{_listing(point)}")
    for label, call in zip(labels, calls, strict=True):
        print(f"{label} took {_duration(call['seconds'])} and gave\n{_listing(call['outputs'])}")
    print(f"{options.study} is ready to run.{_forecast(study, calls[-1]['seconds'], workers)}")
    return 0
