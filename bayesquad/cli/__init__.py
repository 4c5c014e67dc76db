"""The `bayesquad` command."""

from .commands import main

__all__ = ["main"]
