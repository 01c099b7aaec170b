"""Simulations whose PSDs and noise hold the signal, against strain drawn for each detector."""

import re
from itertools import combinations

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.physics.detectors import DETECTORS
from stochpe.physics.sidereal import SIDEREAL_DAY

from helpers import (
    GPS,
    amplitude,
    assert_same_products,
    bilby_interferometer,
    component,
    point,
    power_law,
    power_of_omega,
)
from loud import TABLE, cells, errors, run_of
from random_skies import field

NAMES, FREQUENCY, PRODUCTS, NOISE = ["V1", "H1", "L1"], np.array([30.0, 34.0]), 12, 1e-46
#: Each source's direction, Ω, and the amplitudes of its two independent waves in each mode.
SOURCES = [
    ((1.0, 0.4), 4e-5, {"plus": (1, 0), "cross": (0, 1)}, {}),
    ((4.0, -0.7), 4e-5, {"plus": (1, 0), "cross": (-1j, 0)}, {"circular": 1}),
    ((2.5, 1.0), 2e-5, {"x": (1, 0), "y": (0, 1)}, {"polarisation": "vector"}),
]


def from_strain(time, count, random):
    """Return `count` cells of each baseline, and the mean PSDs, from strain's Fourier modes."""

    def normal(*shape):
        return (random.normal(size=(*shape, count, PRODUCTS, 2, 2)) @ [1, 1j]) / np.sqrt(2)

    strain = dict(zip(NAMES, np.sqrt(NOISE) * normal(3), strict=True))
    for where, omega, modes, _ in SOURCES:
        waves = normal(2) * np.sqrt(omega * np.sqrt(np.pi) * power_of_omega(FREQUENCY))
        for name in NAMES:
            detector = bilby_interferometer(DETECTORS[name])
            seen = sum(
                detector.antenna_response(*where, time, 0, m) * np.array(a)
                for m, a in modes.items()
            )
            delay = np.exp(
                -2j * np.pi * FREQUENCY * detector.time_delay_from_geocenter(*where, time)
            )
            strain[name] += delay * np.tensordot(seen, waves, 1)
    pairs = combinations(sorted(NAMES), 2)
    csds = {a + b: np.mean(strain[a].conj() * strain[b], axis=1) for a, b in pairs}
    return csds, {name: np.mean(abs(one) ** 2, axis=(0, 1)) for name, one in strain.items()}


@pytest.fixture
def flat(tmp_path):
    np.savetxt(tmp_path / "psd", [[10, NOISE], [100, NOISE]])
    parts = [
        component(point(*where), 0, omega, f"s{n}", **kind)
        for n, (where, omega, _, kind) in enumerate(SOURCES)
    ]
    return {
        "detectors": NAMES,
        "seed": 1,
        "start": GPS,
        "band": FREQUENCY.tolist(),
        "frequency_resolution": 4,
        "noise_curves": {name: {"psd": str(tmp_path / "psd")} for name in NAMES},
        "injection": stochpe.Model(parts),
        "self_noise": True,
    }


@pytest.mark.slow
def test_cells_have_the_mean_and_covariance_of_strain(flat):
    """Segments of one sidereal day all see the same sky."""
    count, seeds = 8000, range(4)
    run = flat | {"segment_duration": SIDEREAL_DAY, "days": (count + 0.5) * SIDEREAL_DAY / 86400}
    drawn, quiet = (
        [cells(run | {"seed": seed}) for seed in seeds],
        cells(run | {"add_noise": False}),
    )
    csds, psds = from_strain(GPS + SIDEREAL_DAY / 2, 100_000, np.random.default_rng(0))
    assert min(one.min() for one in psds.values()) > 1.5 * NOISE
    expected, found = [], []
    for name, csd in csds.items():
        (mean, weight), power = quiet[name], psds[name[:2]] * psds[name[2:]]
        assert weight[0] == pytest.approx(4 * SIDEREAL_DAY / power, rel=0.01)
        expected.append((csd - mean[0]) * np.sqrt(2 * PRODUCTS / power))
        found.append(np.vstack([(one[name][0] - mean) * np.sqrt(2 * weight) for one in drawn]))
    assert abs(np.mean(expected, axis=1)).max() < 5 / np.sqrt(100_000)

    def covariance(scaled):
        parts = np.hstack([*np.real(scaled), *np.imag(scaled)])
        return parts.T @ parts / len(parts)

    expected, found = covariance(expected), covariance(found)
    assert abs(expected - np.eye(12)).max() > 0.4
    variance = np.outer(np.diag(expected), np.diag(expected)) + expected**2
    scatter = np.sqrt(variance * (1 / (count * len(seeds)) + 1 / 100_000))
    assert abs((found - expected) / scatter).max() < 4


def test_baselines_share_noise_only_while_they_observe_together(flat):
    """A folded bin against the mean of its own segments, with detectors that come and go."""
    run = flat | {"segment_duration": SIDEREAL_DAY / 8, "days": 40, "duty_cycle": 0.6}
    run |= {"band": [30, 30.5], "frequency_resolution": 1 / 2048}

    def correlation(folded):
        noisy, quiet = (cells(run | {"folded": folded, "add_noise": one}) for one in (True, False))
        sums = [
            np.sum(quiet[n][1] * quiet[n][0].conj() * (noisy[n][0] - quiet[n][0]), axis=0).real
            for n in noisy
        ]
        sigma = [np.sqrt(np.sum(quiet[n][1] * abs(quiet[n][0]) ** 2, axis=0) / 2) for n in noisy]
        return np.cov(np.divide(sums, sigma))

    unfolded, folded = correlation(False), correlation(True)
    assert abs(folded - unfolded).max() < 4 * np.sqrt(4 / 1025) * unfolded.max()
    assert abs(np.triu(unfolded, 1)).max() > 0.15


@pytest.mark.slow
def test_the_data_does_not_depend_on_how_it_is_read(reduce, client, tmp_path):
    run = run_of("third", folded=False, frequency_resolution=0.2, duty_cycle=0.8)
    stochpe.simulate(run, tmp_path / "segments", scheduler=client)
    assert_same_products(
        reduce(tmp_path / "segments", band=(130, 480)), reduce(run, band=(130, 480)), 1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_sigma_and_the_warnings_are_as_the_covariances_say(reduce, name):
    *_, rise, remaining = TABLE[name]
    found = []
    for self_noise in (False, True):
        run = run_of(name, self_noise=self_noise)
        found.append(stochpe.estimate(reduce(run, 7), run["injection"]))
    sigmas = [one["parameters"]["epsilon"]["sigma"] for one in found]
    assert sigmas[1] / sigmas[0] == pytest.approx(rise, rel=0.005)
    [without], [held] = (one["warnings"] for one in found)
    assert "self_noise = true" in without
    assert "self_noise" not in held
    stated = [
        float(re.search(r"about ([\d.]+) times (these|those)", text)[1]) for text in (without, held)
    ]
    assert stated[0] == pytest.approx(rise * remaining, rel=0.1)
    assert stated[1] == pytest.approx(remaining, abs=0.03)


def test_an_injection_is_not_in_the_psds(reduce, injected):
    store = reduce(run := run_of("O4"), 7)
    [text] = stochpe.estimate(injected(store, run["injection"]), run["injection"])["warnings"]
    assert "self_noise = true" in text
    best, sigma = amplitude(store, run["injection"])
    assert abs(best - 2.6e-7) < 4 * sigma
    assert stochpe.check(store, run["injection"])["sound"]


@pytest.mark.slow
def test_the_scatter_of_the_loudest_case():
    found = errors("third", 400)
    assert abs(found.mean()) < 4 * 1.24 / np.sqrt(400)
    assert found.std() == pytest.approx(1.24, rel=3 / np.sqrt(800))


def test_a_sky_that_no_strain_could_give_is_refused(reduce):
    with pytest.raises(StochpeError, match="negative power"):
        reduce(run_of("third", injection=power_law(field(highest_ell=2), 3, 1e-6)))
