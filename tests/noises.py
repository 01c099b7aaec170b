"""Noise that is sound or has one known fault, and the analyses that are to tell which."""

import numpy as np
import xarray as xr

import stochpe

from helpers import GAUSSIAN, GPS, LOG_UNIFORM, power_law, summary, write_spectrum

BINS = 2000
FREE = power_law(alpha=GAUSSIAN, epsilon=LOG_UNIFORM)
#: The warnings that are about a prior, a loud signal or a map's limits, and not the data.
OTHERS = ("not weak", "prior", "eigenvalue cut", "C_0^1/2")
ANALYSES = {
    "check": stochpe.check,
    "estimate": lambda store: stochpe.estimate(store, power_law()),
    "fit": lambda store: summary(stochpe.fit(store, FREE, engine="quadrature")),
    "compare": lambda store: stochpe.compare(
        store, {"a": FREE, "b": power_law(epsilon=LOG_UNIFORM)}, engine="quadrature"
    ),
    "scan": lambda store: stochpe.scan_lmax(store, FREE, lmax=0, engine="quadrature"),
    "map": lambda store: stochpe.sky_map(store, power_law(), nside=4).attrs,
}


def about_data(found):
    return [text for text in found["warnings"] if not any(words in text for words in OTHERS)]


def segments(seed, count=24, bins=BINS):
    """Gaussian noise with uneven weights, over a third of the day."""
    random, dims = np.random.default_rng(seed), ("time", "frequency")
    frequency = 20 + np.arange(bins) / 8
    weight = 1e97 * random.uniform(0.5, 2, (count, 1)) * (frequency / 20) ** 3
    csd = random.normal(size=(count, 2 * bins)).view(complex) / np.sqrt(2 * weight)
    return xr.Dataset(
        {"csd": (dims, csd), "weight": (dims, weight)},
        coords={"time": GPS + 1200.0 * np.arange(count), "frequency": frequency},
        attrs={"baseline": "H1L1", "segment_duration": 192},
    )


def with_line(data, place, sigmas, phase=-1, order=0):
    """Add a line of so many sigma. H1–L1's overlap is negative at low frequency."""
    data = data.copy(deep=True)
    turn = np.exp(2j * np.pi * order * data["time"].values / 86164.09)
    data["csd"][:, place] += (
        phase * turn * sigmas / np.sqrt(2 * data["weight"].values[:, place].sum())
    )
    return data


def strain_noise(seed, segments, duration=12, resolution=0.5, rate=256):
    """White strain, made into spectra by the isotropic search's recipe, with no use of stochpe.

    Hann segments overlap by half. Each CSD is zero-padded and coarse-grained, and each PSD is the
    mean of Welch's estimates from the two neighbouring segments.
    """
    from scipy.signal import get_window, welch

    size, ratio = duration * rate, round(duration * resolution)
    strain = 1e-22 * np.random.default_rng(seed).normal(size=(2, (segments + 5) * size // 2))
    pieces = np.lib.stride_tricks.sliding_window_view(strain, size, axis=1)[:, :: size // 2]
    window = get_window("hann", size)
    one, two = np.fft.rfft(pieces * window, 2 * size)
    fine = 2 * one.conj() * two / (rate * np.sum(window**2))
    bins = np.arange(round(20 / resolution), round(120 / resolution))
    trapezoid = np.r_[0.5, np.ones(2 * ratio - 1), 0.5] / (2 * ratio)
    csd = fine[:, 2 * ratio * bins[:, None] + np.arange(-ratio, ratio + 1)] @ trapezoid
    stretch = round(rate / resolution)
    psd = welch(pieces, rate, "hann", stretch, detrend=False)[1][..., bins]
    psd, dims = (psd[:, :-4] + psd[:, 4:]) / 2, ("time", "frequency")
    return xr.Dataset(
        {"csd": (dims, csd[2:-2]), "psd_1": (dims, psd[0]), "psd_2": (dims, psd[1])},
        coords={"time": GPS + duration * np.arange(segments) / 2, "frequency": resolution * bins},
        attrs={"baseline": "H1L1", "segment_duration": duration, "window": "hann"},
    )


def sound_noise(kind, seed, reduce, folder):
    """Return a store of noise that fits its weights. `benchmarks` makes 200 of each kind."""
    if kind == "spectrum":
        write_spectrum(folder / "HL.txt", np.random.default_rng(seed).normal(size=BINS))
        return reduce(folder / "HL.txt", 0)
    if kind == "network":
        run = {"detectors": ["H1", "L1", "V1"], "days": 0.3, "duty_cycle": 0.9, "band": [20, 120]}
        return reduce(run | {"seed": seed}, 4)
    # Real spectra have heavy tails, leak between bins, and follow the LVK's convention for sigma.
    return reduce(strain_noise(seed, {"strain": 400, "brief strain": 6}[kind]), 4, bias=1.04666)


SOUND = ("spectrum", "network", "strain", "brief strain")


def faulty_noise(form, seed, reduce, folder, line=None, weights=1.0):
    """Return a store of segments or of a spectrum, with a 10σ line in a bin or wrong weights."""
    if form == "segments":
        data = segments(seed) if line is None else with_line(segments(seed), line, 10)
        return reduce(data.assign(weight=weights * data["weight"]))
    z = np.random.default_rng(seed).normal(size=BINS) + 10 * (np.arange(BINS) == line)
    write_spectrum(folder / "HL.txt", z, 1 / 8, error=weights**-0.5)
    return reduce(folder / "HL.txt", 0)
