"""Runs a loop with the user's function."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor
from tqdm import tqdm

from .arrays import Array
from .errors import InputError, IntegrandError
from .loop import Loop


def _evaluate(loop: Loop, f: Callable[[Array], Array], points: Tensor, vectorized: bool) -> None:
    """Call `f` once, on one point or on all of `points`, and record the result."""

    def failure(cause: str) -> IntegrandError:
        return IntegrandError(
            f"f failed at {points[0].tolist()}: {cause} The {len(loop)} finished evaluations are "
            "in this error's .nodes and .values.",
            loop._like(points[0]),
            loop.nodes,
            loop.values,
        )

    try:
        returned = f(loop._like(points if vectorized else points[0]))
    except Exception as error:
        raise failure(f"it raised {type(error).__name__}: {error}.") from error
    try:
        values = loop._as_values(returned, "its value")
        if not vectorized:
            values = values[None]
        loop.tell(points, values)
    except InputError as error:
        raise failure(str(error)) from None


def drive(
    loop: Loop,
    f: Callable[[Array], Array],
    budget: int,
    finished: Callable[[], bool],
    *,
    vectorized: bool,
    batch_size: int,
    progress: bool | None,
) -> None:
    """Evaluate `f` until the loop holds `budget` values, has no useful point, or is `finished`."""
    disable = None if progress is None else not progress
    with tqdm(
        total=budget, initial=len(loop), unit="call", disable=disable, delay=0 if progress else 2
    ) as bar:
        while len(loop) < budget and not finished():
            points = loop._next(min(batch_size, budget - len(loop)))
            if not len(points):
                return
            for part in [points] if vectorized else points.split(1):
                _evaluate(loop, f, part, vectorized)
                bar.update(len(part))
