"""Starting and ending quickly. This changes the whole process, so only commands may do it."""

import atexit
import gc
import os
import signal
from contextlib import suppress

from stochpe.signals import blocked


def load_workers_early(scheduler: str | None, *modules: str) -> None:
    """Have an idle core import what local workers need, while this process does its own imports.

    The workers are then forked from that copy of Python, which takes no time. Call this before
    Dask is imported.
    """
    from multiprocessing import forkserver, resource_tracker

    if scheduler is None:
        forkserver.set_forkserver_preload(["distributed", "stochpe.reduction.precompute", *modules])
        with suppress(OSError):  # they can still start in the usual way
            resource_tracker.ensure_running()  # which would unblock the signal
            # Ctrl-C reaches every process of a terminal, and SIGTERM every one of a batch job. Only
            # this one should answer, or Dask would restart the workers while their cluster closes.
            with blocked(signal.SIGINT, signal.SIGTERM):
                forkserver.ensure_running()
            os.environ.setdefault("DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD", "forkserver")


def skip_last_collection() -> None:
    """At exit Python would spend a second searching the imported libraries for garbage."""
    atexit.register(gc.freeze)
