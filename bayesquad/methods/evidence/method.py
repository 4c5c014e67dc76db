"""The model evidence as a method, and its front door."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

import torch
from torch import Tensor

from ...functionals.base import Functional
from ...results.doubts import Account
from ...running.ledger import Calls
from ...running.method import Method, Reading
from ...running.options import Budget, RunOptions
from ...running.run import check_function, run
from ...running.tolerances import one_tolerance
from ...running.values import ValueRules
from ...storage.files import PathLike
from ...support.arrays import Array, as_count, as_number, to_tensor
from ...support.errors import InputError
from ...support.inference_mode import outside_inference_mode
from .assessment import Assessment, assess, assess_blind
from .model import JointModel
from .prior import StandardPrior
from .result import Evidence
from .search import Search

MAX_BUDGET = 2_000
"""The surrogate is refitted all along, at a cost that grows with the cube of the nodes."""


def _log_likelihoods(y: Array, name: str, device: torch.device) -> Tensor:
    values = to_tensor(y, name, device).detach()
    if not (values < math.inf).all():
        raise InputError(
            f"{name} is {'NaN' if values.isnan().any() else '+inf'}, but a log-likelihood "
            "must be a finite number, or -inf where the likelihood is zero."
        )
    return values


def _check_shape(shape: torch.Size) -> None:
    if shape.numel() != 1:
        raise InputError(
            f"log_likelihood must return one number per point, but its value has shape "
            f"{tuple(shape)}. Sum the terms of the observations."
        )


class EvidenceMethod(Method[Evidence]):
    """A search, with its assessment. `atol` sets how finely log Z is sampled."""

    kind = "evidence"
    title = "the evidence under {}"
    margin = 1.0

    def __init__(
        self,
        prior: Functional,
        seed: int = 0,
        noise: float | None = 0.0,
        start: Array | None = None,
        atol: float | None = None,
    ):
        self._prior = StandardPrior(prior)
        super().__init__(prior, ValueRules(_log_likelihoods, _check_shape))
        self._search = Search(self._prior, self.ledger, seed, noise, start)
        self._atol = atol
        self._quick: tuple[JointModel, Reading] | None = None
        self._latest: tuple[tuple[int, int], Assessment] | None = None

    def propose(self, q: int) -> Calls:
        return Calls.at(self._search.propose(q, self.failed_region()))

    def default_budget(self, tolerance: bool) -> int:
        return min(MAX_BUDGET, (100 if tolerance else 50) * (self._prior.dim + 1))

    def prepare(self, budget: Budget) -> None:
        if budget.limit > MAX_BUDGET:
            raise InputError(
                f"budget is {budget.limit:,}, but the limit for evidence is {MAX_BUDGET:,}. If the "
                "likelihood is cheap enough for more, nested sampling is the better tool."
            )
        if len(self._search.start) > budget.limit:
            raise InputError(
                f"start has {len(self._search.start):,} points, but the budget is {budget.limit:,} "
                "calls, and each point takes one. Pass only the best few, or raise the budget."
            )

    def fewest(self) -> int:
        # The interval knows nothing of peaks that were never seen, so their search gets its time.
        return 25 * (self._prior.dim + 1)

    def untested(self, allowed: Tensor) -> int:
        return len(self._search.restart_calls(self.ledger.ended.x, self.failed_region()))

    @torch.no_grad()
    def _assess(self) -> Assessment:
        calls = len(self.ledger), len(self.ledger.failed)
        if self._latest is None or self._latest[0] != calls:
            model = self._search.final_model()
            region = self.failed_region()
            assessment = (
                assess(model, self._atol, region)
                if model
                else assess_blind(self._search.flat_values)
            )
            self._latest = calls, assessment
        return self._latest[1]

    def _read(self, assessment: Assessment) -> Reading:
        numbers = self._search.flat_values.new_tensor([assessment.log_mean, assessment.half_width])
        return Reading(numbers[:1], numbers[1:], assessment.doubt, assessment.further)

    def reading(self, refit: bool) -> Reading | None:
        if refit:
            return self._read(self._assess())
        model = self._search.model()
        if model is None or model.data.temperature > 1:
            return None
        if self._quick is None or self._quick[0] is not model:
            self._quick = model, self._read(assess(model, self._atol, self.failed_region()))
        return self._quick[1]

    def answer(self, converged: bool, account: Account) -> Evidence:
        assessment = self._assess()
        values = self._search.flat_values
        like = self.ledger.like
        missed = self._search.missed_share()
        if assessment.doubt is None:
            remark = (
                f"A peak that was missed could hold up to about {missed:.0%} of the mass, if mass "
                "goes with the share of the prior that leads to a peak."
                if missed < 1
                else "There were too few calls to search for other peaks."
            )
            account = replace(account, remarks=(*account.remarks, remark))
        return Evidence(
            like(values.new_tensor(assessment.log_mean)),
            like(values.new_tensor(assessment.log_std)),
            converged,
            like(self.ledger.x),
            like(values),
            failed=like(self.ledger.failed.x),
            _account=account,
            names=self.ledger.names,
            missed_mass=missed,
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
    atol = one_tolerance(atol, "atol", "log Z")
    options = RunOptions(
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
    method = EvidenceMethod(prior, as_count(seed, "seed", 0), _as_noise(noise), start, atol)
    return run(method, {"log_likelihood": log_likelihood}, options)
