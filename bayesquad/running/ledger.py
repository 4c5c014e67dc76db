"""The ledger of a sequential run: which points are finished, failed or still out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..results.estimate import output_columns
from ..storage.checkpoint import Checkpoint
from ..storage.files import PathLike
from ..support.arrays import Array, ArrayKind, as_count, as_points, as_tensor, to_tensor
from ..support.columns import (
    TableRow,
    by_name,
    check_same_names,
    check_same_order,
    named_entries,
    rows_of,
)
from ..support.errors import InputError
from ..support.inference_mode import OutsideInferenceMode
from ..support.limits import check_nodes
from .calls import plain
from .identity import describe
from .interrupts import uninterrupted

_REPORTED = "it was reported with fail(x)."


def _check_like(shape: Sequence[int], earlier: Sequence[int], what: str) -> None:
    # Axes of length 1 say nothing: a number may come as (1,), and a row as (1, m).
    if [size for size in shape if size != 1] != [size for size in earlier if size != 1]:
        raise InputError(
            f"{what} have shape {tuple(earlier)}, but this one has shape {tuple(shape)}. Give "
            "every point values of one shape."
        )


class AskTell(OutsideInferenceMode, ABC):
    """Ask and tell, with an optional checkpoint. A subclass says where to evaluate next.

    Values pass through `_screen` and `_save`, which a driver may call from another thread while
    `_propose` runs, and then through `_record`.

    Attributes:
        _x, _y: The finished points, `n x d`, and their values as real numbers, `n x ...`. A dict
            of outputs is laid out flat, and complex values get a last axis for their two parts.
        _outputs: The shape of each output by its name, if the values have names.
    """

    def __init__(self, dim: int, like: ArrayKind, names: tuple[str, ...] | None = None):
        self._like = like
        self._names = names
        self._x = torch.empty(0, dim, dtype=torch.float64, device=like.device)
        self._y = self._x.new_empty(0)
        self._pending = self._failed = self._x
        self._causes: list[str] = []
        self._shape: torch.Size | None = None
        self._outputs: dict[str, tuple[int, ...]] | None = None
        self._complex = False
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
        device = self._like.device
        parts = None
        with suppress(ValueError, TypeError):  # what is no array gets its message below
            if np.iscomplexobj(array := np.asanyarray(plain(y))):
                parts = array.real, array.imag
        if parts is None:
            return as_tensor(y, name, device).detach()
        return torch.complex(*(as_tensor(part, name, device) for part in parts))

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
        problem, title = self._problem()
        header = {"title": title, "dim": self._x.shape[1], "names": self._names, "problem": problem}
        checkpoint = Checkpoint(path, header | describe(functions))
        try:
            if checkpoint.points:
                points = self._x.new_tensor(np.stack(checkpoint.points))
                check_nodes(len(points), f"The checkpoint {path}")
                _, values, faults = self._screen(checkpoint.values, f"y in the checkpoint {path}")
                if faults:
                    raise InputError(next(iter(faults.values())))
                self._record(points, values)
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
        return self._like(torch.view_as_complex(self._y) if self._complex else self._y)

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

    def _as_points(self, x: Array, name: str = "x") -> tuple[Tensor, bool]:
        """`n x d` points, of which there may be none, and whether `x` was one bare point."""
        dim = self._x.shape[1]
        points = to_tensor(by_name(x, self._names, name), name, self._like.device)
        if points.shape[:1] == (0,):
            return self._x[:0], False
        bare = points.shape == (dim,) and dim > 1 or not points.ndim
        return as_points(points.reshape(1, -1) if bare else points, name, dim).detach(), bare

    def tell(self, x: Array, y: Array) -> None:
        """Record values. With a checkpoint they are on disk when this returns.

        The points may come in any order, and need not have been asked for.

        Args:
            x: `(n, d)` points, or one point. If the inputs have names, the columns of a DataFrame
                or a dict are matched to them.
            y: `(n, ...)` values, or one value. A DataFrame, a dict of columns or a list of dicts
                names the outputs.

        Raises:
            InputError: If a value cannot be used, such as NaN. The other rows are recorded.
        """
        check_same_order(x, y)
        self._tell(x, y)

    def _tell(self, x: Array, y: Array, strict: bool = False) -> None:
        """With `strict` the caller has no use for the other rows, and gets no advice on them."""
        points, bare = self._as_points(x)
        rows = None if bare else rows_of(y, "y")
        if len(points) == 1 and (rows is None or len(rows) != 1):
            rows = [y]
        if rows is None or len(rows) != len(points):
            raise InputError(
                f"y must have a value or a row of values for each of the {len(points)} points in "
                f"x, but it {f'is {y!r:.60}' if rows is None else f'has {len(rows)} rows'}."
            )
        check_nodes(len(self) + len(points), "x")
        with uninterrupted():
            good, values, faults = self._screen(rows, "y")
            if good:
                self._save(points[good], values)
                self._record(points[good], values)
        for row, fault in faults.items():
            where = f"At index {row}: " if len(points) > 1 else ""
            kept = f" The rows {list(faults)!s:.99} were left out, and the others recorded."
            advice = f"{kept * bool(good)} Where the function failed, call fail(x)."
            raise InputError(f"{where}{fault}{'' if strict else advice}")

    def fail(self, x: Array) -> None:
        """Record that the function fails at `(k, d)` points, or at one point.

        They are not asked for again, and later points keep away from where failures gather.
        """
        points = self._as_points(x)[0]
        check_nodes(len(self._failed) + len(points), "x")
        with uninterrupted():
            for point in points:
                self._save_failure(point, _REPORTED)
                self._record_failure(point, _REPORTED)

    def _screen(self, rows: Any, name: str) -> tuple[list[int], Tensor, dict[int, str]]:
        """Which rows are usable values, those values, and what is wrong with each other row."""
        with suppress(InputError):
            listed = isinstance(rows, list | tuple)
            if len(rows) and not (listed and any(named_entries(row, name) for row in rows)):
                return list(range(len(rows))), self._conform(self._as_values(rows, name)), {}
        values = {}
        faults = {}
        for index, row in enumerate(rows):
            try:
                values[index] = self._one_value(row, name)
            except InputError as error:
                faults[index] = str(error)
        return list(values), torch.cat(list(values.values())) if values else self._y[:0], faults

    def _one_value(self, value: Any, name: str) -> Tensor:
        """A number, an array or a dict of them, as `1 x ...`."""
        if (entries := named_entries(value, name)) is None:
            return self._conform(self._as_values(value, name)[None])
        if self._outputs and list(entries) == list(self._outputs):
            with suppress(InputError):  # numbers alone are much quicker to convert together
                if not any(self._outputs.values()):
                    return self._conform(self._as_values(list(entries.values()), name)[None])
        parts = {key: self._as_values(part, f"{name}[{key!r}]") for key, part in entries.items()}
        if self._outputs is None and self._shape is not None and not isinstance(entries, TableRow):
            raise InputError(f"{name} is a dict, but earlier values are not. Keep to one form.")
        outputs = self._outputs or {key: tuple(part.shape) for key, part in parts.items()}
        check_same_names(list(parts), list(outputs), name, "outputs")
        for key, shape in outputs.items():
            _check_like(parts[key].shape, shape, f"Earlier values of {key!r}")
        flat = torch.cat([parts[key].flatten() for key in outputs] or [self._x.new_empty(0)])
        flat = self._conform(flat[None])
        self._outputs = outputs
        return flat

    def _conform(self, values: Tensor) -> Tensor:
        """`n x ...` values in the shape that the first value had."""
        shape = values.shape[1:]
        if self._shape is not None:
            _check_like(shape, self._shape, "Earlier values")
        if self._shape is None or values.is_complex():
            self._check_shape(torch.Size([*shape, 2]) if values.is_complex() else shape)
        if self._shape is None:
            self._shape = shape
        return values.reshape(len(values), *self._shape)

    def _save(self, points: Tensor, values: Tensor) -> None:
        if self._checkpoint is None:
            return
        rows: list[Any] = list(values.numpy(force=True))
        if self._outputs is not None:
            columns = output_columns(self._outputs).items()
            rows = [{key: row.ravel()[index.numpy()] for key, index in columns} for row in rows]
        self._checkpoint.append(points.tolist(), rows)

    def _record(self, points: Tensor, values: Tensor) -> None:
        """Add checked evaluations, `n x d` and `n x ...`."""
        if values.is_complex() and not self._complex:
            self._y = torch.stack([self._y, torch.zeros_like(self._y)], -1)
            self._complex = True
        if self._complex:
            values = torch.view_as_real(values.to(torch.complex128))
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
        size = known.abs().amax(0)
        span = known.amax(0) - known.amin(0)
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
