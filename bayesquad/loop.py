"""The ledger of a sequential run: which points are finished, and which are still out."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .arrays import Array, Like, as_count, as_points, as_tensor, to_tensor
from .errors import InputError
from .limits import check_nodes


class Loop(ABC):
    """Ask and tell. A subclass says where to evaluate next."""

    def __init__(self, dim: int, like: Like):
        self._like = like
        self._x = torch.empty(0, dim, dtype=torch.float64, device=like.device)
        self._y = self._x.new_empty(0)
        self._pending = self._x

    @abstractmethod
    def _propose(self, q: int, insist: bool) -> Tensor:
        """Up to `q` new points, given the finished and the pending ones.

        There are fewer only if no more would help or, with `insist`, if none are left at all.
        """

    def _as_values(self, y: Array, name: str) -> Tensor:
        """Convert values, and refuse those that this loop cannot use."""
        return as_tensor(y, name, self._like.device).detach()

    def __len__(self) -> int:
        return len(self._x)

    @property
    def nodes(self) -> Array:
        """The finished points, `(n, d)`."""
        return self._like(self._x)

    @property
    def values(self) -> Array:
        """Their values, `(n, ...)`."""
        return self._like(self._y)

    @property
    def pending(self) -> Array:
        """The points that were asked for and have no value yet, `(p, d)`."""
        return self._like(self._pending)

    def _next(self, q: int, insist: bool = False) -> Tensor:
        with torch.no_grad():
            points = self._propose(q, insist)
        if len(points) == q or not insist:
            self._pending = torch.cat([self._pending, points])
        return points

    def ask(self, q: int = 1) -> Array:
        """The next `q` points to evaluate, `(q, d)`. They count as pending until told."""
        q = as_count(q, "q")
        check_nodes(len(self) + len(self._pending) + q, f"q={q}, with the earlier points,")
        points = self._next(q, insist=True)
        if len(points) < q:
            raise InputError(
                f"q is {q}, but only {len(points)} candidates are left that are neither evaluated "
                "nor pending. Ask for fewer, or pass more candidates."
            )
        return self._like(points)

    def tell(self, x: Array, y: Array) -> None:
        """Record values: `x` is `(n, d)` and `y` is `(n, ...)`, or one point and its value.

        The points may come in any order, and need not have been asked for.
        """
        dim = self._x.shape[1]
        points, values = to_tensor(x, "x", self._like.device), self._as_values(y, "y")
        single = points.shape == (dim,) and (dim > 1 or values.shape[:1] != (1,)) or not points.ndim
        points = as_points(points.reshape(1, -1) if single else points, "x", dim).detach()
        if single or (len(points) == 1 and not values.ndim):
            values = values[None]
        if values.shape[:1] != (len(points),) or not values.numel():
            raise InputError(
                f"y must have a value or a row of values for each of the {len(points)} points in "
                f"x, but its shape is {tuple(values.shape)}."
            )
        self._record(points, values)

    def _record(self, points: Tensor, values: Tensor) -> None:
        """Add checked evaluations, `n x d` and `n x ...`."""
        check_nodes(len(self) + len(points), "x")
        if len(self):
            if values[0].numel() == 1 == self._y[0].numel():
                values = values.reshape(-1, *self._y.shape[1:])
            if values.shape[1:] != self._y.shape[1:]:
                raise InputError(
                    f"Earlier values have shape {tuple(self._y.shape[1:])}, but this one has "
                    f"shape {tuple(values.shape[1:])}. Give every point values of one shape."
                )
            values = torch.cat([self._y, values])
        self._x, self._y = torch.cat([self._x, points]), values
        for point in points:
            if not len(self._pending):
                break
            self._release(point)

    def _release(self, point: Tensor) -> None:
        """Take a point off the pending list, even if it was rounded on its way back."""
        size = torch.cat([self._x, self._pending]).abs().amax(0).clamp(min=1e-300)
        distance, place = ((self._pending - point).abs() / size).amax(1).min(0)
        if distance < 1e-5:
            self._pending = torch.cat([self._pending[:place], self._pending[place + 1 :]])
