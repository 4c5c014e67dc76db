"""Moves nodes off the candidate set, all at once, to lower the worst-case error."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..embeddings.joint import Representer
from ..functionals.atoms import Presampled, SphereMeasure
from ..functionals.base import Functional, terms_of
from ..kernels.gradients import matrix_and_pull
from ..support.arrays import as_count, as_tensor
from ..support.errors import InputError
from ..support.inference_mode import outside_inference_mode
from ..support.linalg import cholesky
from ..support.optimise import minimise
from .optimal import Problem
from .positive import positive_rule
from .rule import Rule, origin_of

_FIRST_NOISE = 1e-2
"""The first leg's noise, as a share of the squared error that it adds at the start."""


def _on_sphere(functional: Functional, nodes: Tensor) -> Tensor:
    """Which nodes lie on a sphere that the functional integrates over."""
    atoms = [a.base if isinstance(a, Presampled) else a for _, a in terms_of(functional)]
    spherical = any(isinstance(atom, SphereMeasure) for atom in atoms)
    return ((nodes.norm(dim=1, keepdim=True) - 1).abs() < 1e-6) & spherical


def _room(functional: Functional, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds for each node: the first of the functional's domains that holds it.

    A node that is in none of them is held to the nodes' own bounding box.
    """
    lower, upper = nodes.amin(0).expand_as(nodes), nodes.amax(0).expand_as(nodes)
    domains = [atom.bounds() for _, atom in terms_of(functional)]
    found = [domain for domain in domains if domain is not None]
    # A point value next to a box is no licence to leave the box.
    bounded = [
        domain for domain in found if domain[0].isfinite().any() or domain[1].isfinite().any()
    ]
    for low, high in reversed(bounded or found):
        inside = ((nodes >= low) & (nodes <= high)).all(1, keepdim=True)
        lower, upper = torch.where(inside, low, lower), torch.where(inside, high, upper)
    sphere = _on_sphere(functional, nodes)
    return torch.where(sphere, -math.inf, lower), torch.where(sphere, math.inf, upper)


def move_nodes(
    embedding: Representer,
    nodes: Tensor,
    fixed: Tensor,
    noise: float,
    steps: int,
    room: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """Minimise the log of the worst-case error of `fixed` and `nodes` over `nodes`, by L-BFGS-B.

    They stay between the bounds in `room`, by default the functional's domain.
    """
    kernel = embedding.kernel
    functional = embedding.functional
    everything = torch.cat([fixed, nodes])
    spread = everything.std(0) if len(everything) > 1 else torch.ones_like(nodes[0])
    unit = torch.where(spread > 0, spread, 1.0) * len(everything) ** (-1 / max(nodes.shape[1], 2))
    lower, upper = room or _room(functional, nodes)
    nodes = nodes.clamp(lower, upper)
    sphere = _on_sphere(functional, nodes)
    squared_norm = embedding.squared_norm.item()
    floor = embedding.floor**2
    at_fixed = embedding(fixed) if len(fixed) else nodes.new_empty(0)
    among_fixed = kernel.matrix(fixed, fixed) if len(fixed) else nodes.new_empty(0, 0)

    def place(moves: Tensor) -> Tensor:
        moved = nodes + unit * moves.view_as(nodes)
        if sphere.any():
            moved = moved / torch.where(sphere, moved.norm(dim=1, keepdim=True), 1.0)
        return moved

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        moves = nodes.new_tensor(vector).requires_grad_()
        with torch.enable_grad():
            moved = place(moves)
            at_moved = embedding(moved) + 0 * moved[:, 0]  # a constant one has no graph
        points = torch.cat([fixed, moved.detach()])
        embedded = torch.cat([at_fixed, at_moved.detach()])
        rows, pull = matrix_and_pull(kernel, points[len(fixed) :], points)
        matrix = torch.cat([torch.cat([among_fixed, rows[:, : len(fixed)].T], 1), rows])
        # The jitter is the rounding noise of the weights, which would otherwise be exploited.
        matrix.diagonal().mul_(1 + 1e-15 * math.sqrt(len(points))).add_(noise)
        weights = torch.cholesky_solve(embedded[:, None], cholesky(matrix))[:, 0]
        square = max(squared_norm - (weights @ embedded).item(), 0.0) + floor
        # The weights are optimal, so their own change does not enter the gradient.
        own = weights[len(fixed) :]
        upstream = [own[:, None] * pull(weights), -own]
        (gradient,) = torch.autograd.grad([moved, at_moved], moves, upstream)
        return math.log(square), (2 / square * gradient).cpu().numpy()

    low, high = (((bound - nodes) / unit).flatten().cpu().numpy() for bound in (lower, upper))
    moves, _ = minimise(objective, np.zeros(nodes.numel()), low, high, steps=steps, tolerance=1e-9)
    return place(nodes.new_tensor(moves)).clamp(lower, upper)


def _descend(problem: Problem, nodes: Tensor, steps: int) -> Tensor:
    """Move the nodes in two legs.

    Under a very smooth kernel the first can stall early, when nodes run together and the error
    turns to rounding noise. A little noise in the first leg keeps them apart.
    """
    embedding = problem.embedding
    start = problem.project(nodes)
    size = problem.scale * start.weights().square().sum()
    noise = (_FIRST_NOISE * start.errors[-1] ** 2 / size).nan_to_num(posinf=0.0)
    for leg_noise, leg_steps in ((noise.item(), steps // 4), (0.0, steps - steps // 4)):
        if leg_steps:
            nodes = move_nodes(embedding, nodes, nodes[:0], leg_noise, leg_steps)
    return nodes


@outside_inference_mode
@torch.no_grad()
def refine(rule: Rule, *, steps: int = 300) -> Rule:
    """Move all of a rule's nodes at once to lower its worst-case error, with optimal weights.

    Nodes stay in the functional's domain: its box, the sphere, or all of space. The result is
    never worse than `rule`, and a rule built with `positive=True` keeps positive weights.

    Args:
        rule: From `greedy_rule` or `optimal_rule`.
        steps: The most L-BFGS steps. Each costs about n³ + n² d.
    """
    if not isinstance(rule, Rule):
        raise InputError(f"rule must be a Rule, such as greedy_rule gives, not {rule!r:.60}.")
    steps = as_count(steps, "steps")
    posed, positive = origin_of(rule)
    if posed is None:
        raise InputError(
            "rule was loaded from a file, which holds no functional or kernel. "
            "Use refine(optimal_rule(L, kernel, rule.nodes))."
        )
    problem = Problem.of(*posed)
    nodes = as_tensor(rule.nodes, "rule.nodes")
    moved = _descend(problem, nodes, steps)
    if positive:
        refined = positive_rule(problem, moved, torch.arange(len(moved)), len(moved), None)
    else:
        refined = problem.rule(moved, "")
    gain = float(rule.worst_case_error / refined.worst_case_error)
    if not gain > 1:
        return replace(rule, message="Moving the nodes did not lower the worst-case error.")
    message = f"Moving the nodes lowered the worst-case error {gain:.3g}-fold."
    return replace(refined, indices=None, message=message)
