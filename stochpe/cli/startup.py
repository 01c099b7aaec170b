"""Starting and ending quickly. This changes the whole process, so only the program may do it."""

import atexit
import gc
import os
import signal
from collections.abc import Sequence
from contextlib import suppress

from stochpe.commands import Command
from stochpe.signals import blocked


def load_workers_early(command: Command, words: Sequence[str]) -> None:
    """Have an idle core import what local workers need, while this process does its own imports.

    The workers are then forked from that copy of Python, which takes no time. This must come before
    Dask is imported, and so before the command's `words` can be parsed.
    """
    if not _starts_workers(command, words):
        return
    from multiprocessing import forkserver, resource_tracker

    modules = ["distributed", "stochpe.reduction.precompute", *command.worker_modules]
    forkserver.set_forkserver_preload(modules)
    with suppress(OSError):  # they can still start in the usual way
        resource_tracker.ensure_running()  # which would unblock the signal
        # Ctrl-C reaches every process of a terminal, and SIGTERM every one of a batch job. Only
        # this one should answer, or Dask would restart the workers while their cluster closes.
        with blocked(signal.SIGINT, signal.SIGTERM):
            forkserver.ensure_running()
        os.environ.setdefault("DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD", "forkserver")


def _starts_workers(command: Command, words: Sequence[str]) -> bool:
    flags = {word.partition("=")[0] for word in words}
    if flags & {"--scheduler", "--help", "-h"}:
        return False
    return command.cluster == "always" or (command.cluster == "if asked" and "--workers" in flags)


def skip_last_collection() -> None:
    """At exit Python would spend a second searching the imported libraries for garbage."""
    atexit.register(gc.freeze)
