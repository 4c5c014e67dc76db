"""What a study asks of its outputs beyond their means."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..support.errors import InputError
from ..tables.names import column_labels, key
from .terminal import note

if TYPE_CHECKING:
    from ..results.doubts import Doubt
    from ..results.estimate import Estimate


@dataclass(frozen=True)
class Questions:
    """`thresholds` hold for all the outputs, or are given under their names."""

    quantiles: list[float] = field(default_factory=list)
    thresholds: list[float] | dict[str, list[float]] = field(default_factory=list)
    standard_deviation: bool = False
    sensitivity: bool = False

    def thresholds_of(self, output: str) -> list[float]:
        if isinstance(self.thresholds, list):
            return self.thresholds
        # A table may spell the name in another letter case.
        loose = {key(name): values for name, values in self.thresholds.items()}
        return self.thresholds.get(output, loose.get(key(output), []))


class Answer(NamedTuple):
    """One figure. `question` is its key in JSON, and `about` says which it is among several."""

    output: str
    question: str
    about: dict[str, Any]
    words: str
    figures: list[float]


def figures_of(quantity: Any, level: float) -> np.ndarray:
    """A row of the mean, the std and the interval's ends, for each entry of a quantity."""
    return np.reshape((quantity.mean, quantity.std, *quantity.interval(level)), (4, -1)).T


def _asked(
    result: Estimate, questions: Questions, name: str
) -> Iterator[tuple[str, Any, list[Any]]]:
    """Each question, its quantity for one output, and what the entries of that are."""
    from .. import quantities

    if questions.standard_deviation:
        entries: list[Any] = [({}, "standard deviation of {}")]
        yield "standard_deviation", quantities.standard_deviation(result), entries
    if levels := questions.quantiles:
        entries = [({"probability": p}, f"{100 * p:g}% quantile of {{}}") for p in levels]
        yield "quantiles", quantities.quantile(result, levels), entries
    if limits := questions.thresholds_of(name):
        entries = [({"threshold": t}, f"probability that {{}} > {t}") for t in limits]
        yield "exceedance", quantities.exceedance(result, limits), entries
    if questions.sensitivity:
        try:
            indices = quantities.sobol_indices(result)
        except InputError as error:
            note(f"There is no sensitivity of {name}. {error}")
            return
        for question, quantity, how in [
            ("first_order", indices.first, "alone"),
            ("total_effect", indices.total, "in all"),
        ]:
            words = "share of the variance of {} from "
            entries = [({"input": n}, f"{words}{n}, {how}") for n in indices.names]
            yield question, quantity, entries


def answer(
    result: Estimate, questions: Questions, level: float, constants: Collection[str]
) -> tuple[list[Answer], list[Doubt]]:
    """The answers for a result with named outputs, and any further doubts about them."""
    answers = []
    doubts: list[Doubt] = []
    several = len(result.outputs or ()) > 1
    for name in result.outputs or ():
        part = result[name]
        labels = column_labels({name: np.shape(part.mean)})
        for question, quantity, entries in _asked(part, questions, name):
            table = figures_of(quantity, level).reshape(len(entries), len(labels), 4).tolist()
            answers += [
                Answer(label, question, about, words.replace("{}", label, 1), figures)
                for (about, words), rows in zip(entries, table, strict=True)
                if about.get("input") not in constants
                for label, figures in zip(labels, rows, strict=True)
            ]
            own = (doubt for doubt in quantity.doubts if doubt not in part.doubts)
            doubts += [replace(doubt, output=name if several else None) for doubt in own]
    return answers, list(dict.fromkeys(doubts))
