"""A fitted kernel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..kernels.forms import Form, Modulated
from ..kernels.profiles import Matern
from .charts import Chart


@dataclass(frozen=True, eq=False)
class Fit:
    """The model f ~ GP(constant, s² K), observed with noise of variance s² · ratio.

    Attributes:
        base: K, in the chart's coordinates.
        chart: Those coordinates; None for the user's own.
        ratio: The noise variance over s².
        parameters: How many were fitted.
        guide: A more cautious model for choosing the next nodes; None to use this one.
        rival: The same model under a weaker envelope, if it has one.
    """

    base: Form
    chart: Chart | None = None
    ratio: float = 0.0
    parameters: int = 0
    guide: Fit | None = None
    rival: Fit | None = None

    @cached_property
    def form(self) -> Form:
        """K in the user's coordinates."""
        return self.base if self.chart is None else self.chart.wrap(self.base)

    @property
    def kind(self) -> str:
        """Which calibration of the interval applies."""
        if self.chart is None:
            return "tuned"
        if self.chart.tails:
            return "tails"
        if isinstance(self.base, Modulated):
            return "noisy envelope" if self.ratio else "envelope"
        profile = getattr(self.base, "profile", None)
        return "rough" if isinstance(profile, Matern) and profile.nu < 2 else "smooth"
