"""The user's choices about the model, checked, and the fit that follows from them."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..functionals.atoms import Measure, PointDerivative, PointMasses, SphereMeasure
from ..functionals.base import (
    DEFAULT_CANDIDATES,
    Functional,
    NoCandidates,
    candidates_of,
    kind_of,
    terms_of,
)
from ..gp.fitting import NoiseRatio
from ..gp.likelihood import JITTER, standardise
from ..kernels.functions import KernelFunction, split_scale
from ..kernels.reading import snapshot
from ..rules.optimal import Problem
from ..support.arrays import Array, as_tensor, distinct_rows
from ..support.errors import InputError
from .default import default_fit, prior_fit
from .fit import Fit, Training
from .stationary import PRIOR_RATIO
from .transforms import InputTransform, transforms_for_nodes, transforms_of
from .user_kernel import tune, unit_fit

FIT_POINTS = 384
"""Lengthscales are fitted on at most this many nodes, as each step of a fit costs their cube."""

_FIT_ELEMENTS = 2**22
"""And on fewer in high dimension, so that pairs times dimensions stay below this."""

_VALUE_GRID = 2.0**26
"""Standardised values are rounded to its inverse, half the digits of float64. A fit's input is then
the same, bit for bit, in any units."""

_MOST_GROUPS = 4
"""Outputs get kernels of their own, so that a rough one does not spoil the others. Each costs a
fit, so outputs past this number have to share."""

_GAP = 3.0
"""Outputs whose leave-one-out errors differ by less than this factor keep one kernel."""

_KEPT_PROBLEMS = 5 * _MOST_GROUPS
"""Enough for each group of outputs to keep its kernel and that kernel's alternatives."""


class ModelSelection:
    """Turns evaluations into a `Fit`.

    Args:
        stretch: Whether the default model may stretch an end at which f seems singular.
        learn: Whether it may try the learnt component, which takes seconds for each fit.

    Attributes:
        fitted: Whether the kernel is fitted and a constant mean integrated out.
        noise: Known noise variances, flat; None if there is no noise or it is fitted.
        noisy: Whether there is noise.
        scale: The outer scale of the user's kernel, which holds if it is not fitted.
        kernel: A copy of the user's kernel; None for the default model.
    """

    def __init__(
        self,
        functional: Functional,
        kernel: Kernel | None = None,
        fit: bool = True,
        noise: Array | str | None = None,
        candidates: Tensor | None = None,
        stretch: bool = True,
        learn: bool = False,
    ):
        if not isinstance(fit, bool | np.bool_):
            raise InputError(f"fit must be True or False, not {fit!r:.60}.")
        self.functional = functional
        self.fitted = bool(fit)
        self.scale = 1.0
        self.noise = self._as_noise(noise)
        self.noisy = self.noise is not None or isinstance(noise, str)
        self._candidates = candidates
        self.kernel: Kernel | None = None
        self._transforms: list[InputTransform] | None = None
        self._prior: Fit | None = None
        self._problems: dict[KernelFunction, Problem] = {}
        self._smooth = any(isinstance(atom, PointDerivative) for _, atom in terms_of(functional))
        self._may_stretch = stretch
        self._may_learn = learn
        if kernel is not None:
            function = snapshot(kernel, functional.dim, kind_of(functional).device)
            self.kernel = copy.deepcopy(kernel)
            function, self.scale = split_scale(function)
            if self._smooth:
                self.problem(function)  # refuses a kernel that is too rough
            if not fit:
                self._prior = Fit(
                    function, ratio=self._fixed_ratio(), nugget=0.0, constant_mean=False
                )

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_problems": {}}

    def _as_noise(self, noise: Array | str | None) -> Tensor | None:
        if isinstance(noise, str) and noise != "fit" or isinstance(noise, bool):
            raise InputError(f'noise must be a variance, "fit" or None, not {noise!r}.')
        if isinstance(noise, str) and not self.fitted:
            raise InputError('noise="fit" needs fit=True. Pass the variance, or allow the fit.')
        if noise is None or isinstance(noise, str):
            return None
        variances = as_tensor(noise, "noise", kind_of(self.functional).device).detach().flatten()
        if not len(variances) or (variances < 0).any():
            raise InputError(f"noise is a variance, so it must be at least 0, not {noise!r:.60}.")
        return variances if variances.any() else None

    def _fixed_ratio(self) -> float:
        return 0.0 if self.noise is None else self.noise.mean().item() / self.scale

    def check_outputs(self, shape: torch.Size) -> None:
        if self.noise is not None and len(self.noise) not in (1, shape.numel()):
            raise InputError(
                f"noise has {len(self.noise)} variances, but f has {shape.numel()} outputs. "
                "Give one variance, or one for each output."
            )

    def problem(self, kernel: KernelFunction) -> Problem:
        """The functional under a kernel. The last few are kept, as their norms can be costly."""
        if kernel not in self._problems:
            self._problems = dict(list(self._problems.items())[-_KEPT_PROBLEMS:])
            self._problems[kernel] = Problem.of(self.functional, kernel)
        return self._problems[kernel]

    def _transforms_for(self, x: Tensor) -> list[InputTransform]:
        if self._transforms is None:
            try:
                reference = self._candidates
                if reference is None:
                    reference = candidates_of(self.functional, DEFAULT_CANDIDATES, 0)[0]
            except NoCandidates:
                return transforms_of(self.functional, x)
            self._transforms = transforms_of(self.functional, reference)
        return self._transforms

    @cached_property
    def _reach(self) -> Tensor | None:
        """Points all over the functional's domain, if a kernel with an envelope embeds quickly."""
        (_, atom), *others = terms_of(self.functional)
        if others or isinstance(atom, PointDerivative | SphereMeasure):
            return None
        if isinstance(atom, Measure):
            return atom.sample(DEFAULT_CANDIDATES, 0)[0]
        return atom.points if isinstance(atom, PointMasses) and len(atom.points) > 1 else None

    def prior(self, x: Tensor) -> Fit:
        """The model before any value is known. `x` holds candidates or nodes."""
        if self._prior is None:
            own = self.kernel
            fit = prior_fit(self._transforms_for(x)[0]) if own is None else unit_fit(own, x)
            ratio = PRIOR_RATIO * self.noisy if self.fitted else self._fixed_ratio()
            self._prior = replace(fit, ratio=ratio)
            if not self.fitted:
                self._prior = replace(self._prior, nugget=0.0, constant_mean=False)
        return self._prior

    def fit(self, x: Tensor, y: Tensor) -> Fit:
        """The model for `n x m` values at `n x d` nodes. Their order does not matter."""
        if not self.fitted:
            return self.prior(x)
        x, y, _ = in_order(x, y, merge=not self.noisy)
        y, _, sd = standardise(y)
        if len(x) < 3 or not sd.any():
            return self.prior(x)
        noise = None
        if self.noisy:
            noise = NoiseRatio(None)
        if self.noise is not None and len(sd) == 1:
            noise = NoiseRatio(float(f"{(self.noise / sd**2).item():.6e}"))
        y = (y[:, sd > 0] * _VALUE_GRID).round() / _VALUE_GRID
        whole = (x, y) if self._may_learn else None
        most = min(FIT_POINTS, math.isqrt(2 * _FIT_ELEMENTS // x.shape[1]))
        if len(x) > most:
            rows = np.sort(np.random.default_rng(0).permutation(len(x))[:most])
            x, y = x[rows], y[rows]
            y = y[:, (y != y[0]).any(0)]
            if not y.numel():
                return self.prior(x)
        if self.kernel is not None:
            return tune(self.kernel, x, y, noise)
        transforms = transforms_for_nodes(self._transforms_for(x), self.functional, x)
        data = Training(transforms, x, y, noise, self._smooth, self._reach, whole)
        return default_fit(data, stretch=self._reach is not None and self._may_stretch)

    def groups(self, common: Fit, x: Tensor, y: Tensor) -> list[tuple[list[int], Fit]]:
        """The outputs that share a kernel, and its fit, given the `common` fit to them all."""
        if y.shape[1] == 1 or common.transform is None or self.noisy or len(x) < 3:
            return [(list(range(y.shape[1])), common)]
        return _grouped(self.fit, common, *in_order(x, y, merge=True)[:2])


def _grouped(
    fit: Callable[[Tensor, Tensor], Fit], common: Fit, x: Tensor, y: Tensor
) -> list[tuple[list[int], Fit]]:
    """The columns of `n x m` values at distinct nodes, in groups with a fit each.

    Many outputs are split at the widest gaps in how well their `common` fit predicts them.
    """
    z, _, sd = standardise(y)
    varying, constant = (mask.nonzero()[:, 0] for mask in (sd > 0, sd == 0))
    if len(varying) <= _MOST_GROUPS:
        parts = varying.split(1)
    else:
        errors = common.condition(x, z[:, varying]).prediction_error(dim=0)
        errors, order = errors.clamp(min=(JITTER / len(x)) ** 0.5).sort()
        gaps, places = (errors[1:] / errors[:-1]).topk(_MOST_GROUPS - 1)
        parts = varying[order].tensor_split(sorted((places[gaps > _GAP] + 1).tolist()))
    if len(parts) < 2:
        return [(list(range(len(sd))), common)]
    columns = [parts[0].tolist() + constant.tolist(), *(part.tolist() for part in parts[1:])]
    return [(group, fit(x, y[:, group])) for group in columns]


def in_order(x: Tensor, y: Tensor, merge: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The data sorted, so that rounding cannot depend on their order, and each row's new place.

    With `merge`, repeated nodes become one, with the mean of their values.
    """
    keys = torch.cat([x, y[:, :1]], 1).cpu().numpy()
    order = torch.from_numpy(np.lexsort(keys.T[::-1])).to(x.device)
    x = x[order]
    y = y[order]
    place = order.argsort()
    if not merge:
        return x, y, place
    first, group = distinct_rows(x)
    sums = torch.zeros_like(y[first]).index_add_(0, group, y - y[first][group])
    return x[first], y[first] + sums / group.bincount()[:, None], group[place]
