"""The user's function, found by name. Workers import this module, so it loads nothing heavy."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..running.calls import plain, summarise
from ..support.errors import InputError


class Named:
    """MODULE:FUNCTION or FILE.py:FUNCTION. It travels to a worker by name, even if a lambda.

    It is looked for in the folder `home`, by default the current one.
    """

    def __init__(self, text: str, home: Path | None = None):
        module, _, self.__name__ = text.rpartition(":")
        if not module or not self.__name__:
            raise InputError(
                f"Name the function as MODULE:FUNCTION, such as model:f, not {text!r}."
            )
        self._module = module
        self._folder = str(home or Path.cwd())
        if module.endswith(".py"):
            file = self._folder / Path(module).expanduser()
            if not file.is_file():
                raise InputError(f"There is no file {module}. Check the path.")
            self._module = file.stem
            self._folder = str(file.parent)
        self.find()

    def find(self) -> Callable[[Any], Any]:
        if self._folder not in sys.path:
            sys.path.insert(0, self._folder)
        try:
            module = import_module(self._module)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"Cannot import {self._module}: {summarise(error)}. Check that `python -c "
                f'"import {self._module}"` works in {self._folder}.'
            ) from None
        try:
            found: Any = reduce(getattr, self.__name__.split("."), module)
        except AttributeError:
            found = None
        if not callable(found):
            source = getattr(module, "__file__", None) or self._module
            raise InputError(f"{source} has no function {self.__name__!r}. Check the name.")
        return found

    def __call__(self, x: Any) -> Any:
        try:
            value = plain(self.find()(x))
        except SystemExit as error:  # a simulator's own main() often gives up this way
            raise RuntimeError(f"it called sys.exit({error.code!r})") from error
        # A table has one row for a run, so a value with several axes is laid out flat.
        return np.ravel(value) if isinstance(value, list | np.ndarray) else value
