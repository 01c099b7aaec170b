"""Warnings about the positions of a radiometer's targets."""

from collections.abc import Sequence

import numpy as np

from stochpe.diagnostics.losses import WORTH_SAYING
from stochpe.diagnostics.models import (
    about_direction,
    about_one_date,
    looks_like_radians,
)
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.io.positions import PositionList
from stochpe.log import count
from stochpe.response.beams import Weights, products, wavenumber
from stochpe.searches.targets import Target, angles_of
from stochpe.store.dates import dates_of
from stochpe.store.selection import BaselineData

#: The year that is assumed for data with no dates.
_MIDDLE_OF_O3 = 2019.75
#: So many right ascensions are all below 24° by a chance of 3e-4.
_FEWEST_FOR_HOURS = 3

TARGETS_IN_HOURS = WarningKind(
    "targets-in-hours",
    "Every right ascension in a list of targets is a bare number below 24, as hours would be, but "
    "is taken as degrees. Title the column `ra_deg` if that is right, or else convert it.",
)


def about_listed_units(listed: PositionList, path: str) -> list[Caveat]:
    """Warn of a file whose bare numbers seem to be radians or hours."""
    if not listed.is_unit_assumed:
        return []
    angles = [(position.ra_deg, position.dec_deg) for position in listed.positions]
    if caveats := about_radians(angles):
        return [caveat.concerning(path) for caveat in caveats]
    if len(angles) < _FEWEST_FOR_HOURS or any(ra_deg >= 24 for ra_deg, _ in angles):
        return []
    text = (
        f"All {len(angles)} right ascensions in {path} are below 24, and are taken as degrees. If "
        "they are hours, every target is sought in the wrong place: multiply them by 15. If they "
        "are degrees, title the column ra_deg."
    )
    return [TARGETS_IN_HOURS(text)]


def about_radians(angles: Sequence[tuple[float, float]]) -> list[Caveat]:
    """Warn if all these positions seem to be in radians, with the first as the example."""
    if all(looks_like_radians(*position) for position in angles):
        return about_direction(*angles[0])
    return []


PRECESSION = WarningKind(
    "precession",
    "A named target is sought at its J2000 position, and loses over 3% of its signal as the "
    "equinox has moved since. Give `--precess`.",
)


def about_precession(
    data: Sequence[BaselineData],
    weights: Sequence[Weights],
    targets: Sequence[Target],
    equinox: float | None,
    signal: str,
) -> list[Caveat]:
    """Warn of targets that are sought away from where they were when the data was taken.

    Parameters
    ----------
    weights
        Those of the band that is judged.
    equinox
        The year to which the targets have been precessed, if they have.
    signal
        The words for what is lost, such as "strain power at 100 Hz".
    """
    named = [target for target in targets if target.name]
    if equinox is None and not named:
        return []
    dates = dates_of(data)
    if equinox is not None:
        if not dates:
            return []
        return about_one_date(equinox, dates.distance_from(equinox), wavenumber(weights))

    year = dates.mean if dates else _MIDDLE_OF_O3
    moved = [target.precessed_to(year) for target in named]
    _, recovered, whole = products(weights, angles_of(moved), angles_of(named))
    losses = 1 - np.divide(recovered, whole, out=np.ones(whole.size), where=whole > 0)
    n_losing = int(np.sum(losses > WORTH_SAYING))
    if not n_losing:
        return []

    worst = moved[np.argmax(losses)]
    when = f"In {year:.0f}" if dates else f"In {year:.0f}, if the data is from then,"
    others = f", and over 3% for {count(n_losing - 1, 'other target')}" if n_losing > 1 else ""
    flags = "--precess" if dates else "--precess and --date"
    text = (
        f"{worst.name} is sought at its J2000 position, as in the LVK's searches, but the equinox "
        f"has moved since. {when} that loses {losses.max():.0%} of its {signal}{others}. Give "
        f"{flags}, to follow it to {worst.ra_deg:.3f} {worst.dec_deg:.3f}."
    )
    return [PRECESSION(text)]
