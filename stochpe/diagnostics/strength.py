"""The warning that a signal is not weak, with how far off that leaves the errors.

The sizes are those of the amplitude's sigma, from the covariances in `physics/wishart.py`. They
take all detectors to observe together, evenly through the day, with steady noise.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Floats
from stochpe.diagnostics.register import Caveat
from stochpe.likelihood.filters import FilterOutput, Filters
from stochpe.models.components import Values
from stochpe.models.model import fixed_values, signals_of
from stochpe.physics import wishart
from stochpe.physics.detectors import Baseline, Detector
from stochpe.physics.moments import day_steps, in_time
from stochpe.response.overlap import Overlap
from stochpe.response.skies import seen_signal
from stochpe.store.schema import Record

#: A signal with this part of the noise's power raises the CSD's variance by a tenth.
_WEAK = 0.05
#: The sums run over at most this many bands, and angles of the day.
_BANDS, _MOST_STEPS = 200, 64


class Errors(NamedTuple):
    #: Sigma with the signal in the PSDs, over the one that is stated.
    with_right_weights: float
    #: The true scatter, over that sigma.
    remaining: float


def about_strength(filters: Filters, values: Values) -> list[Caveat]:
    """Compare the signal's power with the noise's, at the frequencies that measure the signal."""
    values = {**fixed_values(filters.model), **values}
    spectra = np.array(
        [one.omega(filters.frequencies, values) for one in signals_of(filters.model)]
    ).T
    total = weighted = 0.0
    for output in filters.outputs:
        omega = filters.at_bins_of(spectra, output)
        information = np.einsum("fa,fab,fb->f", omega, output.fisher, omega)
        noise = output.noise_omega(filters.model.hubble_constant)
        power = abs(omega @ [one.total for one in output.responses])
        weighted += np.sum(information * power / noise)
        total += information.sum()
    if not weighted > _WEAK * total:
        return []

    held = not any(_lacks_signal(output.data.record) for output in filters.outputs)
    errors, ratio = true_errors(filters, values, held), weighted / total
    if held:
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
    return [Caveat("strong-signal", text)]


def _lacks_signal(record: Record) -> bool:
    """Say whether any signal in the data would be missing from its PSDs."""
    simulations = [one["details"] for one in record.origins if one["format"] == "simulation"]
    injected = any(note["model"] for note in record.injections)
    return injected or not all(details.get("self_noise") for details in simulations)


def true_errors(filters: Filters, values: Values, held: bool) -> Errors:
    """`held` says whether the PSDs behind the weights have the signal in them."""
    outputs, bins = filters.outputs, filters.frequencies.hertz
    edges = np.unique(np.geomspace(bins[0], bins[-1], _BANDS + 1).clip(bins[0], bins[-1]))[:-1]
    band = np.searchsorted(edges, bins, "right").clip(1) - 1
    starts = np.unique(band, return_index=True)[1]
    frequency = bins[(starts + np.append(starts[1:], bins.size) - 1) // 2]
    pairs = [output.data.record.pair for output in outputs]
    detectors = list(dict.fromkeys(one for pair in pairs for one in (pair.first, pair.second)))
    weight, psd = _weights_and_psds(outputs, detectors, bins[starts])

    signals = {
        (a, b): seen_signal(
            filters.model,
            outputs[0].responses,
            Overlap(Baseline(detectors[a], detectors[b]), frequency),
            values,
        )
        for a, b in combinations_with_replacement(range(len(detectors)), 2)
    }
    steps = day_steps(max(4, *(one.shape[1] // 2 for one in signals.values())))
    every = slice(None, None, -(-steps // _MOST_STEPS))
    mean = np.zeros((*weight.shape, len(range(steps)[every])), np.complex128)
    for (a, b), signal in signals.items():
        mean[a, b] = in_time(signal, steps)[:, every]
        mean[b, a] = mean[a, b].conj()
    own = np.einsum("aa...->a...", mean).real.clip(0)
    if held:  # the weights give the harmonic mean of the totals over the day
        psd = _without(psd, own)
    totals = psd[..., np.newaxis] + own
    share = (_harmonic_mean(totals) if held else psd)[..., np.newaxis] / totals
    right = weight[..., np.newaxis] * share * share[:, np.newaxis]
    fisher, stated = (np.sum(one * abs(mean) ** 2) for one in (right, weight[..., np.newaxis]))

    # In units of each detector's total, a cell's weight is ν.
    unit = (totals * totals[:, np.newaxis]) ** -0.5
    correlation, identity = mean * unit, np.eye(len(detectors))[..., np.newaxis, np.newaxis]
    correlation = correlation * (1 - identity) + identity
    filter_ = np.sqrt(right) * mean.conj()
    remaining = np.sum(wishart.variance(filter_, correlation)) / fisher
    return Errors(1.0 if held else float(np.sqrt(stated / fisher)), float(np.sqrt(abs(remaining))))


def _weights_and_psds(
    outputs: Sequence[FilterOutput], detectors: Sequence[Detector], starts: Floats
) -> tuple[Floats, Floats]:
    """Return W₀ in each band, as (detector, detector, band), and the PSDs that fit P₁P₂ best."""
    weight, exposure = np.zeros((2, len(detectors), len(detectors), starts.size))
    for output in outputs:
        pair, band = output.data.record.pair, np.searchsorted(starts, output.frequency, "right") - 1
        a, b = detectors.index(pair.first), detectors.index(pair.second)
        weight[[a, b], [b, a]] += np.bincount(band, abs(output.weight), starts.size)
        exposure[[a, b], [b, a]] += output.exposure * np.bincount(band, minlength=starts.size)
    psd = np.ones((len(detectors), starts.size))
    changes = np.flatnonzero(np.diff(weight > 0).any(axis=(0, 1))) + 1
    for bands in np.split(np.arange(starts.size), changes):  # each run has the same baselines
        seen = np.nonzero(weight[..., bands[0]])
        products = np.log(exposure[seen][:, bands] / weight[seen][:, bands])
        design = np.eye(len(detectors))[np.array(seen)].sum(axis=0)
        psd[:, bands] = np.exp(np.linalg.lstsq(design, products)[0])
    return weight, psd


def _harmonic_mean(values: Floats) -> Floats:
    return 1 / np.mean(1 / values, axis=-1)


def _without(total: Floats, own: Floats) -> Floats:
    """Return the noise that, with the signal's own power, has this harmonic mean."""
    noise = total
    for _ in range(8):
        noise = np.maximum(
            noise + total - _harmonic_mean(noise[..., np.newaxis] + own), 1e-4 * total
        )
    return noise
