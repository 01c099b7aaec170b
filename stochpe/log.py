"""Messages and progress, on standard error. The "stochpe" logger's level governs both."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("stochpe")
_SECONDS_BETWEEN_LINES = 5.0
#: Is told (stage, done, total) after each task and while waiting for one. It may raise to stop.
watcher: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("watcher", default=None)


class _Handler(logging.Handler):
    """Prints unless the program has set up logging of its own, which then gets the message."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.root.handlers:
            prefix = "Warning: " if record.levelno >= logging.WARNING else ""
            print(prefix + record.getMessage(), file=sys.stderr, flush=True)


logger.addHandler(_Handler())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def count(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 bin" and "1,921 bins"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def progress(description: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. A terminal gets a bar, a log file lines."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    if logger.isEnabledFor(logging.INFO) and console.is_terminal:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, redirect_stdout=False) as bar:
            task = bar.add_task(description, total=total, completed=done)
            yield lambda: bar.advance(task)
        return

    last_line = time.monotonic()

    def advance() -> None:
        nonlocal done, last_line
        done += 1
        if done == total or time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            logger.info("%s: %d of %d", description, done, total)
            last_line = time.monotonic()

    yield advance


def first_few(names: Sequence[str], shown: int, rest: str = "more") -> str:
    """Return the first names of a list for a message, as in "a, b and 5 more"."""
    listed = ", ".join(names[:shown])
    return listed if len(names) <= shown else f"{listed} and {len(names) - shown} {rest}"
