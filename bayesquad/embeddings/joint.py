"""The embeddings of several functionals under one kernel, and their inner products."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations, combinations_with_replacement

import torch
from torch import Tensor

from ..functionals.atoms import Atom, PointDerivative, PointMasses, ProductMeasure
from ..functionals.base import Functional, kind_of, terms_of
from ..kernels.functions import KernelFunction, Scaled, Sum
from . import table
from .batches import inner_products
from .compression import EXACT_POINTS
from .derivative import slopes
from .formula import Potential
from .surrogate import surrogate


def summands(kernel: KernelFunction) -> Iterator[KernelFunction]:
    """The additive parts of a kernel, so that only those without a formula need a surrogate."""
    if isinstance(kernel, Sum) and kernel.source is None:
        for part in kernel.parts:
            yield from summands(part)
    elif isinstance(kernel, Scaled) and kernel.source is None:
        yield from (Scaled(part, kernel.scale) for part in summands(kernel.base))
    else:
        yield kernel


@torch.no_grad()
def _cross_terms(atoms: list[Atom], kernel: KernelFunction) -> dict[tuple[int, int], Tensor]:
    """The inner products of distinct atoms that can be had in one batch."""
    boxes = {index: atom for index, atom in enumerate(atoms) if isinstance(atom, ProductMeasure)}
    if len(boxes) < 3:
        return {}
    pairs = torch.triu_indices(len(boxes), len(boxes), 1).T
    products = inner_products(list(boxes.values()), kernel, pairs)
    return {} if products is None else dict(zip(combinations(boxes, 2), products, strict=True))


class _Block:
    """Atoms under one summand of the kernel, with a surrogate for each that needs one."""

    def __init__(self, atoms: list[Atom], kernel: KernelFunction, dim: int):
        self.kernel = kernel
        self.atoms = list(atoms)
        self.errors = [0.0] * len(atoms)
        self._known = _cross_terms(atoms, kernel)
        found = [table.potential(atom, kernel) for atom in atoms]

        def replace(index: int) -> None:
            self.atoms[index], self.errors[index] = surrogate(atoms[index], kernel, dim)
            found[index] = table.potential(self.atoms[index], kernel)

        for index, atom in enumerate(atoms):
            if (
                found[index] is None
                or isinstance(atom, PointMasses)
                and len(atom.points) > EXACT_POINTS
            ):
                replace(index)
        # A cross term that is merely approximate would ruin the cancellation in the worst-case
        # error. So where one is missing, the surrogate replaces the atom everywhere.
        for i, j in combinations_with_replacement(range(len(atoms)), 2):
            discrete = any(isinstance(self.atoms[k], PointMasses | PointDerivative) for k in (i, j))
            if not discrete and (i, j) not in self._known:
                product = table.inner(atoms[i], atoms[j], kernel)
                if product is None:
                    replace(j)
                else:
                    self._known[i, j] = product.detach()
        self.potentials: list[Potential] = [p for p in found if p is not None]
        for index, atom in enumerate(atoms):
            if isinstance(atom, PointDerivative):
                self._inner(index, index)  # refuses a rough kernel now, not at first use

    def _inner(self, i: int, j: int) -> Tensor:
        for one, other in ((i, j), (j, i)):
            atom = self.atoms[one]
            if isinstance(atom, PointMasses):
                return atom.weights @ self.potentials[other](atom.points)
        for one, other in ((i, j), (j, i)):
            atom = self.atoms[one]
            if isinstance(atom, PointDerivative) and not isinstance(
                self.atoms[other], PointDerivative
            ):
                keep_graph = self.kernel.tracks_gradients()
                return slopes(self.potentials[other], atom.point[None], atom.axis, keep_graph)[0]
        if (i, j) in self._known and not self.kernel.tracks_gradients():
            return self._known[i, j]
        product = table.inner(self.atoms[i], self.atoms[j], self.kernel)
        assert product is not None
        return product

    def gram(self) -> Tensor:
        count = len(self.atoms)
        upper = {
            (i, j): self._inner(i, j) for i, j in combinations_with_replacement(range(count), 2)
        }
        entries = [upper[min(i, j), max(i, j)] for i in range(count) for j in range(count)]
        return torch.stack([entry.to(entries[0].device) for entry in entries]).view(count, count)

    def own_sizes(self) -> list[float]:
        """Σ wᵢ² K(zᵢ, zᵢ) for signed sums, whose norm may be much less than its rounding noise."""
        return [
            (atom.weights.square() @ self.kernel.diagonal(atom.points)).item()
            if isinstance(atom, PointMasses) and (atom.weights < 0).any()
            else 0.0
            for atom in self.atoms
        ]


class JointEmbedding:
    """The embeddings v₁, …, vₖ of k functionals, on float64 tensors.

    Attributes:
        errors: `k` estimates of ‖v − ṽ‖, 0 where a formula is exact.
    """

    def __init__(self, functionals: Sequence[Functional], kernel: KernelFunction):
        self.kernel = kernel
        terms = [terms_of(functional) for functional in functionals]
        atoms = list({id(atom): atom for row in terms for _, atom in row}.values())
        column = {id(atom): index for index, atom in enumerate(atoms)}
        device = kind_of(functionals[0]).device
        self._mix = torch.zeros(len(terms), len(atoms), dtype=torch.float64, device=device)
        self._sizes = torch.zeros_like(self._mix)
        for index, row in enumerate(terms):
            for coefficient, atom in row:
                self._mix[index, column[id(atom)]] += coefficient
                self._sizes[index, column[id(atom)]] += abs(coefficient)
        self._blocks = [_Block(atoms, part, functionals[0].dim) for part in summands(kernel)]
        # The summands' spaces are orthogonal; within one, the triangle inequality holds.
        errors = self._mix.new_tensor([block.errors for block in self._blocks])
        self.errors = (errors @ self._mix.abs().T).norm(dim=0)

    def __call__(self, x: Tensor) -> Tensor:
        """The values at `n x d` points, `n x k`."""
        parts = [torch.stack([at(x) for at in block.potentials], -1) for block in self._blocks]
        return sum(parts[1:], parts[0]) @ self._mix.T

    def _atom_gram(self) -> Tensor:
        return torch.stack([block.gram() for block in self._blocks]).sum(0)

    @cached_property
    def _fixed_gram(self) -> Tensor:
        with torch.no_grad():
            return self._atom_gram()

    @property
    def gram(self) -> Tensor:
        """⟨vᵢ, vⱼ⟩, `k x k`: the prior covariance of the functionals."""
        atoms = self._atom_gram() if self.kernel.tracks_gradients() else self._fixed_gram
        return self._mix @ atoms @ self._mix.T

    @cached_property
    def magnitudes(self) -> Tensor:
        """The `k` norms as if nothing cancelled, to which rounding errors are proportional."""
        with torch.no_grad():
            own = self._mix.new_tensor([block.own_sizes() for block in self._blocks]).sum(0)
            return self._sizes @ torch.maximum(self._fixed_gram.diagonal(), own).sqrt()


RESOLUTION = 1e-8
"""The worst-case error is a difference of squares: float64 resolves it to this share of ‖v‖."""


class Representer:
    """The embedding of one functional, on float64 tensors."""

    def __init__(self, functional: Functional, kernel: KernelFunction):
        self.functional = functional
        self.kernel = kernel
        self._joint = JointEmbedding([functional], kernel)
        self.error = self._joint.errors.item()

    def __call__(self, x: Tensor) -> Tensor:
        """The values at `n x d` points, `n`."""
        return self._joint(x)[:, 0]

    @property
    def squared_norm(self) -> Tensor:
        return self._joint.gram[0, 0].clamp(min=0)

    @property
    def floor(self) -> float:
        """The smallest worst-case error that rounding lets us tell from zero."""
        return RESOLUTION * self._joint.magnitudes.item()

    def total_error(self, square: Tensor, floor: float = 0.0) -> Tensor:
        """A worst-case error from its computed square: floored, and with the surrogate's error."""
        return (square.clamp(min=max(floor, self.floor) ** 2) + self.error**2).sqrt()
