"""Outputs of one sign that span many decades, whose distribution is read from a GP of their logs.

A GP of such an output errs by more than most of its values, and so gives them either sign.
Quantiles and chances survive the change to logarithms, which a mean or a variance does not.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..gp.likelihood import standardise
from ..models.fit import Surrogate
from ..models.selection import ModelSelection, in_order
from ..results.estimate import surrogates_of
from ..results.quantity import Figures
from .group import Group

_SPAN = 1e3
"""Values that span less may be those of a margin, which has yet to show its other sign."""

_FEWEST = 8
"""Fewer values cannot tell which of two models predicts them better."""

_UNRESOLVED = 0.1
"""The logs are tried if a tenth of the values are missed by more than a tenth of their size."""

_LOG_OF_ZERO = -1e3
"""Below that of the least float64."""


class View(NamedTuple):
    """Where some outputs' distribution is read: `c` columns of a group that may hold log(sign · f).

    The sign is 0 for f itself.
    """

    group: Group
    columns: Tensor
    sign: float = 0.0

    def levels(self, values: Tensor) -> Tensor:
        """`k` values of f as those of each column, `k x c`."""
        if self.sign:
            values = (self.sign * values).clamp(min=0).log().clamp(min=_LOG_OF_ZERO)
        return values[:, None] / self.group.unit[self.columns]

    def values(self, figures: Figures) -> Figures:
        """`k x c` figures for values of the columns as those of f."""
        mean, std, low, high = figures = figures.map(lambda x: x * self.group.unit[self.columns])
        if not self.sign:
            return figures
        one, other = self.sign * low.exp(), self.sign * high.exp()
        return Figures(
            self.sign * mean.exp(), std * mean.exp(), one.minimum(other), one.maximum(other)
        )


def _of_logs(group: Group, columns: Tensor) -> Group:
    outputs = group.outputs
    logs = (group.values * group.unit)[:, columns].abs().log()
    x, y, _ = in_order(torch.as_tensor(outputs.result.nodes).to(logs), logs, merge=True)
    z, centres, sds = standardise(y)
    gp = ModelSelection(outputs.functional).fit(x, y).condition(x, z)
    sizes = gp.innovations.square().mean(0).sqrt()
    parts = [
        Surrogate(
            gp.given(values / size),
            outputs.functional,
            lambda x, centre=centre: centre.expand(len(x)),  # type: ignore[misc]
            (sd * size).item(),
        )
        for values, size, centre, sd in zip(z.T, sizes, centres, sds, strict=True)
    ]
    return Group(outputs, [group.places[column] for column in columns.tolist()], parts, logs)


def _views(group: Group) -> Iterator[tuple[Tensor, View]]:
    """Columns of the group with their view: the logarithm's, if that is better in proportion."""
    result = group.outputs.result
    values = group.values
    tried = torch.zeros_like(group.constant)
    fitted = surrogates_of(result)[0].posterior.constant_mean and not group.trusted
    if fitted and not (group.noisy or result.levels) and len(values) >= _FEWEST:
        misses = (group.residuals / group.known).abs().nan_to_num(torch.inf).clamp(max=1)
        one_sign = (values > 0).all(0) | (values < 0).all(0)
        wide = values.abs().amax(0) > _SPAN * values.abs().amin(0)
        unresolved = (misses > _UNRESOLVED).double().mean(0) > _UNRESOLVED
        tried = one_sign & wide & unresolved
    plain = torch.ones_like(tried)
    if tried.any() and not (group.seen >= 0).all():
        columns = tried.nonzero()[:, 0]
        logs = _of_logs(group, columns)
        theirs = (logs.residuals * logs.unit).abs().clamp(max=1).mean(0)
        better = theirs < misses[:, columns].mean(0)
        plain[columns[better]] = False
        group.outputs.by_logs.update(group.places[column] for column in columns[better].tolist())
        for sign in (-1.0, 1.0):
            own = (better & (values[0, columns].sign() == sign)).nonzero()[:, 0]
            yield columns[own], View(logs, own, sign)
    yield plain.nonzero()[:, 0], View(group, plain.nonzero()[:, 0])


def by_views(group: Group, statistic: Callable[[View], Figures]) -> Figures:
    """A statistic of the distribution of all the group's outputs, `k x m`."""
    parts = [(columns, statistic(view)) for columns, view in _views(group) if len(columns)]
    columns, figures = zip(*parts, strict=True)
    return Figures.join(figures).at(torch.cat(columns).argsort())
