"""Ending a command on Ctrl-C, SIGTERM or a closed pipe: one line, and nothing left running."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
#: A wrapper such as `timeout` sends one signal twice. A later one is the user's impatience.
_SECONDS_OF_ECHO = 1.0
_RESUME = "Finished work is kept: give the same command again to do the rest."
_GOES_ON = "A job that was submitted goes on: follow it with stochpe status, or cancel it."
_ADVICE = {
    **dict.fromkeys(["precompute", "precompute-epochs", "fold", "simulate", "study"], _RESUME),
    **dict.fromkeys(["submit", "status"], _GOES_ON),
    "fit": "Give the same command again, and it resumes from any checkpoint in --out.",
}


@contextmanager
def stopping_cleanly(command: str) -> Iterator[None]:
    """Run a command so that a signal, or a closed pipe, ends the process with the usual status."""
    handler = _Handler(command)
    sys.unraisablehook = handler.unraisable
    for number in _SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:  # as for a shell's background job
            signal.signal(number, handler)
    try:
        try:
            yield
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except BaseException as error:  # a library may have turned the stop into an error of its own
        if handler.signal is not None:
            sys.exit(handler.end(handler.signal))
        cause = error.__context__ if isinstance(error, SystemExit) else error
        if isinstance(cause, BrokenPipeError):
            for stream in (1, 2):  # Python flushes both once more
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            sys.exit(128 + signal.SIGPIPE)
        raise
    finally:
        for number in _SIGNALS:
            if signal.getsignal(number) is handler:
                signal.signal(number, signal.SIG_DFL)


class _Stopped(BaseException):
    """Unwinds a command. Typer would take a KeyboardInterrupt for its own."""


class _Handler:
    """Unwinds the command at the first signal, and ends the process at once at a later one."""

    def __init__(self, command: str) -> None:
        self.advice = _ADVICE.get(command, "Give the same command again to start anew.")
        #: The first signal, and when it came.
        self.signal: int | None = None
        self.time = 0.0
        #: Whether Python dropped the exception that it raised.
        self.is_lost = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.signal is None or self.is_lost:
            self.signal = number
            self.time = time.monotonic()
            self.is_lost = False
            raise _Stopped
        if time.monotonic() > self.time + _SECONDS_OF_ECHO:
            os._exit(self.end(self.signal))

    def unraisable(self, report: Any) -> None:
        """Python drops what is raised in a finaliser or the collector, so send the signal anew."""

        def resend() -> None:
            self.is_lost = True
            os.kill(os.getpid(), self.signal or signal.SIGINT)

        if report.exc_type is _Stopped:
            threading.Timer(0.01, resend).start()
        else:
            sys.__unraisablehook__(report)

    def end(self, number: int) -> int:
        """Say the last line, and return the exit status."""
        _kill_helpers()
        with suppress(OSError):
            os.write(2, f"Stopped by {signal.Signals(number).name}. {self.advice}\n".encode())
        for handled in _SIGNALS:
            signal.signal(handled, signal.SIG_DFL)
        return 128 + number


def _kill_helpers() -> None:
    """End this process's descendants, but for Python's own, which tidies up and then follows."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
