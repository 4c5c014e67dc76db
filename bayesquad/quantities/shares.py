"""Shares of the output's variance, such as Sobol indices, with their intervals.

Each is a ratio of two quadratic forms in the values of f on a design. For a path m + δ such a form
is that of m, which needs a closed form or a large design, plus a change that a small one gives.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..functionals.atoms import REPLICATES, child_seed
from ..results.doubts import Doubt, DoubtKind, about
from ..results.quantity import Figures
from ..support.limits import TINY
from .group import Group
from .moments import tail_variance
from .outputs import Outputs
from .sample import power_of_two, standard_error

_PATH_POINTS = 3072
_PATH_ROWS = 32, 512
"""The paths are evaluated on a design with about this many points, in so many rows."""

TRIAL_ROWS = 256
"""Designs of this many rows show how large their sampling error is, even for a skewed output."""

_NEGLIGIBLE = 0.02
_FINEST = 1e-4
"""A design is large enough once the shares' standard error is the first of these times the model's
left-out error, in sds of the output, or else the second. The model's own doubt is then far larger,
and the models that predict worst are the slowest to evaluate."""

_BLOCK = 2**18
"""Outputs are taken in blocks whose draws hold about this many numbers, which stay in the cache."""


class Design(NamedTuple):
    """Rows of points that differ in some of the inputs.

    Attributes:
        points: `rows x q x d`, in a group's coordinates.
        contrasts: A linear map from `... x q x rows` values to the two factors of a quadratic form.
    """

    points: Tensor
    contrasts: Callable[[Tensor], tuple[Tensor, Tensor]]


class Scheme(ABC):
    """A way to share out the variance of a group's outputs.

    Attributes:
        name: What the user calls the shares.
        computed: Marks, in the shape that the user gets, the `k` shares that need not be 0.
        width: The number of points in a row of a design, `q`.
    """

    name: str
    computed: Tensor
    width: int

    @abstractmethod
    def rows(self) -> tuple[int, int]:
        """The fewest and the most of each design on which the posterior mean is sampled."""

    @abstractmethod
    def design(self, rows: int, seed: int) -> Design:
        """A random one."""

    @abstractmethod
    def variances(self, left: Tensor, right: Tensor) -> Tensor:
        """The variance and its parts, `... x (1 + k)`, as a bilinear form of contrasts."""

    @abstractmethod
    def shares(self, variances: Tensor) -> Tensor:
        """From `... x (1 + k) x m` variances, `... x k x m` shares within their range."""

    def exact(self) -> Tensor | None:
        """The posterior mean's `variances` by two rules, `2 x m x (1 + k)`, if there are any."""
        return None


def row_means(left: Tensor, right: Tensor) -> Tensor:
    """Of the products of `... x p x rows` contrasts. Axes that broadcast make a matrix product."""
    return torch.einsum("...pr,...pr->...p", left, right) / left.shape[-1]


def ratios(variances: Tensor) -> Tensor:
    """The parts over the whole: `... x (1 + k) x m` to `... x k x m`."""
    return variances[..., 1:, :] / variances[..., :1, :].clamp(min=TINY)


def _mean_contrasts(group: Group, design: Design) -> tuple[Tensor, Tensor]:
    """Those of the posterior mean, with a first axis for the outputs."""
    values = group.quick_mean(design.points.transpose(0, 1).flatten(0, 1)).T.contiguous()
    return design.contrasts((values - values[:, :1]).unflatten(1, (-1, len(design.points))))


def _replicates(group: Group, scheme: Scheme) -> Tensor:
    """Independent estimates of the posterior mean's variances, `R x (1 + k) x m`."""
    if (exact := scheme.exact()) is not None:
        return exact.mT

    def sampled(rows: int) -> Tensor:
        designs = (scheme.design(rows, child_seed(1, seed)) for seed in range(REPLICATES))
        return torch.stack([scheme.variances(*_mean_contrasts(group, one)).T for one in designs])

    fewest, most = scheme.rows()
    trial = sampled(fewest)
    if fewest >= most or trial.shape[1] == 1:
        return trial
    wanted = (_NEGLIGIBLE * group.unexplained.sqrt()).clamp(min=_FINEST)
    excess = (standard_error(ratios(trial)).amax(0) / wanted).square().mean().item()
    return (
        sampled(power_of_two(min(2 * excess * fewest, most), fewest, most)) if excess > 1 else trial
    )


def _changes(group: Group, scheme: Scheme) -> Iterator[tuple[slice, Tensor]]:
    """For each block of outputs, how the paths change the variances, `2 x S x (1 + k) x m`."""
    rows = power_of_two(_PATH_POINTS / scheme.width, *_PATH_ROWS)
    design = scheme.design(rows, child_seed(1, 0))
    mean_left, mean_right = _mean_contrasts(group, design)
    deviations = group.deviations(design.points, count=group.outputs.effort.paths)
    # The other half of the paths mirrors these.
    left, right = design.contrasts(deviations.paths.chunk(2, 1)[0].mT.contiguous())
    products = scheme.variances(left[:, None], right[None]).repeat(1, 1, 2, 1)
    left, right = left[:, :, None], right[:, :, None]
    size = max(1, _BLOCK // (2 * products[0, 0].numel()))
    for start in range(0, len(mean_left), size):
        block = slice(start, start + size)
        odd = scheme.variances(left, mean_right[block]) + scheme.variances(mean_left[block], right)
        own = replace(deviations, factors=deviations.factors[..., block])
        yield block, own.linear(torch.cat([odd.mT, -odd.mT], 1)).add_(own.quadratic(products))


def _sd(variances: Tensor) -> Tensor:
    return variances[..., :1, :].clamp(min=0).sqrt()


def share_out(group: Group, scheme: Scheme) -> Figures:
    """Each output's sd and then all its shares in a row, `(1 + computed.numel()) x m`."""
    replicates = _replicates(group, scheme)
    pooled = replicates.mean(0)
    # A part and the whole are each rounded.
    rounding = math.sqrt(2) * group.variance_rounding / pooled[0].clamp(min=TINY)
    error = torch.hypot(standard_error(ratios(replicates)), rounding)
    error = torch.cat([standard_error(_sd(replicates)), error])

    def statistics(variances: Tensor) -> Tensor:
        return torch.cat([_sd(variances), scheme.shares(variances)], -2)

    plain = statistics(pooled)
    figures = Figures.join(
        [
            group.figures(plain[:, block], statistics(change + pooled[:, block]), error[:, block])
            for block, change in _changes(group, scheme)
        ]
    )
    missed = tail_variance(group)
    sd = figures.map(lambda part: part[:1])
    sd = sd.reaching((sd.high.square() + missed).sqrt(), missed > 0)
    sd = sd.map(lambda part: part * group.unit * ~group.constant)
    shares = _allowing_for_misses(group, figures.map(lambda part: part[1:]), missed.isinf())
    group.add_doubts(about(_nothing_to_share(scheme.name), group.constant))

    def placed(whole: Tensor, parts: Tensor) -> Tensor:
        full = parts.new_zeros(scheme.computed.numel(), parts.shape[1])
        full[scheme.computed.flatten()] = parts
        return torch.cat([whole, full])

    return Figures(*map(placed, sd, shares))


def _allowing_for_misses(group: Group, shares: Figures, endless: Tensor) -> Figures:
    """With intervals that allow for what no path shows. `endless` marks infinite variances."""
    mean, std, low, high = shares
    # The variance that the model does not explain could be due to any input.
    high = torch.maximum(high, mean + group.unexplained)
    # No path is flat along an input, though f may be. So the interval is as long below.
    shares = Figures(mean, std, torch.minimum(low, 2 * mean - high), high)
    return shares.reaching(1.0, group.constant | endless).reaching(0.0, endless)


def _nothing_to_share(name: str) -> Doubt:
    return Doubt(
        DoubtKind.CONSTANT_OUTPUT,
        f"An output that had one value at all points has no variance to share out, so its {name} "
        "are given as 0.",
    )


def unpacked(figures: Figures, *shape: int) -> tuple[Figures, Figures]:
    """What `share_out` gives, as the shares, `*shape x m`, and the sds, `m`."""
    return figures.map(lambda part: part[1:].unflatten(0, shape)), figures.map(lambda part: part[0])


def input_names(outputs: Outputs) -> tuple[str, ...]:
    """The inputs' own names, or else their places in the point that f gets."""
    return outputs.names or tuple(f"x[{axis}]" for axis in range(outputs.functional.dim))
