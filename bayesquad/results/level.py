"""What a multilevel estimate says about each of its levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..support.arrays import Array


@dataclass(frozen=True, eq=False)
class Level:
    """One level's part in an estimate. `...` is the shape of one value.

    Attributes:
        calls: How often the level was run, with the calls that failed.
        failures: How many of those failed.
        cost: Of all its calls; None if the runs came without costs.
        rows: Which rows of the estimate's `nodes`, `values` and `weights` are this level's.
        factor: `(...)`, how much the finest level changes per unit of this one. It is 1 for the
            finest level, and 0 for a level that did not help.
        share: `(...)`, the part of the interval's squared half-width that more calls of this level
            could remove.
    """

    calls: int
    failures: int
    cost: float | None
    rows: Array
    factor: Array
    share: Array

    def _map(self, change: Callable[[Array], Array]) -> Level:
        """With `change` applied to each part that has an entry for every output."""
        return replace(self, factor=change(self.factor), share=change(self.share))
