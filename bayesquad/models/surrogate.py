"""What a finished run knows about f itself, and not only about L f."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..functionals.base import Functional
from ..gp.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Surrogate:
    """One output as f(x) = offset(x) + unit · g(x), where g is a GP.

    Attributes:
        posterior: Of g. Its kernel has the fitted scale.
        functional: The L of the run; None if there were several.
        offset: From `N x d` points to `N`.
        unit: Keeps the variances of g within the range of float64.
        noise: The noise variance of a value of g.
        trusted: Whether the model is the user's own and taken at its word, not checked against
            left-out values.
    """

    posterior: Posterior
    functional: Functional | None
    offset: Callable[[Tensor], Tensor]
    unit: float = 1.0
    noise: float = 0.0
    trusted: bool = False

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of f at `N x d` points."""
        mean, variance = self.posterior.predict(x)
        return self.offset(x) + self.unit * mean, self.unit * variance.sqrt()
