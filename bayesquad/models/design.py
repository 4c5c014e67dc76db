"""The kernel under which nodes are planned when there are many inputs.

Nodes that are best for a fitted kernel serve badly if it is wrong, and with a few dozen values in
four or more dimensions it is. This kernel asks only for what nearly every simulator rewards: nodes
that are even along each axis, then in each pair of axes, and so on.
"""

from __future__ import annotations

import numpy as np

from ..kernels.orthogonal import DEGREE, OrthogonalAnova
from .fit import Fit
from .polynomial import anova, applies
from .transforms import InputTransform

_FEWEST_AXES = 4
"""With fewer, the nodes resolve f well enough to be planned under the fitted kernel."""

_INTERACTION, _DECAY, _ROUGH = 0.4, 0.15, 0.03
"""The linear terms' variances sum to the first. Each degree has the second times that of the one
before, and kinks have the third times that of the linear term."""

_MAIN = 10.0
"""Main effects have this many times the variance that they have within interactions."""


def _importance(fit: Fit | None, dim: int) -> np.ndarray:
    """How much each input matters, from 0 to 1, with enough left for those that seem not to."""
    if fit is None or not isinstance(fit.base, OrthogonalAnova):
        return np.ones(dim)
    totals = (fit.base.joint + fit.base.main).sum(1).cpu().numpy()
    shares = totals / totals.max()
    return (0.8 * shares**0.5 + 0.2 * shares**0.15).round(2).clip(0.01)


def planning_fit(transform: InputTransform, fit: Fit | None) -> Fit | None:
    """None where this kernel is not used. A polynomial `fit` tells which inputs matter."""
    dim = len(transform.spread)
    if not applies(transform) or dim < _FEWEST_AXES:
        return None
    weights = _importance(fit, dim)
    joint = np.outer(
        _INTERACTION * weights / weights.sum(), np.r_[_DECAY ** np.r_[:DEGREE], 0, _ROUGH]
    )
    main = _MAIN * (joint + np.outer(joint[:, 0], np.eye(DEGREE + 2)[DEGREE] * _ROUGH))
    return Fit(anova(transform.basis, joint, main), transform)
