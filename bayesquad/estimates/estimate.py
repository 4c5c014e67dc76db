"""The result of a quadrature."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from ..support.arrays import Array, ArrayKind, as_number, as_points
from ..support.errors import InputError
from .surrogate import Surrogate

if TYPE_CHECKING:
    from botorch.models.model import Model


class Step(NamedTuple):
    """The estimate after `n` evaluations, with its 95% interval."""

    n: int
    mean: Array
    std: Array
    low: Array
    high: Array


def as_level(level: object) -> float:
    value = as_number(level, "level")
    if not 0 < value < 1:
        raise InputError(f"level must be between 0 and 1, not {level!r}. For 95%, pass 0.95.")
    return value


@dataclass(frozen=True, eq=False)
class ErrorDistribution:
    """The law of an estimate's error: `scale` times Student's t, or a normal by default.

    No interval is narrower than that of a normal law with the standard deviation `least`.
    """

    scale: Tensor
    dof: float = math.inf
    least: Tensor | None = None

    def times(self, factor: Tensor) -> ErrorDistribution:
        least = None if self.least is None else factor * self.least
        return ErrorDistribution(factor * self.scale, self.dof, least)

    def half_width(self, level: float = 0.95) -> Tensor:
        if self.dof <= 0:
            return torch.full_like(self.scale, math.inf)
        tail = (1 - level) / 2
        normal = -float(ndtri(tail))
        width = (normal if math.isinf(self.dof) else -float(stdtrit(self.dof, tail))) * self.scale
        if self.least is None:
            return width
        # Strictly outside, however the ends of the interval are rounded.
        return torch.maximum(width, 1.02 * normal * self.least.view_as(width))


class Details(Protocol):
    """Builds the parts of an estimate that take time and are seldom needed."""

    def kernel(self) -> Any: ...

    def model(self) -> Model: ...

    def surrogates(self) -> list[Surrogate]:
        """One for each output, in row-major order."""

    def history(self) -> tuple[Step, ...]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate of L f with its error bar. `...` is the shape of one value of f.

    Attributes:
        mean: The posterior mean, `(...)`. It is `weights @ values`.
        std: The posterior standard deviation, `(...)`. Without noise it is the worst-case error
            under `kernel`. Publish `interval()`, which also answers for a wrong kernel.
        converged: False if a tolerance was asked for and not met.
        message: How the run ended, and anything that casts doubt on the result.
        nodes: Where f was evaluated, `(n, d)`.
        values: What it returned, `(n, ...)`.
        weights: `(n,)`.
    """

    mean: Array
    std: Array
    converged: bool
    message: str
    nodes: Array
    values: Array
    weights: Array
    _spread: ErrorDistribution = field(kw_only=True)
    _details: Details = field(kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """`(low, high)`, which holds the true value with probability `level`."""
        like, half_width = ArrayKind.of(self.mean), self._spread.half_width(as_level(level))
        mean = torch.as_tensor(self.mean, device=half_width.device)
        return like(mean - half_width), like(mean + half_width)

    @cached_property
    def kernel(self) -> Any:
        """The GPyTorch kernel, in the user's coordinates and with the fitted scale.

        For an array-valued f it is a tuple, with a kernel for each output in row-major order.
        """
        return self._details.kernel()

    @cached_property
    def model(self) -> Model:
        """The GP as a BoTorch model, in the user's units."""
        return self._details.model()

    @cached_property
    def history(self) -> tuple[Step, ...]:
        """The estimate as the evaluations came in. The last step is this estimate."""
        return self._details.history()

    @cached_property
    def _surrogates(self) -> list[Surrogate]:
        return self._details.surrogates()

    @torch.no_grad()
    def predict(self, x: Array) -> tuple[Array, Array]:
        """The posterior mean and standard deviation of f at `(N, d)` points, each `(N, ...)`."""
        nodes = torch.as_tensor(self.nodes)
        points = as_points(x, "x", nodes.shape[1], nodes.device)
        like, shape = ArrayKind.of(x), (len(points), *self.values.shape[1:])
        mean, std = zip(*(part.predict(points) for part in self._surrogates), strict=True)
        return like(torch.stack(mean, -1).view(shape)), like(torch.stack(std, -1).view(shape))

    def __repr__(self) -> str:
        mean, std = (torch.as_tensor(value).detach() for value in (self.mean, self.std))
        half_width = self._spread.half_width().to(mean.device)
        tail = f"{len(self.nodes)} evaluations{'' if self.converged else ', not converged'}"
        if mean.numel() > 1:
            return (
                f"Estimate(shape {tuple(mean.shape)}, means {mean.min():.4g} to {mean.max():.4g}, "
                f"std up to {std.max():.2g}, 95% intervals up to ±{half_width.max():.2g}, {tail})"
            )
        centre, width = mean.item(), half_width.item()
        # Enough digits to show the first two of the interval's half-width.
        ratio = abs(centre) / width if 0 < width < math.inf else 1e4
        digits = min(16, max(3, 2 + math.ceil(math.log10(max(ratio, 1.0)))))
        return (
            f"Estimate(mean={centre:.{digits}g}, std={std.item():.2g}, 95% interval "
            f"[{centre - width:.{digits}g}, {centre + width:.{digits}g}], {tail})"
        )
