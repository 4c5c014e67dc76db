"""The one run loop, behind `integrate`, `evidence` and every other method that calls a function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from ..storage.files import PathLike
from ..support.arrays import as_count, as_number
from ..support.errors import AccuracyWarning, InputError, warn
from ..support.limits import MAX_NODES, check_nodes
from .calls import ByKeyword
from .driver import Driver, check_executor, keeping
from .interrupts import terminable
from .method import Job, Result
from .stopping import Stopping


def check_function(f: object, name: str, usage: str) -> None:
    """Refuse what cannot be called. `usage` shows the order of the arguments."""
    if not callable(f):
        raise InputError(f"{name} must be a function, not {f!r:.60}. The order is {usage}.")


def _refusal(f: Callable[..., Any], /, *args: object, **kwargs: object) -> TypeError | None:
    """Why `f` does not take these arguments, as far as its signature tells."""
    try:
        signature = inspect.signature(f, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function may have none
        return None
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        return error
    return None


def _caller(
    f: Callable[..., Any], label: str, names: tuple[str, ...] | None, keywords: bool
) -> Callable[..., Any]:
    """`f` as a function of one point."""
    if keywords and names is None:
        raise InputError(
            "keywords=True needs inputs with names. Give them as a dict, such as "
            'Independent({"k": stats.norm(), "mass": 2.0}).'
        )
    if names is None:
        return f
    refusal = _refusal(f, **dict.fromkeys(names))
    if keywords and refusal:
        raise InputError(
            f"With keywords=True, {label} is called with the arguments {', '.join(names)}, but "
            f"it does not take them ({refusal}). Give its parameters these names."
        )
    if not keywords and not refusal and _refusal(f, None):
        raise InputError(f"{label} takes the inputs by name, not as a point: pass keywords=True.")
    return ByKeyword(f, names) if keywords else f


def _set_budget(job: Job[Any], budget: float) -> None:
    if job._costs is None:
        job._budget = calls = as_count(budget, "budget")
    else:
        job._budget = as_number(budget, "budget")
        least = min(job._costs)
        if job._budget < least:
            raise InputError(f"budget is {budget}, but the cheapest call costs {least}. Raise it.")
        calls = int(min(job._budget / least, MAX_NODES))
    check_nodes(calls, "budget")
    job._prepare(calls)


def run(
    job: Job[Result],
    functions: Mapping[str, Callable[..., Any]],
    *,
    budget: float | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    vectorized: bool = False,
    batch_size: int = 1,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    keywords: bool = False,
    on_failure: str = "raise",
) -> Result:
    """Evaluate where `job` asks until a tolerance is met or the budget is spent; give its answer.

    Args:
        job: The method, with no checkpoint open.
        functions: The user's functions, under the names that messages use, such as `{"f": f}`.
            If there are several, `job._route` chooses among them by their place.
        budget: A number of calls or, if the job has `_costs`, a cost. It is never exceeded.

    The other arguments are those of `integrate`.
    """
    if on_failure not in ("raise", "skip"):
        raise InputError(f'on_failure must be "raise" or "skip", not {on_failure!r:.60}.')
    stopping = Stopping(job, atol, rtol)
    batch_size = as_count(batch_size, "batch_size")
    _set_budget(job, job._default_budget(stopping.wanted) if budget is None else budget)
    calls = dict(functions)
    for label, f in functions.items():
        if not callable(f):
            raise InputError(f"{label} must be a function, not {f!r:.60}.")
        check_executor(executor, f, label)
        calls[label] = _caller(f, label, job._names, keywords)
    if executor is not None and batch_size == 1 and getattr(executor, "_max_workers", None) != 1:
        warn(
            "With batch_size=1 the executor runs one call at a time. Set batch_size to the "
            "number of workers."
        )
    job._resume(checkpoint, list(functions.values()))
    with job, keeping(job), terminable():
        with Driver(job, calls, vectorized, batch_size, on_failure == "skip", progress) as driver:
            driver.drive(executor, stopping.reached)
            while not job._spent() and stopping.overturned():
                driver.drive(executor, stopping.reached)
            driver.show(final=True)
        converged, ending, doubts = stopping.conclude()
        if stopping.wanted and not converged:
            warn(ending, AccuracyWarning)
        return job._answer(converged, " ".join([ending, *doubts]))
