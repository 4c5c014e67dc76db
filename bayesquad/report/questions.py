"""The quantiles and thresholds that a report is asked for, checked before any work is done."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..support.arrays import CPU, Array, as_tensor
from ..support.errors import InputError
from .outputs import Output

_MOST = 100
"""Of quantiles, and of thresholds for one output. Each is a row of a table."""


def _levels(value: object, name: str) -> tuple[float, ...]:
    levels = as_tensor(() if value is None else value, name, CPU).flatten().unique().tolist()
    if len(levels) > _MOST:
        raise InputError(f"{name} holds {len(levels):,} numbers, but a report takes {_MOST}.")
    return tuple(levels)


@dataclass(frozen=True)
class Questions:
    """Attributes are sorted. `named` lists the outputs that were given thresholds by name."""

    quantiles: tuple[float, ...]
    thresholds: Mapping[Output, tuple[float, ...]]
    named: list[Output]

    @staticmethod
    def of(
        quantiles: Array, thresholds: Array | Mapping[str, Array], outputs: list[Output]
    ) -> Questions:
        levels = _levels(quantiles, "quantiles")
        if not all(0 < p < 1 for p in levels):
            raise InputError(
                f"quantiles must be between 0 and 1, not {quantiles!r:.60}. For the 95th "
                "percentile, pass 0.95."
            )
        if not isinstance(thresholds, Mapping):
            return Questions(levels, dict.fromkeys(outputs, _levels(thresholds, "thresholds")), [])
        own: dict[Output, tuple[float, ...]] = {}
        for key, given in thresholds.items():
            meant = [o for o in outputs if key in (o.name, o.label, o.array)]
            if not meant:
                known = list(dict.fromkeys(output.array for output in outputs))
                raise InputError(
                    f"thresholds names {key!r:.60}, which is no output. Use one of {known!s:.200}."
                )
            more = _levels(given, f"thresholds[{key!r}]")
            own |= {output: tuple(sorted({*own.get(output, ()), *more})) for output in meant}
        return Questions(levels, own, list(own))
