"""Which inputs the output's variance comes from: Sobol indices and main effects."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from ..functionals.atoms import REPLICATES, Law, child_seed, sobol
from ..functionals.distribution import law_of
from ..results.doubts import Doubt, DoubtKind, Result, about, account_of
from ..results.estimate import Estimate
from ..results.quantity import Figures, Quantity, briefly
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from ..support.limits import TINY
from .aggregation import aggregate
from .group import Group
from .moments import tail_variance
from .outputs import Outputs
from .sample import power_of_two, standard_error

MAX_INPUTS = 200
"""The work grows with the square of the number of inputs that vary, and faster for the paths."""

_PATH_POINTS = 3072
"""The paths are evaluated on a design with at most this many points."""

_EFFECT_GRID = 25
_EFFECT_ROWS = 256
_EFFECT_PATH_ROWS = 64
"""A main effect is for a picture: a smooth curve at this many values, each a mean over so many rows
of the other inputs, and over fewer for the paths, which cost far more."""

_NOTHING_TO_SHARE = Doubt(
    DoubtKind.CONSTANT_OUTPUT,
    "An output that had one value at all points has no variance to share out, so its Sobol indices "
    "are given as 0.",
)


def obstacle(outputs: Outputs) -> str | None:
    """Why the output's variance cannot be shared out among the inputs, if it cannot."""
    law = law_of(outputs.functional)
    if law is None or not law.independent:
        known = "depend on each other" if law else "are not known to be independent"
        return (
            f"Sobol indices need independent inputs, but those of {outputs.functional!r:.99} "
            f"{known}. An input's share of the variance then includes that of the inputs that move "
            "with it. Describe the model by independent inputs, with Independent."
        )
    if (count := int((~law.fixed).sum())) > MAX_INPUTS:
        return (
            f"Sobol indices are limited to {MAX_INPUTS} inputs that vary, but there are {count}. "
            "Fix those that are known not to matter."
        )
    return None


def independent_law(outputs: Outputs) -> Law:
    law = law_of(outputs.functional)
    if (reason := obstacle(outputs)) or law is None:
        raise InputError(reason)
    return law


def _pick_freeze(law: Law, rows: int, seed: int, pairs: bool) -> Tensor:
    """Saltelli's design, `rows x q x d`.

    A row holds independent points a and b, then a with each input in turn taken from b and, for
    `pairs`, b with each taken from a.
    """
    unit = sobol(rows, 2 * law.dim, seed, law.fixed.device)
    a, b = (law.from_unit(unit[:, start::2].contiguous())[:, None] for start in (0, 1))
    swapped = torch.eye(law.dim, dtype=torch.bool, device=a.device)[~law.fixed]
    return torch.cat([a, b, b.where(swapped, a), *([a.where(swapped, b)] if pairs else [])], 1)


def _variances(values: Tensor, pairs: bool) -> Tensor:
    """From `... x rows x q` values on the design, the variance and then its parts.

    The parts are the `k` first-order and the `k` total ones (Saltelli and others, 2010), or for
    `pairs` the `k x k` second-order ones. Each has a factor that vanishes with an input's effect.
    """
    rows = values.shape[-2]
    count = (values.shape[-1] - 2) // (1 + pairs)
    whole = values[..., :2].var((-2, -1), correction=0)[..., None]
    from_a = values[..., 2 : 2 + count] - values[..., :1]
    if pairs:
        cross = from_a.mT @ (values[..., 2 + count :] - values[..., 1:2]) / rows
        return torch.cat([whole, ((cross + cross.mT) / 2).flatten(-2)], -1)
    both = ((values[..., 1] - values[..., 0])[..., None, :] @ from_a)[..., 0, :] / rows
    total = from_a.square().mean(-2) / 2
    return torch.cat([whole, both - total, total], -1)


def _shares(variances: Tensor) -> Tensor:
    return variances[..., 1:] / variances[..., :1].clamp(min=TINY)


def _in_range(shares: Tensor, pairs: bool) -> Tensor:
    shares = shares.clamp(0, 1)
    if pairs:
        return shares
    first, total = shares.tensor_split(2, -1)
    return torch.cat([torch.minimum(first, total), total], -1)


def _on_design(group: Group, rows: int, seed: int, pairs: bool) -> tuple[Tensor, Tensor]:
    """A design, and the `m x rows x q` posterior means on it, less a constant."""
    law = group.coordinates.law
    assert law is not None
    design = _pick_freeze(law, rows, child_seed(1, seed), pairs)
    values = group.quick_mean(design.flatten(0, 1)).T.unflatten(1, design.shape[:2])
    return design, values - values[:, :1, :1]


def _exact(group: Group, pairs: bool) -> Tensor | None:
    """`_variances` of the posterior mean by two rules, `2 x m x ...`, if it has closed forms."""
    both = group.exact_variances
    expansion = group.expansion
    law = group.coordinates.law
    if both is None or expansion is None or law is None:
        return None
    free = ~law.fixed
    if not pairs:
        return both[..., torch.cat([free.new_ones(1), free, free])]
    parts = expansion.pair_variances().flatten(-2)[..., (free[:, None] & free).flatten()]
    return torch.cat([both[..., :1], parts], -1)


def indices(group: Group, pairs: bool = False) -> Figures:
    """Each output's sd and then its indices, `(1 + k) x m`.

    These are the `d` first-order and the `d` total ones, or for `pairs` the `d²` second-order ones.
    """
    law = independent_law(group.outputs)
    free = (~law.fixed).nonzero()[:, 0]
    size = 2 + len(free) * (1 + pairs)
    if (replicates := _exact(group, pairs)) is None:
        rows = power_of_two(group.outputs.sample_size / (REPLICATES * size * law.dim), 64, 4096)
        samples = (_on_design(group, rows, seed, pairs)[1] for seed in range(REPLICATES))
        replicates = torch.stack([_variances(values, pairs) for values in samples])
    pooled = replicates.mean(0)
    # A part and the whole are each rounded.
    rounding = math.sqrt(2) * group.variance_rounding[:, None] / pooled[:, :1].clamp(min=TINY)
    error = torch.hypot(standard_error(_shares(replicates)), rounding)

    design, values = _on_design(group, power_of_two(_PATH_POINTS / size, 32, 512), 0, pairs)
    each = []
    wholes = []
    for output, deviations in enumerate(group.deviations(design)):
        change = _variances(deviations.add_(values[output]), pairs) - _variances(
            values[output], pairs
        )
        draws = _in_range(_shares(pooled[output] + change), pairs)
        wholes.append((pooled[output, 0] + change[..., 0]).clamp(min=0).sqrt())
        mean, std, low, high = group.figures(
            _in_range(_shares(pooled[output]), pairs), draws, error[output]
        )
        # The variance that the model does not explain could be due to any input.
        high = torch.maximum(high, mean + group.unexplained[output])
        # No path is flat along an input, though f may be. So the interval is as long below.
        each.append(Figures(mean, std, torch.minimum(low, 2 * mean - high), high))
    figures = Figures(*(torch.stack(column, -1) for column in zip(*each, strict=True)))
    sds = replicates[..., 0].clamp(min=0).sqrt()
    sd = group.figures(
        pooled[:, 0].clamp(min=0).sqrt(), torch.stack(wholes, -1), standard_error(sds)
    )
    missed = tail_variance(group)
    sd = sd.reaching((sd.high.square() + missed).sqrt(), missed > 0)
    sd = sd.map(lambda part: part * group.unit * ~group.constant)
    endless = missed.isinf()
    figures = figures.reaching(1.0, group.constant | endless).reaching(0.0, endless)
    group.add_doubts(about(_NOTHING_TO_SHARE, group.constant))

    def placed(part: Tensor) -> Tensor:
        full = part.new_zeros(law.dim if pairs else 2, law.dim, part.shape[-1])
        if pairs:
            full[free[:, None], free] = part.view(len(free), len(free), part.shape[-1])
            full.diagonal().zero_()
        else:
            full[:, free] = part.view(2, len(free), part.shape[-1])
        return full.flatten(0, 1)

    pieces = zip(sd, figures.map(placed), strict=True)
    return Figures(*(torch.cat([whole[None], parts]) for whole, parts in pieces))


def effect_levels() -> Tensor:
    """The probabilities at whose quantiles an input's main effect is taken."""
    return torch.special.ndtr(torch.linspace(-2.5, 2.5, _EFFECT_GRID, dtype=torch.float64))


def main_effect(group: Group, axis: int) -> tuple[Tensor, Figures]:
    """Values of one input, and the mean of the group's first output given each of them."""
    law = independent_law(group.outputs)
    points = law.sample(_EFFECT_ROWS, 0)[0]
    grid = law.from_unit(effect_levels().to(points)[:, None].repeat(1, law.dim))[:, axis]
    # Each row starts with its own point. Differences from that have a small sampling error.
    design = points[:, None].repeat(1, 1 + len(grid), 1)
    design[:, 1:, axis] = grid
    design = group.coordinates(design)
    values = group.quick_mean(design.flatten(0, 1))[:, 0].view(design.shape[:2])
    rises = (values[:, 1:] - values[:, :1]).unflatten(0, (REPLICATES, -1)).mean(1)
    (deviations,) = group.deviations(design[:_EFFECT_PATH_ROWS, 1:], [0])
    plain = group.sample.weights @ group.means[:, 0] + rises.mean(0)
    figures = group.figures(plain, plain + deviations.mean(-2), standard_error(rises))
    return grid, figures.map(lambda part: part * group.unit[0])


def input_names(outputs: Outputs) -> tuple[str, ...]:
    """The inputs' own names, or else their places in the point that f gets."""
    return outputs.names or tuple(f"x[{axis}]" for axis in range(outputs.functional.dim))


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices(Result):
    """The shares of the output's variance that are due to each input.

    For an array-valued f, the shape of `result.mean` follows the shapes given here.

    Attributes:
        first: The share that an input causes by itself, `(d,)`.
        total: The share in which it takes part, by itself or with others, `(d,)`.
        names: The names of the inputs. Those without any are called "x[0]", "x[1]" and so on.
    """

    first: Quantity
    total: Quantity
    names: tuple[str, ...]
    _second: Callable[[], Quantity] = field(kw_only=True)
    _aggregated: SobolIndices | None = field(default=None, kw_only=True)

    @property
    def aggregated(self) -> SobolIndices:
        """The indices of all the outputs together, in the shapes of those of a single output.

        Each is the mean of the outputs' own indices, weighted by their variances. Outputs with
        different names may have different units, so each name counts equally.
        """
        return self._aggregated or self

    @cached_property
    def second(self) -> Quantity:
        """The share that two inputs cause together, beyond their first-order ones, `(d, d)`.

        It is symmetric with zeros on its diagonal, and is computed when it is first read.
        """
        return self._second()

    def __repr__(self) -> str:
        if self.total.mean.ndim > 1:
            return f"SobolIndices(total: {briefly(self.total)}) {self.message}".rstrip()
        rows = zip(self.names, self.first.mean, self.total.mean, strict=True)
        listed = ", ".join(f"{name}: {first:.3f} to {total:.3f}" for name, first, total in rows)
        return f"SobolIndices(first-order to total; {listed}) {self.message}".rstrip()


def _quantity(outputs: Outputs, figures: Figures, rows: slice, aggregated: bool) -> Quantity:
    shares = figures.map(lambda part: part[rows])
    if aggregated:
        return aggregate(outputs, shares, figures.map(lambda part: part[0]))
    return outputs.quantity(shares, 0.0, 1.0)


def _second_order(result: Estimate, aggregated: bool) -> Quantity:
    outputs = Outputs(result, "sobol_indices")
    (figures,) = outputs.each(partial(indices, pairs=True))
    shares = figures.map(lambda part: part[1:].unflatten(0, (outputs.functional.dim, -1)))
    if aggregated:
        return aggregate(outputs, shares, figures.map(lambda part: part[0]))
    return outputs.quantity(shares, 0.0, 1.0)


def as_indices(outputs: Outputs, figures: Figures) -> SobolIndices:
    """For the user, from the figures that `indices` gives."""
    dim = outputs.functional.dim

    def build(aggregated: bool, inner: SobolIndices | None) -> SobolIndices:
        first, total = (
            _quantity(outputs, figures, rows, aggregated)
            for rows in (slice(1, 1 + dim), slice(1 + dim, None))
        )
        return SobolIndices(
            first,
            total,
            input_names(outputs),
            _second=partial(_second_order, outputs.result, aggregated),
            _aggregated=inner,
            _account=account_of(total),
        )

    return build(False, build(True, None) if outputs.shape else None)


@outside_inference_mode
def sobol_indices(result: Estimate) -> SobolIndices:
    """The Sobol sensitivity indices of f, from a finished run.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`. Its points may
            lie anywhere: they need not follow Saltelli's design.

    Returns:
        `first`, `total` and `second`, each with `mean`, `std` and `interval()`. An input that is
        fixed has the index 0, as has every input of a constant output.

    Raises:
        InputError: If the inputs are not independent, or more than 200 of them vary.
    """
    outputs = Outputs(result, "sobol_indices")
    independent_law(outputs)
    return as_indices(outputs, *outputs.each(indices))
