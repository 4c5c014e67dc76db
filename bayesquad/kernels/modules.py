"""Our GPyTorch kernels."""

from __future__ import annotations

from typing import Any

from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from ..support.errors import InputError
from .functions import Enveloped, KernelFunction, Radial, Scaled, Separable, Sum, Warped
from .profiles import Matern


def _evaluate(
    kernel: KernelFunction, x1: Tensor, x2: Tensor, diag: bool, params: dict[str, Any]
) -> Tensor:
    if params.get("last_dim_is_batch"):
        raise InputError("last_dim_is_batch is not supported. Use active_dims instead.")
    return kernel.paired(x1, x2) if diag else kernel.matrix(x1, x2)


class ProductMatern(Kernel):
    """The tensor product of one-dimensional Matérn kernels, Π k(|xᵢ − yᵢ| / ℓᵢ).

    GPyTorch's `MaternKernel` is radial. The product asks for mixed derivatives, and so converges
    faster in several dimensions.

    Args:
        nu: The smoothness: 0.5, 1.5 or 2.5.
        ard_num_dims: The number of dimensions, for a lengthscale each; None for a shared one.
        kwargs: As for any GPyTorch kernel (`active_dims`, `lengthscale_prior`, ...).
    """

    has_lengthscale = True

    def __init__(self, nu: float = 2.5, ard_num_dims: int | None = None, **kwargs: Any):
        if nu not in (0.5, 1.5, 2.5):
            raise InputError(f"nu must be 0.5, 1.5 or 2.5, not {nu!r}.")
        super().__init__(ard_num_dims=ard_num_dims, **kwargs)
        self.nu = nu

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        profile = Matern(self.nu)
        kernel = Separable(profile, x1.new_full(x1.shape[-1:], profile.rate))
        return _evaluate(kernel, x1 / self.lengthscale, x2 / self.lengthscale, diag, params)


class FixedKernel(Kernel):
    """A kernel function as a GPyTorch kernel without free parameters."""

    def __init__(self, kernel: KernelFunction):
        super().__init__()
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return _evaluate(self.kernel, x1.double(), x2.double(), diag, params).to(x1.dtype)

    def extra_repr(self) -> str:
        return describe(self.kernel)


def describe(kernel: KernelFunction) -> str:
    """A kernel in words. Lengthscales are in the coordinates after any warp."""
    if isinstance(kernel, Radial | Separable):
        lengths = ", ".join(
            f"{length:.3g}" for length in (kernel.profile.rate / kernel.rate).tolist()
        )
        kind = "radial" if isinstance(kernel, Radial) else "product"
        if isinstance(kernel, Separable) and kernel.share < 1:
            kind = f"ANOVA ({kernel.share:.2g})"
        return f"{kind} {kernel.profile.name} with lengthscales ({lengths})"
    if isinstance(kernel, Enveloped):
        return f"{describe(kernel.base)} under an envelope"
    if isinstance(kernel, Scaled):
        return f"{kernel.scale.item():.3g} * {describe(kernel.base)}"
    if isinstance(kernel, Warped):
        return f"{describe(kernel.base)} after {type(kernel.warp).__name__}"
    parts = [describe(part) for part in kernel.children()]
    return (" + " if isinstance(kernel, Sum) else " * ").join(parts) or type(kernel).__name__


def scaled_kernel(base: Kernel, scale: Tensor) -> ScaleKernel:
    """`scale * base`, with the scale held exactly, however large or small."""
    kernel = ScaleKernel(base, outputscale_constraint=Positive(transform=None))
    kernel.raw_outputscale.data = scale.detach().clone()
    kernel.raw_outputscale.requires_grad_(False)
    return kernel
