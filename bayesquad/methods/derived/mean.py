"""The mean of g(f(x)) through the posterior of the outputs, and the measures of its error."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...functionals.atoms import child_seed
from ...functionals.base import Functional
from ...quantities.sample import Sample, power_of_two, standard_error
from ...results.estimate import Estimate
from ...sampling.subsets import resample, shuffled
from ...support.arrays import binary_unit
from .stack import Stack

_POINTS = 2**16
_PATH_POINTS = 2**10
_PATH_PAIRS = 32
"""g is called for the posterior mean at the first number of points, and for so many mirrored pairs
of paths at the second. That is 160,000 calls: a second, for a simple Python function."""

_SD_PER_SIZE = math.sqrt(math.pi / 2)
"""The sd of a normal law over its mean absolute value."""

_VALUES = 2**26
"""With very many outputs the samples shrink, so that the larger holds about this many values."""

_SMOOTH = 0.01
"""A GP of g's values that predicts them to this share of their sd serves as a control variate."""

_SLACK = 0.05
"""In its posterior sds: how far that GP's estimate may lie from the mean of its predictions."""


@dataclass(frozen=True, eq=False)
class Means:
    """For each of the `k` values of g.

    Attributes:
        plain: The mean of g of the posterior mean.
        shift: What the paths add to that on average.
        sd: Of the mean of g, from path to path.
        pointwise: The usual sd of g at one point.
        sampling: The standard error of `plain` from sampling the inputs.
        grain: The chance of an event that the sample may have missed, by the rule of three.
    """

    plain: Tensor
    shift: Tensor
    sd: Tensor
    pointwise: Tensor
    sampling: Tensor
    grain: float


def norm(values: Tensor) -> Tensor:
    """Along the first axis, with no overflow of the squares."""
    unit = binary_unit(values)
    return (values / unit).norm(dim=0) * unit


def sample_of(functional: Functional, count: int) -> Sample:
    """About `count` points of the inputs' law, or all if it has not many more."""
    sample = Sample.of(functional, lambda atom, seed: atom.replicates(count, seed))
    return (sample.redrawn(count) if len(sample.points) > 2 * count else sample).normalised()


def _plain(stack: Stack, sample: Sample, direct: Estimate) -> tuple[Tensor, Tensor]:
    """The mean of g of the posterior mean, and its standard error."""
    values = torch.as_tensor(direct.values).reshape(len(direct.values), -1)
    unit = binary_unit(values)
    smooth = (stack.residuals[0] / unit).std(0) < _SMOOTH * (values / unit).std(0)
    sums = values.new_zeros(2, len(sample.replicates), values.shape[1])
    for block in stack.blocks(len(sample.points)):
        x, weights = sample.points[block], sample.replicates[:, block]
        sums[0] += weights @ (next(stack.through(x)) - values[0])
        if smooth.any():
            sums[1] += weights @ (stack.direct.predict(x).mean - values[0])
    mean, std = (torch.as_tensor(part).flatten() for part in (direct.mean, direct.std))
    error = standard_error(sums[0] / unit) * unit
    less = torch.hypot(standard_error((sums[0] - sums[1]) / unit) * unit, _SLACK * std)
    controlled = smooth & (less < error)
    centre = torch.where(controlled, mean - sums[1].mean(0), values[0])
    return centre + sums[0].mean(0), less.where(controlled, error)


def _path_changes(stack: Stack, functional: Functional, count: int, pair: int) -> Tensor:
    """The mean of g's change along two mirrored paths, and that of its size: `2 x 2 x k`.

    Each pair has points of its own, so that together they meet even a rare change.
    """
    sample = Sample.of(functional, lambda atom, seed: [atom.sample(count, child_seed(seed, pair))])
    x, weights = sample.points, sample.weights / sample.weights.sum()
    if len(x) > 2 * count:
        order = shuffled(x, pair)
        rows, weights = resample(weights[order], count)
        x = x[order[rows]]
    scores = stack.joint.path_scores(x, pair)
    sums = x.new_zeros(2, 2, stack.weights.shape[1])
    for block in stack.blocks(len(x)):
        plain, *values = stack.through(x[block], scores[:, block])
        changes = torch.stack(values) - plain
        sums += weights[block] @ torch.stack([changes, changes.abs()])
    return sums


def means_of(stack: Stack, functional: Functional, direct: Estimate) -> Means:
    """`direct` is the estimate from the values of g alone."""
    outputs = max(stack.g.seen.shape[1], stack.weights.shape[1])
    count = power_of_two(_VALUES / outputs, _POINTS // 8, _POINTS)
    plain, sampling = _plain(stack, sample_of(functional, count), direct)
    each = count * _PATH_POINTS // _POINTS
    pairs = [_path_changes(stack, functional, each, pair) for pair in range(_PATH_PAIRS)]
    changes, sizes = torch.cat(pairs, 1)
    shift = changes.mean(0)
    # A rare change varies from path to path mostly by sampling. No mean can exceed its mean size.
    pointwise = _SD_PER_SIZE * sizes.mean(0)
    sd = (norm(changes - shift) / (len(changes) - 1) ** 0.5).minimum(pointwise)
    return Means(plain, shift, sd, pointwise, sampling, 3 / count)
