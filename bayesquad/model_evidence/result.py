"""The result of `evidence`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch

from ..estimates.error_distribution import ErrorDistribution, as_level
from ..support.arrays import Array, ArrayKind


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """An estimate of the log evidence, log Z, with its error bar.

    Attributes:
        log_mean: The estimate of log Z, in nats.
        log_std: Its standard error. It is infinite if the evaluations set no bound on log Z.
        converged: False if the peak was not found or not resolved, or `atol` was not met.
        message: How the run ended, and what to try if it did not converge.
        nodes: Where the log-likelihood was evaluated, `(n, d)`.
        values: What it returned, `(n,)`.
    """

    log_mean: Array
    log_std: Array
    converged: bool
    message: str
    nodes: Array
    values: Array
    _spread: ErrorDistribution = field(kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """`(low, high)`, which holds log Z with probability `level` if the run converged."""
        like, half_width = ArrayKind.of(self.log_mean), self._spread.half_width(as_level(level))
        centre = float(self.log_mean) if torch.isfinite(half_width) else 0.0
        return like(centre - half_width), like(centre + half_width)

    def __repr__(self) -> str:
        half_width = self._spread.half_width().item()
        # Enough decimals to show the first two digits of the half-width.
        decimals = max(1, 1 - math.floor(math.log10(half_width))) if half_width < math.inf else 1
        mean, low, high = (
            f"{float(value):.{decimals}f}" if abs(value) < 1e12 else f"{float(value):.3g}"
            for value in (self.log_mean, *self.interval())
        )
        return (
            f"Evidence(log_mean={mean}, log_std={float(self.log_std):.2g}, 95% interval "
            f"[{low}, {high}], {len(self.nodes)} evaluations"
            f"{'' if self.converged else ', not converged'})"
        )
