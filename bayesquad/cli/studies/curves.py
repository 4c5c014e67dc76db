"""A study's [curves]: outputs that have a value at each place of an axis."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ...simulators.axes import MOST_POINTS, AxisRule
from ...tables.traces import Column
from .document import Section, is_real

_KEYS = ["file", "column", "axis", "from", "to", "points", "spacing", "outside"]
_SYNONYMS = {
    **dict.fromkeys(["results", "table"], "file"),
    **dict.fromkeys(["x", "against", "time"], "axis"),
    **dict.fromkeys(["y", "values"], "column"),
    **dict.fromkeys(["start", "low"], "from"),
    **dict.fromkeys(["end", "stop", "high"], "to"),
    **dict.fromkeys(["n", "count", "grid", "at"], "points"),
    **{"scale": "spacing", "extrapolate": "outside"},
}


@dataclass(frozen=True)
class Curve:
    """One table under [curves].

    Attributes:
        file: In the run's folder; None for the model's `results`, or else what it prints.
        tabulated: Whether each run writes its own axis. If not, the model gives a list of values,
            one for each of the rule's points, and `axis` is only a label.
    """

    table: Section
    file: str | None
    column: Column
    axis: Column | None
    rule: AxisRule
    tabulated: bool

    @property
    def label(self) -> str:
        return self.axis if isinstance(self.axis, str) else "axis"


def read_range(table: Section) -> tuple[float | None, float | None]:
    """`from` and `to`."""
    low, high = (table.take(key, is_real, "a number") for key in ("from", "to"))
    if low is not None and high is not None and low >= high:
        table.refuse("to", f"it must be above `from`, which is {low}.")
    return low, high


def _is_points(value: Any) -> bool:
    if isinstance(value, list):
        numbers = 2 <= len(value) <= MOST_POINTS and all(map(is_real, value))
        return numbers and all(a < b for a, b in pairwise(value))
    return isinstance(value, int) and 2 <= value <= MOST_POINTS


def _rule(table: Section) -> AxisRule:
    wanted = f"a count from 2 to {MOST_POINTS:,}, or a list of so many increasing numbers"
    points = table.take("points", _is_points, wanted)
    for key in ("from", "to", "spacing"):
        if key in table and isinstance(points, list):
            table.refuse(key, "`points` lists the places already. Leave one of them out.")
    if "spacing" in table and points is None:
        table.refuse("spacing", "it needs a number of points, such as points = 201.")
    spacing = table.word("spacing", ["linear", "log"], {"logarithmic": "log", "even": "linear"})
    outside = table.word("outside", ["fail", "hold"], {"constant": "hold", "raise": "fail"})
    rule = AxisRule(*read_range(table), points, spacing == "log", outside == "hold")
    with table.blamed("spacing"):
        rule.given()
    return rule


def _column(table: Section, key: str) -> Column | None:
    def good(value: object) -> bool:
        return type(value) is int and value >= 1 or isinstance(value, str) and bool(value.strip())

    return table.take(key, good, "a column's name in quotes, or its number counted from 1")


def _curve(table: Section, name: str, models: list[Section]) -> Curve:
    table.allow(_KEYS, _SYNONYMS)
    axis = _column(table, "axis")
    rule = _rule(table)
    programs = bool(models) and all("command" in model for model in models)
    tabulated = programs and axis is not None
    lists = all(str(model.data.get("results")).lower().endswith(".json") for model in models)
    if programs and not tabulated and ("file" in table or "column" in table or not lists):
        table.refuse(None, 'it needs the column that is its axis, such as axis = "time".')
    if not tabulated:
        for key in ("file", "column", "outside"):
            if models and key in table:
                table.refuse(key, "it is for a table that a program writes, with an `axis`.")
        if rule.given() is None:
            table.refuse(
                None,
                "the model gives a plain list of values, so say where they lie: with `from`, `to` "
                "and a number of `points`, or with a list of `points`.",
            )
    return Curve(table, table.text("file"), _column(table, "column") or name, axis, rule, tabulated)


def read_curves(root: Section, models: list[Section]) -> dict[str, Curve]:
    tables = root.table("curves").each('[curves.gain], with axis = "frequency" under it')
    return {name: _curve(table, name, models) for name, table in tables.items()}
