"""Angles are in degrees, and most of the field's other codes have radians."""

import math
from collections.abc import Mapping, Sequence

from stochpe.diagnostics.register import Caveat
from stochpe.models.model import (
    _FAR_TAIL,
    Model,
    parameters_of,
)
from stochpe.models.priors import (
    Parameter,
    is_free,
    share_outside,
)
from stochpe.models.skies import Contrast, dipole

#: As 6.28 and 1.57 are, a bound is this near to a multiple of π/2, for its size.
_NEAR = 1e-3
#: A prior in radians has no more than this part in tails beyond their range.
_SOME = 0.2
_IN_DEGREES = "Angles are in degrees, not radians"


def looks_like_radians(longitude: float, latitude: float) -> bool:
    """Say whether two angles lie in the 0.1% of the sphere that radians would put them in."""
    is_small = -math.pi <= longitude <= 2 * math.pi and abs(latitude) <= math.pi / 2
    return is_small and any(round(angle, 1) != round(angle, 9) for angle in (longitude, latitude))


def about_direction(ra_deg: float, dec_deg: float) -> list[Caveat]:
    if not looks_like_radians(ra_deg, dec_deg):
        return []
    text = (
        f"The direction is RA {ra_deg:g} and Dec {dec_deg:g} degrees. {_IN_DEGREES}: if those are "
        f"radians, give {math.degrees(ra_deg):.3f} and {math.degrees(dec_deg):.3f}."
    )
    return [Caveat("angle-units", text)]


def about_angles(parameters: Mapping[str, Parameter], direction: Sequence[str]) -> list[Caveat]:
    """Warn of a direction, whose two parameters are named, that seems to be in radians."""
    ra, dec = (parameters.get(name) for name in direction)
    if isinstance(ra, float) and isinstance(dec, float):
        return about_direction(ra, dec)
    found = []
    for name, prior in zip(direction, (ra, dec), strict=True):
        if prior is not None and is_free(prior) and _spans_radians(prior.minimum, prior.maximum):
            text = (
                f"The prior of {name} covers only {prior.minimum:.3g} to {prior.maximum:.3g} "
                f"degrees. {_IN_DEGREES}, so the rest of the sky is not searched. Convert it."
            )
            found.append(Caveat("angle-units", text))
    if found or ra is None or dec is None or not all(map(is_free, (ra, dec))):
        return found
    beyond = share_outside(ra, -math.pi, 2 * math.pi), share_outside(dec, -math.pi / 2, math.pi / 2)
    if max(beyond) < _SOME:
        text = (
            f"The priors of {' and '.join(direction)} keep within a few degrees of (0, 0). "
            f"{_IN_DEGREES}: if they are in radians, convert them."
        )
        return [Caveat("angle-units", text)]
    return []


def _spans_radians(low: float, high: float) -> bool:
    if not -math.pi * (1 + _NEAR) <= low < high <= 2 * math.pi * (1 + _NEAR):
        return False
    quarters = [bound / (math.pi / 2) for bound in (low, high)]
    return all(math.isclose(one, round(one), rel_tol=_NEAR) for one in quarters)


def caveats_of(model: Model) -> list[Caveat]:
    """Return the doubts about the model's values, and the files that it names."""
    parameters = parameters_of(model)
    factors = [one for signal in model._signals for one in (signal.spectrum, signal.sky)]
    found = [caveat for factor in factors for caveat in factor.caveats]
    for signal in model._signals:
        if isinstance(sky := signal.sky.function, Contrast):
            name = signal.full_name("strength")
            found += sky.about_strength(name, parameters[name])
        elif signal.sky.function is dipole:
            found += _about_dipole(signal.full_name("strength"), parameters)
        found += about_angles(parameters, signal.direction_names)
    return list(dict.fromkeys(found))


def _about_dipole(name: str, parameters: Mapping[str, Parameter]) -> list[Caveat]:
    if share_outside(parameters[name], -1, 1) <= _FAR_TAIL:
        return []
    text = (
        f"A dipole has negative power unless {name} lies from -1 to 1, and the model lets it go "
        "beyond. No background is like that. Keep within the range, unless you mean only to test "
        "the strength against zero."
    )
    return [Caveat("negative-sky", text)]
