"""The default model: a sum of fitted kernels, weighted by how well each predicts left-out nodes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..gp.likelihood import JITTER
from ..kernels.functions import Scaled, Sum
from . import learnt, logarithmic, polynomial, stationary
from .design import first_stage, later_stage
from .fit import Fit, Training
from .transforms import InputTransform, rounded, stretched_ends

COMPONENTS: dict[str, Callable[[Training], Fit | None]] = {
    "stationary": stationary.fit,
    "polynomial": polynomial.fit,
    "logarithmic": logarithmic.fit,
    "learnt": learnt.fit,
}
"""Each gives None where it does not apply. The first always does, and has the lengthscales."""

_POWER = 8
"""A weight falls with this power of the leave-one-out error. At 2 a poor component would add as
much doubt as the best one has. At 8 only near ties are shared, which did best on the corpus."""

_AVERAGED = 0.6
"""The learnt component's error counts this much. Its residuals are those of single members, and it
competes with the luckiest of three fits. From 0.3 to 0.7 do alike on the generated mechanisms."""

_NEGLIGIBLE = 1e-3
"""A component with less weight than this is left out of the sum."""

_SINGULAR = 0.02
_CLEARLY = 0.5
"""A singular end leaves a larger leave-one-out error than the first. Stretching it costs nodes
everywhere else, so that must cut the error to the second's share."""

_CONTENDER = 1 / 3
"""A component says nothing about f if another predicts three times as well."""


def prior_fit(transform: InputTransform) -> Fit:
    """The model before any value is known."""
    return replace(stationary.prior_fit(transform), planning=first_stage(transform))


def _error_and_scale(fit: Fit, data: Training) -> tuple[float, float]:
    """The root mean square of the leave-one-out residuals, and the kernel's likeliest scale."""
    assert fit.transform is not None
    z = rounded(fit.transform(data.x))
    gp = fit.in_own_coordinates().condition(z, data.y)
    error = gp.prediction_error().item() * (_AVERAGED if fit.learnt else 1.0)
    return max(error, JITTER), gp.innovations.square().mean().item()


def _summed(data: Training) -> Fit:
    fits, errors, scales = [], [], []
    for component in COMPONENTS.values():
        if (fit := component(data)) is None:
            continue
        error, scale = _error_and_scale(fit, data)
        fits.append(fit)
        errors.append(error)
        scales.append(scale)
        if data.leader is None or error < data.leader.error:
            if fit.transform is not fits[0].transform:  # the terms of a sum share coordinates
                return _summed(replace(data, transforms=data.transforms[:1], leader=None))
            data = replace(data, leader=replace(fit, error=error))
    first = fits[0]
    best = fits[errors.index(min(errors))]
    merits = [min(errors) / error for error in errors]
    weights = [merit**_POWER for merit in merits]
    if fits[-1].learnt:
        # Its feature explains the values at any weight, so it cannot share.
        weights = [w * (_NEGLIGIBLE if best.learnt else 1) for w in weights[:-1]]
        weights.append(float(best.learnt))
    terms = [
        (fit, weight * scale)
        for fit, weight, scale in zip(fits, weights, scales, strict=True)
        if fit is first or (weight > _NEGLIGIBLE and fit.transform is first.transform)
    ]
    total = sum(size for _, size in terms)
    parts = tuple(Scaled(fit.base, data.y.new_tensor(size / total)) for fit, size in terms)
    alternatives = [
        (model, merit**2 * weight)
        for fit, merit in zip(fits, merits, strict=True)
        for model, weight in ((fit, 1.0), *fit.alternatives)
    ]
    summed = Fit(
        Sum(parts) if len(parts) > 1 else first.base,
        first.transform,
        ratio=sum(fit.ratio * size for fit, size in terms) / total,
        parameters=best.parameters,
        jagged=not first.base.differentiable(0) and merits[0] > _CONTENDER,
        learnt=best.learnt,
        error=min(errors),
        alternatives=tuple(alternatives) if len(alternatives) > 1 else (),
    )
    if fits[-1].learnt and merits[-1] > _CONTENDER:
        return replace(summed, planning=fits[-1].planning)
    return replace(summed, planning=later_stage(summed, total, len(data.x), best) or first.planning)


def default_fit(data: Training, stretch: bool) -> Fit:
    """With `stretch`, an end where f seems singular is also tried in stretched coordinates."""
    stretched = stretched_ends(data.transforms[0], data.x, data.y) if stretch else []
    if stretched:
        # The learnt component is bounded, so it has no say in whether f is singular.
        unlearnt = replace(data, whole=None)
        fit = _summed(unlearnt)
        if fit.error <= _SINGULAR:
            return fit
        other = _summed(replace(unlearnt, transforms=stretched))
        if other.error < _CLEARLY * fit.error:
            return other
    return _summed(data)
