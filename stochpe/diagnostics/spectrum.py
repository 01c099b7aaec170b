"""Warnings about a spectrum that has no model.

The other checks ask what a given Ω(f) loses or leaves. Here each is given the one that suits it.
"""

from dataclasses import replace

import numpy as np

from stochpe.arrays import Floats
from stochpe.diagnostics.fits import Fitted, about_fit, about_ignored_calibration
from stochpe.diagnostics.losses import EARTH_TURN, SKY_CUT, about_losses
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.diagnostics.residuals import POOR_FIT
from stochpe.diagnostics.strength import about_strength
from stochpe.likelihood.filters import Filters
from stochpe.models.model import fixed_values, frequencies_of, signals_of
from stochpe.searches.spectrum import Spectrum, with_omega

#: Losses are judged in the bins above this part of each baseline's highest frequency.
_TOP_OF_BAND = 0.8
#: A band holds a signal if its estimate is above this many sigma.
_DETECTED_SNR = 5.0
#: A sky's total may differ by this part from that at the reference frequency.
_MOST_CHANGE = 0.01


def about_spectrum(filters: Filters, measured: Spectrum) -> list[Caveat]:
    """Return the warnings about a spectrum, and about the filters whose sum it is."""
    return [
        *about_ignored_calibration(filters.model, "spectrum"),
        *_about_total(filters),
        *_about_noise(filters),
        *_about_top_of_band(filters),
        *_about_loudness(filters, measured),
    ]


SKY_TOTAL_VARIES = WarningKind(
    "sky-total-varies",
    "The sky that `spectrum` was given has a total power that changes with frequency by over 1%. "
    "So `omega` is a model's ε × spectrum, and [not the total Ω](spectrum.md#which-skies). Scale "
    "the sky to the same total at each frequency.",
)


def _about_total(filters: Filters) -> list[Caveat]:
    model = filters.model
    [signal] = signals_of(model)
    if "frequency" not in signal.sky.inputs:
        return []
    hertz = np.unique(np.concatenate([output.thinned.frequency for output in filters.outputs]))
    sky = signal.harmonics(filters.lmax, frequencies_of(model, hertz), fixed_values(model))
    total = np.atleast_2d(sky)[:, 0].real
    if abs(total - 1).max() <= _MOST_CHANGE:
        return []
    return [
        SKY_TOTAL_VARIES(
            f"The sky's total power changes with frequency, from {total.min():.3g} to "
            f"{total.max():.3g} times that at {model.reference_frequency:g} Hz. So omega is what "
            "a model with this sky calls epsilon times its spectrum, and Omega over the whole sky "
            "is that many times omega. For them to agree, give the sky the same total at each "
            "frequency."
        )
    ]


def _about_noise(filters: Filters) -> list[Caveat]:
    """Warn of lines and wrong weights. No signal is taken off, so one that is left is no fault."""
    unfitted = [
        Fitted(output, omega=np.zeros_like(output.x), shape=np.ones_like(output.x))
        for output in filters.outputs
        if output.frequency.size > 1  # a lone bin cannot tell a signal from louder noise
    ]
    if not unfitted:
        return []
    caveats = about_fit(unfitted, ["the SNR of a flat spectrum"], fitted=0)
    return [caveat for caveat in caveats if caveat.code != POOR_FIT.code]


def _about_top_of_band(filters: Filters) -> list[Caveat]:
    """Warn of what the highest bins lose, which is the most. A power law would hardly feel it."""
    hertz = filters.frequencies.hertz
    omega = np.zeros(hertz.size)
    for output in filters.outputs:
        is_high = output.frequency >= _TOP_OF_BAND * output.frequency[-1]
        # An Ω that follows the noise gives each bin the same weight.
        noise = output.noise_omega(filters.model.hubble_constant)
        omega[np.searchsorted(hertz, output.frequency[is_high])] = noise[is_high]
    lowest = hertz[omega > 0][0]
    where = f" These sizes are for the top of the band, from {lowest:.4g} Hz up."
    return [
        replace(caveat, text=caveat.text + where)
        if caveat.code in (SKY_CUT.code, EARTH_TURN.code) and "keeps" in caveat.text
        else caveat
        for caveat in about_losses(*_for_signal(filters, omega))
    ]


def _about_loudness(filters: Filters, measured: Spectrum) -> list[Caveat]:
    """Warn if what is surely detected, in bands that are even in ln f, is not weak."""
    hertz = filters.frequencies.hertz
    omega = np.zeros(hertz.size)
    for band in measured.in_bands(measured.even_edges()):
        if band["omega"] > _DETECTED_SNR * band["sigma"]:
            omega[(hertz >= band["low"]) & (hertz <= band["high"])] = band["omega"]
    return about_strength(*_for_signal(filters, omega)) if omega.any() else []


def _for_signal(filters: Filters, omega: Floats) -> tuple[Filters, dict[str, float]]:
    """Return the filters as those of a model that has this Ω in each bin, and its values."""
    hertz = filters.frequencies.hertz
    model = with_omega(filters.model, lambda frequency: np.interp(frequency, hertz, omega))
    model.reference_frequency = float(hertz[omega.argmax()])  # where it is sure to have power
    [signal] = signals_of(model)
    changed = replace(filters, model=model, frequencies=frequencies_of(model, hertz))
    return changed, {signal.amplitude_name: float(omega.max())}
