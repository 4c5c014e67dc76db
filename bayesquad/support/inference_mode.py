"""Steps out of `torch.inference_mode()` at the door.

Fits, derivatives and the moving of nodes use autograd. Inference mode turns it off beyond the
reach of `torch.enable_grad`, and the tensors made there can never enter a graph. So everything
public runs under `torch.no_grad()` instead, which means the same to the caller.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, wraps
from types import FunctionType
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])

_SPECIAL = {"__init__", "__call__", "__getitem__"}


def outside_inference_mode(function: Function) -> Function:
    """A decorator for public functions."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return cast(Function, wrapper)


class OutsideInferenceMode:
    """A base class that applies the decorator to constructors, public members and cached ones."""

    def __init_subclass__(cls, **options: Any):
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if isinstance(member, cached_property):
                member.func = outside_inference_mode(member.func)
            elif name.startswith("_") and name not in _SPECIAL:
                continue
            elif isinstance(member, FunctionType):
                setattr(cls, name, outside_inference_mode(member))
            elif isinstance(member, staticmethod | classmethod):
                setattr(cls, name, type(member)(outside_inference_mode(member.__func__)))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(outside_inference_mode(member.fget)))
