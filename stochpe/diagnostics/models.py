"""Warnings about a model's values: angles, negative power, calibration and dates."""

import math
from collections.abc import Mapping, Sequence

from stochpe.diagnostics.files import NEGATIVE_SKY
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.models.model import Model, parameters_of, signals_of
from stochpe.models.priors import FAR_TAIL, Parameter, is_free, share_outside
from stochpe.models.skies import Contrast, dipole
from stochpe.physics.dates import day_of

#: As 6.28 and 1.57 are, a bound is this near to a multiple of π/2, for its size.
_NEAR = 1e-3
#: A prior in radians has no more than this part in tails beyond their range.
_MOST_IN_TAILS = 0.2
_IN_DEGREES = "Angles are in degrees, not radians"
#: The most that precession moves any direction, in radians a year.
_PRECESSION_RATE = math.radians(50.3 / 3600)
_LOSS_WORTH_SAYING = 0.01


def caveats_of(model: Model) -> list[Caveat]:
    """Return the warnings about a model's values, and about the files that it names."""
    parameters = parameters_of(model)
    caveats: list[Caveat] = []
    for signal in signals_of(model):
        caveats += signal.spectrum.caveats
        caveats += signal.sky.caveats
    for signal in signals_of(model):
        sky = signal.sky.function
        strength_name = signal.full_name("strength")
        if isinstance(sky, Contrast):
            caveats += _about_contrast(sky, strength_name, parameters[strength_name])
        elif sky is dipole:
            caveats += _about_dipole(strength_name, parameters[strength_name])
        caveats += _about_angles(parameters, signal.direction_names)
    return list(dict.fromkeys(caveats))


def _about_contrast(sky: Contrast, name: str, strength: Parameter) -> list[Caveat]:
    """Warn if this number or prior lets 1 + strength × δ be negative in some pixel."""
    lowest_delta, highest_delta = sky.extremes
    least = -1 / highest_delta if highest_delta > 0 else -math.inf
    most = -1 / lowest_delta if lowest_delta < 0 else math.inf
    share = share_outside(strength, least, most)
    if share < FAR_TAIL:
        return []
    if isinstance(strength, float):
        fault = f"is {strength:g}"
    else:
        fault = f"has {share:.1%} of its prior outside that"
    return [
        NEGATIVE_SKY(
            f"The sky of {sky.file} has negative power unless {name} lies from {least:.3g} to "
            f"{most:.3g}, and it {fault}. No background is like that. Keep within the range, or "
            "smooth the map, unless you mean only to test the strength against zero."
        )
    ]


def _about_dipole(name: str, strength: Parameter) -> list[Caveat]:
    if share_outside(strength, -1, 1) <= FAR_TAIL:
        return []
    return [
        NEGATIVE_SKY(
            f"A dipole has negative power unless {name} lies from -1 to 1, and the model lets it "
            "go beyond. No background is like that. Keep within the range, unless you mean only "
            "to test the strength against zero."
        )
    ]


ANGLE_UNITS = WarningKind(
    "angle-units",
    "An angle seems to be in radians, as most of the field's other codes have them: a prior ends "
    "at multiples of π/2, or a direction lies within a few degrees of (0, 0). Give degrees.",
)


def about_direction(ra_deg: float, dec_deg: float) -> list[Caveat]:
    """Warn of a fixed direction that seems to be in radians."""
    if not looks_like_radians(ra_deg, dec_deg):
        return []
    return [
        ANGLE_UNITS(
            f"The direction is RA {ra_deg:g} and Dec {dec_deg:g} degrees. {_IN_DEGREES}: if those "
            f"are radians, give {math.degrees(ra_deg):.3f} and {math.degrees(dec_deg):.3f}."
        )
    ]


def _about_angles(parameters: Mapping[str, Parameter], names: Sequence[str]) -> list[Caveat]:
    """The same for the numbers or priors of a direction, whose two parameters are named."""
    ra, dec = (parameters.get(name) for name in names)
    if isinstance(ra, float) and isinstance(dec, float):
        return about_direction(ra, dec)

    caveats = [
        ANGLE_UNITS(
            f"The prior of {name} covers only {prior.minimum:.3g} to {prior.maximum:.3g} "
            f"degrees. {_IN_DEGREES}, so the rest of the sky is not searched. Convert it."
        )
        for name, prior in zip(names, (ra, dec), strict=True)
        if prior is not None and is_free(prior) and _spans_radians(prior.minimum, prior.maximum)
    ]
    if caveats or not (is_free(ra) and is_free(dec)):
        return caveats

    ra_beyond = share_outside(ra, -math.pi, 2 * math.pi)
    dec_beyond = share_outside(dec, -math.pi / 2, math.pi / 2)
    if max(ra_beyond, dec_beyond) < _MOST_IN_TAILS:
        return [
            ANGLE_UNITS(
                f"The priors of {' and '.join(names)} keep within a few degrees of (0, 0). "
                f"{_IN_DEGREES}: if they are in radians, convert them."
            )
        ]
    return []


def looks_like_radians(longitude: float, latitude: float) -> bool:
    """Say whether two angles lie in the 0.1% of the sphere that radians would put them in.

    Round numbers, such as (0, 0) or (1.5, 1), are taken to be meant.
    """
    is_small = -math.pi <= longitude <= 2 * math.pi and abs(latitude) <= math.pi / 2
    are_round = all(round(angle, 1) == round(angle, 9) for angle in (longitude, latitude))
    return is_small and not are_round


def _spans_radians(low: float, high: float) -> bool:
    """Say whether a range lies within that of radians, and ends at multiples of π/2."""
    if not -math.pi * (1 + _NEAR) <= low < high <= 2 * math.pi * (1 + _NEAR):
        return False
    quarter_turns = [bound / (math.pi / 2) for bound in (low, high)]
    return all(math.isclose(turns, round(turns), rel_tol=_NEAR) for turns in quarter_turns)


UNUSED_CALIBRATION = WarningKind(
    "unused-calibration",
    "An entry of the [calibration](models.md#calibration) table names a store that is not in use. "
    "That is sound for a subset of the runs. Otherwise correct the name, or give the store.",
)


def about_unused_calibration(keys: Sequence[str], stores: str) -> list[Caveat]:
    """Warn of the entries that fit none of the stores, whose names are listed in `stores`."""
    if not keys:
        return []
    return [
        UNUSED_CALIBRATION(
            f"The calibration of {', '.join(keys)} plays no part, as the stores in use are "
            f"{stores}. Unless you mean to leave that run out, correct its name or give its store."
        )
    ]


ONE_DATE = WarningKind(
    "one-date",
    "Positions are [precessed](models.md#precession) to one date, but the data is from so many "
    "years away that over 1% of a source's signal may be lost. Check any date that you gave, or "
    "analyse the runs apart.",
)


def about_one_date(year: float, years_away: float, wavenumber: float) -> list[Caveat]:
    """Warn if precession moves a source through a part of its beam, between the data's dates.

    A source that is δ from where it is sought has its phase changed by k δ cos θ, for a baseline
    at an angle θ to that shift. It loses ½ (kδ)² ⟨cos² θ⟩, and the mean is at most about ½.

    Parameters
    ----------
    year : float
        The one to which positions are turned.
    years_away : float
        The rms of the years between that and the data.
    wavenumber : float
        k = 2πf |b| / c, at the frequency that matters.
    """
    shift = _PRECESSION_RATE * years_away
    loss = -math.expm1(-((wavenumber * shift) ** 2) / 4)
    if loss <= _LOSS_WORTH_SAYING:
        return []
    return [
        ONE_DATE(
            f"Positions are precessed to {day_of(year)}, but the data is {years_away:.2g} years "
            f"from then, as an rms. A source moves by up to {math.degrees(shift):.2g}° in that "
            f"time, which can lose {loss:.0%} of its signal. Check any date that you gave, or "
            "analyse the runs apart."
        )
    ]
