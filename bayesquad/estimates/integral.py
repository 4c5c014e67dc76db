"""The posterior of L f under a fitted model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..embeddings.compression import EXACT_POINTS
from ..functionals.atoms import PointMasses
from ..functionals.base import Functional, mass, mass_error
from ..gp.likelihood import JITTER, standardise, variance_components
from ..gp.posterior import Posterior as GP
from ..models.fit import Fit
from ..models.selection import ModelSelection, in_order
from ..support.arrays import distinct_rows
from .calibration import Diagnostics, calibrated, doubts
from .error_distribution import ErrorDistribution

_EPSILON = torch.finfo(torch.float64).eps
_SMALLEST_SCALE = 1e-280


@dataclass(frozen=True, eq=False)
class Posterior:
    """For `n` nodes and `m` outputs.

    Attributes:
        weights: `n`.
        mean, std: `m`.
        level, scale: Each output's constant mean and s², `m`.
        constant: Which outputs took the same value at every node, `m`.
        exact: Whether the nodes are all the points of the functional.
        doubts: Sentences on what the data say against the model.
    """

    fit: Fit
    weights: Tensor
    mean: Tensor
    std: Tensor
    spread: ErrorDistribution
    level: Tensor
    scale: Tensor
    constant: Tensor
    exact: bool
    doubts: tuple[str, ...]


def _own_masses(functional: Functional, x: Tensor) -> tuple[Tensor, bool]:
    """The weight that L itself puts on each node, and whether that is all of L."""
    masses, complete = torch.zeros_like(x[:, 0]), True
    for coefficient, atom in functional._terms():
        if isinstance(atom, PointMasses) and len(atom.points) <= EXACT_POINTS:
            place = distinct_rows(torch.cat([x, atom.points]))[1][len(x) :]
            seen = place < len(x)
            masses.index_add_(0, place[seen], atom.weights[seen], alpha=coefficient)
            complete &= not atom.weights[~seen].any()
        else:
            complete = False
    return masses, complete


def _weights(selection: ModelSelection, fit: Fit, gp: GP) -> Tensor:
    problem, total = (
        selection.problem(fit.kernel),
        mass(selection.functional) if selection.fitted else 0,
    )
    return gp.weights(gp.whiten(problem.scale * problem.embedding(gp.nodes)), total)


def posterior(selection: ModelSelection, fit: Fit, nodes: Tensor, values: Tensor) -> Posterior:
    """From `n x m` values at `n x d` nodes. All outputs share the weights."""
    functional, fitted = selection.functional, selection.fitted
    # Likelihoods can be 1e-200. A power of two brings their squares into range, and rounds nothing.
    unit = torch.ldexp(torch.ones_like(values[0]), values.abs().amax(0).frexp().exponent - 1)
    unit = torch.where(values.any(0) & fitted & (selection.noise is None), unit, 1.0)
    values = values / unit
    x, y, place = in_order(nodes, values, merge=not selection.noisy)
    n, problem, matrix = len(x), selection.problem(fit.kernel), fit.kernel.matrix(x, x)
    z, centre, sd = standardise(y)
    options: dict[str, Any] = {"nugget": fitted * JITTER, "constant_mean": fitted}
    gp = GP(fit.kernel, x, z if fitted else y, fit.ratio, **options)
    own, exact = (
        (torch.zeros_like(x[:, 0]), False) if selection.noisy else _own_masses(functional, x)
    )
    merged = own if exact else _weights(selection, fit, gp)
    weights = merged[place] / place.bincount()[place]

    level, norm = gp.level, gp.innovations.square().sum(0)
    residuals, residual_sd = gp.leave_one_out()
    noise = torch.zeros_like(sd) if selection.noise is None else selection.noise.expand_as(sd)
    if not fitted:
        scale = torch.full_like(sd, selection.scale)
    else:
        level, residuals = centre + sd * level, sd * residuals
        scale = sd**2 * norm / max(n - 1, 1)
        if selection.noisy and len(sd) > 1 and n > 2:
            known = None if selection.noise is None else noise
            scale, noise = variance_components(matrix, z, sd, known)
        elif selection.noise is not None:
            scale = noise / fit.ratio
        else:
            noise = scale * fit.ratio
        # One value says nothing of the scale; equal values put it at their rounding error.
        least = centre**2 + (centre == 0) if n == 1 else (_EPSILON * centre) ** 2
        scale = torch.maximum(scale, least).clamp(min=_SMALLEST_SCALE)

    error = problem.error(nodes, weights)
    std = torch.hypot(scale.sqrt() * error, noise.sqrt() * weights.norm())
    scatter = (values - y[place]).norm(dim=0) / max(len(nodes) - n, 1) ** 0.5
    disagreement = None
    if fit.alternative is not None and not exact:
        other = GP(fit.alternative.kernel, x, None, fit.ratio, **options)
        disagreement = sd * ((_weights(selection, fit.alternative, other) - merged) @ z).abs()
    seen = Diagnostics(
        kind=fit.kind if fitted else "fixed",
        parameters=fit.parameters,
        std=std,
        weights=merged - own,
        residuals=residuals,
        residual_sd=residual_sd[:, None] * scale.sqrt(),
        disagreement=disagreement,
        values_sd=sd,
        repeats_sd=scatter,
        offset_error=level.abs() * mass_error(functional),
        rounding=4 * _EPSILON * (weights.abs() @ values.abs()),
        blank=not (selection.noise is not None or values.any()),
        exact=exact,
        jagged=fitted and fit.transform is not None and not fit.base.differentiable(0),
    )
    return Posterior(
        fit=fit,
        weights=weights,
        mean=unit * (weights @ values),
        std=unit * std,
        spread=calibrated(seen).times(unit),
        level=unit * level,
        scale=(unit * scale * unit).clamp(_SMALLEST_SCALE, 1 / _SMALLEST_SCALE),
        constant=sd == 0,
        exact=exact,
        doubts=doubts(seen, selection.noisy),
    )
