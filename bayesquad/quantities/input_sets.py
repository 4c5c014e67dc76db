"""The groups of inputs that a user names for Sobol indices."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..support.errors import InputError
from ..support.spelling import suggestion

Groups: TypeAlias = Mapping[str, Iterable[str | int] | str | int]
"""For each label, some inputs by their names or columns."""

_EXAMPLE = '{"loads": ["X", "Y"]}'


class InputSets(NamedTuple):
    """Sets that hold each of `d` inputs once.

    Attributes:
        labels: Of the `k` sets.
        members: Marks the inputs in each, `k x d`.
    """

    labels: tuple[str, ...]
    members: Tensor


def input_sets(groups: Groups | None, names: tuple[str, ...], device: torch.device) -> InputSets:
    """The groups, and after them each input that is in none as a set of its own."""
    if not isinstance(groups, Mapping | None):
        raise InputError(
            f"groups must be a dict from a label to the names or columns of some inputs, such as "
            f"{_EXAMPLE}, not {groups!r:.60}."
        )
    labels: list[str] = []
    owners: dict[int, int] = {}
    for place, (key, members) in enumerate((groups or {}).items()):
        labels.append(label := str(key))
        for column in _columns(label, members, names):
            if owners.setdefault(column, place) != place:
                raise InputError(
                    f"The input {names[column]!r} is in both of the groups "
                    f"{labels[owners[column]]!r} and {label!r}, so its share would count twice. "
                    "Keep it in one, or ask for each group in a call of its own."
                )
    for column, name in enumerate(names):
        if column not in owners:
            owners[column] = len(labels)
            labels.append(name)
    for label, count in Counter(labels).items():
        if count > 1:
            raise InputError(
                f"A group has the label {label!r}, as has another group or an input that is in "
                "none. Give it another label."
            )
    places = torch.tensor([owners[column] for column in range(len(names))], device=device)
    return InputSets(tuple(labels), places == torch.arange(len(labels), device=device)[:, None])


def _columns(label: str, members: Any, names: tuple[str, ...]) -> list[int]:
    if isinstance(members, np.ndarray | Tensor):
        members = members.tolist()
    listed = isinstance(members, Iterable) and not isinstance(members, str | bytes)
    columns = [_column(label, member, names) for member in (members if listed else [members])]
    if not columns:
        raise InputError(f"The group {label!r} is empty. Name its inputs, or leave it out.")
    return columns


def _column(label: str, member: Any, names: tuple[str, ...]) -> int:
    if isinstance(member, str):
        if member not in names:
            raise InputError(
                f"The group {label!r} has {member!r:.60}, which is not the name of an input. "
                f"{suggestion(member, names)}"
            )
        return names.index(member)
    if isinstance(member, bool) or not isinstance(member, int | np.integer):
        raise InputError(
            f"The group {label!r} has {member!r:.60}, which is neither a name nor a column. List "
            f"its inputs as in {_EXAMPLE}, or by whole numbers from 0."
        )
    if not 0 <= member < len(names):
        raise InputError(
            f"The group {label!r} has the column {member}, but the inputs' columns run from 0 to "
            f"{len(names) - 1}. Correct it, or give the input's name."
        )
    return operator.index(member)
