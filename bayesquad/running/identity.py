"""What can be known about the user's function without calling it, for a checkpoint's header."""

from __future__ import annotations

import dis
import hashlib
import inspect
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    """What the code does, without its comments, docstring, name or place in a file."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif isinstance(step.argval, frozenset):  # its order changes from process to process
            yield step.opname, sorted(map(repr, step.argval))
        elif step.opname not in ("NOP", "EXTENDED_ARG"):
            # Where a jump lands depends on the instructions that are left out.
            yield step.opname, None if step.opcode in dis.hasjrel else step.argval


def _code_and_constants(f: Any) -> tuple[str, dict[str, Any]] | None:
    given: dict[str, Any] = {}
    while isinstance(f, partial):
        given = {f"argument {k + 1}": value for k, value in enumerate(f.args)} | f.keywords | given
        f = f.func
    f = inspect.unwrap(getattr(f, "__func__", f))
    if not inspect.isfunction(f):
        return None
    steps = list(_instructions(f.__code__))
    outer = {}
    for name, cell in zip(f.__code__.co_freevars, f.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            outer[name] = cell.cell_contents
    outer |= {name: f.__globals__.get(name) for kind, name in steps if kind == "LOAD_GLOBAL"}
    assigned = [name for kind, name in steps if kind.startswith("STORE")]
    # Outside the function, a whole number is more often a counter than a parameter of the model.
    outer = {k: v for k, v in outer.items() if isinstance(v, float) and k not in assigned}
    given = {k: p.default for k, p in inspect.signature(f).parameters.items()} | given
    return repr(steps), outer | {k: v for k, v in given.items() if isinstance(v, int | float)}


def describe(functions: Sequence[Any]) -> dict[str, Any]:
    """JSON data on the functions. What is not known is None.

    A function may state what it is in an attribute `checkpoint_identity`, with JSON data such as
    a command and a hash of its files. A checkpoint with another identity is then refused.
    """
    stated = [getattr(f, "checkpoint_identity", None) for f in functions]
    stated = [part for part in stated if isinstance(part, dict | list | str)]
    found = []
    with suppress(TypeError, ValueError):  # a proxy object may not let itself be inspected
        found = [part for f in functions if (part := _code_and_constants(f))]
    code = {
        "python": sys.implementation.cache_tag,
        "sha256": hashlib.sha256(ascii([text for text, _ in found]).encode()).hexdigest(),
        "constants": {name: value for _, constants in found for name, value in constants.items()},
    }
    return {
        "function": ", ".join(str(f.__name__) for f in functions if hasattr(f, "__name__")) or None,
        "code": code if found else None,
        "identity": stated or None,
    }
