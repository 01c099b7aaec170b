"""A sampled response as a sum of a few fixed ones, whose shares are all that a sample changes."""

from collections.abc import Callable, Set
from functools import partial
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Floats
from stochpe.models.contrast import Contrast
from stochpe.models.responses import InHarmonics, Magnetic, Response, Template
from stochpe.models.signal import Frequencies, Signal, Values
from stochpe.models.spectra import broken_power_law, power_law
from stochpe.physics.harmonics import mode_count
from stochpe.physics.real_harmonics import real_basis, real_coefficients

#: A sampled sky up to this ℓ, such as a dipole, is taken as a sum of real harmonics.
_HIGHEST_ELL = 1
#: Returns an array of (template, frequency or 1).
_Shares = Callable[[Frequencies, Values], Floats]


class Split(NamedTuple):
    templates: list[Response]
    #: None for a response that is fixed.
    shares: _Shares | None


def break_of(signal: Signal) -> str | None:
    """Return the parameter that is the break of a broken power law."""
    broken = signal.spectrum.function is broken_power_law
    return signal.full_name("break_frequency") if broken else None


def is_smooth(signal: Signal, free: Set[str], but_for_break: bool = False) -> bool:
    """Say whether its spectrum times its shares is a power law."""
    polarisation = signal.polarisation
    rough = polarisation.varies and not free.isdisjoint(polarisation.names.values())
    law = signal.spectrum.function is power_law or (but_for_break and bool(break_of(signal)))
    return bool(signal.magnetic) or (law and not rough)


def split(signal: Signal, response: Response, free: Set[str], with_dipoles: bool) -> Split | None:
    if isinstance(response, Magnetic) and not free.isdisjoint(signal.sky_parameter_names):
        return Split(list(response.by_baseline()), response.couplings)
    sky, lmax, polarisation = signal.sky.function, response.lmax, signal.polarisation
    if free.isdisjoint(signal.pattern_parameter_names):
        found = Split([response], None)
    elif isinstance(sky, Contrast):
        templates: list[Response] = [Template(one, lmax, polarisation) for one in sky.parts(lmax)]
        found = Split(templates, partial(_of_contrast, sky, signal.full_name("strength")))
    elif (
        with_dipoles
        and isinstance(response, InHarmonics)
        and lmax <= _HIGHEST_ELL
        and signal.has_real_sky
    ):
        templates = [Template(one, lmax, polarisation) for one in real_basis(lmax).toarray().T]
        found = Split(templates, partial(_of_harmonics, signal, lmax))
    else:
        return None
    if free.isdisjoint(polarisation.names.values()):
        return found
    templates = [one.pure(mode) for mode in polarisation.modes for one in found.templates]
    return Split(templates, partial(_with_circular, signal, found.shares))


def _of_contrast(sky: Contrast, name: str, at: Frequencies, values: Values) -> Floats:
    return sky.shares(values[name])[:, np.newaxis]


def _of_harmonics(signal: Signal, lmax: int, at: Frequencies, values: Values) -> Floats:
    r = real_coefficients(signal.harmonics(lmax, at, values))
    return np.append(r, np.zeros(mode_count(lmax) - r.size))[:, np.newaxis]


def _with_circular(
    signal: Signal, shares: _Shares | None, at: Frequencies, values: Values
) -> Floats:
    own = shares(at, values) if shares else np.ones((1, 1))
    degree = signal.polarisation.shares(at.hertz, values)["circular"]
    return np.concatenate(np.broadcast_arrays(own, own * degree))
