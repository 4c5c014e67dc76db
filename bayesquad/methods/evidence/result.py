"""The result of `evidence`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch

from ...functionals.empirical import Empirical
from ...results.interval import as_level
from ...support.arrays import Array, ArrayKind, as_count
from ...support.errors import AccuracyWarning, InputError, warn
from ...support.inference_mode import OutsideInferenceMode
from .assessment import Assessment

MAX_DRAWS = 1_000_000
_POSTERIOR_DRAWS = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(OutsideInferenceMode):
    """An estimate of the log evidence, log Z, with its error bar and the posterior.

    Attributes:
        log_mean: The estimate of log Z, in nats.
        log_std: Its standard error. It is infinite if the evaluations set no bound on log Z.
        converged: False if the peak was not found or not resolved, or `atol` was not met.
        message: How the run ended, and what to try if it did not converge.
        nodes: Where the log-likelihood was evaluated, `(n, d)`.
        values: What it returned, `(n,)`.
        failed: Where it failed, with `on_failure="skip"`, `(k, d)`.
        names: Those of the prior's parameters, or None.
    """

    log_mean: Array
    log_std: Array
    converged: bool
    message: str
    nodes: Array
    values: Array
    failed: Array = field(kw_only=True)
    names: tuple[str, ...] | None = field(kw_only=True)
    _assessment: Assessment = field(kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """`(low, high)`, which holds log Z with probability `level`.

        If the peak was not found or not resolved, `high` is infinite: evaluations can show that
        there is mass, but not that there is no more.
        """
        like = ArrayKind.of(self.log_mean)
        assessment = self._assessment
        half_width = assessment.spread.half_width(as_level(level))
        centre = assessment.log_mean if torch.isfinite(half_width) else 0.0
        above = half_width + (math.inf if assessment.doubt else 0.0)
        return like(centre - half_width), like(centre + above)

    @torch.no_grad()
    def sample(self, n: int, seed: int = 0) -> Array:
        """`(n, d)` draws from the surrogate's posterior. They cost no call of the likelihood.

        There is an `AccuracyWarning` if the peak was not found or not resolved.
        """
        n = as_count(n, "n")
        seed = as_count(seed, "seed", 0)
        assessment = self._assessment
        if n > MAX_DRAWS:
            raise InputError(f"n is {n:,}, but the limit is {MAX_DRAWS:,}. Ask for fewer draws.")
        if assessment.posterior is None:
            raise InputError(f"This run has no posterior to draw from. {assessment.doubt}")
        if assessment.doubt:
            warn(f"These draws may be far from the posterior. {assessment.doubt}", AccuracyWarning)
        return ArrayKind.of(self.log_mean)(assessment.posterior.sample(n, seed))

    @cached_property
    def posterior(self) -> Empirical:
        """4,096 draws under the prior's names, for posterior means by `integrate`."""
        draws = Empirical(self.sample(_POSTERIOR_DRAWS))
        draws.names = self.names
        return draws

    def __repr__(self) -> str:
        half_width = self._assessment.half_width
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
