"""What the digits of the values show: that they were rounded, or stand for a failed call."""

from __future__ import annotations

import torch
from torch import Tensor

from ...results.doubts import Doubt, DoubtKind, Doubts
from ...support.wording import Phrase, joined

_MOST_DIGITS = 9
"""As many as a float32 needs. The rounding of a tenth digit is below any model's error."""

_EXACT = 1e-14
"""A decimal number and its nearest float64 differ by less than this share, even after scaling."""

_COUNT = 100.0
"""Whole numbers below this are counts or flags, which are exact."""

_CODES = (999.0, 9999.0, 99999.0, 999999.0)
_HUGE = 1e19
"""Programs mark a failure with one of these codes, of either sign, or with a number like 1e20."""

_APART = 20.0
_FAR_APART = 1e12
"""A code is no value of f if it is the first number of times all the others. A huge number needs
the second, as an output may well be huge in its own units."""


def _grid(values: Tensor, steps: Tensor) -> Tensor:
    """Which of `m` outputs have all their `n x m` values on multiples of `steps`."""
    counts = values / steps
    return ((counts - counts.round()).abs() <= _EXACT * counts.abs()).all(0)


def last_digit(values: Tensor) -> Tensor:
    """The unit of the last digit of `n x m` values, or 0 for outputs that show no rounding.

    An output may have a fixed number of significant digits or of decimals, or be a float32.
    """
    sizes = values.abs()
    leading = 10 ** torch.where(sizes > 0, sizes, sizes.amax(0)).log10().floor()
    single = (values.float() == values).all(0)
    found = torch.finfo(torch.float32).eps * sizes * single
    for digits in range(_MOST_DIGITS):
        for steps in (leading / 10**digits, (leading.amax(0) / 10**digits).expand_as(values)):
            found = torch.where(_grid(values, steps), torch.maximum(found, steps), found)
    counts = (values == values.round()).all(0) & (sizes.amax(0) < _COUNT)
    return found.masked_fill(counts | (values == values[0]).all(0), 0.0)


def sentinel_doubts(values: Tensor) -> Doubts:
    """For each of the outputs of `n x m` values whose largest value looks like a code."""
    sizes = values.abs()
    largest, rows = sizes.max(0)
    rest = sizes.masked_fill(sizes == largest, 0.0).amax(0)
    code = torch.isin(largest, values.new_tensor(_CODES)) & (largest > _APART * rest)
    huge = (largest > _HUGE) & (largest > _FAR_APART * rest)
    advice = joined(
        "If it marks a failed call, ",
        Phrase(
            'return NaN there and pass on_failure="skip", or leave those runs out.',
            "give NaN in its place.",
        ),
    )
    return tuple(
        Doubt(
            DoubtKind.SENTINEL_VALUE,
            f"f was {values[rows[k], k]:g} at {(sizes[:, k] == largest[k]).sum()} of {len(values)} "
            f"points, and at most {rest[k]:.3g} in size at the others. That looks like a sentinel, "
            "not a result.",
            advice,
            k,
        )
        for k in ((code | huge) & (rest > 0)).nonzero()[:, 0].tolist()
    )
