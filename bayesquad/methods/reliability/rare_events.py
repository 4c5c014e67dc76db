"""Importance sampling for a rare event under a Gaussian process, in standard normal scores."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...functionals.atoms import (
    REPLICATES,
    Cubature,
    Law,
    Measure,
    Presampled,
    SphereMeasure,
    child_seed,
    sobol,
)
from ...sampling.subsets import shuffled

SMALLEST = 1e-12
"""Subset simulation stops at a probability of this size."""

_CHAINS = 128
_STEPS = 8
"""Each level keeps the lowest of 8 points, and grows a chain of 8 from each that it keeps."""

_ACCEPTANCE = 0.44
_MOST_CENTRES = 12
_THINNEST = 1e-8
_DEFENSIVE = 0.15
"""The share of the proposal that is the law itself, and the share that is a wider normal law. They
bound the weights, and find what the chains have lost."""


def _subset_simulation(
    margin: Callable[[Tensor], Tensor], dim: int, seed: int, device: torch.device
) -> Tensor:
    """Standard normal points in `dim` dimensions, given that their `margin` is below zero.

    This is the method of Au and Beck (2001), with preconditioned Crank-Nicolson moves. If the
    event is rarer than `SMALLEST`, the points are those that come nearest to it.
    """
    generator = torch.Generator().manual_seed(seed)
    step = 0.7
    z = torch.special.ndtri(sobol(2 * _CHAINS * _STEPS, dim, seed, device))
    values = margin(z)
    for _ in range(math.ceil(math.log(SMALLEST, 1 / _STEPS))):
        lowest = values.argsort()[: len(values) // _STEPS]
        level = values[lowest[-1]].clamp(min=0)
        if level == 0:
            return z[values <= 0]
        chain = [(z[lowest], values[lowest])]
        for _ in range(_CHAINS * _STEPS // len(lowest) - 1):
            here, value = chain[-1]
            noise = torch.randn(here.shape, generator=generator, dtype=here.dtype).to(here)
            there = math.sqrt(1 - step**2) * here + step * noise
            accepted = (proposed := margin(there)) <= level
            chain.append((there.where(accepted[:, None], here), proposed.where(accepted, value)))
            step = min(1.0, step * math.exp(accepted.double().mean().item() - _ACCEPTANCE))
        z, values = (torch.cat(column) for column in zip(*chain, strict=True))
    return z


def _mixture(particles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Clusters of the particles: their shares, `k`, means, `k x d`, and covariances, `k x d x d`.

    They come from a mixture of unit normals, fitted by expectation maximisation.
    """
    # The noise in a centre grows with the dimension, so each then needs more particles.
    count = min(max(256 // particles.shape[1], 4), _MOST_CENTRES)
    centres = particles[shuffled(particles)[:count]]
    sizes = torch.ones_like(centres[:, 0])
    for _ in range(12):
        belonging = (sizes.log() - torch.cdist(particles, centres).square() / 2).softmax(1).T
        sizes = belonging.sum(1) + 1e-12
        centres = belonging @ particles / sizes[:, None]
    offsets = (particles - centres[:, None]) * (belonging / sizes[:, None]).sqrt()[..., None]
    return sizes / sizes.sum(), centres, offsets.mT @ offsets


def _proposal(particles: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A mixture of normal laws: shares, means, principal axes, and the sds along these.

    Each cluster gets a unit normal, under which the weights are bounded, and one that is narrower
    where the cluster is, for a failure region that is small or thin.
    """
    dim = particles.shape[1]
    shares, centres, covariances = _mixture(particles)
    shares = shares.sqrt()  # the chains may have given a part of the event too little weight
    shares = (0.5 - _DEFENSIVE) * shares / shares.sum()
    variances, axes = torch.linalg.eigh(covariances)
    narrow = (2 * variances.clamp(min=_THINNEST**2).sqrt()).clamp(max=1)
    sds = torch.cat([narrow.new_ones(2 + len(narrow), dim), narrow])
    sds[0] = 1 + 2 / math.sqrt(dim)
    return (
        torch.cat([shares.new_full((2,), _DEFENSIVE), shares, shares]),
        torch.cat([centres.new_zeros(2, dim), centres, centres]),
        torch.cat([torch.eye(dim).to(axes).expand(2, -1, -1), axes, axes]),
        sds,
    )


def _importance_sample(particles: Tensor, count: int, seed: int) -> list[Cubature]:
    """Independent cubatures of the standard normal law, `count` points in all, near `particles`."""
    shares, centres, axes, sds = _proposal(particles)
    cubatures = []
    for replicate in range(REPLICATES):
        size = count // REPLICATES
        dim = particles.shape[1]
        unit = sobol(size, 1 + dim, child_seed(seed, replicate), particles.device)
        parts = torch.bucketize(unit[:, 0].contiguous(), shares.cumsum(0)[:-1])
        z = torch.special.ndtri(unit[:, 1:])
        for part, (centre, turn, sd) in enumerate(zip(centres, axes, sds, strict=True)):
            z[parts == part] = centre + z[parts == part] * sd @ turn.T
        logs = [
            share.log() - sd.log().sum() - ((z - centre) @ turn / sd).square().sum(1) / 2
            for share, centre, turn, sd in zip(shares, centres, axes, sds, strict=True)
        ]
        ratios = (-z.square().sum(1) / 2 - torch.stack(logs).logsumexp(0)).exp()
        cubatures.append((z, ratios / size))
    return cubatures


def near_failure(
    measure: Measure, predict: Callable[[Tensor], tuple[Tensor, Tensor]], count: int, seed: int
) -> list[Cubature]:
    """Independent cubatures of `measure`, dense where a random function may be below zero.

    `predict` gives that function's mean and standard deviation at `N x d` points.
    """
    if isinstance(measure, Presampled) and isinstance(measure.base, Measure):
        return [measure.reweigh(part) for part in near_failure(measure.base, predict, count, seed)]
    place: Callable[[Tensor], Tensor]
    if isinstance(measure, Law):
        place = measure.from_scores
        like = measure.fixed
    elif isinstance(measure, SphereMeasure):
        place = torch.nn.functional.normalize
        like = measure.origin
    else:  # a user's own functional can only be sampled as it is
        return measure.replicates(4 * count, seed)

    def margin(z: Tensor) -> Tensor:
        # With one more normal score for the doubt about the function, the event is a plain one.
        mean, sd = predict(place(z[:, 1:]))
        return mean + sd * z[:, 0]

    particles = _subset_simulation(margin, 1 + len(like), seed, like.device)
    return [(place(z), weights) for z, weights in _importance_sample(particles[:, 1:], count, seed)]
