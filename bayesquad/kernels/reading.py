"""Reads a GPyTorch kernel into a `KernelFunction`, leaving the kernel as it was."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from ..support.errors import InputError
from .functions import (
    Constant,
    KernelFunction,
    Linear,
    Product,
    Radial,
    Scaled,
    Separable,
    Sum,
    Warped,
)
from .modules import FixedKernel, ProductMatern
from .profiles import RBF, Matern, Profile, RationalQuadratic
from .unknown import GPyTorchFunction
from .warps import Select

REGISTERED_KERNELS: set[type] = set()
"""Kernel classes for which users registered an embedding. Their functions keep the kernel."""


def function_of(kernel: object, dim: int, device: torch.device) -> KernelFunction:
    """The function of `kernel` on `dim` dimensions. Under `torch.no_grad` it is a snapshot."""
    if not isinstance(kernel, Kernel):
        raise InputError(
            f"kernel must be a GPyTorch kernel, not {kernel!r:.60}. "
            "Try gpytorch.kernels.RBFKernel() or bayesquad.ProductMatern()."
        )
    if kernel.batch_shape:
        raise InputError(
            f"kernel has batch shape {tuple(kernel.batch_shape)}. Pass one kernel: kernel[0], say."
        )
    for name, parameter in kernel.named_parameters():
        if parameter.isnan().any():
            raise InputError(f"kernel has NaN in its parameter {name}. Set or refit it.")
    if kernel.active_dims is None:
        return _read(kernel, dim, device)
    dims = tuple(kernel.active_dims.reshape(-1).tolist())
    if not all(0 <= axis < dim for axis in dims):
        raise InputError(
            f"kernel has active_dims {list(dims)}, but the points have {dim} dimensions. "
            f"Use dimensions from 0 to {dim - 1}."
        )
    return Warped(_read(kernel, len(dims), device), Select(dims))


def _read(kernel: Kernel, dim: int, device: torch.device) -> KernelFunction:
    if kernel.ard_num_dims not in (None, dim):
        raise InputError(
            f"kernel has ard_num_dims={kernel.ard_num_dims}, but it acts on {dim} dimensions. "
            f"Set ard_num_dims={dim}."
        )

    def parameter(name: str) -> Tensor:
        value = getattr(kernel, name).to(device, torch.float64, copy=True).reshape(-1)
        if not (value.isfinite() & (value > 0)).all():
            raise InputError(f"kernel has {name} {value.tolist()}. Make it positive and finite.")
        return value.expand(dim) if name in ("lengthscale", "variance") else value[0]

    def radial(profile: Profile) -> KernelFunction:
        return Radial(profile, profile.rate / parameter("lengthscale"))

    def product(profile: Matern) -> KernelFunction:
        return Separable(profile, profile.rate / parameter("lengthscale"))

    def parts() -> tuple[KernelFunction, ...]:
        return tuple(function_of(part, dim, device) for part in kernel.kernels)

    def unknown() -> KernelFunction:
        return _checked(GPyTorchFunction.of(kernel, device), dim, device)

    # Exact types only: a subclass may compute something else.
    readers: dict[type, Callable[[], KernelFunction]] = {
        kernels.RBFKernel: lambda: radial(RBF),
        kernels.MaternKernel: lambda: radial(Matern(kernel.nu)),
        kernels.RQKernel: lambda: radial(RationalQuadratic(parameter("alpha"))),
        kernels.ConstantKernel: lambda: Constant(parameter("constant")),
        kernels.LinearKernel: lambda: Linear(parameter("variance")),
        # A ScaleKernel takes over its base's active_dims, which are not applied again.
        kernels.ScaleKernel: lambda: Scaled(
            _read(kernel.base_kernel, dim, device), parameter("outputscale")
        ),
        kernels.AdditiveKernel: lambda: Sum(parts()),
        kernels.ProductKernel: lambda: Product(parts()),
        ProductMatern: lambda: product(Matern(kernel.nu)),
        FixedKernel: lambda: kernel.kernel,
    }
    function = readers.get(type(kernel), unknown)()
    if isinstance(kernel, tuple(REGISTERED_KERNELS)):
        return replace(
            function, source=kernel if torch.is_grad_enabled() else copy.deepcopy(kernel)
        )
    return function


def _checked(kernel: GPyTorchFunction, dim: int, device: torch.device) -> KernelFunction:
    probe = torch.zeros(2, dim, dtype=torch.float64, device=device)
    if kernel.kernel.num_outputs_per_input(probe, probe) != 1:
        raise InputError(
            f"kernel is a {type(kernel.kernel).__name__}, which has several outputs per point. "
            "Pass a kernel for one output."
        )
    return kernel


@torch.no_grad()
def snapshot(kernel: object, dim: int, device: torch.device) -> KernelFunction:
    """The function of `kernel` as it is now, with no link to its parameters."""
    return function_of(kernel, dim, device)
