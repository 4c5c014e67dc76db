"""Shapley effects: shares of the output's variance that sum to 1, even for dependent inputs.

Reveal the inputs one by one, and credit each with the rise in Var E[f | those revealed]. Its effect
is the mean of that over all orders (Owen, 2014). Orders are sampled (Song, Nelson and Staum, 2016).
"""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..functionals.atoms import REPLICATES, Law, sobol
from ..functionals.dependence import at_scores, score_root, unconditionable
from ..functionals.distribution import law_of
from ..results.estimate import Estimate
from ..results.quantity import Quantity
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from ..support.limits import TINY
from .aggregation import aggregate
from .group import Group
from .outputs import Outputs
from .sample import power_of_two
from .shares import TRIAL_ROWS, Design, Scheme, input_names, row_means, share_out, unpacked

MAX_INPUTS = 64
"""An order's work grows with the cube of the inputs that vary, so that more would take minutes."""

_POINTS = 1 / 8
_QUICK_POINTS = 1 / 2
"""The designs have at most this many points for each coordinate that a sample of the inputs may
have: the second if the mean is interpolated, which is quicker."""

_COORDINATES = 10
"""Nor have they more than this many times its coordinates, which take a few seconds."""

_ROWS = 64, 4096
"""The number of orders in a design is a power of two between these."""


def shapley_obstacle(outputs: Outputs) -> str | None:
    """Why the output has no Shapley effects, if it has none."""
    law = law_of(outputs.functional)
    if law is None:
        return (
            "Shapley effects need the law of some inputs given the others, which is not known for "
            f"{outputs.functional!r:.99}. Describe the inputs with Independent, Gaussian or Copula."
        )
    if (axis := unconditionable(law)) is not None:
        return (
            "Shapley effects need the law of some inputs given the others, which has no closed "
            f"form as the discrete input {input_names(outputs)[axis]!r} is correlated with "
            "another. Put the correlated inputs in one group, and ask for Sobol indices."
        )
    if (count := int((~law.fixed).sum())) > MAX_INPUTS:
        return (
            f"Shapley effects are limited to {MAX_INPUTS} inputs that vary, but there are {count}. "
            "Fix those that are known not to matter, or ask for the Sobol indices of groups."
        )
    return None


class RandomOrders(Scheme):
    """Each row of a design has an order of the `k` inputs that vary, and a point a.

    A chain of points keeps the first 0, 1, ..., k inputs of a, and draws the rest given those. The
    mean of its step at an input, given a, is the change in E[f | those revealed]. So the product of
    the steps of two independent chains has the input's credit as its mean. Both factors vanish with
    the input's effect, and so does the sampling error.
    """

    name = "Shapley effects"

    def __init__(self, group: Group, law: Law):
        self._group = group
        self._law = law
        self.computed = ~law.fixed
        self._count = int(self.computed.sum())
        self.width = 1 + 2 * self._count

    def rows(self) -> tuple[int, int]:
        share = _POINTS if self._group.exact_variances is None else _QUICK_POINTS
        points = min(share, _COORDINATES / self._law.dim) * self._group.outputs.sample_size
        most = power_of_two(points / (REPLICATES * self.width), *_ROWS)
        return min(most, TRIAL_ROWS), most

    def design(self, rows: int, seed: int) -> Design:
        count = self._count
        unit = sobol(rows, 4 * count, seed, self.computed.device).view(rows, 4, count)
        order = unit[:, 0].argsort()
        ranks = order.argsort()
        # With a triangular root in this order, the first scores depend on the first z alone.
        z = torch.special.ndtri(unit[:, 1:]).take_along_dim(order[:, None], 2)
        columns = score_root(self._law, order).take_along_dim(ranks[..., None], 1).mT
        a = z[:, :1] @ columns
        moves = (z[:, 1:] - z[:, :1])[..., None] * columns[:, None]
        chains = a + moves.flip(2).cumsum(2).flip(2).flatten(1, 2)
        points = at_scores(self._law, torch.cat([a, chains], 1), self._group.coordinates.warps)

        def contrasts(values: Tensor) -> tuple[Tensor, Tensor]:
            end, *both = values.tensor_split([1, 1 + count], -2)
            places = ranks.T.expand(both[0].shape)
            one, other = (chain.diff(dim=-2, append=end).gather(-2, places) for chain in both)
            return one, other

        return Design(points, contrasts)

    def variances(self, left: Tensor, right: Tensor) -> Tensor:
        credits = row_means(left, right)
        return torch.cat([credits.sum(-1, keepdim=True), credits], -1)

    def shares(self, variances: Tensor) -> Tensor:
        credits = variances[..., 1:, :].clamp(min=0)
        return credits.div_(credits.sum(-2, keepdim=True).clamp_(min=TINY))


@dataclass(frozen=True, eq=False, repr=False)
class ShapleyEffects(Quantity):
    """The share of the output's variance that is due to each input, `(d,)`. They sum to 1.

    For an array-valued f, the shape of `result.mean` follows.

    Attributes:
        names: The names of the inputs. Those without any are called "x[0]", "x[1]" and so on.
    """

    names: tuple[str, ...]
    _aggregated: ShapleyEffects | None = field(default=None, kw_only=True)

    @property
    def aggregated(self) -> ShapleyEffects:
        """The effects of all the outputs together, `(d,)`, weighted as Sobol indices are."""
        return self._aggregated or self

    def __repr__(self) -> str:
        if self.mean.ndim > 1:
            return super().__repr__()
        rows = zip(self.names, self.mean, *self.interval(), strict=True)
        listed = ", ".join(
            f"{name}: {a:.3f} ({low:.3f} to {high:.3f})" for name, a, low, high in rows
        )
        return f"ShapleyEffects({listed}) {self.message}".rstrip()


@outside_inference_mode
def shapley_effects(result: Estimate) -> ShapleyEffects:
    """Each input's share of the variance of f, from a finished run. The inputs may be dependent.

    What inputs cause together, through an interaction or a correlation, is split evenly among
    them. So an input that f ignores has a share if it is correlated with one that f uses.

    Args:
        result: From `integrate`, `estimate`, `Study.estimate` or `integrate_model`, under
            `Uniform`, `Independent`, `Gaussian` or `Copula`.

    Returns:
        A quantity of shape `(d, *result.mean.shape)`, with `names` and `aggregated`. An input that
        is fixed has the effect 0, as has every input of a constant output.

    Raises:
        InputError: For draws, a `Density` or a discrete input that is correlated with another, or
            if more than 64 inputs vary.
    """
    outputs = Outputs(result, "shapley_effects")
    law = law_of(outputs.functional)
    if (reason := shapley_obstacle(outputs)) or law is None:
        raise InputError(reason)
    (figures,) = outputs.each(lambda group: share_out(group, RandomOrders(group, law)))
    shares, sd = unpacked(figures, law.dim)
    names = input_names(outputs)
    whole = None
    if outputs.shape:
        whole = ShapleyEffects(**vars(aggregate(outputs, shares, sd)), names=names)
    each = outputs.quantity(shares, 0.0, 1.0)
    return ShapleyEffects(**vars(each), names=names, _aggregated=whole)
