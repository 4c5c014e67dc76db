"""What the user may have meant by a word that is not known."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping

_MOST_LISTED = 20
"""More choices would not fit a message."""


def nearest(
    word: str, known: Iterable[str], synonyms: Mapping[str, str] | None = None
) -> str | None:
    """The known word that is most like `word`, or for which it is a synonym, if any is close."""
    spellings = {choice.casefold(): choice for choice in known}
    spellings |= {k: v for k, v in (synonyms or {}).items() if v in spellings.values()} | spellings
    close = difflib.get_close_matches(word.casefold(), spellings, 1)
    return spellings[close[0]] if close else None


def suggestion(word: str, known: Iterable[str], synonyms: Mapping[str, str] | None = None) -> str:
    """A sentence with the nearest known word or, if none is near, with all of them."""
    known = list(dict.fromkeys(known))
    if (meant := nearest(word, known, synonyms)) is not None:
        return f"Did you mean {meant!r}?"
    more = ", …" * (len(known) > _MOST_LISTED)
    return f"The choices are {', '.join(known[:_MOST_LISTED])}{more}." if known else ""
