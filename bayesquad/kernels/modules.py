"""Our GPyTorch kernels: those that fitted models need and GPyTorch does not have."""

from __future__ import annotations

import math
from typing import Any

from gpytorch.kernels import AdditiveKernel, Kernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from ..support.errors import InputError
from .functions import Constant, Enveloped, KernelFunction, Radial, Separable
from .orthogonal import OrthogonalAnova
from .profiles import RBF, LineProfile, Matern
from .warps import Warp

PRODUCT_ORDERS = (0.5, 1.5, 2.5, 4.5)
"""The smoothnesses ν that `ProductMatern` takes."""


def _refuse_batched_axes(params: dict[str, Any]) -> None:
    if params.get("last_dim_is_batch"):
        raise InputError("last_dim_is_batch is not supported. Use active_dims instead.")


def _numbers(values: Tensor) -> str:
    return "(" + ", ".join(f"{value:.4g}" for value in values.flatten().tolist()) + ")"


class Stationary(Kernel):
    """A kernel of (x − y) / lengthscale with the smoothness `nu`; infinity stands for the RBF."""

    has_lengthscale = True

    def __init__(self, nu: float, ard_num_dims: int | None = None, **kwargs: Any):
        super().__init__(ard_num_dims=ard_num_dims, **kwargs)
        self.nu = nu

    @property
    def profile(self) -> LineProfile:
        return RBF if math.isinf(self.nu) else Matern(self.nu)

    def function(self, lengthscale: Tensor) -> KernelFunction:
        """This kernel with `d` given lengthscales."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        _refuse_batched_axes(params)
        x1, x2 = x1 / self.lengthscale, x2 / self.lengthscale
        unit = self.function(x1.new_ones(x1.shape[-1]))
        return unit.paired(x1, x2) if diag else unit.matrix(x1, x2)

    def extra_repr(self) -> str:
        return f"nu={self.nu}"


class ProductMatern(Stationary):
    """The tensor product of one-dimensional Matérn kernels, Π k(|xᵢ − yᵢ| / ℓᵢ).

    GPyTorch's `MaternKernel` is radial. The product asks for mixed derivatives, and so converges
    faster in several dimensions.

    Args:
        nu: The smoothness: 0.5, 1.5, 2.5 or 4.5.
        ard_num_dims: The number of dimensions, for a lengthscale each; None for a shared one.
        kwargs: As for any GPyTorch kernel (`active_dims`, `lengthscale_prior`, ...).
    """

    def __init__(self, nu: float = 2.5, ard_num_dims: int | None = None, **kwargs: Any):
        if nu not in PRODUCT_ORDERS:
            raise InputError(f"nu must be 0.5, 1.5, 2.5 or 4.5, not {nu!r}.")
        super().__init__(nu, ard_num_dims, **kwargs)

    def function(self, lengthscale: Tensor) -> KernelFunction:
        return Separable(self.profile, self.profile.rate / lengthscale)


class RadialMatern(Stationary):
    """The Matérn kernel of any half-integer smoothness. GPyTorch's stops at 5/2."""

    def function(self, lengthscale: Tensor) -> KernelFunction:
        return Radial(self.profile, self.profile.rate / lengthscale)


class AnovaKernel(Stationary):
    """Π (1 − share + share · k(|xᵢ − yᵢ| / ℓᵢ)). A small `share` weakens the interactions."""

    def __init__(self, nu: float, share: float, **kwargs: Any):
        super().__init__(nu, **kwargs)
        self.share = share

    def function(self, lengthscale: Tensor) -> KernelFunction:
        return Separable(self.profile, self.profile.rate / lengthscale, self.share)

    def extra_repr(self) -> str:
        return f"nu={self.nu}, share={self.share:.3g}"


class _Wrapper(Kernel):
    """A kernel built from others, which shows the lengthscales of the first that has any."""

    def _with_lengthscales(self) -> list[Kernel]:
        return [part for part in self.sub_kernels() if part.has_lengthscale]

    @property
    def lengthscale(self) -> Tensor | None:
        return next((part.lengthscale for part in self._with_lengthscales()), None)

    @lengthscale.setter
    def lengthscale(self, value: Tensor) -> None:
        if not self._with_lengthscales():
            raise InputError("This kernel has no part with a lengthscale.")
        self._with_lengthscales()[0].lengthscale = value


class TransformedKernel(_Wrapper):
    """base_kernel(transform(x), transform(y)). The lengthscales are in the new coordinates."""

    def __init__(self, base_kernel: Kernel, transform: Warp):
        super().__init__()
        self.base_kernel = base_kernel
        self.transform = transform

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        _refuse_batched_axes(params)
        z1, z2 = (self.transform(x.double()).to(x.dtype) for x in (x1, x2))
        return to_dense(self.base_kernel(z1, z2, diag=diag, **params))

    def extra_repr(self) -> str:
        return f"transform={type(self.transform).__name__}"


class EnvelopeKernel(_Wrapper):
    """m(x) base_kernel(x, y) m(y), for a fixed m(x) = exp(offset + linear · x + quadratic · x²)."""

    def __init__(self, base_kernel: Kernel, offset: float, linear: Tensor, quadratic: Tensor):
        super().__init__()
        self.base_kernel = base_kernel
        self.offset = offset
        self.register_buffer("linear", linear)
        self.register_buffer("quadratic", quadratic)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        _refuse_batched_axes(params)
        sizes = Enveloped(Constant(x1.new_ones(())), self.offset, self.linear, self.quadratic)
        factor = sizes.paired(x1, x2) if diag else sizes.matrix(x1, x2)
        return factor * to_dense(self.base_kernel(x1, x2, diag=diag, **params))

    def extra_repr(self) -> str:
        return f"linear={_numbers(self.linear)}, quadratic={_numbers(self.quadratic)}"


class OrthogonalAnovaKernel(Kernel):
    """A fixed ANOVA kernel of polynomials and cosines, in standard coordinates.

    It has no lengthscales. `variances` tells instead how much each input is expected to matter.
    """

    def __init__(self, function: OrthogonalAnova):
        super().__init__()
        self.function = function

    @property
    def variances(self) -> Tensor:
        """The prior variance of each input's main effect."""
        return (self.function.joint + self.function.main).sum(1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        _refuse_batched_axes(params)
        evaluate = self.function.paired if diag else self.function.matrix
        return evaluate(x1.double(), x2.double()).to(x1.dtype)

    def extra_repr(self) -> str:
        return f"variances={_numbers(self.variances)}, envelope={bool(self.function.trend.any())}"


class SumKernel(_Wrapper, AdditiveKernel):
    """An `AdditiveKernel` that has a `lengthscale`."""


class FittedKernel(_Wrapper, ScaleKernel):
    """A `ScaleKernel` that has a `lengthscale`, and prints its values.

    Attributes:
        origin: What `base_kernel` read as when it was made, and the function that it was made
            from. The two differ by rounding, which a small worst-case error would magnify.
    """

    origin: tuple[KernelFunction, KernelFunction] | None = None

    def extra_repr(self) -> str:
        lengths = [f"lengthscale={_numbers(k.lengthscale)}" for k in self._with_lengthscales()]
        return ", ".join([f"outputscale={self.outputscale.item():.4g}", *lengths])
