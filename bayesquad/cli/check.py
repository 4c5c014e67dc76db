"""`bayesquad run --check`: one call at a central point, before hours are spent."""

from __future__ import annotations

import json
import math
import time
import uuid
from argparse import Namespace
from typing import Any

from ..execution.calls import CallFailed
from ..execution.placeholders import Parameters
from ..support.errors import IntegrandError
from .studies.executors import open_executor
from .studies.models import Simulator
from .studies.state import State, identity
from .studies.study import StudyFile
from .terminal import say

_UNITS = {"days": 86400, "hours": 3600, "minutes": 60}


def _duration(seconds: float) -> str:
    unit = next((unit for unit, size in _UNITS.items() if seconds >= 2 * size), "seconds")
    return f"{float(f'{seconds / _UNITS.get(unit, 1):.2g}'):g} {unit}"


def _listing(values: dict[str, Any]) -> str:
    return "\n".join(f"  {name} = {value!r:.200}" for name, value in values.items())


def check(study: StudyFile, simulators: list[Simulator], state: State, options: Namespace) -> int:
    centre = study.inputs.centre()
    point = Parameters(tuple(study.inputs.names), study.inputs.whole).at(centre)
    if conflict := state.conflict(identity(study, simulators)):
        say(f"warning: {conflict}")
    with open_executor(study.scheduler, study.workers) as (executor, workers):
        start = time.monotonic()
        try:
            outputs = executor.submit(_call, simulators[0], centre, uuid.uuid4().hex).result()
        except CallFailed as error:
            where = ", ".join(f"{name}={value}" for name, value in point.items())
            raise IntegrandError(f"The model failed at {where}: {error}.") from None
        seconds = time.monotonic() - start
    if options.json:
        print(json.dumps({"inputs": point, "outputs": outputs, "seconds": seconds}, indent=2))
        return 0
    print(f"At the centre of the inputs,\n{_listing(point)}")
    print(f"the model took {_duration(seconds)} and gave\n{_listing(outputs)}")
    print(f"{options.study} is ready to run.", end=" " if study.budget else "\n")
    if study.budget:
        total = _duration(seconds * math.ceil(study.budget / workers))
        print(f"At that pace its {study.budget:g} runs take {total}, {workers} at a time.")
    return 0


def _call(simulator: Simulator, x: list[float], ticket: str) -> dict[str, Any]:
    """`ticket` keeps Dask from answering with the result of an earlier check."""
    return simulator.call(x)
