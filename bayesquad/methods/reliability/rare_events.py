"""Importance sampling for a rare event under a Gaussian process, in standard normal scores."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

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
)
from ...sampling.importance import NormalMixture
from ...sampling.subset_simulation import KEPT, subset_levels
from ...sampling.subsets import shuffled

SMALLEST = 1e-12
"""Subset simulation stops at a probability of this size."""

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

Prediction = Callable[[Tensor], tuple[Tensor, Tensor]]
"""A random function's mean and standard deviation at `N x d` points."""


def failing_points(
    predict: Prediction, place: Callable[[Tensor], Tensor], dim: int, seed: int, like: Tensor
) -> tuple[Tensor, float]:
    """Standard normal points that `place` takes to where g may be below zero, and that chance.

    If the event is rarer than `SMALLEST`, the points are those that come nearest to it.
    """

    def margin(z: Tensor) -> Tensor:
        # With one more normal score for the doubt about the function, the event is a plain one.
        mean, sd = predict(place(z[:, 1:]))
        return mean + sd * z[:, 0]

    for z, values, chance in subset_levels(margin, 1 + dim, seed, like.device):
        failing = values <= 0
        if failing.double().mean() >= KEPT:
            return z[failing, 1:], chance * failing.double().mean().item()
        if chance < SMALLEST:
            break
    return z[:, 1:], chance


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
    measure: Measure, events: Sequence[Prediction], count: int, seed: int
) -> list[Cubature]:
    """Independent cubatures of `measure`, dense where any of several functions may be below 0."""
    if isinstance(measure, Presampled) and isinstance(measure.base, Measure):
        return [measure.reweigh(part) for part in near_failure(measure.base, events, count, seed)]
    place: Callable[[Tensor], Tensor]
    if isinstance(measure, Law):
        place = measure.from_scores
        like = measure.fixed
    elif isinstance(measure, SphereMeasure):
        place = torch.nn.functional.normalize
        like = measure.origin
    else:  # a user's own functional can only be sampled as it is
        return measure.replicates(4 * count, seed)

    found = [failing_points(predict, place, len(like), seed, like) for predict in events]
    largest = max(chance for _, chance in found)
    # By the root, an event that is a hundred times rarer still gets a cluster of its own.
    kept = [z[shuffled(z)[: math.ceil(len(z) * (chance / largest) ** 0.5)]] for z, chance in found]
    proposal = _proposal(torch.cat(kept))
    draws = (proposal.draw(count // REPLICATES, child_seed(seed, k)) for k in range(REPLICATES))
    return [
        (place(z), (log_volumes - (z.square() + math.log(math.tau)).sum(1) / 2).exp())
        for z, log_volumes in draws
    ]
