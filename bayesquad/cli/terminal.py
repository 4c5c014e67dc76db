"""Lines for the person at the terminal. Standard output is kept for results."""

from __future__ import annotations

import sys


def say(text: str) -> None:
    print("bayesquad:", " ".join(text.split()), file=sys.stderr)


def note(*texts: str) -> None:
    for text in texts:
        say(f"note: {text}")
