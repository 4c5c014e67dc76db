"""Which outputs share a kernel, so that a rough one does not spoil the others."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ..gp.likelihood import JITTER, standardise
from .fit import Fit

MOST_GROUPS = 4
"""Each group costs a fit, so outputs past this number have to share."""

_GAP = 3.0
"""Outputs whose leave-one-out errors differ by less than this factor keep one kernel."""


def grouped(
    fit: Callable[[Tensor, Tensor], Fit], common: Fit, x: Tensor, y: Tensor
) -> list[tuple[list[int], Fit]]:
    """The columns of `n x m` values at distinct nodes, in groups with a fit each.

    Many outputs are split at the widest gaps in how well their `common` fit predicts them.
    """
    z, _, sd = standardise(y)
    varying, constant = (mask.nonzero()[:, 0] for mask in (sd > 0, sd == 0))
    if len(varying) <= MOST_GROUPS:
        parts = varying.split(1)
    else:
        errors = common.condition(x, z[:, varying]).prediction_error(dim=0)
        errors, order = errors.clamp(min=(JITTER / len(x)) ** 0.5).sort()
        gaps, places = (errors[1:] / errors[:-1]).topk(MOST_GROUPS - 1)
        parts = varying[order].tensor_split(sorted((places[gaps > _GAP] + 1).tolist()))
    if len(parts) < 2:
        return [(list(range(len(sd))), common)]
    columns = [parts[0].tolist() + constant.tolist(), *(part.tolist() for part in parts[1:])]
    return [(group, fit(x, y[:, group])) for group in columns]
