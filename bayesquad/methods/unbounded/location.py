"""Where on an unbounded domain the evaluations show the mass of f to be."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...functionals.atoms import sobol
from ...functionals.unbounded import SCALE_RANGE, CauchyMap, UnboundedBox
from ...support.limits import TINY

_PROBES = 2048
_ROUNDS = 4
"""How often the law is moved to the quantiles of the mass that it shows."""

_WIDTH = 2.0
"""The law's scale, in standard deviations of a normal bump. It gives f / p a blunt top."""

_LARGEST_SHARE = 0.4
"""If one node stands for more of the mass than this, the mass has not been found."""

_STEEP = 1e3
"""A peak that may be this many times higher than its highest node is still to be climbed."""

_UNEVEN = 1e4
"""If f / p is this many times its mean at a node, mass hides in the law's tails."""


@dataclass(frozen=True, eq=False)
class Location:
    """Where the mass of |f| lies.

    Attributes:
        found: Whether several nodes share the mass, and no peak is left to climb.
        leads: `k x d` points beside peaks of which only the foot has been seen.
    """

    warp: CauchyMap
    found: bool
    leads: Tensor


def _leads(box: UnboundedBox, x: Tensor, sizes: Tensor) -> Tensor:
    """In one dimension, the middles of the gaps in which a peak may hide.

    Beside a local maximum, a log-concave peak can rise as far as the slope on the other side goes.
    """
    if x.shape[1] > 1 or len(x) < 3:
        return x[:0]
    line, place = x[:, 0].unique(return_inverse=True)
    logs = line.new_zeros(len(line)).index_copy_(0, place, sizes).log()
    if len(line) < 3:
        return x[:0]
    # Past the last node, the middle of the gap is twice as far as the last step went.
    beyond = (5 * line[[0, -1]] - 4 * line[[1, -2]]).clamp(box.lower, box.upper)
    line = torch.cat([beyond[:1], line, beyond[1:]])
    logs = pad(logs, (1, 1), value=-math.inf)
    rises = torch.stack([logs[1:-1] - logs[:-2], logs[1:-1] - logs[2:]])
    gaps = torch.stack([line[:-2] - line[1:-1], line[2:] - line[1:-1]])
    # A zero on one side may be a jump, and gives no slope. With zeros on both, anything may be.
    known = rises.isfinite() | rises.isinf().all(0)
    heights = torch.where(known, rises / gaps.abs(), 0.0).flip(0) * gaps.abs()
    hidden = (rises >= 0).all(0) & (heights > math.log(_STEEP))
    leads = (line[1:-1] + gaps / 2)[hidden]
    return leads[logs[1:-1].expand(2, -1)[hidden].argsort(descending=True, stable=True), None]


def _laplace(warp: CauchyMap, x: Tensor, sizes: Tensor) -> CauchyMap | None:
    """The law over the normal bump that fits the highest values, if there is one.

    In several dimensions few nodes fall on a peak, but its far flanks already show where it is.
    """
    dim = x.shape[1]
    rows, columns = torch.triu_indices(dim, dim, device=x.device)
    terms = 1 + dim + len(rows)
    top = sizes.argsort(descending=True, stable=True)[: min(2 * terms, int((sizes > 0).sum()))]
    if dim == 1 or len(top) <= terms:
        return None
    unit = (x[top] - x[top[0]]).abs().amax(0).clamp(min=1 / SCALE_RANGE)
    z = (x[top] - x[top[0]]) / unit
    design = torch.cat([torch.ones_like(z[:, :1]), z, z[:, rows] * z[:, columns]], 1)
    fitted = design.pinverse() @ sizes[top].log()
    half = z.new_zeros(dim, dim).index_put_((rows, columns), -fitted[1 + dim :])
    root, failure = torch.linalg.cholesky_ex(half + half.T)
    if failure:
        return None
    covariance = root.cholesky_inverse()
    centre = x[top[0]] + unit * (covariance @ fitted[1 : 1 + dim])
    scale = _WIDTH * unit * covariance.diagonal().sqrt()
    return warp.moved(centre.clamp(warp.box.lower, warp.box.upper), scale)


def locate(box: UnboundedBox, x: Tensor, y: Tensor) -> Location:
    """From `n x m` values at `n x d` nodes.

    Each point of the cube takes the value |f| / p of its nearest node, and the law moves to the
    quantiles of that mass. So it closes in on a lone high value, and moves out past one that is
    the last on its side.
    """
    sizes = (y.abs() / y.abs().amax(0).clamp(min=TINY)).sum(1)
    centre = x[sizes.argmax()]
    gaps = (x - centre).abs().sort(0).values[min(2, len(x) - 1)]
    warp = CauchyMap(box, centre, torch.where(gaps > 0, gaps, 1.0))
    if not sizes.any():
        return Location(warp, False, x[:0])
    leads = _leads(box, x, sizes)
    probes = sobol(_PROBES, x.shape[1], 0, x.device)
    ranked, order = probes.sort(0)
    levels = x.new_tensor([0.16, 0.5, 0.84])[:, None, None]
    for _ in range(_ROUNDS):
        cells = torch.cdist(probes, warp(x)).argmin(1)
        logs = sizes.log() + warp.jacobian(x).log()
        if logs[cells].max() == -math.inf:
            return Location(warp, False, leads)
        masses = logs[cells].softmax(0)
        low, centre, high = warp.inverse(
            ranked.gather(0, (masses[order].cumsum(0) < levels).sum(1))
        )
        warp = warp.moved(centre, _WIDTH * (high - low) / 2)
    shared = cells.bincount(masses).max() <= _LARGEST_SHARE
    even = logs.max() - logs[cells].logsumexp(0) < math.log(_UNEVEN / _PROBES)
    if shared and even and not len(leads):
        return Location(warp, True, leads)
    return Location(_laplace(warp, x, sizes) or warp, False, leads)
