"""A fitted kernel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..kernels.functions import KernelFunction
from .transforms import InputTransform


@dataclass(frozen=True, eq=False)
class Fit:
    """The model f ~ GP(constant, s² K), observed with noise of variance s² · ratio.

    Attributes:
        base: K, in the transform's coordinates.
        transform: Those coordinates; None for the user's own.
        ratio: The noise variance over s².
        parameters: About how many were fitted.
        planning: A more cautious model for choosing the next nodes; None to use this one.
        alternatives: Other models that the values allow, each with a weight.
        jagged: Whether the default model found f not to be differentiable.
        error: Its best component's leave-one-out error, as a share of the values' sd.
    """

    base: KernelFunction
    transform: InputTransform | None = None
    ratio: float = 0.0
    parameters: int = 0
    planning: Fit | None = None
    alternatives: tuple[tuple[Fit, float], ...] = ()
    jagged: bool = False
    error: float = 0.0

    @cached_property
    def kernel(self) -> KernelFunction:
        """K in the user's coordinates."""
        return self.base if self.transform is None else self.transform.wrap(self.base)
