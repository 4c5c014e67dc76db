"""What each component of the default model is fitted to."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..gp.fitting import NoiseRatio
from .transforms import InputTransform


@dataclass(frozen=True, eq=False)
class Training:
    """Standardised `n x m` values `y` at `n x d` nodes `x`.

    Attributes:
        transforms: The coordinates to try, the likeliest first.
        smooth: Whether only differentiable kernels will do.
        reach: Points all over the domain; None if no envelope may be used.
    """

    transforms: list[InputTransform]
    x: Tensor
    y: Tensor
    noise: NoiseRatio | None
    smooth: bool
    reach: Tensor | None
