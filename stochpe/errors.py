"""How stochpe refuses."""

import difflib
from collections.abc import Iterable


class StochpeError(Exception):
    """A refusal. The message names the file or setting, the cause and the remedy."""


class UnusableError(StochpeError):
    """The inputs, once read, turn out to repeat each other or to hold nothing."""


class UnreadableError(StochpeError):
    """A data file is damaged or cannot be opened. The user may choose to leave such files out."""

    def __init__(self, path: str, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"{self.path} cannot be read: {self.cause}. "
            "Replace the file, or leave it out (--skip-unreadable does that for you)."
        )


def no_spectrum() -> StochpeError:
    return StochpeError("A spectrum is zero, or not finite, where there is data. Check it.")


def not_finite() -> StochpeError:
    return StochpeError("The likelihood is not finite in part of the prior. Check the model there.")


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest to a wrong one, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    if by_lower_case:
        return f"Choose from: {', '.join(by_lower_case.values())}."
    return "Remove it."
