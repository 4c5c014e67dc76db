"""Any smooth enough kernel on a derivative, by automatic differentiation."""

from __future__ import annotations

import torch
from torch import Tensor

from ..functionals.atoms import PointDerivative
from ..kernels.functions import KernelFunction
from ..kernels.unknown import GPyTorchFunction
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from .formula import Potential


@outside_inference_mode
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


def potential(slope: PointDerivative, kernel: KernelFunction) -> Potential:
    if not kernel.differentiable(slope.axis):
        raise _too_rough()

    def at(x: Tensor) -> Tensor:
        points = slope.point.expand_as(x)
        return slopes(lambda z: kernel.paired(z, x), points, slope.axis, kernel.tracks_gradients(x))

    return at


def inner(first: PointDerivative, second: PointDerivative, kernel: KernelFunction) -> Tensor:
    embedding = potential(first, kernel)
    keep_graph = kernel.tracks_gradients()
    unknown = [leaf for leaf in kernel.leaves() if isinstance(leaf, GPyTorchFunction)]
    if not unknown or not torch.equal(first.point, second.point):
        return slopes(embedding, second.point[None], second.axis, keep_graph)[0]
    # GPyTorch clamps distances near zero, which ruins second derivatives there. So take the
    # limit from both sides, and see that v has no jump at the point, as it has for a rough kernel.
    lengths = [
        module.lengthscale.min().item()
        for leaf in unknown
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
