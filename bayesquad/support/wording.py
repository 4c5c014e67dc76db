"""Advice names a setting as the user writes it: in Python, as a flag, or in a study file."""

from __future__ import annotations

from enum import Enum
from typing import Self


class Interface(Enum):
    PYTHON = "Python"
    FLAGS = "the command line"
    STUDY = "a study file"


class Phrase(str):
    """Words that differ with the interface. As a string it has those for Python.

    Join it to other words with `joined`. An f-string would keep only Python's.
    """

    others: dict[Interface, str]

    def __new__(cls, python: str, flags: str | None = None, study: str | None = None) -> Self:
        phrase = super().__new__(cls, python)
        flags = python if flags is None else flags
        phrase.others = {Interface.FLAGS: flags, Interface.STUDY: flags if study is None else study}
        return phrase


def worded(text: str, interface: Interface) -> str:
    """`text` for the users of one interface."""
    return text.others.get(interface, str(text)) if isinstance(text, Phrase) else text


def joined(*parts: str) -> Phrase:
    """The parts in a row, with each interface's words kept."""
    return Phrase(*("".join(worded(part, each) for part in parts) for each in Interface))


def setting(name: str, value: str | None = None) -> Phrase:
    """How to give an argument, as in `pass noise="fit"`."""
    flag = f"--{name.replace('_', '-')}"
    if value is None:
        return Phrase(f"pass {name}", f"pass {flag}", f"put {name} in the study")
    return Phrase(
        f'pass {name}="{value}"', f"pass {flag} {value}", f'put {name} = "{value}" in the study'
    )


def text_of(error: BaseException) -> str:
    """An exception's message, as the `Phrase` that it may have been raised with."""
    first = error.args[0] if len(error.args) == 1 else None
    return first if isinstance(first, Phrase) else str(error)
