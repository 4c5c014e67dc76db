"""The dispatch table of exact embeddings, and the rules that take a kernel apart for it.

`potential` gives v(x) for an atom, and `inner` gives ⟨v₁, v₂⟩ for two. Both return None where
there is no formula.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..functionals.atoms import Atom, Axes, Estimated, Normal, Points, Shell, Slope
from ..kernels.forms import (
    Constant,
    Form,
    Linear,
    Modulated,
    Product,
    Scaled,
    Separable,
    Sum,
    Warped,
)
from ..kernels.warps import Select
from . import derivative, envelope, mixtures, separable, sphere
from .discrete import PointSum
from .formula import Potential

Formula = tuple[Any, type, Callable[..., Potential | None], Callable[..., Tensor | None]]


def _exact_mass(atom: Atom) -> float | None:
    return None if isinstance(atom, Estimated) else atom.mass()


def _constant(atom: Atom, form: Constant) -> Potential | None:
    mass = _exact_mass(atom)
    return None if mass is None else lambda x: (mass * form.value).expand(len(x))


def _constant_inner(first: Atom, second: Atom, form: Constant) -> Tensor:
    return form.value * first.mass() * second.mass()


def _linear(atom: Atom, form: Linear) -> Potential | None:
    moment = atom.first_moment()
    return None if moment is None else lambda x: x @ (form.variance * moment)


def _linear_inner(first: Atom, second: Atom, form: Linear) -> Tensor | None:
    one, two = first.first_moment(), second.first_moment()
    return None if one is None or two is None else form.paired(one, two)


def _scaled(atom: Atom, form: Scaled) -> Potential | None:
    base = potential(atom, form.base)
    return None if base is None else lambda x: form.scale * base(x)


def _scaled_inner(first: Atom, second: Atom, form: Scaled) -> Tensor | None:
    base = inner(first, second, form.base)
    return None if base is None else form.scale * base


def _warped(atom: Atom, form: Warped) -> Potential | None:
    image = atom.push(form.warp)
    base = None if image is None else potential(image, form.base)
    return None if base is None else lambda x: base(form.warp(x))


def _warped_inner(first: Atom, second: Atom, form: Warped) -> Tensor | None:
    one, two = first.push(form.warp), second.push(form.warp)
    return None if one is None or two is None else inner(one, two, form.base)


def _modulated(atom: Axes | Normal, form: Modulated) -> Potential | None:
    tilted = envelope.tilt(atom, form)
    if tilted is None:
        return envelope.potential(atom, form) if isinstance(atom, Axes) else None
    base = potential(tilted[1], form.base)
    return None if base is None else lambda x: tilted[0] * form.envelope(x) * base(x)


def _modulated_inner(first: Axes | Normal, second: Axes | Normal, form: Modulated) -> Tensor | None:
    one, two = envelope.tilt(first, form), envelope.tilt(second, form)
    if one is None or two is None:
        return envelope.inner(first, second, form)
    base = inner(one[1], two[1], form.base)
    return None if base is None else one[0] * two[0] * base


def used_dims(form: Form, dim: int) -> set[int]:
    """The coordinates on which a kernel may depend."""
    if isinstance(form, Warped) and isinstance(form.warp, Select):
        return {form.warp.dims[axis] for axis in used_dims(form.base, len(form.warp.dims))}
    if isinstance(form, Constant | Scaled | Sum | Product):
        return set().union(*(used_dims(child, dim) for child in form.children()))
    return set(range(dim))


def _splits(atom: Atom, form: Sum | Product) -> bool:
    """A sum always integrates part by part; a product does on independent, separate axes."""
    if isinstance(form, Sum):
        return True
    if not isinstance(atom, Axes):
        return False
    dims = [axis for part in form.parts for axis in used_dims(part, len(atom.lower))]
    return len(dims) == len(set(dims))


def _composite(atom: Atom, form: Sum | Product) -> Potential | None:
    found = [potential(atom, part) for part in form.parts] if _splits(atom, form) else [None]
    parts = [part for part in found if part is not None]
    return None if len(parts) < len(found) else lambda x: form.fold([part(x) for part in parts])


def _composite_inner(first: Atom, second: Atom, form: Sum | Product) -> Tensor | None:
    if not (_splits(first, form) and _splits(second, form)):
        return None
    found = [inner(first, second, part) for part in form.parts]
    parts = [part for part in found if part is not None]
    return None if len(parts) < len(found) else form.fold(parts)


# Atom, form, potential, inner product. The first row that gives an answer is used.
FORMULAS: list[Formula] = [
    (Points, Form, PointSum, lambda a, b, form: b.weights @ PointSum(a, form)(b.points)),
    (Slope, Form, derivative.potential, derivative.inner),
    (Atom, Constant, _constant, _constant_inner),
    (Atom, Linear, _linear, _linear_inner),
    (Atom, Scaled, _scaled, _scaled_inner),
    (Atom, Warped, _warped, _warped_inner),
    (Atom, Sum, _composite, _composite_inner),
    (Atom, Product, _composite, _composite_inner),
    (Axes | Normal, Modulated, _modulated, _modulated_inner),
    (Axes, Separable, separable.potential, separable.inner),
    (Axes | Normal, Form, mixtures.potential, mixtures.inner),
    (Shell, Form, sphere.potential, sphere.inner),
]

REGISTERED: dict[tuple[type, type], Callable[[Any, Any], tuple[Callable[..., Any], Any]]] = {}
"""Users' formulas, by functional class and kernel class. The newest comes first."""


def _registered(atom: Atom, form: Form) -> tuple[Potential, Tensor] | None:
    for (functional_type, kernel_type), build in reversed(REGISTERED.items()):
        if isinstance(atom.source, functional_type) and isinstance(form.source, kernel_type):
            function, squared_norm = build(atom.source, form.source)
            factor, device = atom.source._terms()[0][0], atom.source._like.device  # type: ignore[attr-defined]

            def convert(value: object, device: torch.device = device) -> Tensor:
                return torch.as_tensor(value, dtype=torch.float64, device=device)

            def at(x: Tensor, function: Any = function, factor: float = factor) -> Tensor:
                return convert(function(x)).reshape(len(x)) / factor

            return at, convert(squared_norm).reshape(()) / factor**2
    return None


def potential(atom: Atom, form: Form) -> Potential | None:
    own = _registered(atom, form)
    if own is not None:
        return own[0]
    for atom_type, form_type, build, _ in FORMULAS:
        if isinstance(atom, atom_type) and isinstance(form, form_type):
            found = build(atom, form)
            if found is not None:
                return found
    return None


def inner(first: Atom, second: Atom, form: Form) -> Tensor | None:
    own = _registered(first, form) if first is second else None
    if own is not None:
        return own[1]
    for atom_type, form_type, _, product in FORMULAS:
        if isinstance(first, atom_type) and isinstance(second, atom_type):
            found = product(first, second, form) if isinstance(form, form_type) else None
            if found is not None:
                return found
    return None
