"""Kernels whose formula we do not know, evaluated through GPyTorch."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import gpytorch
import torch
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from .functions import KernelFunction, Tiler


def own_copy(kernel: Kernel, dim: int, device: torch.device) -> Kernel:
    """A float64 copy of a kernel on `dim` dimensions."""
    return copy.deepcopy(kernel).to(device=device, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class GPyTorchFunction(KernelFunction):
    """A float64 copy of a kernel, and the original's parameters if gradients should reach them."""

    kernel: Kernel
    parameters: dict[str, Tensor]

    @staticmethod
    def of(kernel: Kernel, device: torch.device) -> GPyTorchFunction:
        """The caller has applied the kernel's `active_dims` already."""
        private = copy.deepcopy(kernel).to(device=device, dtype=torch.float64).requires_grad_(False)
        private.active_dims = None
        live = kernel.named_parameters() if torch.is_grad_enabled() else ()
        return GPyTorchFunction(private, {name: p.to(device, torch.float64) for name, p in live})

    def _call(self, x: Tensor, y: Tensor, diag: bool) -> Tensor:
        # A lazy result would be evaluated after the parameters are swapped back.
        with gpytorch.settings.lazily_evaluate_kernels(False):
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
