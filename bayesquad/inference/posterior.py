"""The posterior of L f under a fitted model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..functionals.base import mass
from ..kernels.linalg import cholesky
from ..rules.optimal import rule_error
from .estimate import Spread
from .fit import Fit
from .likelihood import JITTER, standardise
from .modeller import Modeller, in_order


@dataclass(frozen=True, eq=False)
class Posterior:
    """For `n` nodes and `m` outputs.

    Attributes:
        weights: `n`.
        mean, std: `m`.
        level, scale, noise: Each output's constant mean, s² and noise variance, `m`.
        constant: Which outputs took the same value at every node, `m`.
        exact: Whether the nodes are all the points of the functional.
        doubts: Sentences on what the data say against the model.
    """

    fit: Fit
    weights: Tensor
    mean: Tensor
    std: Tensor
    spread: Spread
    level: Tensor
    scale: Tensor
    noise: Tensor
    constant: Tensor
    exact: bool
    doubts: tuple[str, ...]


def posterior(modeller: Modeller, fit: Fit, nodes: Tensor, values: Tensor) -> Posterior:
    x, y, place = in_order(nodes, values, merge=not modeller.noisy)
    n, embedding = len(x), modeller.embedding(fit.form)
    matrix = fit.form.matrix(x, x)
    matrix.diagonal().add_(fit.ratio + JITTER * modeller.fitted)
    factor = cholesky(matrix)
    inverse, weights = (
        torch.cholesky_inverse(factor),
        torch.cholesky_solve(embedding(x)[:, None], factor)[:, 0],
    )
    z, level, sd = standardise(y)
    if modeller.fitted:
        ones = torch.cholesky_solve(x.new_ones(n, 1), factor)[:, 0]
        weights = weights + ones * (mass(modeller.functional) - weights.sum()) / ones.sum()
        level = level + sd * (ones @ z) / ones.sum()
        inverse = inverse - torch.outer(ones, ones) / ones.sum()
    else:
        level = torch.zeros_like(level)
    alpha = torch.cholesky_solve(y - level, factor)
    scale = (
        (alpha * (y - level)).sum(0) / max(n - 1, 1)
        if modeller.fitted
        else torch.full_like(sd, modeller.scale)
    )
    scale = scale.clamp(min=1e-200)
    noise = scale * fit.ratio
    jack = (weights[:, None] * alpha / inverse.diagonal()[:, None]).norm(dim=0).nan_to_num()
    weights = weights[place] / place.bincount()[place]
    std = (scale * rule_error(embedding, nodes, weights) ** 2 + noise * (weights @ weights)).sqrt()
    spread = Spread(torch.maximum(std, jack), n - 1 if modeller.fitted else math.inf)
    return Posterior(
        fit, weights, weights @ values, std, spread, level, scale, noise, sd == 0, False, ()
    )
