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


class _Stopped(BaseException):
    """Unwinds a command. Typer would take a KeyboardInterrupt for its own."""


class _Handler:
    def __init__(self, command: str) -> None:
        self.advice = _ADVICE.get(command, "Give the same command again to start anew.")
        self.signal: int | None = None
        self.time, self.lost = 0.0, False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.signal is None or self.lost:
            self.signal, self.time, self.lost = number, time.monotonic(), False
            raise _Stopped
        if time.monotonic() > self.time + _SECONDS_OF_ECHO:
            os._exit(self.end(self.signal))

    def unraisable(self, report: Any) -> None:
        """Python drops what is raised in a finaliser or the collector, so send the signal anew."""

        def resend() -> None:
            self.lost = True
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
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_DFL)
        return 128 + number


@contextmanager
def stopping_cleanly(command: str) -> Iterator[None]:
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
        if isinstance(error, BrokenPipeError) or (
            isinstance(error, SystemExit) and isinstance(error.__context__, BrokenPipeError)
        ):
            for stream in (1, 2):  # Python flushes both once more
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
            sys.exit(128 + signal.SIGPIPE)
        raise
    finally:
        for number in _SIGNALS:
            if signal.getsignal(number) is handler:
                signal.signal(number, signal.SIG_DFL)


def _kill_helpers() -> None:
    """End this process's descendants, but for Python's own, which tidies up and then follows."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
