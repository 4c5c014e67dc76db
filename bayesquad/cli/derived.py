"""A study's features and yields, from the model of its outputs. They need no further runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .description import Description
from .features import Specification, shown
from .studies.features import ALL

if TYPE_CHECKING:
    from ..results.doubts import Doubt
    from ..results.estimate import Estimate
    from ..results.quantity import Quantity


def _all_hold(
    specifications: Sequence[Specification], job: Description, values: Mapping[str, Any]
) -> np.ndarray:
    each = [holds(part, job, values[part.stretch.name]) for part in specifications]
    return np.logical_and.reduce(each)


def holds(specification: Specification, job: Description, values: Any) -> np.ndarray:
    axis = job.axes.get(specification.stretch.name)
    return specification.holds(None if axis is None else axis.places, values)


def features_of(result: Estimate, job: Description) -> dict[str, Estimate]:
    if not job.features:
        return {}
    from .. import derive

    found = {}
    for name, feature in job.features.items():
        curve = feature.stretch.name
        reduce = partial(feature.counted, job.axes[curve].places)
        found[name] = derive(result[curve], reduce, vectorized=True)
    return found


def yields_of(result: Estimate, job: Description) -> dict[str, Quantity]:
    """Of each specification, and under `ALL` of them together."""
    if not job.specifications:
        return {}
    from .. import probability

    found = {
        name: probability(result[part.stretch.name], partial(holds, part, job), vectorized=True)
        for name, part in job.specifications.items()
    }
    if len(found) == 1:
        return found | {ALL: next(iter(found.values()))}
    together = partial(_all_hold, list(job.specifications.values()), job)
    return found | {ALL: probability(result, together, vectorized=True)}


def missing_crossings(result: Estimate, job: Description) -> Iterator[Doubt]:
    """A doubt for each crossing that some run lacks, unless the study says what that means."""
    from ..results.doubts import Doubt, DoubtKind
    from ..results.estimate import finest_runs

    for name, feature in job.features.items():
        curve = feature.stretch.name
        places = job.axes[curve].places
        lacking = np.isnan(feature.found(places, finest_runs(result[curve])[1]))
        if lacking.any():
            yield Doubt(
                DoubtKind.NO_CROSSING,
                f"In {lacking.sum()} of {len(lacking)} runs {curve} never crosses "
                f"{shown(feature.level)}. Such a case counts as "
                f"{shown(feature.stretch.ends(places)[1])}, where the search ends, and meets no "
                f"specification of {name}.",
                "Lengthen the curve, or say with `never` what it should count as.",
                name,
            )
