"""A fitted kernel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..kernels.functions import Enveloped, KernelFunction
from ..kernels.profiles import Matern
from .transforms import InputTransform


@dataclass(frozen=True, eq=False)
class Fit:
    """The model f ~ GP(constant, s² K), observed with noise of variance s² · ratio.

    Attributes:
        base: K, in the transform's coordinates.
        transform: Those coordinates; None for the user's own.
        ratio: The noise variance over s².
        parameters: How many were fitted.
        planning: A more cautious model for choosing the next nodes; None to use this one.
        alternative: The same model under a weaker envelope, if it has one.
    """

    base: KernelFunction
    transform: InputTransform | None = None
    ratio: float = 0.0
    parameters: int = 0
    planning: Fit | None = None
    alternative: Fit | None = None

    @cached_property
    def kernel(self) -> KernelFunction:
        """K in the user's coordinates."""
        return self.base if self.transform is None else self.transform.wrap(self.base)

    @property
    def kind(self) -> str:
        """Which calibration of the interval applies."""
        if self.transform is None:
            return "tuned"
        if self.transform.tails:
            return "tails"
        if isinstance(self.base, Enveloped):
            return "noisy envelope" if self.ratio else "envelope"
        profile = getattr(self.base, "profile", None)
        return "rough" if isinstance(profile, Matern) and profile.nu < 2 else "smooth"
