"""Sinusoids that LAL projects into strain, and the p-values of noise that is made cell by cell."""

import lal
import lalsimulation
import numpy as np
import xarray as xr
from scipy.signal import get_window

import stochpe
from stochpe.physics.detectors import DETECTORS

from helpers import (
    GPS,
    bilby_interferometer,
    brute_force_point,
    power_law,
    power_of_omega,
    uneven_run,
)

SOURCE = (4.276, -0.273)
DURATION, RATE, STEP = 16, 2048, 0.25
FREQUENCY = 20 + STEP * np.arange(2000)
#: The flat prior on h₀ ends at this many times √σ.
LOUDEST = 20


def p_values(seed, reduce, draws):
    """Return each kind of p-value, for two baselines of noise with uneven weights and gaps."""
    frequency = np.arange(20, 120, 0.5)
    runs = [
        uneven_run(frequency, name, 2 * seed + n, 60) for n, name in enumerate(["H1L1", "H1V1"])
    ]
    store, options = reduce(runs, lmax=4, full_resolution=True), {"draws": draws, "seed": seed}
    harmonics = stochpe.sky_map(store, power_law(alpha=3), nside=1, **options).attrs
    peaks = {
        "radiometer": stochpe.radiometer(store, alpha=3, nside=1, **options).attrs["peak"],
        "dirty map": harmonics["peak"],
        "clean map": harmonics["clean_peak"],
    }
    for name, where in {
        "one direction": {"target": "GC"},
        "all-sky": {"all_sky": True, "nside": 4},
    }.items():
        for neighbours in (0, 2):
            found = stochpe.narrowband(store, neighbours=neighbours, **where, **options)
            peaks[name + ", combined" * bool(neighbours)] = found.attrs["candidates"][0]
    return {name: peak["p_value"] for name, peak in peaks.items()}


def sinusoids(pair, seed):
    """Put a source with its own h₀, cos ι and ψ in every bin. Return the segments, and those."""
    random = np.random.default_rng(seed)
    h0, cos_iota, psi = random.uniform([0, -1, 0], [1e-24, 1, np.pi], (FREQUENCY.size, 3)).T
    wave = h0 * np.exp(2j * np.pi * random.random(h0.size))
    plus, cross = wave * (1 + cos_iota**2) / 2, -1j * wave * cos_iota
    cos, sin = np.cos(2 * psi), np.sin(2 * psi)
    spectra = np.zeros((2, round(RATE / STEP) // 2 + 1), complex)
    spectra[:, np.rint(FREQUENCY / STEP).astype(int)] = (
        plus * cos - cross * sin,
        plus * sin + cross * cos,
    )
    strains = np.tile(np.fft.irfft(spectra, norm="forward") / 2, 5)  # 20 s, at ψ = 0

    times = GPS + np.sort(random.choice(1500, 24, replace=False)) * 40.0
    window = get_window("hann", DURATION * RATE)
    one, two = (
        np.fft.rfft([window * _seen(strains, name, time) for time in times])
        for name in (pair[:2], pair[2:])
    )
    fine = 2 * one.conj() * two / (RATE * np.sum(window**2))
    near = np.rint(FREQUENCY * DURATION).astype(int)[:, None] + np.arange(-2, 2)
    weight = np.outer(random.uniform(0.3, 3, times.size), np.ones(h0.size))
    dims = ("time", "frequency")
    data = xr.Dataset(
        {"csd": (dims, fine[:, near].mean(axis=2)), "weight": (dims, 1e99 * weight)},
        coords={"time": times, "frequency": FREQUENCY},
        attrs={"baseline": pair, "segment_duration": DURATION},
    )
    return data, (h0, cos_iota, psi)


def _seen(strains, name, middle):
    """Return a detector's strain through the segment about this time."""
    start = lal.LIGOTimeGPS(middle - 10)
    both = []
    for values in strains:
        both.append(lal.CreateREAL8TimeSeries("", start, 0, 1 / RATE, lal.StrainUnit, values.size))
        both[-1].data.data = values
    detector = lal.Detector(lal.cached_detector_by_prefix[name])
    # Short arms, for the long wavelengths that stochpe assumes. Real ones add 0.5% at 500 Hz.
    detector.frDetector.xArmMidpoint = detector.frDetector.yArmMidpoint = 1.0
    seen = lalsimulation.SimDetectorStrainREAL8TimeSeries(*both, *SOURCE, 0.0, detector)
    first = round(float(start + 10 - DURATION / 2 - seen.epoch) * RATE)
    return seen.data.data[first : first + DURATION * RATE]


def pattern_products(data, source, psi):
    """Return F₁⁺F₂⁺ and F₁ˣF₂ˣ from Bilby, as (2, time)."""
    pair = data.attrs["baseline"]
    both = [bilby_interferometer(DETECTORS[name]) for name in (pair[:2], pair[2:])]
    return np.array(
        [
            [
                np.prod([one.antenna_response(*source, time, psi, mode) for one in both])
                for time in data["time"].values.tolist()
            ]
            for mode in ("plus", "cross")
        ]
    )


def ratio(data, weight, source, cos_iota, psi):
    """Return R, the strain power over h₀². It is a wave of order 4 in ψ, so three values fix it."""
    known = np.array([pattern_products(data, source, one * np.pi / 6) for one in range(3)])
    antenna = known[0].sum(axis=0) / 2
    known = known @ (weight * antenna) / (2 * weight @ antenna**2)
    shares = (1 + 2 * np.cos(4 * np.subtract.outer(psi, np.arange(3) * np.pi / 6))) / 3
    plus, cross = np.moveaxis(shares @ known, -1, 0)
    return plus * (1 + cos_iota**2) ** 2 / 4 + cross * cos_iota**2


def covered(data, h0, seed, reduce):
    """Add noise. Say which limits cover the truth, of those that the prior's end cannot affect."""
    random, weight = np.random.default_rng(seed), data["weight"].values
    antenna = pattern_products(data, SOURCE, 0.0).mean(axis=0)
    sigma = STEP / np.sqrt(2 * weight[:, 0] @ antenna**2)
    weight = weight * (sigma * LOUDEST**2 / 1e-48) ** 2
    noise = random.normal(size=(len(weight), 2 * h0.size)).view(complex) / np.sqrt(2 * weight)
    noisy = data.assign(csd=data["csd"] + noise, weight=(data["weight"].dims, weight))
    store = reduce(noisy, lmax=0, full_resolution=True)
    found = stochpe.narrowband(store, direction=np.degrees(SOURCE))
    least = ratio(data, weight[:, 0], SOURCE, 0.0, np.linspace(0, np.pi / 2, 90)).min()
    return (found["h0_upper_limit_95"].values > h0)[found["snr"] < least * LOUDEST**2 - 4]


def windows_covered(seed, reduce, windows, edges):
    """Spread a circular source evenly over each window of 17 bins, some of which have no data.

    Return the bins that are left in each, and whether its limit covers h₀.
    Then the same for `edges` windows that lose their bins to the edge of the band.
    """
    random = np.random.default_rng(seed)
    frequency = 20 + np.arange(17 * windows) / 32
    times = GPS + 7200.0 * np.arange(12)
    per_omega = brute_force_point("H1L1", frequency, times, *SOURCE)
    pattern = per_omega / (np.sqrt(4 * np.pi) * power_of_omega(frequency) / 32)
    weight = np.ones(pattern.shape) * 17 / (2e-98 * np.sum(abs(pattern) ** 2, axis=0))
    h0 = random.uniform(0, 4, windows) * np.sqrt(1e-49)  # a whole window's σ is 1e-49
    noise = random.normal(size=(times.size, 2 * frequency.size)).view(complex) / np.sqrt(2 * weight)
    csd = pattern * np.repeat(h0**2 / 17, 17) + noise
    left = random.integers(9, 18, windows)
    left[:edges] = 17
    holed = np.where((np.arange(17) < left[:, None]).ravel(), csd, np.nan)
    dims = ("time", "frequency")
    data = xr.Dataset(
        {"csd": (dims, holed), "weight": (dims, weight)},
        coords={"time": times, "frequency": frequency},
        attrs={"baseline": "H1L1", "segment_duration": 192},
    )
    store = reduce(data, lmax=0, full_resolution=True)

    def search(**band):
        options = {"neighbours": 8, "circular": True, "draws": 0}
        return stochpe.narrowband(store, direction=np.degrees(SOURCE), **options, **band)

    def judge(found, truth):
        limit = found["h0_upper_limit_95"].values
        # The prior's end cannot affect a limit that is well below it.
        return limit < 3.3 * np.sqrt(1e-49), limit > truth

    usable, inside = judge(search().sel(frequency=frequency[8::17]), h0)
    at_edges = []
    for number in range(edges):
        first = 17 * number + random.integers(1, 9)
        found = search(band=(frequency[first] - 0.01, frequency[17 * number + 16] + 0.01))
        at_edges.append(judge(found.sel(frequency=frequency[17 * number + 8]), h0[number]))
    return left[usable], inside[usable], np.array([one for kept, one in at_edges if kept])
