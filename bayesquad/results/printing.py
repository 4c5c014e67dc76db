"""Figures as text, with as many digits as their error bars support."""

from __future__ import annotations

import math

_DIGITS = range(3, 17)
"""Fewer than three read as a guess, and a float has no more than sixteen."""

_EXACT_RATIO = 1e4
"""A figure without a finite error bar is shown as if it were this many times its error."""


def significant(value: float, error: float) -> str:
    """`value` with enough digits to show the first two of `error`."""
    ratio = abs(value) / error if 0 < error < math.inf and math.isfinite(value) else _EXACT_RATIO
    digits = 2 + math.ceil(math.log10(min(max(ratio, 1.0), 10.0 ** _DIGITS[-1])))
    return f"{value:.{min(max(digits, _DIGITS[0]), _DIGITS[-1])}g}"


def in_brief(mean: float, std: float, low: float, high: float, prefix: str = "") -> str:
    """An estimate and its 95% interval, with `prefix` before the names of the first two."""
    centre, *ends = (significant(value, (high - low) / 2) for value in (mean, low, high))
    return f"{prefix}mean={centre}, {prefix}std={std:.2g}, 95% interval [{', '.join(ends)}]"


def run_count(count: int | str, failed: int, converged: bool) -> str:
    """Such as "30 evaluations, 2 failed, not converged"."""
    parts = [f"{count} evaluations", *[f"{failed} failed"] * bool(failed)]
    return ", ".join(parts if converged else [*parts, "not converged"])
