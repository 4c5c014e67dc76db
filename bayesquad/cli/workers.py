"""The workers of `integrate`. They import this module, so it loads nothing heavy."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading


def serve() -> None:
    """Prepare a worker. It ends when the command does, even if that is killed."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    # Ctrl-C would end an idle worker, and so break the pool under the calls that still run.
    # A handler, unlike SIG_IGN, is not passed on to the programs that the function starts.
    signal.signal(signal.SIGINT, lambda *details: None)
