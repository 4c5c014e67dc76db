"""How the inputs reach a simulator: by name, and in the place of {name} in a text."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ..support.spelling import suggestion

_BRACES = re.compile(r"\{\{([^{}\n]+)\}\}|(?<!\$)\{([^{}\n]+)\}")
_WORD = re.compile(r"[^\W\d][\w.\-]*")


@dataclass(frozen=True)
class Parameters:
    """The names of the inputs, and those among them that take only whole numbers."""

    names: tuple[str, ...]
    whole: frozenset[str] = frozenset()

    def at(self, x: Sequence[float]) -> dict[str, float]:
        """A program that reads an integer would not take 3.0."""
        pairs = zip(self.names, map(float, x), strict=True)
        return {name: round(value) if name in self.whole else value for name, value in pairs}


def placeholders(text: str, names: Sequence[str]) -> set[str]:
    """The inputs that `text` uses."""
    return {found[2] for found in _BRACES.finditer(text) if found[2] in names}


def faults(text: str, names: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The line and the fault of each placeholder that stands for no input.

    Braces around anything but one word are the program's own, as in JSON, and so is ${word}.
    """
    for found in _BRACES.finditer(text):
        if (inside := found[2]) is None or inside in names:
            continue
        line = text.count("\n", 0, found.start()) + 1
        name = inside.partition(":")[0]
        if name in names:
            yield line, f"{found[0]} has a format, but numbers keep all digits. Write {{{name}}}."
        elif _WORD.fullmatch(inside):
            advice = f"For braces that are meant as text, write {{{found[0]}}}."
            yield line, f"{found[0]} is not an input. {suggestion(inside, names)} {advice}"


def fill(text: str, values: Mapping[str, float]) -> str:
    """`text` with each {name} replaced by all the digits of its value, and {{word}} by {word}."""

    def replacement(found: re.Match[str]) -> str:
        if found[1] is not None:
            return found[0][1:-1] if found[1] in values or _WORD.fullmatch(found[1]) else found[0]
        return repr(values[found[2]]) if found[2] in values else found[0]

    return _BRACES.sub(replacement, text)
