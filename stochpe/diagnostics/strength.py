"""Warnings that a signal is not weak.

They say how far off that leaves the amplitude's sigma, by the covariances in `physics/wishart.py`.
All detectors are taken to observe together, evenly through the day, with steady noise.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.likelihood.filters import FilterOutput, Filters
from stochpe.models.components import Values
from stochpe.models.model import fixed_values, signals_of
from stochpe.physics import wishart
from stochpe.physics.detectors import Baseline, Detector
from stochpe.physics.moments import day_steps, in_time
from stochpe.response.overlap import Overlap
from stochpe.response.skies import model_signal
from stochpe.store.made_spectra import made_in
from stochpe.store.schema import Record

#: A signal with this part of the noise's power raises the CSD's variance by a tenth.
_WEAK = 0.05
#: The sums run over at most this many bands of frequency.
_MOST_BANDS = 200
#: And over at most this many sidereal angles.
_MOST_ANGLES = 64


class ErrorFactors(NamedTuple):
    """The two factors by which an amplitude's true scatter exceeds its stated sigma."""

    #: Sigma with the signal in the PSDs, over the one that is stated.
    with_right_weights: float
    #: The true scatter, over that sigma.
    remaining: float


STRONG_SIGNAL = WarningKind(
    "strong-signal",
    "The signal is not weak: its power exceeds 5% of the noise's, where it is measured. Scale the "
    "errors by the factor that is given, or simulate with "
    "[`self_noise`](simulation.md#loud-signals). For data of unknown length, the ratio of powers "
    "is an upper bound.",
)


def about_strength(filters: Filters, values: Values) -> list[Caveat]:
    """Compare the signal's power with the noise's, at the frequencies that measure the signal."""
    if all(made_in(output.data.record) for output in filters.outputs):
        return []  # such a file's weights are no one baseline's, and it has its own warning of this
    values = {**fixed_values(filters.model), **values}
    signals = signals_of(filters.model)
    spectra = np.array([signal.omega(filters.frequencies, values) for signal in signals]).T

    # The ratio of the powers is averaged with each bin's information on the amplitude as weight.
    weighted_ratios = 0.0
    total_information = 0.0
    for output in filters.outputs:
        omega = filters.at_bins_of(spectra, output)
        information = np.einsum("fa,fab,fb->f", omega, output.fisher, omega)
        signal_power = abs(omega @ [response.total for response in output.responses])
        noise_power = output.noise_omega(filters.model.hubble_constant)
        weighted_ratios += np.sum(information * signal_power / noise_power)
        total_information += information.sum()
    if not weighted_ratios > _WEAK * total_information:
        return []
    ratio = weighted_ratios / total_information

    in_psds = all(_psds_hold_signal(output.data.record) for output in filters.outputs)
    errors = error_factors(filters, values, in_psds)
    if in_psds:
        text = (
            f"The signal is not weak: it is up to about {min(ratio, 1):.0%} of the detectors' "
            "power. Their PSDs hold it, so the weights are right and the amplitude is unbiased. "
            "But it also correlates the baselines' noise, which the likelihood leaves out: the "
            f"true errors are about {errors.remaining:.2f} times those that are stated."
        )
    else:
        text = (
            f"The signal is not weak: its power is up to about {ratio:.2g} times the detector "
            "noise's. It was simulated or injected without adding to the PSDs, as a real one "
            f"would. Real errors would be about {errors.with_right_weights * errors.remaining:.3g} "
            "times these, and ln B lower by about the square of that. For a forecast, simulate it "
            "with self_noise = true."
        )
    return [STRONG_SIGNAL(text)]


def _psds_hold_signal(record: Record) -> bool:
    """Say whether any signal in the data is in its PSDs too, as a real one is."""
    if any(injection["model"] for injection in record.injections):
        return False
    simulations = [origin for origin in record.origins if origin["format"] == "simulation"]
    return all(simulation["details"].get("self_noise") for simulation in simulations)


def error_factors(filters: Filters, values: Values, in_psds: bool) -> ErrorFactors:
    """Work out how much a loud signal widens the scatter of its own amplitude.

    With S_ab the signal's mean CSD, and T_a a detector's noise plus S_aa, the right weights are
    w = ν / (T_a T_b), and the amplitude's information is Σ w |S_ab|² over a ≠ b. The true scatter
    also has the covariance between baselines that the signal causes.

    Parameters
    ----------
    filters : Filters
    values : mapping
        Of all the model's parameters.
    in_psds : bool
        Whether the PSDs behind the data's weights have the signal in them.
    """
    detectors: list[Detector] = []
    for output in filters.outputs:
        pair = output.data.record.pair
        detectors += [site for site in (pair.first, pair.second) if site not in detectors]
    lower_edges, middles = _coarse_bands(filters.frequencies.hertz)
    weight, psd = _weights_and_psds(filters.outputs, detectors, lower_edges)

    # From here on, arrays are (detector, detector, band, angle) or (detector, band, angle).
    csd = _signal_matrix(filters, values, detectors, middles)
    signal_psd = np.einsum("aa...->a...", csd).real.clip(0)
    noise_psd = _noise_alone(psd, signal_psd) if in_psds else psd
    total_psd = noise_psd[..., np.newaxis] + signal_psd

    # Weights that hold the signal give the harmonic mean of the total over the day.
    stated_psd = _harmonic_mean(total_psd) if in_psds else noise_psd
    correction = stated_psd[..., np.newaxis] / total_psd
    stated_weight = weight[..., np.newaxis]
    right_weight = stated_weight * correction * correction[:, np.newaxis]
    stated_information = np.sum(stated_weight * abs(csd) ** 2)
    right_information = np.sum(right_weight * abs(csd) ** 2)

    # In units of each detector's total, a cell's weight is ν.
    coherence = csd * (total_psd * total_psd[:, np.newaxis]) ** -0.5
    identity = np.eye(len(detectors))[..., np.newaxis, np.newaxis]
    coherence = coherence * (1 - identity) + identity
    matched_filter = np.sqrt(right_weight) * csd.conj()
    variance_ratio = np.sum(wishart.variance(matched_filter, coherence)) / right_information

    with_right_weights = 1.0 if in_psds else np.sqrt(stated_information / right_information)
    return ErrorFactors(float(with_right_weights), float(np.sqrt(abs(variance_ratio))))


def _coarse_bands(bins: Floats) -> tuple[Floats, Floats]:
    """Return the first and the middle bin, in Hz, of bands that are even in ln f and have data."""
    edges = np.geomspace(bins[0], bins[-1], _MOST_BANDS + 1).clip(bins[0], bins[-1])
    band_of_bin = np.searchsorted(np.unique(edges)[:-1], bins, "right").clip(1) - 1
    _, starts = np.unique(band_of_bin, return_index=True)
    stops = np.append(starts[1:], bins.size)
    return bins[starts], bins[(starts + stops - 1) // 2]


def _signal_matrix(
    filters: Filters, values: Values, detectors: Sequence[Detector], frequency: Floats
) -> Complexes:
    """Return the signal's mean CSD S_ab, as (detector, detector, frequency, sidereal angle)."""
    responses = filters.outputs[0].responses
    by_order = {}
    for a, b in combinations_with_replacement(range(len(detectors)), 2):
        overlap = Overlap(Baseline(detectors[a], detectors[b]), frequency)
        by_order[a, b] = model_signal(filters.model, responses, overlap, values)

    highest_order = max(signal.shape[1] // 2 for signal in by_order.values())
    steps = day_steps(max(4, highest_order))
    stride = math.ceil(steps / _MOST_ANGLES)
    shape = (len(detectors), len(detectors), frequency.size, math.ceil(steps / stride))
    csd = np.zeros(shape, np.complex128)
    for (a, b), signal in by_order.items():
        csd[a, b] = in_time(signal, steps)[:, ::stride]
        csd[b, a] = csd[a, b].conj()
    return csd


def _weights_and_psds(
    outputs: Sequence[FilterOutput], detectors: Sequence[Detector], lower_edges: Floats
) -> tuple[Floats, Floats]:
    """Sum the weights in bands, and find the PSDs that they imply.

    A store knows only P_a P_b = T Δf / W₀ for each baseline, so ln P is fitted by least squares.

    Returns
    -------
    weight : (n_detector, n_detector, n_band) array
        W₀, which is symmetric.
    psd : (n_detector, n_band) array, in 1/Hz
    """
    n_band = lower_edges.size
    weight = np.zeros((len(detectors), len(detectors), n_band))
    exposure = np.zeros_like(weight)
    for output in outputs:
        pair = output.data.record.pair
        a = detectors.index(pair.first)
        b = detectors.index(pair.second)
        band = np.searchsorted(lower_edges, output.frequency, "right") - 1
        weight[[a, b], [b, a]] += np.bincount(band, abs(output.weight), n_band)
        exposure[[a, b], [b, a]] += output.exposure * np.bincount(band, minlength=n_band)

    psd = np.ones((len(detectors), n_band))
    changes = np.flatnonzero(np.diff(weight > 0).any(axis=(0, 1))) + 1
    for bands in np.split(np.arange(n_band), changes):  # each run has the same baselines
        pairs = np.nonzero(weight[..., bands[0]])
        log_products = np.log(exposure[pairs][:, bands] / weight[pairs][:, bands])
        design = np.eye(len(detectors))[np.array(pairs)].sum(axis=0)
        psd[:, bands] = np.exp(np.linalg.lstsq(design, log_products)[0])
    return weight, psd


def _noise_alone(mean_total: Floats, signal_psd: Floats) -> Floats:
    """Return the noise whose sum with the signal's power has this harmonic mean over the day."""
    noise = mean_total
    for _ in range(8):
        mean = _harmonic_mean(noise[..., np.newaxis] + signal_psd)
        noise = np.maximum(noise + mean_total - mean, 1e-4 * mean_total)
    return noise


def _harmonic_mean(values: Floats) -> Floats:
    return 1 / np.mean(1 / values, axis=-1)
