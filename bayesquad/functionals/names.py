"""The names of a functional's inputs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from ..support.errors import InputError

Names: TypeAlias = tuple[str, ...] | None


def as_names(labels: Iterable[object], what: str) -> Names:
    """Distinct names. Labels that are all numbers, as pandas makes them up, are no names."""
    given = list(labels)
    if not any(isinstance(label, str) for label in given):
        return None
    names = tuple(str(label) for label in given)
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{what} has the name {name!r} twice. Give each input its own.")
    return names


def column_names(table: object, what: str) -> Names:
    """The names of a DataFrame's columns, or that of a Series."""
    if hasattr(table, "columns"):
        return as_names(table.columns, what)
    name = getattr(table, "name", None)
    return (name,) if isinstance(name, str) and getattr(table, "ndim", None) == 1 else None


def common_names(each: Iterable[Names]) -> Names:
    """The names that several functionals share. One without names goes by position."""
    named = list(dict.fromkeys(names for names in each if names is not None))
    if len(named) > 1:
        raise InputError(
            f"Functionals of the inputs {list(named[0])} and {list(named[1])} cannot be "
            "combined. Give them the same names, in the same order."
        )
    return named[0] if named else None


def input_label(names: Sequence[str] | None, axis: int) -> str:
    """An input as a message calls it."""
    return f"dimension {axis}" if names is None else f"input {names[axis]!r}"
