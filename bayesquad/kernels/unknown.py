"""Kernels whose formula we do not know, evaluated through GPyTorch."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from ..support.global_state import RandomState, gpytorch_turn, ignoring
from .functions import KernelFunction, Tiler


def draw_features(kernel: Kernel, x: Tensor) -> None:
    """Let a kernel that draws random features on first use, as `RFFKernel` does, draw them now.

    They come from a fixed seed, so every copy of a kernel gets the same ones. The global
    generators are touched only for such a kernel, because other threads may be using them.

    Args:
        kernel: A private copy.
        x: A few distinct points, after the kernel's `active_dims`.
    """
    if isinstance(kernel, ScaleKernel):
        return draw_features(kernel.base_kernel, x)
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        for part in kernel.kernels:
            draw_features(part, x if part.active_dims is None else x[..., part.active_dims])
        return None

    def values(kernel: Kernel) -> Tensor:
        return to_dense(kernel.forward(x, x))

    # A kernel may refuse these points. If it refuses the user's too, that is reported there.
    with gpytorch_turn(), torch.no_grad(), ignoring(), suppress(Exception):
        state = RandomState()
        first = values(copy.deepcopy(kernel))
        if state.has_moved() and not torch.equal(first, values(copy.deepcopy(kernel))):
            with state.after_seeded():
                values(kernel)


def _probes(dim: int, device: torch.device) -> Tensor:
    return torch.linspace(0.1, 0.4, 2 * dim, dtype=torch.float64, device=device).view(2, dim)


def own_copy(kernel: Kernel, dim: int, device: torch.device) -> Kernel:
    """A float64 copy of a kernel on `dim` dimensions, with any random features drawn."""
    private = copy.deepcopy(kernel).to(device=device, dtype=torch.float64)
    dims = private.active_dims
    draw_features(private, _probes(dim if dims is None else dims.numel(), device))
    return private


@dataclass(frozen=True, eq=False)
class GPyTorchFunction(KernelFunction):
    """A float64 copy of a kernel, and the original's parameters if gradients should reach them."""

    kernel: Kernel
    parameters: dict[str, Tensor]

    @staticmethod
    def of(kernel: Kernel, dim: int, device: torch.device) -> GPyTorchFunction:
        """The caller has applied the kernel's `active_dims` already, which leave `dim`."""
        private = own_copy(kernel, dim, device).requires_grad_(False)
        private.active_dims = None
        live = kernel.named_parameters() if torch.is_grad_enabled() else ()
        return GPyTorchFunction(private, {name: p.to(device, torch.float64) for name, p in live})

    def _call(self, x: Tensor, y: Tensor, diag: bool) -> Tensor:
        # A lazy result would be evaluated after the parameters are swapped back.
        with gpytorch_turn(), gpytorch.settings.lazily_evaluate_kernels(False):
            return to_dense(
                torch.func.functional_call(self.kernel, self.parameters, (x, y), {"diag": diag})
            )

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        same = x is y
        x, y = torch.broadcast_tensors(x, y)
        dim = x.shape[-1]
        left = x.reshape(-1, dim)
        # Some kernels give a diagonal only for one and the same tensor.
        return self._call(left, left if same else y.reshape(-1, dim), True).reshape(x.shape[:-1])

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self._call(x, y, False)

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        return lambda rows, columns, out: out.copy_(self._call(x[rows], y[columns], False))
