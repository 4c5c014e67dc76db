"""When a run has met its tolerance."""

from __future__ import annotations

import warnings
from dataclasses import replace

import torch

from ..estimates.estimate import Estimate
from ..estimates.integral import Posterior
from ..support.arrays import as_number
from ..support.errors import AccuracyWarning
from .study import Study

_FEWEST_NODES = 16
_FEWEST_AGREEING = 128
"""Equal values say nothing about the size of a feature they missed, so they need many more."""

_MARGIN = 1.5
"""A run that stops at the first narrow interval selects those that are narrow by chance."""


class Stopping:
    """Compares the 95% interval's half-width with max(atol, rtol · |L f|), for every output."""

    def __init__(self, atol: float | None, rtol: float | None):
        self.wanted = atol is not None or rtol is not None
        self._atol = 0.0 if atol is None else as_number(atol, "atol")
        self._rtol = 0.0 if rtol is None else as_number(rtol, "rtol")
        self._next_check = _FEWEST_NODES
        self._met_at: int | None = None

    def _within(self, posterior: Posterior, margin: float = 1.0) -> bool:
        half_width = margin * posterior.spread.half_width()
        # The true value may be as small as the interval's near end.
        size = (posterior.mean.abs() - half_width).clamp(min=0)
        allowed = (self._rtol * size).clamp(min=self._atol)
        # An output that is always 0, beside others that are not, must not hold up the run.
        zero = posterior.constant & (posterior.mean == 0) & (posterior.mean != 0).any()
        return bool(((half_width <= allowed) | zero).all())

    def reached(self, study: Study) -> bool:
        """Whether the run may stop now."""
        n, self._met_at = len(study), None
        if not self.wanted or n < max(self._next_check, 2 * study._x.shape[1] + 2):
            return False
        # Every size at first, then sizes a few percent apart: each check costs n³.
        step = 2 ** max(n.bit_length() - 6, 0)
        self._next_check = (n // step + 1) * step
        quick = study._posterior(n, refit=False)
        if quick.constant.all() and n < _FEWEST_AGREEING:
            return False
        if self._within(quick, _MARGIN) and self._within(study._posterior(n), _MARGIN):
            self._met_at = n
        return self._met_at is not None

    def overturned(self, study: Study) -> bool:
        """Whether calls that were still running when the tolerance was met have undone that."""
        late = self._met_at is not None and self._met_at < len(study)
        return late and not self._within(study._posterior(len(study)))

    def conclude(self, study: Study, budget: int) -> Estimate:
        """The study's estimate, with how the run ended. Warns if a tolerance was not met."""
        result, posterior, n = study.estimate(), study._posterior(len(study)), len(study)
        ending = (
            f"The budget of {budget} evaluations is spent."
            if n >= budget
            else f"Ended at {n} of {budget} evaluations: no candidate is left that would help."
        )
        enough = n >= _FEWEST_NODES or posterior.exact or n < budget
        met = not self.wanted or (enough and self._within(posterior))
        if self.wanted and met:
            ending = f"The tolerance was met with {n} evaluations."
        elif not met:
            ending = f"The tolerance was not met. {ending} {self._advice(posterior, enough)}"
            warnings.warn(ending, AccuracyWarning, stacklevel=3)
        return replace(result, converged=met, message=" ".join([ending, *posterior.doubts]))

    def _advice(self, posterior: Posterior, enough: bool) -> str:
        half_width = posterior.spread.half_width()
        if not enough:
            return f"An interval from so few is not trusted: allow at least {_FEWEST_NODES}."
        state = f"The 95% interval has a half-width of {half_width.max():.2g}."
        if not self._atol and torch.any(posterior.mean.abs() <= 2 * half_width):
            return f"{state} The result may be zero, where rtol cannot be met: pass atol."
        return f"{state} Raise the budget, or loosen atol or rtol."
