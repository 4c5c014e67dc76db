"""The stationary component: the likeliest Matérn kernel, and a cautious one to plan nodes by."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from ..kernels.functions import Enveloped
from ..kernels.profiles import RBF, LineProfile, Matern
from .family import KernelFamily, Trial, Variant, fewest_for_envelope, median_lengths, stationary
from .fit import Fit, Training
from .transforms import InputTransform

LADDER: tuple[LineProfile, ...] = (Matern(0.5), Matern(1.5), Matern(2.5), Matern(4.5), RBF)
_MIDDLE = 2
"""The smoothnesses that are tried, from the customary Matérn-5/2 outwards."""

PRIOR_RATIO = 1e-3
"""The noise-to-signal ratio that is assumed before the values say more."""

_FALLING = 3.0
"""A rung this far behind the best in log likelihood, odds of 1 to 20, ends the climb that way."""

_HOPELESS = 8.0
"""A transform whose first fit is this far behind, odds of 1 to 3,000, is not explored."""

_COST = 1.0
"""What each extra parameter must gain in log likelihood, as in Akaike's criterion."""

_SHORTER_PER_RUNG = 0.4
_SHORTER_IF_BLENDED = 0.3
"""A smoother kernel, or one with weaker interactions, fits with shorter lengthscales. Its fit
starts with their logs less by so much, which only saves steps."""

_WEAKER = 0.8
"""The power of the envelope in the alternative model, whose disagreement widens the interval."""

_NO_SIGNAL = 1.0
"""Past this noise-to-signal ratio, a fit would put all further nodes in the middle."""

_PLATEAU_SD = 1.2
"""Over √n, the prior sd of an envelope where f has a plateau, which would drive it to zero."""

_CLEARLY = 0.5
"""With a plateau, a smooth kernel's prediction error must be this share of a rough one's."""

_GUIDE_SD = 1.0
"""The most that the log of the planning model's envelope may vary over the nodes."""

_UNSEEN = 3.0
"""The log envelope may rise this far above its largest value at a node."""

_BLOCK = 65_536
"""That is checked on so many points at a time, to bound the memory."""


def prior_fit(transform: InputTransform) -> Fit:
    return Fit(stationary(transform, LADDER[_MIDDLE], median_lengths(transform)), transform)


def _best(trials: list[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial.score)


def _climb(middle: Trial, smooth: bool) -> list[Trial]:
    """Go down and up the ladder from its middle, for as long as that looks promising."""
    family = middle.family
    trials = [middle]
    up, down = LADDER[_MIDDLE + 1 :], LADDER[smooth:_MIDDLE][::-1]
    for profiles, shorter in ((up, _SHORTER_PER_RUNG), (down, -_SHORTER_PER_RUNG)):
        last = middle
        for profile in profiles:
            if last.score < _best(trials).score - _FALLING:
                break
            start = family.shortened(last.vector, shorter)
            last = family.fit(replace(middle.variant, profile=profile), start, last.ratio)
            trials.append(last)
    return trials


def _has_plateau(y: Tensor) -> bool:
    """Whether an output takes one value at a tenth of the nodes, and at three or more."""
    run = max(2, len(y) // 10)
    ordered = y.sort(0).values
    return bool((ordered[run:] == ordered[:-run]).any())


def _is_seen(trial: Trial, reach: Tensor) -> bool:
    """Whether the envelope stays, all over the domain, near the sizes that the nodes have seen."""
    kernel = trial.fit().base
    family = trial.family
    if not isinstance(kernel, Enveloped):
        return False
    highest = max(kernel.log_envelope(family.transform(part)).max() for part in reach.split(_BLOCK))
    return bool(highest < family.log_envelope(trial.vector).max() + _UNSEEN)


def _planning(plain: Trial, shaped: Trial | None, power: float) -> Fit:
    """The stationary kernel under a weaker envelope, so that no region goes unvisited."""
    family = plain.family
    vector = plain.vector.copy()
    if shaped is not None:
        spread = family.log_envelope(shaped.vector).std().item()
        vector[family.exponents] = shaped.vector[family.exponents] * min(power, _GUIDE_SD / spread)
    return family.build(plain.variant, vector, plain.ratio)


def fit(data: Training) -> Fit:
    """The likeliest smoothness, coordinates and lengthscales, with an envelope if that helps."""
    x = data.x
    smooth = data.smooth
    reach = data.reach
    n, dim = x.shape
    families = [KernelFamily(transform, x, data.y, data.noise) for transform in data.transforms]
    middles = [family.fit(Variant(LADDER[_MIDDLE]), family.start()) for family in families]
    bar = _best(middles).score - _HOPELESS
    trials = [trial for m in middles if m.score >= bar for trial in _climb(m, smooth)]
    best = _best(trials)
    family = best.family
    # Nodes placed for a very smooth kernel serve badly if it later turns out to be wrong.
    rough = [t for t in trials if t.family is family and t.variant.profile in LADDER[: _MIDDLE + 1]]
    cautious = _best(rough)
    middle = rough[0]

    plateau = _has_plateau(data.y)
    if plateau:
        # A plateau flatters a smooth kernel, though f is seldom smooth where it ends.
        edged = _best(
            [t for t in rough if t.variant.profile in LADDER[:_MIDDLE]]
            or [family.fit(Variant(LADDER[_MIDDLE - 1]), middle.vector, middle.ratio)]
        )
        if family.prediction_error(best) > _CLEARLY * family.prediction_error(edged):
            best = cautious = edged

    if family.transform.shape == "product" and dim > 1:
        start = family.shortened(best.vector, _SHORTER_IF_BLENDED)
        blended = family.fit(replace(best.variant, blended=True), start, best.ratio)
        best = _best([best, replace(blended, score=blended.score - 2 * _COST)])

    plain = best.fit()
    if plain.ratio > _NO_SIGNAL:
        return replace(plain, planning=replace(prior_fit(family.transform), ratio=PRIOR_RATIO))
    if reach is None or n < fewest_for_envelope(dim):
        return replace(plain, planning=cautious.fit())
    if plateau:
        variant = replace(cautious.variant, envelope_sd=_PLATEAU_SD / n**0.5)
        shaped = family.fit(variant, cautious.vector, cautious.ratio)
        planning = _planning(cautious, shaped if _is_seen(shaped, reach) else None, 1.0)
        return replace(plain, planning=planning)

    cost = 2 * dim * _COST
    shaped = family.fit(replace(middle.variant, envelope_sd=1.0), middle.vector, middle.ratio)
    if shaped.score - cost > middle.score:
        shaped = _best(_climb(shaped, smooth))
    # The likelihood rewards small errors where f is small. An integral needs them small overall.
    if (
        shaped.score - cost > best.score
        and family.prediction_error(shaped) < family.prediction_error(best)
        and _is_seen(shaped, reach)
    ):
        weaker = shaped.vector.copy()
        weaker[family.exponents] *= _WEAKER
        alternative = family.build(shaped.variant, weaker, shaped.ratio)
        planning = _planning(cautious, shaped, 0.5)
        return replace(shaped.fit(), planning=planning, alternatives=((alternative, 1.0),))
    return replace(plain, planning=cautious.fit())
