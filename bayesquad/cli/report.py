"""An estimate as a table for people, or as JSON for scripts."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..estimates.estimate import Estimate

JSON_VERSION = 1


def _cells(name: str, mean: float, std: float, low: float, high: float) -> list[str]:
    # Enough digits to show the first two of the interval's width.
    width = high - low
    ratio = max(abs(low), abs(high)) / width if 0 < width < math.inf else 1e3
    digits = min(17, max(4, 3 + math.ceil(math.log10(max(ratio, 1.0)))))
    return [name, f"{mean:.{digits}g}", f"{std:.2g}", f"[{low:.{digits}g}, {high:.{digits}g}]"]


def _as_text(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def report(
    result: Estimate, inputs: list[str], outputs: list[str], pending: int, options: Namespace
) -> None:
    parts = (result.mean, result.std, *result.interval(options.level))
    rows = dict(zip(outputs, np.reshape(parts, (4, -1)).T.tolist(), strict=True))
    if options.json:
        keys = ("mean", "std", "low", "high")
        record = {
            "version": JSON_VERSION,
            "inputs": inputs,
            "outputs": {
                name: {k: v if math.isfinite(v) else None for k, v in zip(keys, row, strict=True)}
                for name, row in rows.items()
            },
            "level": options.level,
            "runs": len(result.nodes),
            "pending": pending,
            "converged": bool(result.converged),
            "message": result.message,
        }
        print(json.dumps(record, indent=2))
    else:
        header = ["output", "mean", "std", f"{100 * options.level:g}% interval"]
        print(_as_text([header, *(_cells(name, *row) for name, row in rows.items())]))
        print(result.message)
    if options.plot:
        from .picture import draw

        draw(result, outputs, options.level, options.plot)
