"""The shapes of stationary kernels, as functions φ(t) of t = rate · distance / lengthscale."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..support.limits import TINY


class Profile(ABC):
    """A kernel's shape, with φ(0) = 1."""

    name: str
    differentiable = True
    """Whether functions drawn from the kernel have a first derivative."""

    @property
    def rate(self) -> float:
        return math.sqrt(0.5)

    @abstractmethod
    def of_square(self, square: Tensor) -> Tensor:
        """φ(t) from t². Autograd gives the right derivatives at t = 0 too, where they exist."""

    @abstractmethod
    def of_square_(self, square: Tensor, work: Tensor) -> Tensor:
        """`of_square` in place, with `work` of the same shape as scratch."""

    def of_square_quickly_(self, square: Tensor, work: Tensor) -> Tensor:
        """`of_square_` to within a few rounding errors, for squares that may be just below 0."""
        return self.of_square_(square.abs_(), work)

    @abstractmethod
    def mixture(self, dim: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """Weights ω and precisions p with φ(t) = Σ ω exp(−p t²), fit for integrals in `dim`."""


class LineProfile(Profile):
    """A profile whose integrals along a line have closed forms. All take t ≥ 0."""

    reach = 52.0
    """Beyond this t, φ is below rounding."""

    @abstractmethod
    def value(self, t: Tensor) -> Tensor:
        """φ(t)."""

    @abstractmethod
    def value_(self, t: Tensor, work: Tensor) -> Tensor:
        """φ(t) in place."""

    @abstractmethod
    def log_slope(self, t: Tensor) -> Tensor:
        """−t φ′(t) / φ(t): the derivative of log φ in the log of the lengthscale."""

    @abstractmethod
    def head(self, t: Tensor) -> Tensor:
        """∫ φ over [0, t], without cancellation at small t."""

    @abstractmethod
    def head_moment(self, t: Tensor) -> Tensor:
        """∫ s φ(s) over [0, t], without cancellation at small t."""

    @abstractmethod
    def tail(self, t: Tensor) -> Tensor:
        """∫ φ over [t, ∞)."""

    @abstractmethod
    def double_tail(self, t: Tensor) -> Tensor:
        """∫ tail over [t, ∞)."""


class SquaredExponential(LineProfile):
    """exp(−t²)."""

    name = "RBF"
    reach = 7.5

    def of_square(self, square: Tensor) -> Tensor:
        return torch.exp(-square)

    def of_square_(self, square: Tensor, work: Tensor) -> Tensor:
        return square.neg_().exp_()

    def mixture(self, dim: int, like: Tensor) -> tuple[Tensor, Tensor]:
        return like.new_ones(1), like.new_ones(1)

    def value(self, t: Tensor) -> Tensor:
        return torch.exp(-t * t)

    def value_(self, t: Tensor, work: Tensor) -> Tensor:
        return t.mul_(t).neg_().exp_()

    def log_slope(self, t: Tensor) -> Tensor:
        return 2 * t * t

    def head(self, t: Tensor) -> Tensor:
        return math.sqrt(math.pi) / 2 * torch.erf(t)

    def head_moment(self, t: Tensor) -> Tensor:
        return -torch.expm1(-t * t) / 2

    def tail(self, t: Tensor) -> Tensor:
        return math.sqrt(math.pi) / 2 * torch.erfc(t)

    def double_tail(self, t: Tensor) -> Tensor:
        return self.value(t) / 2 - t * self.tail(t)

    def __reduce__(self) -> str:
        return "RBF"  # it is known by its identity, which a pickled result must keep


RBF = SquaredExponential()


@dataclass(frozen=True)
class Matern(LineProfile):
    """p(t) exp(−t), for half-integer smoothness ν."""

    nu: float

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"Matern-{round(2 * self.nu)}/2"

    @property
    def differentiable(self) -> bool:  # type: ignore[override]
        return self.nu > 1

    @property
    def rate(self) -> float:
        return math.sqrt(2 * self.nu)

    @cached_property
    def polynomial(self) -> list[float]:
        """The coefficients of p, lowest power first."""
        m = int(self.nu)
        return [2**k * math.comb(m, k) / math.perm(2 * m, k) for k in range(m + 1)]

    def of_square(self, square: Tensor) -> Tensor:
        # The root has no derivative at 0, so the series in t² takes over there.
        near = square < (1e-12 if self.differentiable else TINY)
        curvature = 1 / (4 * self.nu - 4) if self.differentiable else 0.0
        far = self.value(torch.where(near, 1.0, square).sqrt())
        return torch.where(near, 1 - curvature * square, far)

    def of_square_(self, square: Tensor, work: Tensor) -> Tensor:
        return self.value_(square.sqrt_(), work)

    def of_square_quickly_(self, square: Tensor, work: Tensor) -> Tensor:
        # rsqrt and exp2 take half the time of sqrt and exp.
        t = square.mul_(torch.rsqrt(square.clamp_(min=TINY), out=work))
        factor = self._polynomial_into(t, work)
        return t.mul_(-math.log2(math.e)).exp2_().mul_(factor)

    def mixture(self, dim: int, like: Tensor) -> tuple[Tensor, Tensor]:
        weights, draws = _gamma_rule(like.new_tensor(self.nu), dim, depth=36)
        return weights, 0.25 / draws

    def value(self, t: Tensor) -> Tensor:
        return _horner(self.polynomial, t) * torch.exp(-t)

    def value_(self, t: Tensor, work: Tensor) -> Tensor:
        factor = self._polynomial_into(t, work)
        return t.neg_().exp_().mul_(factor)

    def _polynomial_into(self, t: Tensor, work: Tensor) -> Tensor | float:
        if self.nu < 1:
            return 1.0
        *lower, second, top = self.polynomial
        torch.add(t.new_tensor(second), t, alpha=top, out=work)
        for coefficient in reversed(lower):
            torch.addcmul(t.new_tensor(coefficient), work, t, out=work)
        return work

    def log_slope(self, t: Tensor) -> Tensor:
        p = self.polynomial
        fall = [
            c - (k + 1) * above for k, (c, above) in enumerate(zip(p, [*p[1:], 0], strict=True))
        ]
        return t * _horner(fall, t) / _horner(p, t)

    def head(self, t: Tensor) -> Tensor:
        total, *rest = _integrate_tail(self.polynomial)
        return -total * torch.expm1(-t) - _horner([0.0, *rest], t) * torch.exp(-t)

    def head_moment(self, t: Tensor) -> Tensor:
        parts = [
            c * math.factorial(k + 1) * torch.special.gammainc(t.new_tensor(k + 2.0), t)
            for k, c in enumerate(self.polynomial)
        ]
        return torch.stack(parts).sum(0)

    def tail(self, t: Tensor) -> Tensor:
        return _horner(_integrate_tail(self.polynomial), t) * torch.exp(-t)

    def double_tail(self, t: Tensor) -> Tensor:
        return _horner(_integrate_tail(_integrate_tail(self.polynomial)), t) * torch.exp(-t)


@dataclass(frozen=True, eq=False)
class RationalQuadratic(Profile):
    """(1 + t²/α)^(−α)."""

    alpha: Tensor
    name = "RQ"

    def of_square(self, square: Tensor) -> Tensor:
        return torch.exp(-self.alpha * torch.log1p(square / self.alpha))

    def of_square_(self, square: Tensor, work: Tensor) -> Tensor:
        return square.div_(self.alpha).log1p_().mul_(-self.alpha).exp_()

    def mixture(self, dim: int, like: Tensor) -> tuple[Tensor, Tensor]:
        weights, draws = _gamma_rule(self.alpha, dim, depth=48)
        return weights, draws / self.alpha


def _horner(coefficients: Sequence[float], t: Tensor) -> Tensor:
    if len(coefficients) == 1:
        return torch.full_like(t, coefficients[0])
    total = coefficients[-1] * t + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * t + coefficient
    return total


def _integrate_tail(p: Sequence[float]) -> list[float]:
    """The polynomial q with q(t) exp(−t) = ∫ p(s) exp(−s) over [t, ∞)."""
    return [sum(p[k] * math.perm(k, k - j) for k in range(j, len(p))) for j in range(len(p))]


def _gamma_rule(shape: Tensor, dim: int, depth: float) -> tuple[Tensor, Tensor]:
    """Weights and points for an expectation over Gamma(shape, 1), down to weights of exp(−depth).

    This is the trapezoid rule in the logarithm, which converges geometrically. At short
    lengthscales an integral over d dimensions tilts the law by a power d/2, so the step and the
    range make room for that.
    """
    k = shape.item()
    tilted = k + min(dim, 24) / 2
    step = min(0.25, 0.5 / math.sqrt(tilted + 1))
    low = max(-72.0, math.log(k) - depth / k - (8 / math.sqrt(k) if k > 4 else 0))
    high = math.log(tilted + 9 * math.sqrt(tilted) + 28)
    logs = torch.arange(low, high, step, dtype=torch.float64, device=shape.device) - math.log(k)
    weights = torch.exp(shape * logs - k * torch.expm1(logs))
    # Below the grid the weights fall geometrically: the first point stands for them all.
    weights = torch.cat([weights[:1] / -torch.expm1(-shape * step), weights[1:]])
    return weights / weights.sum(), k * logs.exp()
