"""Writes a `KernelFunction` as a composition of GPyTorch kernels: the inverse of reading."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor

from .functions import (
    Constant,
    Enveloped,
    KernelFunction,
    Linear,
    Product,
    Radial,
    Scaled,
    Separable,
    Sum,
    Warped,
    split_scale,
)
from .modules import (
    PRODUCT_ORDERS,
    AnovaKernel,
    EnvelopeKernel,
    FittedKernel,
    OrthogonalAnovaKernel,
    ProductMatern,
    RadialMatern,
    SumKernel,
    TransformedKernel,
)
from .orthogonal import OrthogonalAnova
from .profiles import Matern, RationalQuadratic
from .reading import REGISTERED_KERNELS, snapshot
from .unbounded import DensityScaled, DensityScaledKernel
from .unknown import GPyTorchFunction, own_copy
from .warps import Rescale, Select


def built(kind: Callable[..., Kernel], *args: Any, **values: Any) -> Kernel:
    """A float64 kernel. The tensors among `values` become its positive parameters.

    They are held as logarithms, so they train alike in any units, and keep their digits: GPyTorch's
    softplus loses six of them near 20.
    """
    parameters = {name: v for name, v in values.items() if isinstance(v, Tensor)}
    options = {name: v for name, v in values.items() if name not in parameters}
    options |= {f"{name}_constraint": Positive(torch.exp, torch.log) for name in parameters}
    kernel = kind(*args, **options)
    for name, value in parameters.items():
        raw = getattr(kernel, f"raw_{name}")
        raw.data = value.detach().log().reshape(raw.shape)
    return kernel


def _lengths(function: Radial | Separable) -> dict[str, Any]:
    rate = function.rate
    return {"lengthscale": function.profile.rate / rate, "ard_num_dims": len(rate)}


def _radial(function: Radial) -> Kernel:
    profile = function.profile
    lengths = _lengths(function)
    if isinstance(profile, RationalQuadratic):
        return built(kernels.RQKernel, alpha=profile.alpha, **lengths)
    if isinstance(profile, Matern):
        kind = kernels.MaternKernel if profile.nu <= 2.5 else RadialMatern
        return built(kind, profile.nu, **lengths)
    return built(kernels.RBFKernel, **lengths)


def _separable(function: Separable) -> Kernel:
    nu = function.profile.nu if isinstance(function.profile, Matern) else math.inf
    if function.share == 1 and nu in PRODUCT_ORDERS:
        return built(ProductMatern, nu, **_lengths(function))
    return built(AnovaKernel, nu, function.share, **_lengths(function))


def rescaled(kernel: KernelFunction, warp: Rescale) -> KernelFunction:
    """`Warped(kernel, warp)`, with the warp taken into the lengthscales wherever it can be."""
    stretches = bool((warp.scale != 1).any())
    if isinstance(kernel, Constant) or not (stretches or warp.shift.any()):
        return kernel
    if kernel.source is not None:
        return Warped(kernel, warp)
    if isinstance(kernel, Radial | Separable):
        return replace(kernel, rate=kernel.rate / warp.scale)
    if isinstance(kernel, Scaled):
        return replace(kernel, base=rescaled(kernel.base, warp))
    if isinstance(kernel, Sum | Product):
        return replace(kernel, parts=tuple(rescaled(part, warp) for part in kernel.parts))
    if isinstance(kernel, Warped) and isinstance(kernel.warp, Select):
        kept = Rescale(kernel.warp(warp.shift), kernel.warp(warp.scale))
        return replace(kernel, base=rescaled(kernel.base, kept))
    if isinstance(kernel, Enveloped) and isinstance(kernel.base, Radial | Separable) and stretches:
        # The shift stays outside: multiplied into the envelope, a large one would cancel.
        linear = kernel.linear / warp.scale
        quadratic = kernel.quadratic / warp.scale**2
        inner = Enveloped(rescaled(kernel.base, warp), kernel.offset, linear, quadratic)
        return rescaled(inner, Rescale(warp.shift, torch.ones_like(warp.scale)))
    return Warped(kernel, warp)


def _warped(function: Warped) -> Kernel:
    if isinstance(function.warp, Rescale):
        simpler = rescaled(function.base, function.warp)
        if not (isinstance(simpler, Warped) and simpler.warp is function.warp):
            return kernel_of(simpler)
    return TransformedKernel(kernel_of(function.base), function.warp)


def _copied(kernel: Kernel) -> Kernel:
    """A kernel that was read, whose `active_dims` have become a warp around it."""
    kernel = copy.deepcopy(kernel).double()
    kernel.active_dims = None
    return kernel


WRITERS: dict[type, Callable[[Any], Kernel]] = {
    Radial: _radial,
    Separable: _separable,
    Constant: lambda f: built(kernels.ConstantKernel, constant=f.value),
    Linear: lambda f: built(
        kernels.LinearKernel, variance=f.variance, ard_num_dims=len(f.variance)
    ),
    Scaled: lambda f: built(kernels.ScaleKernel, kernel_of(f.base), outputscale=f.scale),
    Sum: lambda f: SumKernel(*map(kernel_of, f.parts)),
    Product: lambda f: kernels.ProductKernel(*map(kernel_of, f.parts)),
    Enveloped: lambda f: EnvelopeKernel(
        kernel_of(f.base), f.offset, f.linear.clone(), f.quadratic.clone()
    ),
    OrthogonalAnova: OrthogonalAnovaKernel,
    Warped: _warped,
    DensityScaled: lambda f: DensityScaledKernel(kernel_of(f.base), f.warp),
    GPyTorchFunction: lambda f: _copied(f.kernel),
}
"""The GPyTorch kernel for each class of function. `reading.READERS` is the way back."""


def kernel_of(function: KernelFunction) -> Kernel:
    """A new GPyTorch kernel with the values of `function`."""
    if function.source is not None:
        return _copied(function.source)
    return WRITERS[type(function)](function)


def _unscaled(kernel: Kernel) -> Kernel:
    """What `split_scale` leaves of a kernel."""
    while type(kernel) in {kernels.ScaleKernel, FittedKernel} - REGISTERED_KERNELS:
        kernel.base_kernel.active_dims = kernel.active_dims
        kernel = kernel.base_kernel
    return kernel


def fitted_kernel(
    function: KernelFunction, scale: Tensor, dim: int, given: Kernel | None = None
) -> FittedKernel:
    """`scale` times `function`, as one scale on top of a new kernel.

    Args:
        given: The user's kernel of which `function` is a multiple. It is copied, so that the
            result has its classes, priors and constraints.
    """
    unit, factor = split_scale(function)
    base = kernel_of(unit) if given is None else _unscaled(own_copy(given, dim, scale.device))
    kernel = built(FittedKernel, base, outputscale=scale * factor)
    kernel.origin = (snapshot(base, dim, scale.device), unit)
    return kernel
