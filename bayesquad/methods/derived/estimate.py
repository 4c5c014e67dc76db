"""The mean of a derived output, and its interval.

Through the model of the outputs, the error has four measures: the sd M of the mean from path to
path, the shift S that the paths give it, the jackknife J = √Σ (wᵢ rᵢ)² of the held-out residuals,
and the error of sampling the inputs. J answers for what the paths leave out, such as shapes that
no run has had. A direct model of g's values has its own interval, and the two are mixed as the
predictions are.
"""

from __future__ import annotations

from dataclasses import fields, replace

import torch
from torch import Tensor

from ...gp.likelihood import standardise
from ...results.complex import real_parts
from ...results.doubts import EXACT, Account, DoubtKind, account_of, in_whole
from ...results.estimate import Estimate, Step, column_doubts, spread_of, surrogates_of
from ...results.interval import ErrorDistribution, student
from ...results.quantity import DOF
from ...support.arrays import ArrayKind
from ..integral.calibration import FEWEST
from .joint import JointPosterior
from .mean import Means, means_of, norm
from .reduction import Reduction
from .result import DerivedEstimate, StackDetails
from .stack import Stack

_FACTORS = 1.8, 0.9, 0.45
"""The 95% half-width is the root sum of squares of M, S and J times these. J is far too large by
itself, as the errors cancel over the inputs. They were set on the development seeds of
experiments/benchmarks/curves.py."""

_LEADING = 0.5
"""With this weight or more, the doubts about the direct model are doubts about the result."""

_OF_THE_RUNS = DoubtKind.FAILED_CALLS, DoubtKind.POOR_COVERAGE, DoubtKind.SAMPLING_ERROR
"""These doubts hold under any model."""

_WITHOUT_NOISE = "This is for the outputs without their noise."


def _half_width(stack: Stack, means: Means, weights: Tensor, reach: float) -> Tensor:
    """Of the 95% interval through the model of the outputs."""
    shares = stack.weights[1:]
    total = shares.sum(0)
    shares = (shares / total).where(total > 0, 1 / len(shares))
    residuals = (shares[:, None] * stack.residuals[1:]).sum(0)
    # Noisy residuals are mostly noise, which M has allowed for.
    jackknife = norm(weights[:, None] * residuals) * (not stack.joint.noisy)
    measures = torch.stack([means.sd, means.shift, jackknife, means.sampling])
    return norm(measures.new_tensor([reach, *_FACTORS[1:], student(DOF)])[:, None] * measures)


def _reach(result: Estimate) -> float:
    """The factor on M. Cheaper levels add errors that no held-out run of the finest one shows."""
    if not result.levels:
        return _FACTORS[0]
    own = replace(spread_of(result), extra=None).half_width() / torch.as_tensor(result.std)
    return max(_FACTORS[0], own.nanmedian().item())


def _account(direct: Estimate, share: Tensor, noisy: bool) -> Account:
    doubts = column_doubts(direct)
    leads = (share >= _LEADING).tolist()
    others = [doubt for doubt in doubts if doubt.kind not in _OF_THE_RUNS]
    kept = [d for d in in_whole(others, range(len(leads))) if leads[d.output]]  # type: ignore[index]
    ending = (
        f"Derived from {len(direct.nodes)} evaluations. The model of the outputs has the weight "
        f"{1 - share.mean():.0%}, and a direct model of the derived values the rest."
    )
    general = [doubt for doubt in doubts if doubt.kind in _OF_THE_RUNS]
    return Account(ending, (_WITHOUT_NOISE,) * noisy, (*general, *kept))


@torch.no_grad()
def stacked(result: Estimate, g: Reduction, direct: Estimate, indicator: bool = False) -> Estimate:
    """The estimate of g's mean, given the `direct` one from its values alone.

    That is returned itself if it is exact, or if the runs are too few to leave one out. For an
    `indicator` it has no say otherwise, as a GP predicts values of 0 and 1 poorly.
    """
    parts = surrogates_of(real_parts(result))
    if EXACT in account_of(direct).remarks or len(g.nodes.unique(dim=0)) < FEWEST:
        return direct
    assert parts[0].functional is not None
    mean, std = (torch.as_tensor(part).flatten() for part in (direct.mean, direct.std))
    spread = spread_of(direct)
    half_width = replace(spread, extra=None).half_width().flatten()
    # Equal values are fitted perfectly, whatever g does just beyond them.
    constant = standardise(torch.as_tensor(direct.values).reshape(len(g.nodes), -1))[2] == 0
    stack = Stack.of(JointPosterior(parts, g.nodes), g, direct, constant | indicator)
    means = means_of(stack, parts[0].functional, direct)
    through = _half_width(stack, means, torch.as_tensor(direct.weights), _reach(real_parts(result)))
    if indicator:
        through = through.clamp(min=means.grain)
    else:
        # The direct model has the words for a mean that may be infinite, or a g that never varies.
        stack = stack.direct_for(half_width.isinf() | constant & (through == 0))
    share, _, drawn = stack.weights
    mean = torch.lerp(means.plain, mean, share) + drawn * means.shift
    std = torch.lerp(torch.hypot(means.sd, means.sampling), std, share)
    half_width = share * half_width.masked_fill(share == 0, 0.0) + (1 - share) * through
    # The runs cannot show a kink of g that none has met, but the model of the outputs does.
    gap = (mean - means.plain - means.shift / 2).abs()
    half_width = half_width.where(gap <= half_width + through, gap + through)

    like = ArrayKind.of(direct.mean)
    mean, std, scale = (x.view_as(spread.scale) for x in (mean, std, half_width / student(DOF)))
    spread = ErrorDistribution(scale, DOF, least=std, extra=spread.extra)
    given = {item.name: getattr(direct, item.name) for item in fields(direct)}
    given |= {"_spread": spread, "_account": _account(direct, share, stack.joint.noisy)}
    if (share == 1).all():
        return Estimate(**given)
    last = Step.of(len(g.nodes), mean, std, spread, like)
    details = StackDetails(stack, direct, means.pointwise, last)
    return DerivedEstimate(**given | {"mean": like(mean), "std": like(std), "_details": details})
