"""What the functionals that are probability laws have in common."""

from __future__ import annotations

from torch import Tensor

from ..support.inference_mode import members_outside_inference_mode
from .atoms import Law, PointMasses
from .base import Functional, Terms, terms_of


@members_outside_inference_mode
class Distribution(Functional):
    """The expectation of f under one law."""

    _law: Law

    def _candidates(self, count: int, seed: int) -> tuple[Tensor, Tensor | None]:
        if isinstance(self._law, PointMasses):  # a sample could miss a rare value
            return self._law.candidates(count, seed), None
        return super()._candidates(count, seed)

    def _terms(self) -> Terms:
        return [(1.0, self._law)]


def law_of(functional: Functional) -> Law | None:
    """The law of the inputs, if the functional is a multiple of an expectation under one."""
    (_, atom), *others = terms_of(functional)
    return atom if isinstance(atom, Law) and not others else None
