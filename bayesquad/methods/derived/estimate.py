"""The mean of a derived output, and its interval.

Through the model of the outputs, the error has five measures:

- M, the sd of the mean from path to path, and S, the shift that the paths give it;
- the jackknife J = √Σ (wᵢ rᵢ)² of the held-out residuals, for what the paths leave out, such as
  shapes that no run has had;
- B, a bias on which the held-out residuals and the values of g agree;
- the error of sampling the inputs.

A direct model of g's values has its own interval, and the two are mixed as the predictions are.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...gp.likelihood import standardise
from ...results.complex import real_parts
from ...results.doubts import EXACT, Account, Doubt, DoubtKind, about, account_of, in_whole
from ...results.estimate import Estimate, Step, column_doubts, spread_of, surrogates_of
from ...results.interval import Z95, ErrorDistribution, student
from ...results.quantity import DOF
from ...support.arrays import ArrayKind
from ..integral.calibration import FEWEST
from .joint import JointPosterior
from .mean import Means, means_of, norm
from .reduction import Reduction
from .result import DerivedEstimate, StackDetails
from .stack import Stack

_FACTORS = 1.8, 0.9, 0.45, 1.2
"""The 95% half-width is the root sum of squares of M, S, J and B times these. J is far too large by
itself, as the errors cancel over the inputs. The first three were set on the development seeds of
experiments/benchmarks/curves.py. The last puts a bias of the size B just inside the interval."""

_CONFLICT = 2.0
"""A poor model of the outputs misses by one half-width now and then, but seldom by so many."""

_LEADING = 0.5
"""With this weight or more, the doubts about a model are doubts about the result."""

_OF_THE_RUNS = DoubtKind.FAILED_CALLS, DoubtKind.POOR_COVERAGE, DoubtKind.SAMPLING_ERROR
"""These doubts hold under any model."""

_WITHOUT_NOISE = "This is for the outputs without their noise."

_BIASED = Doubt(
    DoubtKind.MODEL_CONTRADICTED,
    "The model of the outputs mispredicts held-out runs, mostly in one direction, as where a "
    "narrow feature moves along a curve. The estimate and its interval allow for that.",
    "It may do better to derive the figure first, and to put any condition on that result.",
)


class Through(NamedTuple):
    """The estimate through the model of the outputs, for each value of g.

    Attributes:
        half_width: Of its 95% interval.
        biased: Whether the held-out runs show a bias beyond chance, which `mean` is corrected for.
    """

    mean: Tensor
    half_width: Tensor
    biased: Tensor


def _reach(result: Estimate) -> float:
    """The factor on M. Cheaper levels add errors that no held-out run of the finest one shows."""
    if not result.levels:
        return _FACTORS[0]
    own = replace(spread_of(result), extra=None).half_width() / torch.as_tensor(result.std)
    return max(_FACTORS[0], own.nanmedian().item())


def _through(stack: Stack, means: Means, direct: Estimate, reach: float) -> Through:
    drawn = (stack.weights[2] / stack.weights[1:].sum(0)).nan_to_num(0.5)
    mean = means.plain + drawn * means.shift
    # Noisy residuals are mostly noise, which M has allowed for.
    residuals = torch.lerp(stack.residuals[1], stack.residuals[2], drawn) * (not stack.joint.noisy)
    terms = torch.as_tensor(direct.weights)[:, None] * residuals
    jackknife, held_out = norm(terms), terms.sum(0)
    # Leaving a run out makes a gap, so the residuals overstate a bias. The values alone are noisy.
    seen = torch.as_tensor(direct.mean).flatten() - mean
    bias = held_out.sign() * held_out.abs().minimum(seen * held_out.sign()).clamp(min=0)
    certain = (1 - (Z95 * jackknife / held_out).square()).nan_to_num(0.0).clamp(min=0)
    measures = torch.stack([means.sd, means.shift, jackknife, bias, means.sampling])
    factors = mean.new_tensor([reach, *_FACTORS[1:], student(DOF)])
    half_width = norm(factors[:, None] * measures)
    return Through(mean + certain * bias, half_width, (certain > 0) & (bias.abs() > means.sd))


def _account(direct: Estimate, share: Tensor, biased: Tensor, noisy: bool) -> Account:
    general = [doubt for doubt in column_doubts(direct) if doubt.kind in _OF_THE_RUNS]
    others = [doubt for doubt in column_doubts(direct) if doubt.kind not in _OF_THE_RUNS]
    led = set((share >= _LEADING).nonzero()[:, 0].tolist())
    kept = [doubt for doubt in in_whole(others, range(len(share))) if doubt.output in led]
    ending = (
        f"Derived from {len(direct.nodes)} evaluations. The model of the outputs has the weight "
        f"{1 - share.mean():.0%}, and a direct model of the derived values the rest."
    )
    doubts = *general, *kept, *about(_BIASED, biased & (share < _LEADING))
    return Account(ending, (_WITHOUT_NOISE,) * noisy, doubts)


@torch.no_grad()
def stacked(result: Estimate, g: Reduction, direct: Estimate, indicator: bool = False) -> Estimate:
    """The estimate of g's mean, given the `direct` one from its values alone.

    That is returned itself if it is exact, or if the runs are too few to leave one out. For an
    `indicator` it has no weight otherwise, as a GP predicts values of 0 and 1 poorly.
    """
    result = real_parts(result)
    functional = surrogates_of(result)[0].functional
    if EXACT in account_of(direct).remarks or len(g.nodes.unique(dim=0)) < FEWEST:
        return direct
    assert functional is not None
    mean, std = (torch.as_tensor(part).flatten() for part in (direct.mean, direct.std))
    spread = spread_of(direct)
    half_width = replace(spread, extra=None).half_width().flatten()
    # Equal values are fitted perfectly, whatever g does just beyond them.
    constant = standardise(torch.as_tensor(direct.values).reshape(len(g.nodes), -1))[2] == 0
    stack = Stack.of(JointPosterior(result, g.nodes), g, direct, constant | indicator)
    means = means_of(stack, functional, direct)
    through = _through(stack, means, direct, _reach(result))
    if not indicator:
        # The direct model has the words for a mean that may be infinite, or a g that never varies.
        stack = stack.direct_for(half_width.isinf() | constant & (through.half_width == 0))
    share = stack.weights[0]

    mean = torch.lerp(through.mean, mean, share)
    std = torch.lerp(torch.hypot(means.sd, means.sampling), std, share)
    half_width = share * half_width.masked_fill(share == 0, 0.0) + (1 - share) * through.half_width
    # The runs cannot show a kink of g that none has met, but the model of the outputs does.
    gap = (mean - through.mean).abs()
    agree = gap <= half_width + _CONFLICT * through.half_width
    half_width = half_width.where(agree, gap + through.half_width)
    half_width = half_width.clamp(min=means.grain * indicator)

    like = ArrayKind.of(direct.mean)
    mean, std, scale = (x.view_as(spread.scale) for x in (mean, std, half_width / student(DOF)))
    spread = ErrorDistribution(scale, DOF, least=std, extra=spread.extra)
    account = _account(direct, share, through.biased, stack.joint.noisy)
    given: dict[str, Any] = {item.name: getattr(direct, item.name) for item in fields(direct)}
    given |= {"_spread": spread, "_account": account}
    if (share == 1).all():
        return Estimate(**given)
    last = Step.of(len(g.nodes), mean, std, spread, like)
    details = StackDetails(stack, direct, means.pointwise, last)
    given |= {"mean": like(mean), "std": like(std), "_details": details}
    return DerivedEstimate(**given)
