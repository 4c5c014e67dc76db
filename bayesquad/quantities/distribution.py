"""The output's distribution: its quantiles, and the chance that it exceeds a threshold."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..functionals.base import kind_of, law_error
from ..results.doubts import Doubt, DoubtKind
from ..results.estimate import Estimate
from ..results.quantity import Figures, Quantity
from ..sampling.subsets import thin
from ..support.arrays import Array, as_tensor
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from ..support.limits import TINY
from ..support.wording import Phrase, joined
from .extremes import extrapolation_error, past_the_values
from .group import PATH_POINTS, Group, path_shifts
from .logarithms import views
from .outputs import Outputs
from .sample import standard_error

MAX_LEVELS = 10_000
"""Of probabilities or thresholds in one call. Each is computed on every path."""

_FEWEST_BEYOND = 3
"""With fewer sample points than this beyond a quantile, they do not bound it from outside."""

_MOST_TARGETS = 16
"""The points for the paths gather about this many of the thresholds, evenly picked."""

_RESOLVED = 0.5
"""A tail is resolved if its probability's interval is within this share of it, on either side."""

_PLATEAU = Doubt(
    DoubtKind.PLATEAU,
    "f takes one value at many points, which a GP can only approximate, so the interval is widened "
    "near that value.",
    "If f is clipped, use the output before clipping.",
)

_PLATEAU_NODES = 3
_PLATEAU_SHARE = 0.1
"""A value that so many nodes share has mass of its own. Two may agree by symmetry."""

_GRAIN = 1.2
"""The least standard error of a count. Its interval reaches 3, as by the rule of three."""


def _inverse(values: Tensor, cumulative: Tensor, p: Tensor) -> Tensor:
    """The least of the sorted `... x N` values at which the cumulative weight reaches each `p`."""
    wanted = (p * (1 - 1e-12)).expand(*cumulative.shape[:-1], -1).contiguous()
    places = torch.searchsorted(cumulative, wanted).clamp(max=values.shape[-1] - 1)
    return values.expand_as(cumulative).gather(-1, places)


def _above(values: Tensor, weights: Tensor, thresholds: Tensor) -> Tensor:
    """The weight of the `... x N` values above each of `k` thresholds, `... x k`."""
    values, weights = torch.broadcast_tensors(values, weights)
    ordered, order = thresholds.sort()
    bins = weights.new_zeros(*values.shape[:-1], len(ordered) + 1)
    bins.scatter_add_(-1, torch.bucketize(values.contiguous(), ordered), weights)
    return bins.flip(-1).cumsum(-1).flip(-1)[..., 1:][..., order.argsort()]


def _means(group: Group, output: int) -> Tensor:
    """The posterior mean at the points of the sample, with a draw of any noise."""
    mean = group.means[:, output]
    return mean + group.noise[output] * group.noise_scores if group.noise[output] else mean


def _near(group: Group, output: int, order: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
    """Points at which paths may cross the targets: their weights, means and `2 x S x M` paths."""
    sample = group.sample
    mean = _means(group, output)
    reach = extrapolation_error(group, output)
    doubt = torch.hypot(group.doubt[:, output], reach) + group.noise_draws[:, output].std()
    doubt = doubt.clamp(min=TINY)
    scores = torch.zeros_like(mean)
    for target in targets.sort().values[:: math.ceil(len(targets) / _MOST_TARGETS)]:
        # This falls more slowly than the chance of a crossing, so no weight becomes large.
        closeness = (1 + ((mean - target) / doubt).square().clamp(max=1e100)) ** -2
        scores += closeness / (sample.weights @ closeness)
    rows, weights = thin(sample.weights, scores, order, PATH_POINTS)
    (deviations,) = group.deviations(sample.points[rows], [output])
    deviations[1] += torch.outer(path_shifts(mean, 2), reach[rows])
    if group.noise[output]:
        deviations += torch.outer(group.noise_draws[:, output], group.noise_scores[rows])
    # Paths about the true mean also correct the error of its interpolation.
    paths = deviations.add_(group.mean(sample.points[rows])[:, output])
    return weights, mean[rows], paths.where(group.seen[rows] < 0, mean[rows])


def _plateaus(group: Group, output: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each value that a tenth of the nodes share, with the shares of nodes below it and at it."""
    levels, counts = group.values[:, output].unique(return_counts=True)
    if not group.constant[output] and group.doubt[:, output].any():
        shares = counts.to(levels) / len(group.values)
        for place in ((counts >= _PLATEAU_NODES) & (shares >= _PLATEAU_SHARE)).nonzero()[:, 0]:
            yield levels[place], shares[:place].sum(), shares[place]


def _stacked(each: list[Figures]) -> Figures:
    return Figures.join([figures.map(lambda part: part[..., None]) for figures in each])


def _law_error(group: Group, p: Tensor) -> Tensor:
    """The sd of the chances `p` that comes from an error in the inputs' law itself."""
    return law_error(group.outputs.functional) * (p * (1 - p)).clamp(min=0).sqrt()


def _quantiles(group: Group, output: int, p: Tensor) -> Figures:
    sample = group.sample
    mean = _means(group, output)
    ordered, order = mean.sort()
    cumulative = sample.replicates[:, order].cumsum(1)
    plain = _inverse(ordered, cumulative.mean(0), p)
    weights, means, paths = _near(group, output, order, plain)
    # The thinned sample gives `plain` a slightly different rank. Its paths are read there.
    rank = _inverse(weights.cumsum(0), means, plain) if len(means) < len(mean) else p
    values, places = paths.sort(-1)
    draws = _inverse(values, weights[places].cumsum(-1), rank)
    if len(means) < len(mean):
        draws += plain - _inverse(means, weights.cumsum(0), rank)
    below, above = (
        _inverse(ordered, cumulative.mean(0), p + s * _law_error(group, p)) for s in (-1, 1)
    )
    error = torch.hypot(standard_error(_inverse(ordered, cumulative, p)), (above - below) / 2)
    figures = group.figures(plain, draws, error)
    for value, below, share in _plateaus(group, output):
        margin = 2 * (p * (1 - p) / len(group.values)).sqrt()
        on = (below - margin <= p) & (p <= below + share + margin)
        figures = figures.reaching(value, on)
        if on.any():
            group.add_doubts([replace(_PLATEAU, output=output)])
    for end, beyond in past_the_values(group, output, plain):
        figures = figures.reaching(end, beyond)
    return figures


def quantiles(group: Group, p: Tensor) -> Figures:
    """The `k x m` quantiles at `k` probabilities."""
    each = []
    for view in views(group):
        figures = _quantiles(view.group, view.output, p if view.sign >= 0 else 1 - p)
        each.append(view.values(figures))
    figures = _stacked(each)
    sample = group.sample
    beyond = torch.minimum(p, 1 - p) * len(sample.points) < _FEWEST_BEYOND
    if not sample.exact and beyond.any():
        figures = figures.reaching((p - 0.5)[:, None] * math.inf, beyond[:, None])
        text = (
            f"A quantile lies beyond the {len(sample.points):,} points at which the model was "
            "sampled, so its interval is open."
        )
        advice = "For a tail that far out, use failure_probability."
        group.add_doubts([Doubt(DoubtKind.UNRESOLVED_TAIL, text, advice)])
    return figures


def _exceedances(group: Group, output: int, thresholds: Tensor) -> Figures:
    sample = group.sample
    mean = _means(group, output)
    replicates = _above(mean, sample.replicates, thresholds)
    weights, means, paths = _near(group, output, mean.argsort(), thresholds)
    changes = _above(paths, weights, thresholds) - _above(means, weights, thresholds)
    plain = replicates.mean(0)
    # Replicates can agree by chance, above all on a count of zero.
    grain = mean.new_tensor(0.0 if sample.exact else _GRAIN / len(mean))
    error = torch.hypot(standard_error(replicates), grain).hypot(_law_error(group, plain))
    figures = group.figures(plain, (plain + changes).clamp(0, 1), error)
    unsure = torch.zeros_like(plain)
    for value, _, share in _plateaus(group, output):
        on = (thresholds - value).abs() <= sample.weights @ group.doubt[:, output]
        unsure += share * on
        if on.any():
            group.add_doubts([replace(_PLATEAU, output=output)])
    if group.constant[output] and not sample.exact:
        unsure += 3 / len(group.values)  # the rule of three
    for end, beyond in past_the_values(group, output, thresholds.clamp(mean.min(), mean.max())):
        figures = figures.reaching((thresholds < end).to(plain), beyond)
    return figures._replace(low=figures.low - unsure, high=figures.high + unsure)


def exceedances(group: Group, thresholds: Tensor) -> Figures:
    """The `k x m` probabilities of exceeding `k` thresholds."""
    each = []
    for view in views(group):
        mean, std, low, high = _exceedances(view.group, view.output, view.levels(thresholds))
        turned = Figures(1 - mean, std, 1 - high, 1 - low)
        each.append(turned if view.sign < 0 else Figures(mean, std, low, high))
    return _stacked(each)


def _unresolved(threshold: float, output: int) -> Doubt:
    text = (
        f"The run cannot resolve the tail at the threshold {threshold:g}: rely on the interval "
        "alone."
    )
    advice = joined(
        Phrase("", "In Python, bayesquad."),
        "failure_probability(g, L) chooses its calls for such a question, with g(x) = threshold − "
        "f(x).",
    )
    return Doubt(DoubtKind.UNRESOLVED_TAIL, text, advice, output)


def _levels(value: Array, name: str, outputs: Outputs) -> Tensor:
    levels = as_tensor(value, name, kind_of(outputs.functional).device).detach()
    if not 1 <= levels.numel() <= MAX_LEVELS:
        raise InputError(f"{name} must hold 1 to {MAX_LEVELS:,} numbers, not {levels.numel():,}.")
    return levels


@outside_inference_mode
def quantile(result: Estimate, p: Array, *, with_noise: bool = False) -> Quantity:
    """The value that f stays at or below with probability `p`, from a finished run.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`.
        p: A probability strictly between 0 and 1, or an array of them.
        with_noise: Include the noise of a run with `noise`, to describe single noisy calls.

    Returns:
        A quantity whose shape is that of `p` followed by that of `result.mean`.

    Raises:
        InputError: If the run's functional is not a probability measure.
    """
    outputs = Outputs(result, "quantile", with_noise)
    levels = _levels(p, "p", outputs)
    if ((levels <= 0) | (levels >= 1)).any():
        raise InputError(
            f"p must be between 0 and 1, not {p!r:.60}. For the 95th percentile, pass 0.95."
        )
    (figures,) = outputs.each(partial(quantiles, p=levels.flatten()))
    figures = figures.map(lambda part: part.view(*levels.shape, -1))
    return outputs.quantity(figures, -math.inf, math.inf, ranks=True)


@outside_inference_mode
def exceedance(result: Estimate, threshold: Array, *, with_noise: bool = False) -> Quantity:
    """The probability that f exceeds `threshold`, from a finished run.

    The run's points were not chosen for this question. For a small probability,
    `failure_probability` chooses its own; the `message` says when that is needed.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`.
        threshold: A number, or an array of them. Each is applied to every output.
        with_noise: Include the noise of a run with `noise`, to describe single noisy calls.

    Returns:
        A quantity whose shape is that of `threshold` followed by that of `result.mean`.

    Raises:
        InputError: If the run's functional is not a probability measure.
    """
    outputs = Outputs(result, "exceedance", with_noise)
    levels = _levels(threshold, "threshold", outputs)
    (figures,) = outputs.each(partial(exceedances, thresholds=levels.flatten()))
    mean, _, low, high = figures
    vague = (
        torch.maximum(high - mean, mean - low) > _RESOLVED * torch.minimum(mean, 1 - mean) + 1e-12
    )
    doubts = [
        _unresolved(levels.flatten()[marked][0].item(), output)
        for output, marked in enumerate(vague.T)
        if marked.any()
    ]
    figures = figures.map(lambda part: part.view(*levels.shape, -1))
    return outputs.quantity(figures, 0.0, 1.0, doubts, ranks=True)
