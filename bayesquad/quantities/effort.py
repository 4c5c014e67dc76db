"""How large the samples behind a statistic are. They shrink as the outputs grow in number."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

PATHS = 512
PATH_POINTS = 1024
"""The posterior mean is evaluated at all the points of a sample, and the paths at this many."""

_USUAL_LEVELS = 3
_USUAL_TAIL = 0.05
"""The sizes below are for a summary's percentiles: so many, and this far from 0 and 1."""


@dataclass(frozen=True)
class Effort:
    """What is spent on the distribution of each output.

    Attributes:
        points: The most in a sample of the inputs. The error of that sample is in every interval.
        pool: The most of those among which an output looks for points near its thresholds.
        near: How many of those it takes. Fewer add noise to the paths, which widens an interval.
        paths: How many paths are read there.
    """

    points: float
    pool: float
    near: int
    paths: int

    @staticmethod
    def of(outputs: int) -> Effort:
        return next(effort for most, effort in _EFFORTS if outputs <= most)

    def for_thresholds(self, count: int) -> Effort:
        """For thresholds that may lie anywhere in the distribution."""
        near = min(max(self.near * count // _USUAL_LEVELS, self.near), PATH_POINTS)
        return replace(self, pool=math.inf, near=near)

    def for_quantiles(self, p: Tensor) -> Effort:
        """With as many points near and beyond each of these quantiles as a summary's have."""
        rarity = max(_USUAL_TAIL / p.minimum(1 - p).min().item(), 1)
        near = self.for_thresholds(len(p)).near
        pool = self.pool * rarity * near / self.near
        return replace(self, points=self.points * rarity, pool=pool, near=near)


_EFFORTS = (
    (8, Effort(math.inf, math.inf, PATH_POINTS, PATHS)),
    (32, Effort(2**16, 2**12, 512, 512)),
    (256, Effort(2**15, 2**11, 256, 256)),
    (math.inf, Effort(2**14, 2**10, 128, 128)),
)
"""For up to so many outputs. With under 2¹⁴ points a tail could not show an infinite variance.
`experiments/benchmarks/speed.py envelopes` checks the intervals that these sizes give."""
