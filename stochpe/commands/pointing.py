"""The options by which `radiometer` and `narrowband` are pointed at targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import pydantic

from stochpe.diagnostics.register import Caveat
from stochpe.diagnostics.targets import about_listed_units, about_radians
from stochpe.errors import StochpeError
from stochpe.io.positions import parse_position, read_positions
from stochpe.io.text import PathLike
from stochpe.limits import MAX_TARGETS
from stochpe.options import Flag, Syntax, as_json
from stochpe.searches.targets import Target, find_target

_Pair = tuple[float, float]


def _as_names(given: object) -> object:
    return [given] if isinstance(given, str) else given


def _as_pairs(given: Any) -> object:
    """Take one position or several, each as two numbers or as text, to a list of pairs."""
    given = as_json(given)
    if isinstance(given, str):
        given = [given]
    if not isinstance(given, list):
        return given
    if given and not any(isinstance(item, list) or _is_two_words(item) for item in given):
        given = [given]
    return [_as_pair(position) for position in given]


def _is_two_words(item: object) -> bool:
    return isinstance(item, str) and len(item.replace(",", " ").split()) > 1


def _as_pair(position: object) -> object:
    """Leave numbers to pydantic, even those of a command line, and read what is sexagesimal."""
    words = position.replace(", ", " ").split() if isinstance(position, str) else position
    if not isinstance(words, list):
        return words
    try:
        ra_deg, dec_deg = map(float, words)
    except (ValueError, TypeError):
        return parse_position(" ".join(map(str, words)))
    return ra_deg, dec_deg


def _checked_as(python_type: Any) -> pydantic.GetPydanticSchema:
    return pydantic.GetPydanticSchema(lambda _, schema_of: schema_of(python_type))


Names = Annotated[
    str | Sequence[str] | None,
    _checked_as(list[str] | None),
    pydantic.BeforeValidator(_as_names),
    Flag(
        "NAME",
        '"Sco X-1", "SN 1987A", "Galactic centre", "Terzan 5" or "NGC 6397". Repeatable.',
        typed=list[str],
    ),
]
Directions = Annotated[
    _Pair | str | Sequence[_Pair | str] | None,
    _checked_as(list[_Pair] | None),
    pydantic.BeforeValidator(_as_pairs),
    Flag("RA DEC", "Any direction, in degrees or sexagesimal. Repeatable.", typed=list[str]),
]
File = Annotated[PathLike | None, Flag("FILE", "A list of names and positions.", Syntax.FILE)]


@dataclass(frozen=True)
class Chosen:
    """The targets of a run, with the warnings about how they were written."""

    targets: list[Target]
    caveats: list[Caveat]

    def at(self, equinox: float | None) -> list[Target]:
        """Return the targets, precessed to this year if there is one."""
        if equinox is None:
            return self.targets
        return [target.precessed_to(equinox) for target in self.targets]


def choose_targets(names: Any, directions: Any, file: PathLike | None, precess: bool) -> Chosen:
    """Gather the three options' targets, in that order. The first two are lists by now, or None."""
    targets = [find_target(name) for name in names or []]
    caveats = []
    for ra_deg, dec_deg in directions or []:
        if abs(dec_deg) > 90:
            raise StochpeError(f"The declination is {dec_deg:g}, but must be from -90 to 90.")
        targets.append(Target(None, ra_deg % 360, dec_deg))
        caveats += about_radians([(ra_deg, dec_deg)])
    if file is not None:
        listed = read_positions(file, "list of targets", MAX_TARGETS)
        targets += [Target(name or None, ra, dec) for name, ra, dec in listed.positions]
        caveats += about_listed_units(listed, str(file))

    # One that is given twice keeps its later place, as the last target has files of its own.
    targets = list(dict.fromkeys(reversed(targets)))[::-1]
    _check_targets(targets, precess)
    return Chosen(targets, caveats)


def _check_targets(targets: Sequence[Target], precess: bool) -> None:
    if len(targets) > MAX_TARGETS:
        raise StochpeError(
            f"There are {len(targets):,} targets, and the limit is {MAX_TARGETS}. Search them in "
            "parts, or search the whole sky."
        )
    if precess and not targets:
        raise StochpeError(
            "--precess turns the positions of --target, --direction and --targets, and none is "
            "given. Leave it out: a map of the whole sky is on the equinox of the data's date."
        )
    by_label: dict[str, Target] = {}
    for target in targets:
        if by_label.setdefault(target.label, target) != target:
            raise StochpeError(
                f"Two targets at different positions are called {target.label!r}. Drop or rename "
                "one."
            )
