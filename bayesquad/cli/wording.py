"""The library's advice names Python's arguments. Here it names options, or keys of a study."""

from __future__ import annotations

import re

# What the library says, then the words for the command line, and those for a study file.
_PHRASES = [
    (r'pass noise="fit"', "pass --noise fit", 'put noise = "fit" in the study'),
    (r'pass on_failure="skip"', "pass --on-failure skip", 'put on_failure = "skip" in the study'),
    (r"Choose another path\.", "Choose another path.", "To set it aside, pass --fresh."),
    (r"end, or choose another path", "end, or choose another path", "end"),
    (r"pass atol", "pass --atol", "put atol in the study"),
    (r"\bf failed at", "The function failed at", "The model failed at"),
    (r"\blevels\[(\d+)\] failed at", *[r"Level \1 failed at"] * 2),
    (
        r"failure_probability\(g, L\) chooses",
        *["In Python, bayesquad.failure_probability(g, L) chooses"] * 2,
    ),
]


def reworded(text: str, study: bool) -> str:
    for pattern, *words in _PHRASES:
        text = re.sub(f"(?<!bayesquad\\.){pattern}", words[study], text)
    return text.replace("First, The ", "First, the ")
