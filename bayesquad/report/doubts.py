"""The library's messages, for a reader who will not run the code."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z]|[a-z]+_)")
_CODE = re.compile(r"\b[a-z]+_[a-z]+\(|\b[a-z]+=|\b[ar]tol\b|\bnot std\b|failure_probability")


class Sentence(NamedTuple):
    """`advice` marks one that tells the author what to type, which the page sets in small print."""

    text: str
    advice: bool


def as_doubts(messages: Iterable[str]) -> list[list[Sentence]]:
    """The distinct messages, sentence by sentence. The first says what is wrong, whatever it is."""
    return [
        [
            Sentence(text, place > 0 and bool(_CODE.search(text)))
            for place, text in enumerate(_SENTENCE_END.split(message))
        ]
        for message in dict.fromkeys(map(str.strip, messages))
        if message
    ]
