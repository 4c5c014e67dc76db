"""The front door of the model evidence."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import torch

from ...functionals.base import Functional
from ...functionals.fingerprint import fingerprint
from ...running.method import Job, Reading
from ...running.run import check_function, run
from ...storage.files import PathLike
from ...support.arrays import Array, as_count, as_number
from ...support.errors import InputError
from ...support.inference_mode import outside_inference_mode
from .assessment import Assessment, assess, assess_blind
from .model import Model
from .result import Evidence
from .search import Search

MAX_BUDGET = 2_000


class _EvidenceJob(Search, Job[Evidence]):
    """A search, with its assessment. `atol` sets how finely log Z is sampled."""

    _margin = 1.0

    def __init__(
        self,
        prior: Functional,
        seed: int,
        noise: float | None,
        start: Array | None,
        atol: float | None,
    ):
        super().__init__(prior, seed, noise, start)
        self._atol = atol
        self._quick: tuple[Model, Reading] | None = None
        self._latest: tuple[tuple[int, int], Assessment] | None = None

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
        if len(self._start) > budget:
            raise InputError(
                f"start has {len(self._start):,} points, but the budget is {budget:,} calls, and "
                "each point takes one. Pass only the best few, or raise the budget."
            )

    def _fewest(self) -> int:
        # The interval knows nothing of peaks that were never seen, so their search gets its time.
        return 25 * (self.prior.dim + 1)

    @torch.no_grad()
    def _assess(self) -> Assessment:
        calls = len(self), len(self._failed)
        if self._latest is None or self._latest[0] != calls:
            model = self.final_model()
            region = self.failed_region()
            assessment = (
                assess(model, self._atol, region) if model else assess_blind(self.flat_values)
            )
            self._latest = calls, assessment
        return self._latest[1]

    def _read(self, assessment: Assessment) -> Reading:
        numbers = self.flat_values.new_tensor([assessment.log_mean, assessment.half_width])
        return Reading(numbers[:1], numbers[1:], assessment.doubt, assessment.notes)

    def _reading(self, refit: bool) -> Reading | None:
        if refit:
            return self._read(self._assess())
        model = self.model()
        if model is None or model.data.temperature > 1:
            return None
        if self._quick is None or self._quick[0] is not model:
            self._quick = model, self._read(assess(model, self._atol, self.failed_region()))
        return self._quick[1]

    def _answer(self, converged: bool, message: str) -> Evidence:
        assessment = self._assess()
        values = self.flat_values
        like = self._like
        return Evidence(
            like(values.new_tensor(assessment.log_mean)),
            like(values.new_tensor(assessment.log_std)),
            converged,
            message,
            self.nodes,
            like(values),
            failed=self.failed,
            names=self._names,
            _assessment=assessment,
        )


def _as_noise(noise: float | str | None) -> float | None:
    """The variance, or None if it is to be fitted."""
    if isinstance(noise, str) and noise != "fit" or isinstance(noise, bool):
        raise InputError(f'noise must be a variance, "fit" or None, not {noise!r:.60}.')
    if isinstance(noise, str):
        return None
    return 0.0 if noise is None else as_number(noise, "noise, which is a variance,")


@outside_inference_mode
def evidence(
    log_likelihood: Callable[..., Array],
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
    noise: float | str | None = None,
    start: Array | None = None,
    keywords: bool = False,
    on_failure: str = "raise",
) -> Evidence:
    """Estimate log Z = log ∫ exp(log_likelihood(θ)) prior(dθ), and the posterior, from few calls.

    Check the result's `converged`: it is False if the peak was not found or not resolved.

    Args:
        log_likelihood: Takes one point `(d,)` and returns a number, which may be -inf.
        prior: A `Uniform`, `Gaussian`, `Independent` or `Copula`, with at most 20 continuous
            parameters and any constants.
        budget: The most evaluations, up to 2,000. By default 50 (d + 1), or twice that with `atol`.
        atol: Stop when the 95% interval of log Z has at most this half-width, but not before
            25 (d + 1) evaluations.
        vectorized: `log_likelihood` takes `(n, d)` points and returns `(n,)` values.
        batch_size: As for `integrate`.
        executor: As for `integrate`.
        checkpoint: As for `integrate`.
        seed: The seed of the first nodes, of the candidates and of the sampling.
        progress: As for `integrate`.
        noise: The variance of the noise in a log-likelihood that is simulated, or "fit".
        start: A point `(d,)` or points `(k, d)` to evaluate first, such as a known maximum. A dict
            or a DataFrame is matched to the prior's names.
        keywords: Call `log_likelihood(mu=..., tau=...)`, with the names of the prior.
        on_failure: With "skip", a call that raises or returns NaN goes to the result's `failed`,
            and the surrogate fills the gap. Where the likelihood is zero, return -inf instead.

    Raises:
        InputError: For a bad argument, before `log_likelihood` is called.
        IntegrandError: If it raises, or returns NaN or +inf. The finished evaluations are in the
            error's `.nodes` and `.values`.
    """
    check_function(log_likelihood, "log_likelihood", "evidence(log_likelihood, prior)")
    atol = None if atol is None else as_number(atol, "atol")
    return run(
        _EvidenceJob(prior, as_count(seed, "seed", 0), _as_noise(noise), start, atol),
        {"log_likelihood": log_likelihood},
        budget=budget,
        atol=atol,
        vectorized=vectorized,
        batch_size=batch_size,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        keywords=keywords,
        on_failure=on_failure,
    )
