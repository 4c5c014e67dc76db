"""The posterior of L f under a fitted model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...embeddings.compression import EXACT_POINTS
from ...functionals.atoms import PointMasses
from ...functionals.base import Functional, mass_error, terms_of
from ...gp.likelihood import standardise, variance_components
from ...models.fit import Fit
from ...models.selection import ModelSelection, in_order
from ...results.doubts import Doubts, marked
from ...results.interval import ErrorDistribution
from ...support.arrays import binary_unit, distinct_rows
from .calibration import Diagnostics, calibrated
from .checks import doubts
from .printed import last_digit, sentinel_doubts
from .tails import gap_error, tails

_EPSILON = torch.finfo(torch.float64).eps

SMALLEST_SCALE = 1e-280
"""A variance between this and its inverse can still be multiplied by a nugget, or a count."""


@dataclass(frozen=True, eq=False)
class IntegralPosterior:
    """For `n` nodes and `m` outputs.

    Attributes:
        weights: `n`.
        mean, std: `m`.
        level, size: Each output's constant mean and s, `m`.
        scatter: The sd of each output's noise, `m`.
        constant: Which outputs took the same value at every node, `m`.
        exact: Whether the nodes are all the points of the functional.
        doubts: What the data say against the model.
        diagnostics: What the interval was made from.
        own: Each output's fit, if they have their own. `fit` then gives only the weights.
    """

    fit: Fit
    weights: Tensor
    mean: Tensor
    std: Tensor
    spread: ErrorDistribution
    level: Tensor
    size: Tensor
    scatter: Tensor
    constant: Tensor
    exact: bool
    doubts: Doubts
    diagnostics: Diagnostics | None = None
    own: tuple[Fit, ...] = ()

    @property
    def scale(self) -> Tensor:
        """Each output's s², as far as a kernel can hold it."""
        return self.size.square().clamp(SMALLEST_SCALE, 1 / SMALLEST_SCALE)

    def outputs(self) -> list[tuple[Fit, Tensor, Tensor]]:
        """Each output's fit, constant mean and s²."""
        fits = self.own or [self.fit] * len(self.mean)
        return list(zip(fits, self.level, self.scale, strict=True))


def _own_masses(functional: Functional, x: Tensor) -> tuple[Tensor, bool]:
    """The weight that L itself puts on each node, and whether that is all of L."""
    masses = torch.zeros_like(x[:, 0])
    complete = True
    for coefficient, atom in terms_of(functional):
        if isinstance(atom, PointMasses) and len(atom.points) <= EXACT_POINTS:
            place = distinct_rows(torch.cat([x, atom.points]))[1][len(x) :]
            seen = place < len(x)
            masses.index_add_(0, place[seen], atom.weights[seen], alpha=coefficient)
            complete &= not atom.weights[~seen].any()
        else:
            complete = False
    return masses, complete


def _disagreement(
    selection: ModelSelection, fit: Fit, x: Tensor, y: Tensor, weights: Tensor
) -> Tensor:
    """The weighted root mean square by which the alternatives' estimates differ from the fit's."""
    squares = torch.zeros_like(y[0])
    for other, merit in fit.alternatives:
        theirs = other.condition(x).integral_weights(selection.problem(other.kernel))
        squares += merit * ((theirs - weights) @ y).square()
    return (squares / (sum(merit for _, merit in fit.alternatives) or 1)).sqrt()


def _kind(selection: ModelSelection, fit: Fit) -> str:
    if not selection.fitted:
        return "fixed"
    if selection.noisy:
        return "noisy"
    return "tuned" if fit.transform is None else "learnt" if fit.learnt else "default"


def posterior(
    selection: ModelSelection, fit: Fit, nodes: Tensor, values: Tensor
) -> IntegralPosterior:
    """From `n x m` values at `n x d` nodes. All outputs share the weights."""
    idle = ~values.any(0) & values.any()  # always 0, beside outputs that are not
    digits, sentinels = last_digit(values), sentinel_doubts(values)
    functional = selection.functional
    fitted = selection.fitted
    scalable = fitted and selection.noise is None
    unit = binary_unit(values) if scalable else torch.ones_like(values[0])
    values = values / unit
    x, y, place = in_order(nodes, values, merge=not selection.noisy)
    n = len(x)
    problem = selection.problem(fit.kernel)
    matrix = fit.kernel.matrix(x, x)
    z, centre, sd = standardise(y)
    gp = fit.condition(x, z if fitted else y)
    own, exact = (
        (torch.zeros_like(x[:, 0]), False) if selection.noisy else _own_masses(functional, x)
    )
    merged = own if exact else gp.integral_weights(problem)
    weights = merged[place] / place.bincount()[place]

    level = gp.level
    norm = gp.innovations.square().sum(0)
    residuals, residual_sd = gp.leave_one_out()
    noise = torch.zeros_like(sd) if selection.noise is None else selection.noise.expand_as(sd)
    if not fitted:
        scale = torch.full_like(sd, selection.scale)
    else:
        level = centre + sd * level
        residuals = sd * residuals
        scale = sd**2 * norm / max(n - 1, 1)
        if selection.noisy and len(sd) > 1 and n > 2:
            known = None if selection.noise is None else noise
            scale, noise = variance_components(matrix, z, sd, known)
        elif selection.noise is not None:
            scale = noise / fit.ratio
        else:
            noise = scale * fit.ratio
        # One value says nothing of the scale; equal values put it at their rounding error.
        rounding = (_EPSILON * centre) ** 2 + (y - centre).square().mean(0) * (sd == 0)
        least = centre**2 + (centre == 0) if n == 1 else rounding
        scale = torch.maximum(scale, least).clamp(min=SMALLEST_SCALE)
        if selection.noise is None and n > 1:
            scale, noise = (part * ~idle for part in (scale, noise))

    error = problem.error(nodes, weights)
    std = torch.hypot(scale.sqrt() * error, noise.sqrt() * weights.norm())
    scatter = (values - y[place]).norm(dim=0) / max(len(nodes) - n, 1) ** 0.5
    seen = Diagnostics(
        kind=_kind(selection, fit),
        parameters=fit.parameters,
        std=std,
        weights=merged - own,
        residuals=residuals,
        residual_sd=residual_sd[:, None] * scale.sqrt(),
        disagreement=sd * _disagreement(selection, fit, x, z, merged) * (not exact),
        tails=tails(gp, y, (merged - own) * (not exact), residuals),
        gap_error=gap_error(y, merged - own, residuals) * (not selection.noisy),
        values_sd=sd,
        repeats_sd=scatter,
        offset_error=level.abs() * mass_error(functional),
        digits=digits / unit * (not selection.noisy),
        rounding=4 * _EPSILON * (weights.abs() @ values.abs()),
        blank=not (selection.noise is not None or values.any()),
        exact=exact,
        jagged=fit.jagged,
    )
    coded = marked(sentinels, unit)
    others = (
        d for d in doubts(seen, selection.noisy) if d.output not in {s.output for s in sentinels}
    )
    spread = calibrated(seen).times(unit)
    spread = replace(spread, scale=spread.scale.masked_fill(coded, torch.inf))
    return IntegralPosterior(
        fit=fit,
        weights=weights,
        mean=unit * (weights @ values),
        std=unit * std,
        spread=spread,
        level=unit * level,
        size=unit * scale.sqrt(),
        scatter=unit * noise.sqrt(),
        constant=sd == 0,
        exact=exact,
        doubts=(*sentinels, *others),
        diagnostics=seen,
    )
