"""The kernels under which nodes are planned when there are many inputs.

The first stage has no values to go by. Its kernel asks only for what nearly every simulator
rewards: nodes that are even along each axis, then in each pair of axes, and so on. Later stages use
the fitted kernel, with the first one added for all that the fit fails to predict.
"""

from __future__ import annotations

import numpy as np

from ..kernels.functions import Scaled, Sum
from ..kernels.orthogonal import DEGREE, AxisBasis, OrthogonalAnova
from .fit import Fit
from .polynomial import anova, applies
from .transforms import InputTransform

_FEWEST_AXES = 4
"""With fewer, the nodes resolve f well enough to be planned under a stationary kernel."""

_NODES_PER_AXIS = 3
"""A fit to fewer nodes than it has parameters is too uncertain to plan by, beyond a hint."""

_INTERACTION = 0.4
_DECAY = 0.15
_ROUGH = 0.03
"""The linear terms' variances sum to the first. Each degree has the second times that of the one
before, and rough terms have the third times that of the linear one."""

_MAIN = 10.0
"""Main effects have this many times the variance that they have within interactions."""

_WEIGHT_POWERS = ((0.8, 0.5), (0.2, 0.15))
_LEAST_WEIGHT = 0.01
"""An input's weight is a blend, with these shares, of these powers of its relative variance. The
first is its relative sd. The second falls so slowly that an input which seems idle is not lost."""


def _importance(fit: Fit | None, dim: int) -> np.ndarray:
    """How much each input matters, from 0 to 1, with enough left for those that seem not to."""
    if fit is None or not isinstance(fit.base, OrthogonalAnova):
        return np.ones(dim)
    totals = (fit.base.joint + fit.base.main).sum(1).cpu().numpy()
    shares = totals / totals.max()
    weights = np.sum([part * shares**power for part, power in _WEIGHT_POWERS], axis=0)
    return weights.round(2).clip(_LEAST_WEIGHT)


def cautious_kernel(basis: AxisBasis, hint: Fit | None = None) -> OrthogonalAnova:
    """The first stage's kernel. A polynomial `hint` tells which inputs matter."""
    weights = _importance(hint, len(basis.uniform))
    shares = _INTERACTION * weights / weights.sum()
    joint = np.outer(shares, np.r_[_DECAY ** np.r_[:DEGREE], 0, _ROUGH])
    main = _MAIN * np.outer(shares, np.r_[_DECAY ** np.r_[:DEGREE], _ROUGH, _ROUGH])
    return anova(basis, joint, main)


def first_stage(transform: InputTransform, hint: Fit | None = None) -> Fit | None:
    """None where that kernel is not used."""
    if not applies(transform) or len(transform.spread) < _FEWEST_AXES:
        return None
    return Fit(cautious_kernel(transform.basis, hint), transform)


def later_stage(fit: Fit, scale: float, n: int, best: Fit) -> Fit | None:
    """From a fit to `n` standardised values, its kernel's scale and its best component."""
    assert fit.transform is not None
    if n < _NODES_PER_AXIS * len(fit.transform.spread):
        return first_stage(fit.transform, best)
    if (first := first_stage(fit.transform)) is None:
        return None
    sizes = fit.transform.spread.new_tensor([scale, fit.error**2])
    kernel = Sum((Scaled(fit.base, sizes[0]), Scaled(first.base, sizes[1])))
    return Fit(kernel, fit.transform, scale * fit.ratio)
