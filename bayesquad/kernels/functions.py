"""A kernel's structure and values, as a tree of small immutable objects on float64 tensors.

GPyTorch's own evaluation is too slow for one column at a time, and its distances lose eight
digits near zero. A `KernelFunction` is what the package computes with instead.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .profiles import RBF, LineProfile, Matern, Profile
from .warps import Warp

Tiler: TypeAlias = Callable[[slice, slice, Tensor], Tensor]
"""Writes K(x[rows], y[columns]) into the given contiguous tensor and returns it."""

_LARGEST_SQUARED_NORM = 400.0
"""Inner products give squared distances an absolute error of rounding × squared norm."""


class Scratch:
    """A buffer that is reused from tile to tile."""

    def __init__(self) -> None:
        self._buffer = torch.empty(0)

    def like(self, tile: Tensor) -> Tensor:
        if self._buffer.shape != tile.shape:
            self._buffer = torch.empty_like(tile)
        return self._buffer


@dataclass(frozen=True, eq=False)
class KernelFunction(ABC):
    """A kernel on points of shape `... x d`."""

    source: Any = field(default=None, kw_only=True, repr=False)
    """The GPyTorch kernel that this was read from, kept only if users registered a formula."""

    @abstractmethod
    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        """K(x, y) point by point, broadcasting: `... x d` to `...`. Differentiable."""

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        """K between `... x n x d` and `... x m x d`, as `... x n x m`. Differentiable."""
        if x.ndim == y.ndim == 2 and not self.tracks_gradients(x, y):
            out = x.new_empty(len(x), len(y))
            return self.tiler(x, y)(slice(None), slice(None), out)
        return self.paired(x.unsqueeze(-2), y.unsqueeze(-3))

    def diagonal(self, x: Tensor) -> Tensor:
        return self.paired(x, x)

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        """Prepare to evaluate many tiles without gradients.

        With `exact=False` a faster method may be used that loses up to three digits.
        """
        return lambda rows, columns, out: out.copy_(self.paired(x[rows, None], y[columns]))

    def children(self) -> tuple[KernelFunction, ...]:
        return ()

    def differentiable(self, axis: int) -> bool:
        """False if the kernel is known to be too rough for a derivative along `axis`."""
        return all(child.differentiable(axis) for child in self.children())

    def leaves(self) -> Iterator[KernelFunction]:
        if not self.children():
            yield self
        for child in self.children():
            yield from child.leaves()

    def tensors(self) -> list[Tensor]:
        """Every tensor that the values depend on, once."""
        return list({id(tensor): tensor for tensor in _tensors(self)}.values())

    def tracks_gradients(self, *inputs: Tensor) -> bool:
        return torch.is_grad_enabled() and any(t.requires_grad for t in (*inputs, *self.tensors()))


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)
    elif is_dataclass(value):
        for entry in fields(value):
            yield from _tensors(getattr(value, entry.name))


def map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A kernel with `function` applied to each of its tensors that needs gradients."""
    if not any(tensor.requires_grad for tensor in _tensors(value)):
        return value
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, tuple):
        return tuple(map_tensors(item, function) for item in value)
    if isinstance(value, dict):
        return {key: map_tensors(item, function) for key, item in value.items()}
    entries = {entry.name: getattr(value, entry.name) for entry in fields(value)}
    return replace(value, **map_tensors(entries, function))


def _centred(x: Tensor, y: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Scaled coordinates near the origin, a row per dimension."""
    centre = y.mean(0) if len(y) else y.new_zeros(())
    return ((x - centre) * rate).T.contiguous(), ((y - centre) * rate).T.contiguous()


def _product(left: Tensor, right: Tensor, out: Tensor) -> None:
    """left @ right. As a batch, each core makes the rows of `out` that it goes on to work with."""
    parts = math.gcd(len(left), torch.get_num_threads())
    height = len(left) // parts
    torch.bmm(
        left.view(parts, height, -1), right.expand(parts, -1, -1), out=out.view(parts, height, -1)
    )


@dataclass(frozen=True, eq=False)
class Radial(KernelFunction):
    """φ(‖rate · (x − y)‖)."""

    profile: Profile
    rate: Tensor

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.profile.of_square(((x - y) * self.rate).square().sum(-1))

    def differentiable(self, axis: int) -> bool:
        return self.profile.differentiable

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        scratch = Scratch()
        rough = not self.profile.differentiable
        axes = list(zip(x.T.contiguous(), y.T.contiguous(), self.rate.tolist(), strict=True))

        def by_difference(rows: slice, columns: slice, out: Tensor) -> Tensor:
            work = scratch.like(out)
            out.zero_()
            for first, second, rate in axes:
                torch.sub(first[rows, None], second[columns], out=work)
                out.addcmul_(work, work, value=rate * rate)
            return self.profile.of_square_(out, work)

        if exact or (rough and len(axes) < 4):
            return by_difference
        a, b = _centred(x, y, self.rate)
        norm_a = a.square().sum(0, keepdim=True)
        norm_b = b.square().sum(0, keepdim=True)
        largest = max(norm_a.max().item(), norm_b.max().item())
        if largest > _LARGEST_SQUARED_NORM:
            return by_difference
        left = torch.cat([-2 * a, norm_a, torch.ones_like(norm_a)]).T.contiguous()
        right = torch.cat([b, torch.ones_like(norm_b), norm_b])
        if self.profile is RBF:  # exp2 is twice as fast as exp, and this saves a pass
            left *= -math.log2(math.e)

        def by_product(rows: slice, columns: slice, out: Tensor) -> Tensor:
            _product(left[rows], right[:, columns], out)
            if self.profile is RBF:
                return out.exp2_()
            # At a kink, the root of a tiny square magnifies its error.
            if rough and out.min() < (1e-3 * largest) ** 2:
                return by_difference(rows, columns, out)
            return self.profile.of_square_quickly_(out, scratch.like(out))

        return by_product


@dataclass(frozen=True, eq=False)
class Separable(KernelFunction):
    """Π (1 − share + share · φ(rate · |xᵢ − yᵢ|)).

    A share below 1 gives more weight to terms in few variables (an ANOVA kernel).
    """

    profile: LineProfile
    rate: Tensor
    share: float = 1.0

    def blend(self, factors: Tensor) -> Tensor:
        """The product over the last axis, from the values or the means of φ on each axis."""
        return (factors if self.share == 1 else 1 - self.share + self.share * factors).prod(-1)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.blend(self.profile.of_square(((x - y) * self.rate).square()))

    def differentiable(self, axis: int) -> bool:
        return self.profile.differentiable

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        axes = list(zip(x.T.contiguous(), y.T.contiguous(), self.rate.tolist(), strict=True))
        factor_scratch = Scratch()
        work_scratch = Scratch()
        rest = x.new_tensor(1 - self.share)

        def fill(rows: slice, columns: slice, out: Tensor) -> Tensor:
            for axis, (first, second, rate) in enumerate(axes):
                factor = factor_scratch.like(out) if axis else out
                torch.sub(first[rows, None], second[columns], out=factor)
                self.profile.value_(factor.abs_().mul_(rate), work_scratch.like(out))
                if self.share != 1:
                    torch.add(rest, factor, alpha=self.share, out=factor)
                if axis:
                    out.mul_(factor)
            return out

        def with_one_exponential(rows: slice, columns: slice, out: Tensor) -> Tensor:
            gap = factor_scratch.like(out)
            work = work_scratch.like(out)
            exponent = exponent_scratch.like(out)
            for axis, ((first, second, rate), terms) in enumerate(zip(axes, powers, strict=True)):
                torch.sub(first[rows, None], second[columns], out=gap).abs_()
                if axis:
                    exponent.add_(gap, alpha=-rate)
                else:
                    torch.mul(gap, -rate, out=exponent)
                    out.fill_(1)
                if terms:  # out *= 1 + gap · (terms[0] + gap · (terms[1] + …))
                    inner = terms[-1]
                    for term in terms[-2::-1]:
                        inner = torch.addcmul(term, gap, inner, out=work)
                    out.addcmul_(out, gap.mul_(inner))
            return out.mul_(exponent.exp_())

        if not isinstance(self.profile, Matern) or self.share != 1 or not x.numel() * y.numel():
            return fill
        # The product of the polynomials must not overflow before the exponential tames it.
        span = torch.maximum(x.amax(0) - y.amin(0), y.amax(0) - x.amin(0)) * self.rate
        if self.profile.nu * span.log1p().sum() > 600 or span.sum() > 1e12:
            return fill
        exponent_scratch = Scratch()
        polynomial = self.profile.polynomial
        exponents = torch.arange(len(polynomial), device=x.device)
        table = x.new_tensor(polynomial) * self.rate[:, None] ** exponents
        powers = [row.unbind()[1:] for row in table]
        return with_one_exponential


@dataclass(frozen=True, eq=False)
class Constant(KernelFunction):
    value: Tensor

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.value.expand(torch.broadcast_shapes(x.shape[:-1], y.shape[:-1]))

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        return lambda rows, columns, out: out.fill_(self.value)


@dataclass(frozen=True, eq=False)
class Linear(KernelFunction):
    """Σ varianceᵢ xᵢ yᵢ."""

    variance: Tensor

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return (x * self.variance * y).sum(-1)

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        scaled = x * self.variance
        return lambda rows, columns, out: torch.mm(scaled[rows], y[columns].T, out=out)


@dataclass(frozen=True, eq=False)
class Scaled(KernelFunction):
    base: KernelFunction
    scale: Tensor

    def children(self) -> tuple[KernelFunction, ...]:
        return (self.base,)

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.scale * self.base.paired(x, y)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self.scale * self.base.matrix(x, y)

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        fill = self.base.tiler(x, y, exact)
        return lambda rows, columns, out: fill(rows, columns, out).mul_(self.scale)


def modulated(fill: Tiler, left: Tensor, right: Tensor) -> Tiler:
    """The tiles times a factor for each row and one for each column."""
    return lambda rows, columns, out: (
        fill(rows, columns, out).mul_(left[rows, None]).mul_(right[columns])
    )


@dataclass(frozen=True, eq=False)
class Enveloped(KernelFunction):
    """m(x) base(x, y) m(y), for the envelope m(x) = exp(offset + Σ linearᵢ xᵢ + quadraticᵢ xᵢ²).

    It describes functions that vary much more in some places than in others.
    """

    base: KernelFunction
    offset: float
    linear: Tensor
    quadratic: Tensor

    def children(self) -> tuple[KernelFunction, ...]:
        return (self.base,)

    def log_envelope(self, x: Tensor) -> Tensor:
        return self.offset + (x * (self.linear + x * self.quadratic)).sum(-1)

    def envelope(self, x: Tensor) -> Tensor:
        return self.log_envelope(x).clamp(-150, 150).exp()

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.envelope(x) * self.envelope(y) * self.base.paired(x, y)

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        sizes = self.envelope(x).unsqueeze(-1) * self.envelope(y).unsqueeze(-2)
        return sizes * self.base.matrix(x, y)

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        return modulated(self.base.tiler(x, y, exact), self.envelope(x), self.envelope(y))


@dataclass(frozen=True, eq=False)
class _Composite(KernelFunction):
    parts: tuple[KernelFunction, ...]

    @staticmethod
    @abstractmethod
    def join(first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor: ...

    def children(self) -> tuple[KernelFunction, ...]:
        return self.parts

    def fold(self, values: list[Tensor]) -> Tensor:
        total = values[0]
        for value in values[1:]:
            total = self.join(total, value)
        return total

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        return self.fold([part.paired(x, y) for part in self.parts])

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self.fold([part.matrix(x, y) for part in self.parts])

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        first, *others = (part.tiler(x, y, exact) for part in self.parts)
        scratch = Scratch()

        def fill(rows: slice, columns: slice, out: Tensor) -> Tensor:
            first(rows, columns, out)
            for other in others:
                self.join(out, other(rows, columns, scratch.like(out)), out)
            return out

        return fill


class Sum(_Composite):
    @staticmethod
    def join(first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.add(first, second, out=out)


class Product(_Composite):
    @staticmethod
    def join(first: Tensor, second: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.mul(first, second, out=out)


@dataclass(frozen=True, eq=False)
class Warped(KernelFunction):
    """base(warp(x), warp(y)). GPyTorch's `active_dims` is a warp too."""

    base: KernelFunction
    warp: Warp

    def children(self) -> tuple[KernelFunction, ...]:
        return (self.base,)

    def differentiable(self, axis: int) -> bool:
        return all(self.base.differentiable(image) for image in self.warp.images(axis))

    def paired(self, x: Tensor, y: Tensor) -> Tensor:
        warped = self.warp(x)
        return self.base.paired(warped, warped if x is y else self.warp(y))

    def matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self.base.matrix(self.warp(x), self.warp(y))

    def tiler(self, x: Tensor, y: Tensor, exact: bool = True) -> Tiler:
        return self.base.tiler(self.warp(x), self.warp(y), exact)


def split_scale(kernel: KernelFunction) -> tuple[KernelFunction, float]:
    """The kernel without its outer scale factors, and their product."""
    scale = 1.0
    while isinstance(kernel, Scaled) and kernel.source is None:
        scale *= kernel.scale.item()
        kernel = kernel.base
    return kernel, scale
