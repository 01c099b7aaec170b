"""The register of warnings, and how they travel with a result.

Each warning is declared once, in this folder, before the functions that test for it and word it:

    LOUD_BINS = WarningKind("loud-bins", "Some bins lie far from the rest.")

    def about_loud_bins(deviates):
        if ...:
            return []
        return [LOUD_BINS("Three bins ... Notch them.")]

A code is stable, so that scripts can test it. The words are free to improve. docs/warnings.md is
made from the declarations.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TypedDict

from stochpe.log import logger


@dataclass(frozen=True)
class Caveat:
    """One warning: a reason not to take a result at face value, which is saved with it.

    Sound data has none: what is routine is an assumption, and goes in the provenance only.
    """

    code: str
    #: Whole sentences, which say how large the effect is and what to do.
    text: str
    #: The parameter that it is about, where one result can have this code for several.
    subject: str = ""

    def concerning(self, name: str) -> "Caveat":
        """Return it with the name of a baseline, a model or a spectrum in front."""
        return replace(self, text=f"{name}: {self.text}")


@dataclass(frozen=True)
class WarningKind:
    """A kind of warning. Calling it with the words for one case gives that case's `Caveat`."""

    #: A few hyphenated words, which never change once they are released.
    code: str
    #: What it means and what to do, in a sentence or two of Markdown, for the docs.
    meaning: str

    def __call__(self, text: str, subject: str = "") -> Caveat:
        return Caveat(self.code, text, subject)


@dataclass
class Remarks:
    """What a reader has to say beside the values that it returns."""

    assumptions: list[str] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)

    def assume(self, text: str) -> None:
        if text not in self.assumptions:
            self.assumptions.append(text)

    def note(self, caveats: Iterable[Caveat]) -> None:
        """Keep those of some warnings that are new."""
        self.caveats = list(dict.fromkeys([*self.caveats, *caveats]))

    def add(self, other: "Remarks") -> None:
        self.assumptions = list(dict.fromkeys(self.assumptions + other.assumptions))
        self.note(other.caveats)


class WarningFields(TypedDict):
    """The two keys under which any JSON holds its warnings, in the same order."""

    warnings: list[str]
    warning_codes: list[str]


def warning_fields(caveats: Iterable[Caveat]) -> WarningFields:
    """Return each different warning's words and code."""
    codes = {caveat.text: caveat.code for caveat in caveats}
    return {"warnings": list(codes), "warning_codes": list(codes.values())}


def warn(caveats: Iterable[Caveat]) -> None:
    """Tell the user of each different warning."""
    for text in warning_fields(caveats)["warnings"]:
        logger.warning("%s", text)
