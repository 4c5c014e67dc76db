"""Calls in the directions that no run has taken, where f may well follow another law.

A second mode of failure, or a limit of one input, leaves no trace near the centre. It shows once a
call goes far enough its way. So in normal scores, some run should lie far out along each end of
each axis, and along a few diagonals.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..functionals.atoms import sobol
from .transforms import InputTransform, rounded

_TAKEN = 0.75
"""A direction is taken if a run has gone this share of the way. That leaves room for the radius to
move as a run learns."""

_MOST_FOR_AXES = 12
"""Each call goes out along two axes at once, or along more if it would take over so many calls."""

_ASIDE = 0.5
"""The sd of a call's other scores. Calls on the bare axes would say nothing of interactions."""


def _diagonals(dim: int) -> Tensor:
    """All inputs high together, and every other one low; and the opposite of each."""
    signs = torch.stack([torch.ones(dim), (-1.0) ** torch.arange(dim)]).double()
    return torch.cat([signs, -signs])[: 4 * (dim > 1)] / math.sqrt(dim)


def untried_directions(transform: InputTransform | None, calls: Tensor, radius: float) -> Tensor:
    """Points at this `radius` in the directions that none of `n x d` calls has taken.

    There are none unless the transform gives independent axes, of which some are continuous.
    """
    if transform is None or (axes := transform.axes) is None or axes.discrete.all():
        return calls[:0]
    free = ~axes.discrete
    z = rounded(transform(calls))
    z = torch.where(axes.uniform, torch.special.ndtri(z.clamp(0, 1)), z)[:, free]
    z = z.clamp(-2 * radius, 2 * radius)
    dim = z.shape[1]
    together = min(max(2, math.ceil(2 * dim / _MOST_FOR_AXES)), max(dim // 2, 1))

    def untried(directions: Tensor) -> Tensor:
        return directions[(z @ directions.T).amax(0) < _TAKEN * radius]

    ends = torch.eye(dim).to(z)
    rays = [part for sign in (1, -1) for part in untried(sign * ends).split(together) if len(part)]
    rays += untried(_diagonals(dim).to(z))[:, None]
    if not rays:
        return calls[:0]
    scores = _ASIDE * torch.special.ndtri(sobol(len(rays), axes.dim, len(calls), z.device))
    for row, directions in zip(scores, rays, strict=True):
        row[free] += (radius - directions @ row[free]) @ directions
    return transform.inverse(rounded(axes.from_scores(scores)))
