"""What the runs say of each output beyond its mean: its scatter, and the inputs that cause it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..quantities import (
    Quantity,
    SobolIndices,
    exceedance,
    quantile,
    sobol_indices,
    standard_deviation,
)
from ..results.doubts import Doubt, in_whole
from ..results.printing import FINEST_PERCENT
from ..support.arrays import CPU, Array, as_tensor
from ..support.errors import InputError
from .outputs import Output, RealOutputs
from .tables import PageTable, Stated, number, stated, with_interval

_MOST = 100
"""Of quantiles, and of thresholds for one output. Each is a row of a table."""


def _levels(value: object, name: str) -> tuple[float, ...]:
    levels = as_tensor(() if value is None else value, name, CPU).flatten().unique().tolist()
    if len(levels) > _MOST:
        raise InputError(f"{name} holds {len(levels):,} numbers, but a report takes {_MOST}.")
    return tuple(levels)


@dataclass(frozen=True)
class Asked:
    """Attributes are sorted. `named` lists the outputs that were given thresholds by name."""

    quantiles: tuple[float, ...]
    thresholds: Mapping[Output, tuple[float, ...]]
    named: list[Output]

    @staticmethod
    def of(
        quantiles: Array, thresholds: Array | Mapping[str, Array], outputs: list[Output]
    ) -> Asked:
        levels = _levels(quantiles, "quantiles")
        if not all(0 < p < 1 for p in levels):
            raise InputError(
                f"quantiles must be between 0 and 1, not {quantiles!r:.60}. For the 95th "
                "percentile, pass 0.95."
            )
        if not isinstance(thresholds, Mapping):
            return Asked(levels, dict.fromkeys(outputs, _levels(thresholds, "thresholds")), [])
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
        return Asked(levels, own, list(own))


class Share(NamedTuple):
    """An input's Sobol indices. `lead` says whether its total is surely the largest."""

    name: str
    total: Stated
    first: Stated
    lead: bool


def _percentile(p: float) -> str:
    if p == 0.5:
        return "median"
    text = number(100 * p, 12)
    endings = {} if "." in text or text[-2:-1] == "1" else {"1": "st", "2": "nd", "3": "rd"}
    return f"{text}{endings.get(text[-1], 'th')} percentile"


def _shares(names: tuple[str, ...], total: np.ndarray, first: np.ndarray) -> list[Share]:
    """From `d x 3` figures, strongest first. A fixed input, whose index is exactly 0, has none."""
    order = [axis for axis in np.argsort(-total[:, 0], kind="stable") if total[axis, 2] > 0]
    rivals = total[order[1:], 2].max(initial=0.0)
    return [
        Share(
            names[axis],
            stated(100 * total[axis], "%", FINEST_PERCENT),
            stated(100 * first[axis], "%", FINEST_PERCENT),
            lead=bool(total[axis, 1] > rivals),
        )
        for axis in order
    ]


class Findings:
    """For the `chosen` outputs. All is left empty unless the inputs follow a probability law.

    An output that never varied has only its chances, and one with an infinite interval nothing.

    Attributes:
        scatter: Each output's standard deviation, percentiles and chances, by their labels.
        shares: Each output's inputs, strongest first.
        indices: What `sobol_indices` gave, for the outputs in the order of `shares`.
        unranked: Whether the inputs rule out Sobol indices.
        doubts: Those that the result itself does not have.
    """

    def __init__(self, outputs: RealOutputs, chosen: list[Output], questions: Asked):
        self._outputs = outputs
        self.shares: dict[Output, list[Share]] = {}
        self.indices: SobolIndices | None = None
        self.unranked = False
        self.doubts: list[Doubt] = []
        chosen = [output for output in chosen if outputs.random and outputs.bounded(output)]
        self.scatter: dict[Output, dict[str, Stated]] = {output: {} for output in chosen}
        if varying := [output for output in chosen if not outputs.constant(output)]:
            self._add_scatter(varying, questions.quantiles)
            self._add_shares(varying)
        for levels in filter(None, dict.fromkeys(map(questions.thresholds.get, chosen))):
            some = [output for output in chosen if questions.thresholds.get(output) == levels]
            chances = self._read(exceedance(outputs.together(some), levels), some)
            labels = [f"chance of exceeding {number(level, 15)}" for level in levels]
            self._add_rows(labels, some, 100 * chances, "%")

    def _read(self, quantity: Quantity, about: list[Output]) -> np.ndarray:
        inherited = self._outputs.together(about).doubts
        own = [doubt for doubt in quantity.doubts if doubt not in inherited]
        self.doubts += in_whole(own, [self._outputs.all.index(output) for output in about])
        return with_interval(quantity)

    def _add_rows(
        self, labels: list[str], outputs: list[Output], table: np.ndarray, unit: str = ""
    ) -> None:
        for label, row in zip(labels, table, strict=True):
            for output, figures in zip(outputs, row, strict=True):
                self.scatter[output][label] = stated(figures, unit)

    def _add_scatter(self, outputs: list[Output], p: tuple[float, ...]) -> None:
        estimate = self._outputs.together(outputs)
        deviations = self._read(standard_deviation(estimate), outputs)
        self._add_rows(["standard deviation"], outputs, deviations[None])
        if p:
            labels = [_percentile(level) for level in p]
            self._add_rows(labels, outputs, self._read(quantile(estimate, p), outputs))

    def _add_shares(self, outputs: list[Output]) -> None:
        try:
            self.indices = indices = sobol_indices(self._outputs.together(outputs))
        except InputError:  # dependent inputs, or too many; the page says so in its own words
            self.unranked = True
            return
        total = self._read(indices.total, outputs)
        first = with_interval(indices.first)
        for place, output in enumerate(outputs):
            self.shares[output] = _shares(indices.names, total[:, place], first[:, place])

    def side_by_side(self) -> PageTable:
        """A row for each output."""
        longest_first = sorted(self.scatter.values(), key=len, reverse=True)
        labels = list(dict.fromkeys(label for row in longest_first for label in row))
        rows: list[list[str | Stated]] = []
        for output, row in self.scatter.items():
            rows.append([output.name, *(row.get(label, "") for label in labels)])
            if self.shares:
                shares = self.shares.get(output)
                if shares and shares[0].lead:
                    rows[-1] += [shares[0].name, shares[0].total]
                else:
                    rows[-1] += ["not settled" if shares else "", ""]
        return PageTable(
            ["output", *labels, *["strongest input", "its share"] * bool(self.shares)], rows
        )
