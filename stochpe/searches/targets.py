"""The directions that a radiometer is pointed at, and the sources that it knows by name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, suggest
from stochpe.io.positions import parse_position
from stochpe.physics.coordinates import precessed


class Direction(TypedDict):
    """A position, as a summary holds it."""

    ra_deg: float
    dec_deg: float


@dataclass(frozen=True)
class Target:
    #: None for a bare direction.
    name: str | None
    #: Where it is sought.
    ra_deg: float
    dec_deg: float
    #: The target as it was given, if it has been precessed.
    at_j2000: "Target | None" = None

    @property
    def label(self) -> str:
        """Its name, or else its position as it was given."""
        given = self.at_j2000 or self
        return self.name or f"{given.ra_deg:.7g} {given.dec_deg:+.7g}"

    @property
    def direction(self) -> Direction:
        return {"ra_deg": self.ra_deg, "dec_deg": self.dec_deg}

    def precessed_to(self, year: float) -> "Target":
        ra, dec = np.radians([self.ra_deg, self.dec_deg])
        ra_deg, dec_deg = np.degrees(precessed(ra, dec, year)).tolist()
        return replace(self, ra_deg=ra_deg, dec_deg=dec_deg, at_j2000=self)


def angles_of(targets: Sequence[Target]) -> Floats:
    """Return the right ascensions and declinations in radians, as (2, target)."""
    return np.radians([(target.ra_deg, target.dec_deg) for target in targets]).T


#: At their J2000 positions, whose sources docs/radiometer.md gives.
_KNOWN = {
    name: Target(name, *parse_position(position))
    for name, position in {
        "Sco X-1": "16:19:55.07 -15:38:24.8",
        "SN 1987A": "05:35:28.03 -69:16:11.8",
        "Galactic centre": "17:45:40.04 -29:00:28.1",  # that of Sgr A*
        "Terzan 5": "17:48:02.3 -24:46:37",
        "NGC 6397": "17:40:44.6 -53:40:41",
    }.items()
}
_OTHER_NAMES = {
    "Scorpius X-1": _KNOWN["Sco X-1"],
    "Galactic center": _KNOWN["Galactic centre"],
    "GC": _KNOWN["Galactic centre"],
    "Sgr A*": _KNOWN["Galactic centre"],
    "Ter 5": _KNOWN["Terzan 5"],
}


def find_target(name: str) -> Target:
    """Return the target of this name, whatever its case, spaces and hyphens."""

    def plain(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    for known, target in (_KNOWN | _OTHER_NAMES).items():
        if plain(known) == plain(name):
            return target
    raise StochpeError(
        f"There is no target {name!r}. {suggest(name, _KNOWN)} Any other takes --direction, or a "
        "row in the file of --targets."
    )
