"""The output's distribution: its quantiles, and the chance that it exceeds a threshold."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from ..functionals.base import kind_of, law_error
from ..results.doubts import Doubt, DoubtKind
from ..results.estimate import Estimate
from ..results.order_statistics import ascending, inverse, weighted_quantiles
from ..results.quantity import Figures, Quantity
from ..support.arrays import Array, as_tensor
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from ..support.wording import Phrase, joined
from .crossings import Crossings, crossings
from .extremes import past_the_values
from .group import Group
from .logarithms import View, by_views
from .outputs import Outputs
from .sample import in_blocks, standard_error

MAX_LEVELS = 10_000
"""Of probabilities or thresholds in one call. Each is computed on every path."""

_FEWEST_BEYOND = 3
"""With fewer sample points than this beyond a quantile, they do not bound it from outside."""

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


def _above(values: Tensor, weights: Tensor, thresholds: Tensor) -> Tensor:
    """The weight of the `... x N` values above each of `k` thresholds, `... x k`."""
    values, weights = torch.broadcast_tensors(values, weights)
    ordered, order = thresholds.sort()
    bins = weights.new_zeros(*values.shape[:-1], len(ordered) + 1)
    bins.scatter_add_(-1, torch.bucketize(values.contiguous(), ordered), weights)
    return bins.flip(-1).cumsum(-1).flip(-1)[..., 1:][..., order.argsort()]


def _plateaus(group: Group, columns: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each value that a tenth of the nodes share, with the shares of nodes below it and at it.

    These are for `c` outputs at once. The last is 0 for those that have no further plateau.
    """
    values = ascending(group.values.T[columns].nan_to_num(math.inf))
    count = values.shape[1]
    below = torch.searchsorted(values, values)
    equal = torch.searchsorted(values, values, right=True) - below
    left = (
        values.isfinite() & (equal >= _PLATEAU_NODES) & (equal.double() / count >= _PLATEAU_SHARE)
    )
    left &= (~group.constant & (group.mean_doubt > 0))[columns, None]
    while left.any():
        place = left.int().argmax(1, keepdim=True)
        value, before, at = (part.gather(1, place)[:, 0] for part in (values, below, equal * left))
        yield value, before.to(value) / count, at.to(value) / count
        left &= values > value[:, None]


def _law_error(group: Group, p: Tensor) -> Tensor:
    """The sd of the chances `p` that comes from an error in the inputs' law itself."""
    return law_error(group.outputs.functional) * (p * (1 - p)).clamp(min=0).sqrt()


def _over_paths(
    view: View,
    targets: Tensor,
    plain: Tensor,
    error: Tensor,
    draw: Callable[[Crossings, Tensor, Tensor], Tensor],
) -> Figures:
    """Of a statistic that depends on where the paths cross `k x c` targets.

    Args:
        view: Of the `c` outputs.
        targets: Values of the outputs.
        plain, error: The statistic for the posterior mean, and its sampling error, `k x c`.
        draw: From one output's crossings, targets and `plain` to the statistic's `2 x S x k` draws.
    """
    group = view.group
    near = crossings(group, view.columns, targets)
    draws = map(draw, near, targets.T.contiguous(), plain.T)
    parts = []
    for block in in_blocks(len(view.columns), 2 * group.outputs.effort.paths * len(targets)):
        own = torch.stack(list(islice(draws, block.stop - block.start)), -1)
        parts.append(group.figures(plain[:, block], own, error[:, block]))
    return Figures.join(parts)


def _plain_quantiles(group: Group, columns: Tensor, p: Tensor) -> Tensor:
    """Of `b` outputs' posterior means, and their sampling error: `2 x b x k`."""
    sample = group.sample
    means = group.sampled(columns)
    levels = torch.cat([p, p - _law_error(group, p), p + _law_error(group, p)])
    plain, below, above = weighted_quantiles(means, sample.weights, levels).chunk(3, 1)
    replicates = [
        weighted_quantiles(means.gather(1, rows.expand(len(means), -1)), weights, p)
        for rows, weights in sample.cubatures
    ]
    return torch.stack([plain, standard_error(torch.stack(replicates)).hypot((above - below) / 2)])


def _quantiles(view: View, p: Tensor) -> Figures:
    group, columns, sign = view
    p = p if sign >= 0 else 1 - p
    size = len(group.sample.points)
    blocks = in_blocks(len(columns), size)
    plain, error = torch.cat([_plain_quantiles(group, columns[b], p) for b in blocks], 1).mT

    def draw(near: Crossings, targets: Tensor, _: Tensor) -> Tensor:
        if len(near.means) == size:
            return weighted_quantiles(near.paths, near.weights, p)
        # The thinned sample gives a target a slightly different rank. Its paths are read there.
        cumulative = near.weights.cumsum(0)
        rank = inverse(cumulative, near.means, targets)
        draws = weighted_quantiles(near.paths, near.weights, rank)
        return targets + (draws - inverse(near.means, cumulative, rank))

    figures = _over_paths(view, plain, plain, error, draw)
    for value, below, share in _plateaus(group, columns):
        margin = 2 * (p * (1 - p) / len(group.values)).sqrt()[:, None]
        on = (share > 0) & (below - margin <= p[:, None]) & (p[:, None] <= below + share + margin)
        figures = figures.reaching(value, on)
        group.add_doubt(_PLATEAU, columns[on.any(0)])
    for end, beyond in past_the_values(group, columns, plain):
        figures = figures.reaching(end, beyond)
    return view.values(figures)


def quantiles(group: Group, p: Tensor) -> Figures:
    """The `k x m` quantiles at `k` probabilities."""
    figures = by_views(group, partial(_quantiles, p=p))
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


def _plain_exceedances(group: Group, columns: Tensor, thresholds: Tensor) -> Tensor:
    """For `b` outputs' posterior means and `b x k` thresholds: `3 x b x k`.

    These are the chances, their sampling error, and the thresholds clamped to the means' range.
    """
    sample = group.sample
    means = group.sampled(columns)
    pairs = zip(means, thresholds.contiguous(), strict=True)
    replicates = torch.stack([_above(mean, sample.replicates, own) for mean, own in pairs], 1)
    plain = replicates.mean(0)
    # Replicates can agree by chance, above all on a count of zero.
    grain = plain.new_tensor(0.0 if sample.exact else _GRAIN / len(sample.points))
    error = torch.hypot(standard_error(replicates), grain).hypot(_law_error(group, plain))
    return torch.stack([plain, error, thresholds.clamp(*means.aminmax(dim=1, keepdim=True))])


def _exceedance_draws(near: Crossings, thresholds: Tensor, plain: Tensor) -> Tensor:
    after, before = (_above(part, near.weights, thresholds) for part in (near.paths, near.means))
    return (plain + (after - before)).clamp(0, 1)


def _exceedances(view: View, levels: Tensor) -> Figures:
    group, columns, sign = view
    thresholds = view.levels(levels)
    blocks = in_blocks(len(columns), len(group.sample.points))
    parts = [_plain_exceedances(group, columns[b], thresholds.T[b]) for b in blocks]
    plain, error, reached = torch.cat(parts, 1).mT
    figures = _over_paths(view, thresholds, plain, error, _exceedance_draws)
    unsure = torch.zeros_like(plain)
    for value, _, share in _plateaus(group, columns):
        on = (share > 0) & ((thresholds - value).abs() <= group.mean_doubt[columns])
        unsure += share * on
        group.add_doubt(_PLATEAU, columns[on.any(0)])
    if not group.sample.exact and group.constant.any():
        unsure[:, group.constant[columns]] += 3 / len(group.values)  # the rule of three
    for end, beyond in past_the_values(group, columns, reached):
        figures = figures.reaching((thresholds < end).to(plain), beyond)
    mean, std, low, high = figures._replace(low=figures.low - unsure, high=figures.high + unsure)
    return Figures(1 - mean, std, 1 - high, 1 - low) if sign < 0 else Figures(mean, std, low, high)


def exceedances(group: Group, thresholds: Tensor) -> Figures:
    """The `k x m` probabilities of exceeding `k` thresholds."""
    return by_views(group, partial(_exceedances, levels=thresholds))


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
    outputs.effort = outputs.effort.for_quantiles(levels.flatten())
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
    outputs.effort = outputs.effort.for_thresholds(levels.numel())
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
