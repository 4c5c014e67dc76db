"""The front door of the model evidence."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from ..execution.job import Job, Reading
from ..execution.run import check_function, run
from ..functionals.base import Functional
from ..functionals.fingerprint import fingerprint
from ..storage.files import PathLike
from ..support.arrays import Array, as_count, as_number
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from .assessment import Assessment, assess, assess_blind
from .belief import Belief
from .result import Evidence
from .search import Search

MAX_BUDGET = 2_000


class _EvidenceJob(Search, Job[Evidence]):
    """A search, with its assessment. `atol` sets how finely log Z is sampled."""

    _margin = 1.0

    def __init__(self, prior: Functional, seed: int, atol: float | None):
        super().__init__(prior, seed)
        self._functional, self._atol = prior, atol
        self._names = getattr(prior, "names", None)
        self._quick: tuple[Belief, Reading] | None = None
        self._latest: tuple[int, Assessment] | None = None

    def _problem(self) -> tuple[Any, str]:
        problem = {"kind": "evidence", "functional": fingerprint(self._functional)}
        return problem, f"the evidence under {self._functional!r:.200}"

    def _default_budget(self, tolerance: bool) -> int:
        return min(MAX_BUDGET, (100 if tolerance else 50) * (self.prior.dim + 1))

    def _prepare(self, budget: int) -> None:
        if budget > MAX_BUDGET:
            raise InputError(
                f"budget is {budget:,}, but the limit for evidence is {MAX_BUDGET:,}. If the "
                "likelihood is cheap enough for more, nested sampling is the better tool."
            )

    def _fewest(self) -> int:
        # The interval knows nothing of peaks that were never seen, so their search gets its time.
        return 25 * (self.prior.dim + 1)

    def _assess(self) -> Assessment:
        if self._latest is None or self._latest[0] != len(self):
            belief = self.final_belief()
            assessment = assess(belief, self._atol) if belief else assess_blind(self.flat_values)
            self._latest = len(self), assessment
        return self._latest[1]

    def _read(self, assessment: Assessment) -> Reading:
        numbers = self.flat_values.new_tensor([assessment.log_mean, assessment.half_width])
        return Reading(numbers[:1], numbers[1:], assessment.doubt)

    def _reading(self, refit: bool) -> Reading | None:
        if refit:
            return self._read(self._assess())
        belief = self.belief()
        if belief is None or belief.temperature > 1:
            return None
        if self._quick is None or self._quick[0] is not belief:
            self._quick = belief, self._read(assess(belief, self._atol))
        return self._quick[1]

    def _answer(self, converged: bool, message: str) -> Evidence:
        assessment, values, like = self._assess(), self.flat_values, self._like
        return Evidence(
            like(values.new_tensor(assessment.log_mean)),
            like(values.new_tensor(assessment.log_std)),
            converged,
            message,
            self.nodes,
            like(values),
            _spread=assessment.spread,
        )


@outside_inference_mode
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
    check_function(log_likelihood, "log_likelihood", "evidence(log_likelihood, prior)")
    atol = None if atol is None else as_number(atol, "atol")
    return run(
        _EvidenceJob(prior, as_count(seed, "seed", 0), atol),
        {"log_likelihood": log_likelihood},
        budget=budget,
        atol=atol,
        vectorized=vectorized,
        batch_size=batch_size,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
    )
