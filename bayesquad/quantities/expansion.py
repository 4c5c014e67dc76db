"""The posterior mean as a sum of products of functions of one input each.

It has this form if the kernel has. Under independent inputs, its variance and Sobol's parts of that
then follow from one-dimensional integrals (Chen, Jin and Sudjianto, 2005).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..functionals.atoms import ProductMeasure
from ..kernels.functions import Enveloped, KernelFunction, Radial, Scaled, Separable, Sum, Warped
from ..kernels.orthogonal import OrthogonalAnova
from ..kernels.profiles import RBF
from ..kernels.warps import Probit, Rescale

_GRID = 512
_FINEST_GRID = 2048
"""Points on an axis. Half of the first resolve the default kernel's shortest waves. With few inputs
a run resolves finer detail, so the grid is the second over their number."""

_LARGEST_TABLE = 2**24
"""Factors with more numbers than this would take too much memory."""

_REACHES = (7.5, 6.0)
"""Two rules on interleaved grids end at these normal scores. So their difference shows the errors
of the step and of the tails."""

_BLOCK = 2**16
"""Work goes in blocks of this many numbers, which stay in the cache."""

Terms: TypeAlias = list[tuple[Tensor, Tensor]]
"""Parts of a sum, each with `d x Q x R` factors on a grid and their `R x m` coefficients."""


class _NoProduct(Exception):
    """The kernel is no sum of products."""


def _terms(kernel: KernelFunction, grid: Tensor, nodes: Tensor, alpha: Tensor) -> Terms:
    """Of K(·, nodes) @ alpha, for `Q x d` values of the axes, `n x d` nodes and `n x m` alpha."""
    if type(kernel) not in _FORMS:
        raise _NoProduct
    return _FORMS[type(kernel)](kernel, grid, nodes, alpha)


def _separable(kernel: Separable | Radial, grid: Tensor, nodes: Tensor, alpha: Tensor) -> Terms:
    if isinstance(kernel, Radial) and kernel.profile is not RBF and grid.shape[1] > 1:
        raise _NoProduct
    share = kernel.share if isinstance(kernel, Separable) else 1.0
    axes = zip(grid.T, nodes.T, kernel.rate.expand(grid.shape[1]), strict=True)
    lines = [Radial(kernel.profile, r[None]).matrix(t[:, None], x[:, None]) for t, x, r in axes]
    return [(torch.stack(lines).mul_(share).add_(1 - share), alpha)]


def _enveloped(kernel: Enveloped, grid: Tensor, nodes: Tensor, alpha: Tensor) -> Terms:
    logs = kernel.offset / grid.shape[1] + grid * (kernel.linear + grid * kernel.quadratic)
    terms = _terms(kernel.base, grid, nodes, alpha * kernel.envelope(nodes)[:, None])
    return [(factors * logs.T[..., None].exp(), weights) for factors, weights in terms]


def _warped(kernel: Warped, grid: Tensor, nodes: Tensor, alpha: Tensor) -> Terms:
    if not isinstance(kernel.warp, Rescale | Probit):  # these act on each axis by itself
        raise _NoProduct
    return _terms(kernel.base, kernel.warp(grid), kernel.warp(nodes), alpha)


def _anova(kernel: OrthogonalAnova, grid: Tensor, nodes: Tensor, alpha: Tensor) -> Terms:
    sizes, known = kernel.lifted(nodes)
    features = kernel.basis(grid)
    alpha, (dim, outputs) = alpha * sizes[:, None], (grid.shape[1], alpha.shape[1])
    joint = torch.einsum("qif,nif->iqn", features * kernel.joint, known) + 1
    main = torch.einsum("qif,nif,nm->qim", features * kernel.main, known, alpha)
    # A main effect is a product in which the factors of the other axes are 1.
    own = torch.eye(dim, dtype=torch.bool, device=grid.device)[:, None, :, None]
    envelope = kernel.log_sizes(features).exp().T[..., None]
    return [
        (envelope * joint, alpha),
        (envelope * main.where(own, 1.0).flatten(2), torch.eye(outputs).to(alpha).repeat(dim, 1)),
        (envelope, kernel.constant * alpha.sum(0, keepdim=True)),
    ]


_FORMS: dict[type, Callable[[Any, Tensor, Tensor, Tensor], Terms]] = {
    Separable: _separable,
    Radial: _separable,
    Enveloped: _enveloped,
    Warped: _warped,
    OrthogonalAnova: _anova,
    Scaled: lambda kernel, grid, x, alpha: _terms(kernel.base, grid, x, kernel.scale * alpha),
    Sum: lambda kernel, *rest: [term for part in kernel.parts for term in _terms(part, *rest)],
}


def _rules(axes: ProductMeasure, size: int) -> tuple[Tensor, Tensor]:
    """Increasing values of each axis, `Q x d`, and the weights of two rules on them, `2 x Q x d`.

    These are trapezoid rules in normal scores or, on a discrete axis, the sum over its values.
    """
    size = max([size, *(len(values) for values, _ in axes.supports.values())])
    z = _REACHES[0] * torch.linspace(-1, 1, size, dtype=torch.float64, device=axes.lower.device)
    grid = axes.from_scores(z[:, None].expand(-1, axes.dim))
    weights = z.new_zeros(2, size, axes.dim)
    for rule, reach in enumerate(_REACHES):
        weights[rule, rule::2] = ((-z * z / 2).exp() * (z.abs() <= reach))[rule::2, None]
    for axis, (values, masses) in axes.supports.items():
        grid[:, axis] = pad(values, (0, size - len(values)), value=values[-1].item())
        weights[..., axis] = pad(masses, (0, size - len(values)))
    return grid, weights / weights.sum(1, keepdim=True)


def _others(factors: Tensor) -> Tensor:
    """For each of `d x ...` factors, the product of the rest."""
    one = torch.ones_like(factors[:1])
    after = torch.cat([one, factors.flip(0)[:-1]]).cumprod(0).flip(0)
    return torch.cat([one, factors[:-1]]).cumprod(0) * after


def _variances(means: Tensor, centred: list[Tensor], weights: Tensor) -> Tensor:
    """The variance, its `d` first-order parts and its `d` total ones, `(1 + 2 d) x m`.

    The weights are large and cancel, so no part is found as the difference of two others.

    Args:
        means: Of the factors, `d x R`.
        centred: For each axis, the factors less their means, times the roots of the rule's weights.
        weights: `R x m`.
    """
    dim, count = means.shape
    alone = _others(means)[..., None] * weights
    first = torch.stack([(c @ w).square().sum(0) for c, w in zip(centred, alone, strict=True)])
    joint = torch.zeros_like(first[0])
    shared = torch.zeros_like(first)
    for rows in torch.arange(count, device=means.device).split(max(_BLOCK // count, 16)):
        covariances = [factors[:, rows].T @ factors for factors in centred]
        squares = [torch.outer(mean[rows], mean) for mean in means]
        # The second moment of the product over the axes before each, and over those after it: the
        # part in which none of them varies, and the rest.
        sweeps = []
        for order in (range(dim), reversed(range(dim))):
            sweep = [(torch.ones_like(squares[0]), torch.zeros_like(squares[0]))]
            for i in order:
                still, varying = sweep[-1]
                grown = varying * squares[i] + (still + varying) * covariances[i]
                sweep.append((still * squares[i], grown))
            sweeps.append(sweep[:-1])
        for i, ((a, b), (c, d)) in enumerate(zip(sweeps[0], sweeps[1][::-1], strict=True)):
            with_earlier = covariances[i] * b * c  # counts each interaction at its last axis
            with_any = with_earlier + covariances[i] * (a + b) * d
            joint += (weights[rows] * (with_earlier @ weights)).sum(0)
            shared[i] += (weights[rows] * (with_any @ weights)).sum(0)
    return torch.cat([(first.sum(0) + joint)[None], first, first + shared])


def _pair_variances(means: Tensor, centred: list[Tensor], weights: Tensor) -> Tensor:
    """The `d² x m` second-order parts of the variance, with zeros for the diagonal."""
    roots = [torch.linalg.qr(factors, mode="r").R for factors in centred]
    parts = weights.new_zeros(len(means), len(means), weights.shape[1])
    for i, root in enumerate(roots):
        rest = _others(means.index_fill(0, torch.tensor(i, device=means.device), 1.0))
        for j in range(i):
            effects = (root * (rest[j] * weights.T)[:, None]) @ roots[j].T
            parts[i, j] = parts[j, i] = effects.square().sum((1, 2))
    return parts.flatten(0, 1)


@dataclass(frozen=True, eq=False)
class Expansion:
    """The `m` functions Σᵣ weightsᵣ Πᵢ factorᵢᵣ(xᵢ) of `d` independent inputs.

    Attributes:
        grid, rules: As `_rules` gives them.
        factors: On the grid, `d x Q x R`.
        weights: `R x m`.
    """

    grid: Tensor
    rules: Tensor
    factors: Tensor
    weights: Tensor

    @staticmethod
    def of(
        kernel: KernelFunction, nodes: Tensor, alpha: Tensor, axes: ProductMeasure
    ) -> Expansion | None:
        """Of K(·, nodes) @ alpha. None if the kernel has no such form, or it would be too large."""
        try:
            count = sum(len(weights) for _, weights in _terms(kernel, nodes[:1], nodes, alpha))
        except _NoProduct:
            return None
        grid, rules = _rules(axes, max(_GRID, _FINEST_GRID // axes.dim))
        if grid.numel() * count > _LARGEST_TABLE:
            return None
        factors, weights = zip(*_terms(kernel, grid, nodes, alpha), strict=True)
        return Expansion(grid, rules, torch.cat(factors, 2), torch.cat(weights))

    def __call__(self, x: Tensor) -> Tensor:
        """At `N x d` points, `N x m`, with the factors interpolated linearly."""
        grid = self.grid.T.contiguous()
        columns = x.T.contiguous()
        lower = (torch.searchsorted(grid, columns) - 1).clamp_(0, len(self.grid) - 2)
        start, end = grid.gather(1, lower), grid.gather(1, lower + 1)
        shares = ((columns - start) / (end - start)).nan_to_num_(0.0).clamp_(0, 1)[..., None]
        values = []
        size = max(_BLOCK // 2 // len(self.weights), 32)
        for places, parts in zip(lower.split(size, 1), shares.split(size, 1), strict=True):
            product = x.new_ones(places.shape[1], len(self.weights))
            for table, place, share in zip(self.factors, places, parts, strict=True):
                product *= table.index_select(0, place).lerp_(
                    table[1:].index_select(0, place), share
                )
            values.append(product @ self.weights)
        return torch.cat(values)

    def _by_rule(self, formula: Callable[[Tensor, list[Tensor], Tensor], Tensor]) -> Tensor:
        results = []
        for rule in self.rules.mT:
            means = (rule[:, None] @ self.factors)[:, 0]
            centred = []
            for table, mean, masses in zip(self.factors, means, rule, strict=True):
                centred.append((table[masses > 0] - mean) * masses[masses > 0, None].sqrt())
            results.append(formula(means, centred, self.weights).T)
        return torch.stack(results)

    def variances(self) -> Tensor:
        """By each rule, the variance and its first-order and total parts: `2 x m x (1 + 2 d)`."""
        return self._by_rule(_variances)

    def rounding(self) -> Tensor:
        """The typical rounding error of `variances`, `m`.

        They are quadratic in weights that are large and cancel. Both rules can err alike.
        """
        rule = self.rules.mean(0).T[:, None]
        squares, means = (rule @ self.factors.square())[:, 0], (rule @ self.factors)[:, 0]
        variances = (squares.prod(0) - means.square().prod(0)).clamp(min=0)
        return torch.finfo(rule.dtype).eps * variances @ self.weights.square()

    def pair_variances(self) -> Tensor:
        """By each rule, the second-order parts: `2 x m x d²`."""
        return self._by_rule(_pair_variances)
