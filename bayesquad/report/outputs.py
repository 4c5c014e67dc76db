"""The outputs of a result as a list of real numbers with names, and which of them to show."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch

from ..functionals.base import Functional
from ..gp.likelihood import standardise
from ..quantities.sample import check_probability
from ..results.complex import ComplexEstimate, real_parts
from ..results.estimate import Estimate, labelled_shapes, output_labels, selected, surrogates_of
from ..results.layout import output_columns
from ..support.errors import InputError
from .tables import EXACT_DIGITS, Stated, as_numpy, stated, with_interval

MOST_DETAILED = 6
"""Outputs with a section of their own. Each takes two sheets of paper, and some seconds."""

MOST_COMPARED = 32
"""Outputs whose spread, percentiles and strongest input stand side by side."""

_SCATTER_DIGITS = 4
"""A curve's figures go as far as this digit of its scatter, which keeps its table narrow."""

Item = TypeVar("Item")


@dataclass(frozen=True)
class Output:
    """One real output.

    Attributes:
        label: The name of the entry that it is a part of, such as "field[2]".
        array: That of the whole array, such as "field".
        part: "", ", real part" or ", imaginary part".
        place: Among the real outputs of the result.
    """

    label: str
    array: str
    part: str
    place: int

    @property
    def name(self) -> str:
        return self.label + self.part


def spread_out(items: list[Item], count: int) -> list[Item]:
    """At most `count`, evenly spaced up to the last."""
    if len(items) <= count:
        return items
    return [items[len(items) * (step + 1) // count - 1] for step in range(count)]


class RealOutputs:
    """The outputs of `result`, with a complex one as its two parts.

    Attributes:
        shapes: Of each array, by its name.
        all: Every output.
        arrays: The same, gathered by the array and the part that they belong to.
        levels: Those of the result, with an entry for each place.
    """

    def __init__(self, result: Estimate):
        self.result = result
        self._real = real_parts(result)
        self.shapes = shapes = labelled_shapes(result)
        labels = output_labels(result)
        parts = [""]
        if isinstance(result, ComplexEstimate):
            parts = [", real part", ", imaginary part"]
        self.levels = self._real.levels
        self.arrays: dict[str, list[Output]] = {}
        for array, columns in output_columns(shapes).items():
            places = columns.flatten().tolist()
            own = parts if len(parts) == 1 or self._values[:, 1::2][:, places].any() else [""]
            for offset, part in enumerate(own):
                self.arrays[array + part] = [
                    Output(labels[place], array, part, len(parts) * place + offset)
                    for place in places
                ]
        self.all = [output for outputs in self.arrays.values() for output in outputs]

    @cached_property
    def functional(self) -> Functional | None:
        """The L of the run. None means that the outputs are several functionals of one model."""
        return surrogates_of(self._real)[0].functional

    @cached_property
    def random(self) -> bool:
        """Whether the inputs follow a probability law, so that the estimates are means."""
        if self.functional is None:
            return False
        try:
            check_probability(self.functional, "write_report")
        except InputError:
            return False
        return True

    @property
    def trusted(self) -> bool:
        """Whether the model is the user's own, and its intervals were not checked."""
        return surrogates_of(self._real)[0].trusted

    @cached_property
    def figures(self) -> np.ndarray:
        """The mean and the ends of its interval at each place, `m x 3`."""
        return with_interval(self._real).reshape(-1, 3)

    @cached_property
    def _values(self) -> np.ndarray:
        values = as_numpy(self._real.values)
        return values.reshape(len(values), int(np.prod(values.shape[1:])))

    @cached_property
    def _scatter(self) -> np.ndarray:
        """The sd of the finest level's runs at each place. It is NaN if there is only one."""
        rows = as_numpy(self.levels[-1].rows) if self.levels else slice(None)
        if len(values := self._values[rows]) < 2:
            return np.full(values.shape[1], np.nan)
        return as_numpy(standardise(torch.tensor(values))[2])

    def constant(self, output: Output) -> bool:
        """Whether it had one value, up to rounding, in several runs of the finest level."""
        return bool(self._scatter[output.place] == 0)

    def briefly(self, output: Output, figures: np.ndarray | None = None) -> Stated:
        """Its mean, or other `figures` in its unit, without digits that its scatter dwarfs."""
        if not (scatter := self._scatter[output.place]) > 0 or not self.random:
            return self.mean(output) if figures is None else stated(figures)
        finest = math.floor(math.log10(scatter)) + 1 - _SCATTER_DIGITS
        return stated(self.figures[output.place] if figures is None else figures, finest=finest)

    def bounded(self, output: Output) -> bool:
        """Whether its interval is finite."""
        return bool(np.isfinite(self.figures[output.place]).all())

    def mean(self, output: Output) -> Stated:
        figures = self.figures[output.place]
        if self.functional is None or not self.constant(output):
            return stated(figures)
        # The interval is that of rounding, which does not deserve sixteen digits.
        size = math.floor(math.log10(abs(figures[0]) or 1.0))
        return stated(figures, finest=size + 1 - EXACT_DIGITS)

    def columns(self, listed: list[Output]) -> list[tuple[str, np.ndarray]]:
        """Each listed name with its values at the nodes."""
        if self.functional is not None:
            return [(output.name, self._values[:, output.place]) for output in listed]
        several = self._values.shape[1] > 1
        return [(f"f[{i}]" if several else "f", values) for i, values in enumerate(self._values.T)]

    def together(self, outputs: list[Output]) -> Estimate:
        """The estimate of these outputs, along one axis."""
        return selected(self._real, torch.tensor([output.place for output in outputs]))

    def alone(self, output: Output) -> Estimate:
        """The estimate of one output, which knows its name."""
        return replace(selected(self._real, torch.tensor(output.place)), _shapes={output.name: ()})

    def column(self, output: Output) -> int:
        """Its place among the result's own outputs, where a complex one counts once."""
        return output.place // (2 if isinstance(self.result, ComplexEstimate) else 1)

    def chosen(self, wanted: list[Output]) -> tuple[list[Output], list[Output]]:
        """The first few of the `wanted` to show in detail, and more to compare."""
        if self.functional is None:
            return [], []
        first = list(dict.fromkeys(wanted))[:MOST_COMPARED]
        detailed = first[:MOST_DETAILED]
        return [o for o in self.all if o in detailed], [o for o in self.all if o in first]
