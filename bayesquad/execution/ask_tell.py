"""The ledger of a sequential run: which points are finished, failed or still out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..storage.checkpoint import Checkpoint
from ..storage.files import PathLike
from ..support.arrays import Array, ArrayKind, as_count, as_points, as_tensor, to_tensor
from ..support.errors import InputError
from ..support.limits import check_nodes
from .interrupts import uninterrupted


class AskTell(ABC):
    """Ask and tell, with an optional checkpoint. A subclass says where to evaluate next.

    Values pass through `_as_values`, `_conform` and `_save`, which a driver may call from another
    thread while `_propose` runs, and then through `_record`.
    """

    def __init__(self, dim: int, like: ArrayKind, names: tuple[str, ...] | None = None):
        self._like, self._names = like, names
        self._x = torch.empty(0, dim, dtype=torch.float64, device=like.device)
        self._y = self._x.new_empty(0)
        self._pending = self._failed = self._x
        self._causes: list[str] = []
        self._shape: torch.Size | None = None
        self._checkpoint: Checkpoint | None = None

    @abstractmethod
    def _propose(self, q: int, insist: bool) -> Tensor:
        """Up to `q` new points, given the finished, the failed and the pending ones.

        There are fewer only if no more would help or, with `insist`, if none are left at all.
        """

    def _problem(self) -> tuple[Any, str]:
        """What a checkpoint is for: as JSON data, such as a `fingerprint`, and in words.

        A file with other data is refused.
        """
        raise NotImplementedError

    def _as_values(self, y: Array, name: str) -> Tensor:
        """Convert values, and refuse those that this loop cannot use."""
        return as_tensor(y, name, self._like.device).detach()

    def _check_shape(self, shape: torch.Size) -> None:
        """Refuse the shape of the first value, if this loop cannot use it."""
        if not shape.numel():
            raise InputError("The value is empty. Give each point a number or an array.")

    def _resume(self, path: PathLike | None, functions: Sequence[object] = ()) -> None:
        """Take in the evaluations in the checkpoint at `path`, if any, and add later ones to it.

        Call it once, when the subclass is ready to record values. `functions` are the user's, where
        they are known.
        """
        if path is None:
            return
        name = ", ".join(str(f.__name__) for f in functions if hasattr(f, "__name__"))
        checkpoint = Checkpoint(path, self._x.shape[1], *self._problem(), name or None)
        try:
            if checkpoint.points:
                points = self._x.new_tensor(np.stack(checkpoint.points))
                check_nodes(len(points), f"The checkpoint {path}")
                values = self._as_values(np.stack(checkpoint.values), f"y in the checkpoint {path}")
                self._record(points, self._conform(values))
            for point, cause in checkpoint.failures:
                self._record_failure(self._x.new_tensor(point), cause)
            checkpoint.begin()
        except BaseException:
            checkpoint.close()
            raise
        self._checkpoint = checkpoint

    def close(self) -> None:
        """Release the checkpoint, if there is one. Results can still be read, but not added."""
        if self._checkpoint is not None:
            self._checkpoint.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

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

    @property
    def failed(self) -> Array:
        """The points at which the function failed, `(k, d)`."""
        return self._like(self._failed)

    def _expect(self, points: Tensor) -> None:
        """Count `p x d` points as pending."""
        self._pending = torch.cat([self._pending, points])

    def _next(self, q: int, insist: bool = False) -> Tensor:
        """`_propose`, with the points counted as pending unless `insist` finds too few."""
        with torch.no_grad():
            points = self._propose(q, insist)
        if len(points) == q or not insist:
            self._expect(points)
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

        The points may come in any order, and need not have been asked for. With a checkpoint they
        are on disk when this returns. If it raises an error, none of them was recorded.
        """
        dim = self._x.shape[1]
        points, values = to_tensor(x, "x", self._like.device), self._as_values(y, "y")
        if points.shape[:1] == values.shape[:1] == (0,):
            return
        bare = points.shape == (dim,) and dim > 1 or not points.ndim
        points = as_points(points.reshape(1, -1) if bare else points, "x", dim).detach()
        if bare or len(points) == 1 and values.shape[:1] != (1,):
            values = values[None]
        if values.shape[:1] != (len(points),):
            raise InputError(
                f"y must have a value or a row of values for each of the {len(points)} points in "
                f"x, but its shape is {tuple(values.shape)}."
            )
        check_nodes(len(self) + len(points), "x")
        with uninterrupted():
            values = self._conform(values)
            self._save(points, values)
            self._record(points, values)

    def _conform(self, values: Tensor) -> Tensor:
        """`n x ...` values in the shape that the first value had."""
        shape = values.shape[1:]
        if self._shape is None:
            self._check_shape(shape)
            self._shape = shape
        # Axes of length 1 say nothing: a number may come as (1,), and a row as (1, m).
        if [size for size in shape if size != 1] != [size for size in self._shape if size != 1]:
            raise InputError(
                f"Earlier values have shape {tuple(self._shape)}, but this one has shape "
                f"{tuple(shape)}. Give every point values of one shape."
            )
        return values.reshape(len(values), *self._shape)

    def _save(self, points: Tensor, values: Tensor) -> None:
        if self._checkpoint is not None:
            self._checkpoint.append(points.tolist(), values.tolist())

    def _record(self, points: Tensor, values: Tensor) -> None:
        """Add checked evaluations, `n x d` and `n x ...`."""
        values = torch.cat([self._y, values]) if len(self) else values
        self._x, self._y = torch.cat([self._x, points]), values
        self._clear(points)

    def _save_failure(self, point: Tensor, cause: str) -> None:
        if self._checkpoint is not None:
            self._checkpoint.append_failure(point.tolist(), cause)

    def _record_failure(self, point: Tensor, cause: str) -> None:
        self._failed = torch.cat([self._failed, point[None]])
        self._causes.append(cause)
        self._clear(point[None])

    def _clear(self, points: Tensor) -> None:
        """Take `n x d` points off the pending list."""
        # Exact matches go first, so that a stranger nearby cannot take their place.
        rest = [point for point in points if len(self._pending) and not self._release(point, 0.0)]
        if rest and len(self._pending):
            slack = self._slack()
            for point in rest:
                self._release(point, slack)

    def _slack(self) -> Tensor:
        """How far each coordinate may have moved by being written down with few digits."""
        known = torch.cat([self._x, self._pending])
        size, span = known.abs().amax(0), known.amax(0) - known.amin(0)
        # A few points say little about the span. Many do, and it may be far below their size.
        return 1e-3 * (size if len(known) < 8 else span)

    def _release(self, point: Tensor, slack: Tensor | float) -> bool:
        """Take the nearest pending point off the list, if there is one within `slack`."""
        if not len(self._pending):
            return False
        distance, place = ((self._pending - point).abs() / (slack + 1e-300)).amax(1).min(0)
        if distance <= 1:
            self._pending = torch.cat([self._pending[:place], self._pending[place + 1 :]])
        return bool(distance <= 1)
