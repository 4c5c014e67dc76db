"""All that the page says of one estimate: the result itself, or a feature derived from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..plots.axis import CurveAxis
from ..results.doubts import Doubt, headed, named
from ..results.estimate import (
    Estimate,
    column_doubts,
    finest_runs,
    labelled_shapes,
    output_labels,
    renamed,
)
from ..support.errors import InputError
from .curve_section import CurveSection
from .curves import curves_of
from .findings import Asked, Findings
from .outputs import MOST_COMPARED, MOST_DETAILED, RealOutputs, spread_out
from .sections import section
from .tables import as_numpy

MOST_CURVES = 12
MOST_FEATURES = 24
"""Each takes two sheets of paper, and some seconds."""

_LISTED_WHOLE = 64
"""A longer curve is listed, in the estimates and the runs, only where its own table has a row."""


def as_features(features: object, result: Estimate) -> list[Estimate]:
    """Each under its name."""
    if not isinstance(features, Mapping | None):
        raise InputError(
            f"features must be a dict such as {{'peak': derive(result, g)}}, not {features!r:.60}."
        )
    if len(features := features or {}) > MOST_FEATURES:
        raise InputError(f"features holds {len(features):,}, but a report takes {MOST_FEATURES}.")
    for name, feature in features.items():
        if not isinstance(name, str) or not name or name in labelled_shapes(result):
            raise InputError(
                f"A feature needs a name that no output has, not {name!r:.60}. Choose another."
            )
        same_runs = isinstance(feature, Estimate) and any(
            np.array_equal(as_numpy(feature.nodes), as_numpy(nodes))
            for nodes in (result.nodes, finest_runs(result)[0])
        )
        if not same_runs:
            raise InputError(
                f"features[{name!r:.60}] must come from the same runs, as derive(result, g) does, "
                f"but it is {feature!r:.60}."
            )
    return [renamed(feature, name) for name, feature in features.items()]


class Chapter:
    """The sections of one estimate, and its part in the page's tables.

    Attributes:
        curves: The sections of its curves. If there are too many, those that were asked about.
        unshown: How many curves have none.
        sections: Those of single outputs, which `detailed` lists.
        singles, entries: The outputs whose means are listed: on their own, and in long arrays.
        listed: The outputs that have a column in the table of runs.
        separate: How many outputs are taken one by one, and not as part of a curve.
    """

    def __init__(self, outputs: RealOutputs, questions: Asked, axes: Mapping[str, CurveAxis]):
        self.outputs = outputs
        curves = curves_of(outputs, axes)
        asked = {*axes, *(output.array for output in questions.named)}
        first = sorted(curves, key=lambda curve: curve.entries[0].array not in asked)[:MOST_CURVES]
        self.curves = [CurveSection(outputs, c, questions) for c in curves if c in first]
        self.unshown = len(curves) - len(first)

        in_arrays = {entry for curve in curves for entry in curve.entries}
        in_arrays.update(*(some for some in outputs.arrays.values() if len(some) > MOST_DETAILED))
        self.singles = [output for output in outputs.all if output not in in_arrays]
        own = set(outputs.all)
        wanted = [
            output
            for output, alone in questions.named.items()
            if output in own and (alone or output not in in_arrays)
        ]
        self.separate = len({*wanted, *self.singles})
        self.detailed, compared = outputs.chosen(spread_out(wanted, MOST_COMPARED) + self.singles)
        self.findings = Findings(outputs, compared, questions)
        self.sections = [section(outputs, output, self.findings) for output in self.detailed]

        long = [part for part in self.curves if len(part.curve.entries) > _LISTED_WHOLE]
        left_out = {entry for part in long for entry in part.curve.entries}
        kept = {*self.detailed, *(entry for part in long for entry in part.tabled)}
        self.entries = [o for o in outputs.all if o in in_arrays and o not in left_out]
        self.listed = [o for o in outputs.all if o in kept or o not in left_out]

    @property
    def unranked(self) -> bool:
        return self.findings.unranked or any(part.unranked for part in self.curves)

    def doubts(self, parent: Estimate | None = None) -> list[Doubt]:
        """Each with its outputs at the head of its text. A feature leaves out its `parent`'s."""
        outputs = self.outputs
        result = outputs.result
        in_curves = {outputs.column(entry) for part in self.curves for entry in part.curve.entries}
        own = [doubt for doubt in column_doubts(result) if doubt.output not in in_curves]
        doubts = [
            *named(own, output_labels(result)),
            *named(self.findings.doubts, [output.name for output in outputs.all]),
        ]
        if parent is not None:
            known = {doubt.text for doubt in parent.doubts if doubt.output is None}
            name = " and ".join(outputs.shapes)
            doubts = [replace(d, output=d.output or name) for d in doubts if d.text not in known]
        return [*headed(doubts), *(doubt for part in self.curves for doubt in part.doubts)]
