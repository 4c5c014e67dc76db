"""Any smooth enough kernel on a derivative, by automatic differentiation."""

from __future__ import annotations

import torch
from torch import Tensor

from ..errors import InputError
from ..functionals.atoms import Slope
from ..kernels.forms import Form
from ..kernels.opaque import Opaque
from .formula import Potential


def slopes(function: Potential, at: Tensor, axis: int, keep_graph: bool) -> Tensor:
    """The derivative along `axis` of a function that acts on each row of `at` alone."""
    with torch.enable_grad():
        at = at.detach().clone().requires_grad_()
        values = function(at)
        if not values.requires_grad:
            return torch.zeros_like(values)
        (gradient,) = torch.autograd.grad(
            values.sum(), at, create_graph=keep_graph, materialize_grads=True
        )
    return gradient[:, axis] if keep_graph else gradient[:, axis].detach()


def potential(slope: Slope, form: Form) -> Potential:
    if not form.differentiable(slope.axis):
        raise _too_rough()

    def at(x: Tensor) -> Tensor:
        points = slope.point.expand_as(x)
        return slopes(lambda z: form.paired(z, x), points, slope.axis, form.tracks_gradients(x))

    return at


def inner(first: Slope, second: Slope, form: Form) -> Tensor:
    embedding, keep_graph = potential(first, form), form.tracks_gradients()
    opaque = [leaf for leaf in form.leaves() if isinstance(leaf, Opaque)]
    if not opaque or not torch.equal(first.point, second.point):
        return slopes(embedding, second.point[None], second.axis, keep_graph)[0]
    # GPyTorch clamps distances near zero, which ruins second derivatives there. So take the
    # limit from both sides, and see that v has no jump at the point, as it has for a rough kernel.
    lengths = [
        module.lengthscale.min().item()
        for leaf in opaque
        for module in leaf.kernel.modules()
        if getattr(module, "has_lengthscale", False)
    ]
    step = 1e-6 * min(lengths, default=1.0)
    steps = step * second.point.new_tensor([1, -1, 2, -2])
    near = second.point + steps[:, None] * second.first_moment()
    curvature = slopes(embedding, near, second.axis, keep_graph)
    limit = curvature[:2].sum() - curvature[2:].mean()
    if first.axis == second.axis:
        values = embedding(near[:2])
        secant = (values[0] - values[1]) / (near[0] - near[1])[second.axis]
        if not (secant - limit).abs() <= 1e-2 * limit.abs() + 1e-8 * values.abs().max():
            raise _too_rough()
    return limit


def _too_rough() -> InputError:
    return InputError(
        "kernel is too rough for Derivative: its functions are not differentiable, as with "
        "Matérn-1/2. Use a smoother kernel, such as Matérn-3/2, Matérn-5/2 or RBF."
    )
