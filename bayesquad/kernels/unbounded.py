"""A kernel on an unbounded domain, from one on the unit cube."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .functions import KernelFunction
from .modules import TransformedKernel
from .warps import Warp


class CubeMap(Warp):
    """Takes a law with the density p to the uniform law on the unit cube."""

    @abstractmethod
    def jacobian(self, x: Tensor) -> Tensor:
        """1 / p at `... x d` points."""


@dataclass(frozen=True, eq=False)
class DensityScaled(KernelFunction):
    """p(x) base(warp(x), warp(y)) p(y): the kernel of f, if `base` is that of f / p on the cube."""

    base: KernelFunction
    warp: CubeMap

    def children(self) -> tuple[KernelFunction, ...]:
        return (self.base,)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        on_cube = self.base.paired(self.warp(x), self.warp(y))
        return on_cube / self.warp.jacobian(x) / self.warp.jacobian(y)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        on_cube = self.base.matrix(self.warp(x), self.warp(y))
        return on_cube / self.warp.jacobian(x).unsqueeze(-1) / self.warp.jacobian(y).unsqueeze(-2)


class DensityScaledKernel(TransformedKernel):
    """p(x) base_kernel(transform(x), transform(y)) p(y), where p is the transform's density."""

    transform: CubeMap

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = (self.transform.jacobian(x.double()).to(x.dtype) for x in (x1, x2))
        if not diag:
            first, second = first.unsqueeze(-1), second.unsqueeze(-2)
        return super().forward(x1, x2, diag, **params) / first / second
