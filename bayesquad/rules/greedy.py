"""The greedy algorithm of Santin, Karvonen and Haasdonk (section 4), with its equation numbers."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from ..embeddings.joint import Representer
from ..gp.newton import NewtonBasis
from .criteria import CRITERIA, Criterion


def greedy(
    basis: NewtonBasis, criterion: Criterion = CRITERIA["f/P"], repeats: bool = False
) -> Iterator[int]:
    """Add nodes to `basis` one by one, and yield their indices, until no candidate can help.

    Start with the residual r₀ = v and the power function P₀(x)² = K(x, x). For n = 1, 2, …

        xₙ  = argmax |rₙ₋₁(x)| / Pₙ₋₁(x)                        (20)
        vₙ  = (K(·, xₙ) − Σₖ vₖ(xₙ) vₖ) / Pₙ₋₁(xₙ)               (21)
        rₙ  = rₙ₋₁ − cₙ vₙ,  where cₙ = rₙ₋₁(xₙ) / Pₙ₋₁(xₙ)        (22)
        Pₙ² = Pₙ₋₁² − vₙ²                                        (23)

    The squared worst-case error falls by cₙ², and by (24) no other point would lower it more.
    For a GP, r is the posterior covariance of L f with f, and P² the posterior variance of f.

    Args:
        basis: The Newton basis on the candidates.
        criterion: The score in (20).
        repeats: Whether a node may be chosen again, which helps when there is noise.
    """
    scores = torch.empty_like(basis.residual)
    while not (spent := basis.spent()).view(torch.uint8).min():  # `all`, several times faster
        top, best = criterion(basis, scores).masked_fill_(spent, -torch.inf).max(0)  # (20)
        index = int(best if top > -torch.inf else (~spent).nonzero()[0])
        basis.add(index, again=repeats)  # (21) to (23)
        yield index


def continued_basis(
    embedding: Representer, fixed: Tensor, candidates: Tensor, capacity: int, noise: float
) -> NewtonBasis:
    """A basis on `fixed` and then `candidates`, in which the first are nodes already."""
    points = candidates
    embedded = embedding(candidates)
    if len(fixed):
        points = torch.cat([fixed, points])
        embedded = torch.cat([embedding(fixed), embedded])
    basis = NewtonBasis(embedding.kernel, points, embedded, capacity, noise)
    for index in range(len(fixed)):
        if not basis.spent()[index]:
            basis.add(index)
    basis.retire(slice(len(fixed)))
    return basis
