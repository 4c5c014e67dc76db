"""Figures as text, with as many digits as their error bars support."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

_MOST_DIGITS = 16
"""A float has no more. An interval that is narrower still is rounded outwards to this many."""

_EXACT_DIGITS = 12
"""Of a figure whose interval is a point. The last few would show the rounding of its sum."""

_UNBOUNDED_DIGITS = 3
"""Of a figure whose interval has no end. More would suggest that it is known."""

_PLAIN = range(-4, 7)
"""Numbers of these powers of ten are written without an exponent."""

FINEST_PERCENT = -1
"""Shares of the variance are given to a tenth of a percent."""

WIDTH = 80
"""Of a terminal, to which sentences are wrapped."""


def number(value: float, digits: int) -> str:
    """To at most so many significant digits, without trailing zeros."""
    if not math.isfinite(value):
        return str(value)
    shown = Decimal(f"{value + 0.0:.{digits}g}").normalize()
    return f"{shown:f}" if shown.adjusted() in _PLAIN else f"{shown:e}".replace("+", "")


def rounded(mean: float, low: float, high: float, finest: int | None = None) -> list[str]:
    """An estimate and the ends of its interval, to the second digit of the interval's half-width.

    The ends are rounded outwards, so an interval is never shown narrower than it is. No digit is
    finer than the power of ten `finest`.
    """
    figures = [float(value) for value in (mean, low, high)]
    given = [Decimal(repr(value)) for value in figures if math.isfinite(value)]
    if low == high or not given:
        return [number(value, _EXACT_DIGITS) for value in figures]
    size = max(map(abs, given)).adjusted() if any(given) else 0
    reach = (max(given) - min(given)) / (2 if len(given) == 3 else 1)
    last = reach.adjusted() - 1 if reach else size + 1 - _UNBOUNDED_DIGITS
    last = max(last, size + 1 - _MOST_DIGITS, last if finest is None else finest)
    size = max(size, last)

    def text(value: float, rounding: str) -> str:
        if not math.isfinite(value):
            return str(value)
        if not (shown := Decimal(repr(value)).quantize(Decimal(1).scaleb(last), rounding)):
            return "0"
        return f"{shown:f}" if size in _PLAIN else f"{shown.scaleb(-size):f}e{size}"

    return list(map(text, figures, (ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING)))


def plus_or_minus(
    mean: float, low: float, high: float, finest: int | None = None
) -> tuple[str, str]:
    """An estimate, and a distance from it as printed that holds both ends of its interval."""
    centre = rounded(mean, low, high, finest)[0]
    if not all(map(math.isfinite, (mean, low, high))):
        return centre, "±inf"
    if low == high:
        return centre, "±0"
    reach = max(abs(Decimal(repr(float(end))) - Decimal(centre)) for end in (low, high))
    reach = reach.quantize(Decimal(1).scaleb(reach.adjusted() - 1), ROUND_CEILING)
    return centre, f"±{reach:{'f' if reach.adjusted() in _PLAIN else 'e'}}".replace("+", "")


def in_percent(mean: float, low: float, high: float) -> tuple[str, str]:
    """A share and its interval."""
    centre, lower, upper = rounded(100 * mean, 100 * low, 100 * high, FINEST_PERCENT)
    return f"{centre}%", f"{lower}% to {upper}%"


def one_line(text: str) -> str:
    """Without the line breaks and control characters that would break a table."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def in_brief(mean: float, std: float, low: float, high: float, prefix: str = "") -> str:
    """An estimate and its 95% interval, with `prefix` before the names of the first two."""
    centre, *ends = rounded(mean, low, high)
    return f"{prefix}mean={centre}, {prefix}std={std:.2g}, 95% interval [{', '.join(ends)}]"


def run_count(count: int | str, failed: int, converged: bool) -> str:
    """Such as "30 evaluations, 2 failed, not converged"."""
    parts = [f"{count} evaluations", *[f"{failed} failed"] * bool(failed)]
    return ", ".join(parts if converged else [*parts, "not converged"])
