"""Runs a command, and turns each way that it can end into one line and an exit status."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from ..support.errors import AccuracyWarning, InputError, IntegrandError
from .options import build_parser
from .terminal import say

FAILED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def _fail(status: int, text: str, error: BaseException) -> int:
    say(f"error: {text} {getattr(error, '_whereabouts', '')}")
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default that of this process, and give its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack the letters of a name
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    try:
        options = build_parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *rest, **more: say(f"warning: {message}")
            warnings.simplefilter("ignore", AccuracyWarning)  # the report says it
            status = import_module(f".{options.command}", __package__).run(options)
        sys.stdout.flush()
        return status
    except InputError as error:
        return _fail(BAD_INPUT, str(error), error)
    except IntegrandError as error:
        return _fail(FAILED, getattr(error, "_reason", str(error)), error)
    except KeyboardInterrupt as error:
        return _fail(INTERRUPTED, "Interrupted.", error)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (OSError, MemoryError) as error:
        return _fail(FAILED, f"{str(error) or 'Out of memory'}.", error)
