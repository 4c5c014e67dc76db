"""The shares of cases that meet the user's specifications."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ..results.doubts import Doubts, headed
from ..results.estimate import Estimate
from ..results.quantity import Quantity
from ..support.errors import InputError
from .tables import Stated, stated, with_interval


class Yield(NamedTuple):
    """`doubts` are those that the result itself does not have."""

    label: str
    share: Stated
    doubts: Doubts


def as_yields(yields: object, result: Estimate) -> list[Yield]:
    if not isinstance(yields, Mapping | None):
        raise InputError(
            "yields must be a dict such as {'in specification': probability(result, condition)}, "
            f"not {yields!r:.60}."
        )
    found = []
    for label, chance in (yields or {}).items():
        if not isinstance(label, str):
            raise InputError(f"The labels of yields must be strings, not {label!r:.60}.")
        figures = with_interval(chance).ravel() if isinstance(chance, Quantity) else ()
        if len(figures) != 3 or not all(0 <= figure <= 1 for figure in figures):
            raise InputError(
                f"yields[{label!r:.60}] must be one probability with its interval, as "
                f"probability(result, condition) returns, not {chance!r:.60}."
            )
        own = [doubt for doubt in chance.doubts if doubt not in result.doubts]
        found.append(Yield(label, stated([100 * figure for figure in figures], "%"), headed(own)))
    return found
