"""`embed`, and the way for users to add an exact embedding."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..functionals.base import Functional, as_functional, as_inputs, kind_of
from ..kernels.functions import map_tensors
from ..kernels.reading import REGISTERED_KERNELS, function_of
from ..support.arrays import Array, ArrayKind
from ..support.errors import InputError
from ..support.inference_mode import members_outside_inference_mode, outside_inference_mode
from .joint import Representer
from .table import REGISTERED

Builder = TypeVar("Builder", bound=Callable[..., Any])


@members_outside_inference_mode
class Embedding:
    """v(x) = L K(·, x), the Riesz representer of a functional. `embed` builds it."""

    def __init__(self, representer: Representer):
        self._representer = representer
        self._functional = representer.functional

    def __call__(self, x: Array) -> Array:
        """The values at `(n, d)` points, `(n,)`. A tensor carries gradients."""
        points = as_inputs(x, self._functional, "x")
        like = ArrayKind.of(x)
        with torch.set_grad_enabled(like.tensor and torch.is_grad_enabled()):
            return like(self._representer(points))

    @property
    def squared_norm(self) -> Array:
        """‖v‖² = L L K. It carries gradients if the functional was built from tensors."""
        like = kind_of(self._functional)
        with torch.set_grad_enabled(like.tensor and torch.is_grad_enabled()):
            return like(self._representer.squared_norm)

    @property
    def error(self) -> float:
        """An estimate of ‖v − ṽ‖ if a surrogate ṽ stands in for v; 0 if v is exact."""
        return self._representer.error

    def __repr__(self) -> str:
        return f"Embedding({self._functional!r}, error={self.error:.2g})"


class _Reusable(torch.autograd.Function):
    """Passes gradients on to the kernel's parameters without freeing the graph in between."""

    @staticmethod
    def forward(ctx: Any, held: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.value = held[0]
        ctx.parameters = parameters
        return held[0].detach().clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *torch.autograd.grad(
            ctx.value, ctx.parameters, upstream, retain_graph=True, allow_unused=True
        )


@outside_inference_mode
def embed(L: Functional, kernel: Kernel) -> Embedding:
    """The embedding of `L` under any GPyTorch kernel, at the kernel's present parameters.

    It is exact where a formula exists, and otherwise comes from a numerical surrogate whose
    error it reports. It is differentiable in its argument and in the kernel's parameters.
    """
    functional = as_functional(L)
    function = function_of(kernel, functional.dim, kind_of(functional).device)
    parameters = [parameter for parameter in kernel.parameters() if parameter.requires_grad]
    function = map_tensors(function, lambda tensor: _Reusable.apply([tensor], *parameters))
    return Embedding(Representer(functional, function))


@outside_inference_mode
def register_embedding(functional_type: type, kernel_type: type) -> Callable[[Builder], Builder]:
    """A decorator that adds an exact embedding for a class of functionals and one of kernels.

    The decorated function takes `(L, kernel)` and returns `(v, squared_norm)`, where `v` maps a
    float64 tensor `(n, d)` to `(n,)`. It is also used inside `ScaleKernel` and sums of kernels.
    """
    for given, base in ((functional_type, Functional), (kernel_type, Kernel)):
        if not (isinstance(given, type) and issubclass(given, base)):
            raise InputError(f"Expected a subclass of {base.__name__}, not {given!r:.60}.")

    def register(build: Builder) -> Builder:
        REGISTERED[functional_type, kernel_type] = build
        REGISTERED_KERNELS.add(kernel_type)
        return build

    return register
