"""The numbers of evaluations at which something costly, such as a fit, is done again.

They are evenly spaced between two powers of two, so the work of a whole run stays within a constant
factor of that of its last step. With 2 for each doubling they are 1, 2, 3, 4, 6, 8, 12, 16, 24, …
"""

from __future__ import annotations


def _step(n: int, per_doubling: int) -> int:
    return 2 ** max(n.bit_length() - per_doubling.bit_length(), 0)


def last_milestone(n: int, per_doubling: int) -> int:
    """The largest that is at most `n`. `per_doubling` is a power of two."""
    step = _step(n, per_doubling)
    return n // step * step


def next_milestone(n: int, per_doubling: int) -> int:
    """The smallest that is above `n`."""
    return last_milestone(n, per_doubling) + _step(n, per_doubling)
