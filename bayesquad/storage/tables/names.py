"""Column names: how they are compared, and how they stay text in a spreadsheet."""

from __future__ import annotations

import re
import unicodedata

from .text import readable, readings

_FORMULA = re.compile(r"'*[=+\-@]")
_ELEMENT = re.compile(r"(.+?)(?:\.\d+)+")


def protect(name: str) -> str:
    """`name` behind an apostrophe, if a spreadsheet would run it as a formula."""
    return f"'{name}" if _FORMULA.match(name.lstrip()) else name


def clean(cell: str) -> str:
    """The name in a header cell, on one line and without the apostrophe of `protect`."""
    name = " ".join(readable(cell).replace("\ufeff", "").split())
    name = "".join(letter for letter in name if unicodedata.category(letter) != "Cc")
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def key(name: str) -> str:
    """What is left of a name when case and spelling do not count. Stan's a[1,2] is a.1.2."""
    folded = unicodedata.normalize("NFKC", clean(name)).casefold()
    return re.sub(
        r"\[([\d, ]+)\]$", lambda m: "." + m[1].replace(" ", "").replace(",", "."), folded
    )


class Index:
    """Finds names among the cells of a header."""

    def __init__(self, cells: list[str]):
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        self._arrays: dict[str, list[int]] = {}
        for place, cell in enumerate(cells):
            self._exact.setdefault(clean(cell), []).append(place)
            for spelling in {key(reading) for reading in readings(cell)}:
                self._loose.setdefault(spelling, []).append(place)
                if element := _ELEMENT.fullmatch(spelling):
                    self._arrays.setdefault(element[1], []).append(place)

    def places(self, name: str) -> list[int]:
        """The columns of this name: in its own letter case if there are any, else in another."""
        return self._exact.get(name) or self._loose.get(key(name), [])

    def elements(self, name: str) -> list[int]:
        """The columns name.1, name.2, … or name[1], name[2], …"""
        return self._arrays.get(key(name), [])
