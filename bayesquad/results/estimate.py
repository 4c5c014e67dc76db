"""The result of a quadrature."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..support.arrays import Array, ArrayKind, as_points, to_tensor
from ..support.columns import by_name
from ..support.errors import UnknownOutput
from ..support.inference_mode import OutsideInferenceMode
from .interval import Z95, ErrorDistribution, as_level
from .level import Level
from ..models.surrogate import Surrogate

if TYPE_CHECKING:
    from botorch.models.model import Model

_ROUTINE_ENDING = re.compile(
    r"^(The budget of .*? is spent|(Estimated|Integrated|The tolerance was met).*? evaluations)\. ?"
)
"""How a message starts when all went well. Whatever else it holds is printed with the result."""


class Step(NamedTuple):
    """The estimate after `n` evaluations, with its 95% interval."""

    n: int
    mean: Array
    std: Array
    low: Array
    high: Array


class Details(Protocol):
    """Builds the parts of an estimate that take time and are seldom needed."""

    def kernel(self) -> Any: ...

    def model(self) -> Model: ...

    def surrogates(self) -> list[Surrogate]:
        """One for each output, in row-major order."""

    def history(self) -> tuple[Step, ...]: ...


def output_columns(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """Where each named output lies in a flat value, as indices in the output's own shape."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    parts = torch.arange(sum(sizes)).split(sizes)
    return {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def take_outputs(values: Array, columns: Tensor, leading: int = 0) -> Array:
    """The outputs at `columns`, counted in row-major order after `leading` axes."""
    tensor = torch.as_tensor(values)
    return ArrayKind.of(values)(tensor.reshape(*tensor.shape[:leading], -1)[..., columns])


@dataclass(frozen=True, eq=False)
class _SomeOutputs:
    """The details of those outputs of `whole` that `columns` holds the indices of."""

    whole: Estimate
    columns: Tensor

    def _among(self, each: Any) -> list[Any]:
        return [each[column] for column in self.columns.flatten().tolist()]

    def kernel(self) -> Any:
        kernels = self._among(self.whole.kernel)
        return tuple(kernels) if self.columns.ndim else kernels[0]

    def model(self) -> Model:
        model = self.whole.model
        return model.subset_output(self._among(range(model.num_outputs)))

    def surrogates(self) -> list[Surrogate]:
        return self._among(self.whole._surrogates)

    def history(self) -> tuple[Step, ...]:
        steps = self.whole._details.history()
        return tuple(
            Step(n, *(take_outputs(part, self.columns) for part in rest)) for n, *rest in steps
        )


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(OutsideInferenceMode):
    """An estimate of L f with its error bar. `...` is the shape of one value of f.

    If f returns a dict, its outputs lie side by side in the order of `outputs`, and
    `result["load"]` is the `Estimate` of one of them. For an array, `result[0]` does the same.

    Attributes:
        mean: The posterior mean, `(...)`. It is `weights @ values`.
        std: The posterior standard deviation, `(...)`. Without noise it is the worst-case error
            under `kernel`. Publish `interval()`, which also answers for a wrong kernel.
        converged: False if a tolerance was asked for and not met.
        message: How the run ended, and anything that casts doubt on the result.
        nodes: Where f was evaluated, `(n, d)`.
        values: What it returned, `(n, ...)`.
        weights: `(n,)`.
        names: The names of the inputs, which are the columns of `nodes`, or None.
        failed: Where f failed, `(k, d)`.
        levels: For a simulator with levels, a `Level` for each, from coarse to fine; else empty.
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
    names: tuple[str, ...] | None = field(default=None, kw_only=True)
    failed: Array = field(default=None, kw_only=True)
    levels: tuple[Level, ...] = field(default=(), kw_only=True)
    _shapes: Mapping[str, tuple[int, ...]] | None = field(default=None, kw_only=True)

    __iter__ = None  # or `mean, std = result` would silently unpack two outputs

    def __post_init__(self) -> None:
        if self.failed is None:
            object.__setattr__(self, "failed", self.nodes[:0])

    def __getstate__(self) -> dict[str, Any]:
        # These hold local functions, and are built again when they are needed.
        return {key: part for key, part in vars(self).items() if key != "_surrogates"}

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of the outputs, or None if they have none."""
        return None if self._shapes is None else tuple(self._shapes)

    def __contains__(self, name: object) -> bool:
        return name in (self.outputs or ())

    def __getitem__(self, output: Any) -> Estimate:
        """The estimate of one output by its name, or of a part of an array by its index."""
        if not isinstance(output, str):
            return self._select(self._columns()[output])
        if output not in self:
            known = f"are {list(self.outputs)}" if self.outputs else "have no names: return a dict"
            raise UnknownOutput(f"There is no output {output!r}. The outputs {known}.")
        return self._select(output_columns(self._shapes or {})[output])

    def _evaluations(self) -> tuple[Array, Array]:
        """The nodes and values of f itself, without those of any cheaper level."""
        rows = self.levels[-1].rows if self.levels else slice(None)
        return self.nodes[rows], self.values[rows]

    def _columns(self) -> Tensor:
        return torch.arange(math.prod(self.mean.shape)).view(self.mean.shape)

    def _select(self, columns: Tensor) -> Estimate:
        return replace(
            self,
            mean=take_outputs(self.mean, columns),
            std=take_outputs(self.std, columns),
            values=take_outputs(self.values, columns, 1),
            weights=self.weights
            if self.weights.ndim == 1
            else take_outputs(self.weights, columns, 1),
            _spread=self._spread.map(lambda part: take_outputs(part, columns)),
            levels=tuple(
                level._map(lambda part: take_outputs(part, columns)) for level in self.levels
            ),
            _details=_SomeOutputs(self, columns),
            _shapes=None,
        )

    def _widened(self, extra: Tensor, doubt: str) -> Estimate:
        """With a further error, of standard deviation `extra`, that the model knows nothing of."""
        spread = replace(self._spread, extra=extra)
        return replace(self, message=f"{self.message} {doubt}", _spread=spread)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """`(low, high)`, which holds the true value with probability `level`."""
        like = ArrayKind.of(self.mean)
        half_width = self._spread.half_width(as_level(level))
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
        steps = self._details.history()
        if self._spread.extra is None:
            return steps
        more = ArrayKind.of(self.mean)(Z95 * self._spread.extra.view_as(self._spread.scale))
        return tuple(step._replace(low=step.low - more, high=step.high + more) for step in steps)

    @cached_property
    def _surrogates(self) -> list[Surrogate]:
        return self._details.surrogates()

    @torch.no_grad()
    def predict(self, x: Array) -> tuple[Array, Array]:
        """The posterior mean and standard deviation of f at `(N, d)` points, each `(N, ...)`."""
        nodes = torch.as_tensor(self.nodes)
        points = to_tensor(by_name(x, self.names, "x"), "x", nodes.device)
        bare = points.shape == nodes.shape[1:]  # one point
        points = as_points(points[None] if bare else points, "x", nodes.shape[1])
        like = ArrayKind.of(x)
        shape = (len(points), *self.values.shape[1:])
        mean, std = zip(*(part.predict(points) for part in self._surrogates), strict=True)
        return like(torch.stack(mean, -1).view(shape)), like(torch.stack(std, -1).view(shape))

    def _doubts(self) -> str:
        return _ROUTINE_ENDING.sub("", self.message)

    def __repr__(self) -> str:
        return f"{self._summary()} {self._doubts()}".rstrip()

    def __str__(self) -> str:
        lines = [f"{name}: {self[name]._summary()}" for name in self.outputs or ()]
        return "\n".join([*(lines or [self._summary()]), self._doubts()]).rstrip()

    def _count(self) -> str:
        failed = f", {len(self.failed)} failed" if len(self.failed) else ""
        count = " + ".join(str(len(level.rows)) for level in self.levels) or len(self.nodes)
        return f"{count} evaluations{failed}{'' if self.converged else ', not converged'}"

    def _summary(self) -> str:
        mean, std = (torch.as_tensor(value).detach() for value in (self.mean, self.std))
        half_width = self._spread.half_width().to(mean.device)
        tail = self._count()
        if self.outputs:
            return f"Estimate(outputs {', '.join(self.outputs)}; {tail})"
        if mean.numel() > 1:
            return (
                f"Estimate(shape {tuple(mean.shape)}, means {mean.min():.4g} to {mean.max():.4g}, "
                f"std up to {std.max():.2g}, 95% intervals up to ±{half_width.max():.2g}, {tail})"
            )
        centre = mean.item()
        width = half_width.item()
        # Enough digits to show the first two of the interval's half-width.
        ratio = abs(centre) / width if 0 < width < math.inf else 1e4
        digits = min(16, max(3, 2 + math.ceil(math.log10(max(ratio, 1.0)))))
        return (
            f"Estimate(mean={centre:.{digits}g}, std={std.item():.2g}, 95% interval "
            f"[{centre - width:.{digits}g}, {centre + width:.{digits}g}], {tail})"
        )
