"""The front door of the model evidence."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from concurrent.futures import Executor

import torch

from ..execution.driver import check_executor, drive, keeping
from ..functionals.base import Functional
from ..functionals.fingerprint import fingerprint
from ..storage.files import PathLike
from ..support.arrays import Array, as_count, as_number
from ..support.errors import AccuracyWarning, InputError
from .assessment import Assessment, assess, assess_blind
from .belief import Belief
from .result import Evidence
from .search import Search

MAX_BUDGET = 2_000


class _Verdict:
    """Assesses a search, and says when it has met `atol`."""

    def __init__(self, search: Search, atol: float | None):
        self._search, self._atol = search, atol
        # The interval knows nothing of peaks that were never seen, so their search gets its time.
        self._fewest = 25 * (search.prior.dim + 1)
        self._checked: Belief | None = None
        self._latest: tuple[int, Assessment] | None = None

    def _meets(self, assessment: Assessment) -> bool:
        return assessment.doubt is None and (
            self._atol is None or assessment.half_width <= self._atol
        )

    def _assess(self) -> Assessment:
        search = self._search
        if self._latest is None or self._latest[0] != len(search):
            belief = search.final_belief()
            assessment = assess(belief, self._atol) if belief else assess_blind(search.flat_values)
            self._latest = len(search), assessment
        return self._latest[1]

    @torch.no_grad()
    def reached(self) -> bool:
        """Checked at each refit. That fit and a fresh one must both meet `atol`, and agree."""
        if self._atol is None or len(self._search) < self._fewest:
            return False
        belief = self._search.belief()
        if belief is None or belief is self._checked or belief.temperature > 1:
            return False
        self._checked, first = belief, assess(belief, self._atol)
        if not self._meets(first):
            return False
        second = self._assess()
        return self._meets(second) and abs(first.log_mean - second.log_mean) <= self._atol

    def conclude(self, budget: int) -> Evidence:
        search, like = self._search, self._search._like
        with torch.no_grad():
            assessment = self._assess()
        converged, advice = self._meets(assessment), assessment.doubt
        ending = f"The budget of {budget} evaluations is spent."
        if self._atol is not None and converged:
            ending = f"The tolerance was met with {len(search)} evaluations."
        elif self._atol is not None:
            ending = f"The tolerance was not met with {len(search)} evaluations."
            advice = advice or (
                f"The 95% interval has a half-width of {assessment.half_width:.2g}. Raise the "
                "budget, or loosen atol."
            )
            warnings.warn(f"{ending} {advice}", AccuracyWarning, stacklevel=3)
        values = search.flat_values
        return Evidence(
            like(values.new_tensor(assessment.log_mean)),
            like(values.new_tensor(assessment.log_std)),
            converged,
            ending if advice is None else f"{ending} {advice}",
            search.nodes,
            like(values),
            _spread=assessment.spread,
        )


def evidence(
    log_likelihood: Callable[[Array], Array],
    prior: Functional,
    *,
    budget: int | None = None,
    atol: float | None = None,
    vectorized: bool = False,
    batch_size: int = 1,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Evidence:
    """Estimate log Z = log ∫ exp(log_likelihood(θ)) prior(dθ) from few evaluations.

    Check the result's `converged`: it is False if the peak was not found or not resolved.

    Args:
        log_likelihood: Takes one point `(d,)` and returns a number, which may be -inf.
        prior: A `Uniform`, a `Gaussian` or a continuous `Independent`, in at most 20 dimensions.
        budget: The most evaluations, up to 2,000. By default 50 (d + 1), or twice that with `atol`.
        atol: Stop when the 95% interval of log Z has at most this half-width, but not before
            25 (d + 1) evaluations.
        vectorized: `log_likelihood` takes `(n, d)` points and returns `(n,)` values.
        batch_size: As for `integrate`.
        executor: As for `integrate`.
        checkpoint: As for `integrate`.
        seed: The seed of the first nodes, of the candidates and of the sampling.
        progress: As for `integrate`.

    Raises:
        InputError: For a bad argument, before `log_likelihood` is called.
        IntegrandError: If it raises, or returns NaN or +inf. The finished evaluations are in the
            error's `.nodes` and `.values`.
    """
    if not callable(log_likelihood):
        raise InputError(
            f"log_likelihood must be a function, not {log_likelihood!r:.60}. The order is "
            "evidence(log_likelihood, prior)."
        )
    search = Search(prior, as_count(seed, "seed", 0))
    atol = None if atol is None else as_number(atol, "atol")
    if budget is None:
        budget = min(MAX_BUDGET, (50 if atol is None else 100) * (prior.dim + 1))
    budget, batch_size = as_count(budget, "budget"), as_count(batch_size, "batch_size")
    if budget > MAX_BUDGET:
        raise InputError(
            f"budget is {budget:,}, but the limit for evidence is {MAX_BUDGET:,}. If the "
            "likelihood is cheap enough for more, nested sampling is the better tool."
        )
    check_executor(executor, log_likelihood)
    if checkpoint is not None:
        problem = {"kind": "evidence", "functional": fingerprint(prior)}
        search._resume(checkpoint, problem, f"the evidence under {prior!r:.200}", log_likelihood)
    verdict = _Verdict(search, atol)
    with search, keeping(search):
        drive(
            search,
            log_likelihood,
            budget,
            verdict.reached,
            vectorized=vectorized,
            batch_size=batch_size,
            executor=executor,
            progress=progress,
        )
        return verdict.conclude(budget)
