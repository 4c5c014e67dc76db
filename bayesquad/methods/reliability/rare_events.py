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
from ...sampling.importance import NormalMixture
from ...sampling.subsets import shuffled

SMALLEST = 1e-12
"""Subset simulation stops at a probability of this size."""

_CHAINS = 128
_STEPS = 8
"""Each level keeps the lowest of 8 points, and grows a chain of 8 from each that it keeps."""

_FIRST_STEP = 0.7
_ACCEPTANCE = 0.44
"""The first moves renew half of a point's variance. They adapt to the rate of acceptance that is
best for a random walk in one dimension."""

_MOST_CENTRES = 12
_COORDINATES = 256
_EM_STEPS = 12
"""The noise in a centre grows with the dimension, so all the centres together get at most
`_COORDINATES`. Their fit need not converge, as the weights correct it."""

_THINNEST = 1e-8
"""The least sd of a cluster, whose variance is then at the level of rounding."""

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
    step = _FIRST_STEP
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


def _clusters(particles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Clusters of the particles: their shares, `k`, means, `k x d`, and covariances, `k x d x d`.

    They come from a mixture of unit normals, fitted by expectation maximisation.
    """
    count = min(max(_COORDINATES // particles.shape[1], 4), _MOST_CENTRES)
    centres = particles[shuffled(particles)[:count]]
    sizes = torch.ones_like(centres[:, 0])
    for _ in range(_EM_STEPS):
        belonging = (sizes.log() - torch.cdist(particles, centres).square() / 2).softmax(1).T
        sizes = belonging.sum(1) + 1e-12
        centres = belonging @ particles / sizes[:, None]
    offsets = (particles - centres[:, None]) * (belonging / sizes[:, None]).sqrt()[..., None]
    return sizes / sizes.sum(), centres, offsets.mT @ offsets


def _proposal(particles: Tensor) -> NormalMixture:
    """Where to sample, given standard normal points that fail.

    Each cluster gets a unit normal, under which the weights are bounded, and one that is narrower
    where the cluster is, for a failure region that is small or thin.
    """
    dim = particles.shape[1]
    shares, centres, covariances = _clusters(particles)
    shares = shares.sqrt()  # the chains may have given a part of the event too little weight
    variances, axes = torch.linalg.eigh(covariances)
    sds = (2 * variances.clamp(min=_THINNEST**2).sqrt()).clamp(max=1)
    law = NormalMixture(
        shares.new_ones(1), centres.new_zeros(1, dim), torch.eye(dim).to(axes)[None]
    )
    shares = shares / shares.sum()
    return NormalMixture.blend(
        (_DEFENSIVE, law.widened(1 + 2 / math.sqrt(dim))),
        (_DEFENSIVE, law),
        (0.5 - _DEFENSIVE, NormalMixture(shares, centres, axes)),
        (0.5 - _DEFENSIVE, NormalMixture(shares, centres, axes * sds[:, None])),
    )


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
    proposal = _proposal(particles[:, 1:])
    draws = (proposal.draw(count // REPLICATES, child_seed(seed, k)) for k in range(REPLICATES))
    return [
        (place(z), (log_volumes - (z.square() + math.log(math.tau)).sum(1) / 2).exp())
        for z, log_volumes in draws
    ]
