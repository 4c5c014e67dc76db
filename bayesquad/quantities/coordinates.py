"""The coordinates in which a run's kernel lives, where the inputs' law is often a standard one."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

from ..functionals.atoms import Law
from ..functionals.base import Functional
from ..functionals.distribution import law_of
from ..kernels.functions import Warped
from ..kernels.warps import Select
from ..models.fit import Surrogate
from ..models.transforms import WarpChain


@dataclass(frozen=True, eq=False)
class Coordinates(WarpChain):
    """Sampling in these spares each marginal's quantile function, which can be very slow.

    Independent inputs that vary stay independent, and keep their order.

    Attributes:
        warps: From the user's coordinates to these. There may be none.
        law: Of the inputs in these coordinates, if the functional is one law.
        surrogates: The outputs as functions of these coordinates.
        plain: Whether each output is a constant plus a GP.
    """

    law: Law | None
    surrogates: list[Surrogate]
    plain: bool

    @staticmethod
    def of(functional: Functional, surrogates: list[Surrogate]) -> Coordinates:
        """For outputs that share their kernel and nodes."""
        law = law_of(functional)
        found = Coordinates((), law, surrogates, law is not None and _plain(law, surrogates))
        while found.plain and (inner := found._unwarped()):
            found = inner
        return found

    def _unwarped(self) -> Coordinates | None:
        """Past the kernel's outermost warp, if the law is known there."""
        law = self.law
        gp = self.surrogates[0].posterior
        if law is None or not isinstance(gp.kernel, Warped):
            return None
        base = gp.kernel.base
        warp = gp.kernel.warp
        gp = copy.copy(gp)
        mixes = any(len(warp.images(axis)) > 1 for axis in range(law.dim))
        if type(warp) is Select or (mixes and law.independent):
            return None
        if not isinstance(pushed := law.push(warp), Law):
            return None
        gp.kernel = base
        gp.nodes = warp(gp.nodes)
        surrogates = [replace(s, posterior=gp.given(s.posterior.values)) for s in self.surrogates]
        return Coordinates((*self.warps, warp), pushed, surrogates, True)


def _plain(law: Law, surrogates: list[Surrogate]) -> bool:
    x = law.sample(16, 0)[0]
    return all(len(s.offset(x).unique()) == 1 for s in surrogates)
