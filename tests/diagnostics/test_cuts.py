"""What a store's ℓmax and a map's eigenvalue cut remove, against sums over every cell."""

import re

import lal
import numpy as np
import pytest
import xarray as xr
from scipy.special import sph_harm_y

import stochpe
from stochpe.models import skies
from stochpe.physics.detectors import DETECTORS, Baseline
from stochpe.response.overlap import overlap

from helpers import (
    GAUSSIAN,
    GPS,
    LOG_UNIFORM,
    bilby_interferometer,
    ell_and_m,
    point,
    power_law,
    summary,
    warnings_of,
)

FREQUENCY = np.arange(20.0, 1726.0, 1.5)
PSD = 1e-47 * ((30 / FREQUENCY) ** 8 + 1 + (FREQUENCY / 400) ** 2)
STEPS = {
    "a day": 4 * np.arange(112),
    "an hour": np.arange(19),
    "stretches": np.concatenate([first + np.arange(12) for first in (0, 94, 456, 635, 1177)]),
}
SCO_X1 = np.radians([244.979, -15.640])


def noise(baseline, steps):
    random, dims = np.random.default_rng(0), ("time", "frequency")
    weight = np.outer(np.exp(random.normal(0, 0.3, steps.size) + np.sin(steps / 37)), PSD**-2)
    csd = random.normal(size=(steps.size, 2 * PSD.size)).view(complex) / np.sqrt(2 * weight)
    return xr.Dataset(
        {"csd": (dims, csd), "weight": (dims, weight)},
        coords={"time": GPS + 192.0 * steps, "frequency": FREQUENCY},
        attrs={"baseline": baseline, "segment_duration": 192 * np.diff(steps).min()},
    )


def pair_of(data):
    return Baseline(DETECTORS[data.baseline[:2]], DETECTORS[data.baseline[2:]])


def cut_response(data, sky):
    lmax = round(sky.size**0.5) - 1
    angle = np.array([lal.GreenwichMeanSiderealTime(t) for t in data["time"].values.tolist()])
    turned = np.exp(1j * np.outer(angle, ell_and_m(lmax)[1])) * sky
    return turned @ overlap(pair_of(data), FREQUENCY, lmax).T


def point_loss(data, ra, dec, alpha, lmax):
    first, second = map(bilby_interferometer, (pair_of(data).first, pair_of(data).second))
    whole = [
        sum(
            first.antenna_response(*at, 0, p) * second.antenna_response(*at, 0, p)
            for p in ("plus", "cross")
        )
        / 2
        * np.exp(
            2j
            * np.pi
            * FREQUENCY
            * (first.time_delay_from_geocenter(*at) - second.time_delay_from_geocenter(*at))
        )
        for at in ((ra, dec, time) for time in data["time"].values)
    ]
    sky = sph_harm_y(*ell_and_m(lmax), np.pi / 2 - dec, ra).conj()
    return loss(data, alpha, cut_response(data, sky), np.array(whole))


def loss(data, alpha, cut, whole):
    def product(a, b):
        return np.sum(data["weight"].values * FREQUENCY ** (2 * alpha - 6) * (a.conj() * b).real)

    cross = product(cut, whole)
    return cross / np.sqrt(product(cut, cut) * product(whole, whole)), cross / product(cut, cut)


def stated(warning):
    kept, amplitude = re.search(r"keeps (-?\d+)% of its SNR.* about (\S+) times", warning).groups()
    return int(kept) / 100, float(amplitude)


@pytest.mark.slow
@pytest.mark.parametrize("coverage", STEPS)
@pytest.mark.parametrize(
    ("baseline", "lmax"), [("H1L1", 4), ("H1V1", 4), ("H1L1", 16), ("H1V1", 9)]
)
def test_the_loss_of_a_point_source(reduce, baseline, lmax, coverage):
    store = reduce(data := noise(baseline, STEPS[coverage]), lmax)
    for ra, dec, alpha in [(*SCO_X1, 3), (0.7, 1.0, 2.5), (2.0, -0.1, 4)]:
        [warning] = warnings_of(store, power_law(point(ra, dec), alpha))
        assert stated(warning)[0] == pytest.approx(
            point_loss(data, ra, dec, alpha, lmax)[0], abs=0.02
        )
        assert "rough" not in warning


def test_the_suggested_lmax_does(reduce):
    data, model = noise("H1V1", STEPS["a day"]), power_law(point(*SCO_X1), 2 / 3)
    [warning] = warnings_of(reduce(data, 6), model)
    assert stated(warning) == pytest.approx(point_loss(data, *SCO_X1, 2 / 3, 6), abs=0.02)
    lmax = int(re.search(r"--lmax (\d+), which would do", warning)[1])
    assert (
        point_loss(data, *SCO_X1, 2 / 3, lmax)[0]
        > 0.97
        > point_loss(data, *SCO_X1, 2 / 3, lmax // 2)[0]
    )
    assert warnings_of(reduce(data, lmax), model) == []
    assert "No lmax would do" in warnings_of(reduce(data, 6), power_law(point(*SCO_X1), 4))[0]


@pytest.mark.parametrize("lmax", range(4))
def test_below_lmax_4_the_size_is_called_rough(reduce, lmax):
    [warning] = warnings_of(
        reduce(noise("H1L1", STEPS["a day"]), lmax), power_law(point(*SCO_X1), 3)
    )
    assert "rough" in warning
    assert stated(warning)[0] < 0.5


def test_the_loss_of_an_extended_sky(reduce):
    data = noise("H1V1", STEPS["stretches"])
    store, sky = reduce(data, 5), skies.galactic_plane(64)
    [warning] = warnings_of(store, power_law("galactic-plane", 3))
    expected = loss(data, 3, cut_response(data, sky[:36]), cut_response(data, sky))
    assert stated(warning) == pytest.approx(expected, abs=0.02)

    def by_frequency(lmax, frequency):
        return np.tile(skies.galactic_plane(lmax), (frequency.size, 1))

    assert warnings_of(store, power_law(by_frequency, 3)) == [warning]


def test_only_a_cut_that_the_model_did_not_choose_and_that_costs(reduce):
    store = reduce(noise("H1L1", STEPS["a day"]), 8)

    def no_higher(lmax):
        return {8: skies.point(8, 10, 10)}[lmax]

    for model in [
        power_law(point(*SCO_X1), 3, lmax=8),
        power_law(point(*SCO_X1), -2),
        power_law("kinematic-dipole", 3),
        power_law({"kind": "dipole", "strength": 1, "ra_deg": 0, "dec_deg": 0}, 3),
        power_law(no_higher, 3),
    ]:
        assert warnings_of(store, model) == []
    model = power_law(point(*SCO_X1), GAUSSIAN | {"mu": 4, "sigma": 0.1}, LOG_UNIFORM)
    assert (
        "lmax of 8 cuts" in summary(stochpe.fit(store, model, engine="quadrature"))["warnings"][0]
    )
    likelihood = stochpe.Likelihood(store, power_law(point(*SCO_X1), 3))
    assert "lmax of 8 cuts" in likelihood.meta_data["warnings"][0]


@pytest.mark.slow
def test_c_ell_kept_is_what_survives_of_skies_at_each_ell(reduce, injected):
    run = {"detectors": ["H1", "L1"], "seed": 1, "days": 1, "band": [20, 60], "add_noise": False}
    empty = reduce(run | {"folded": True, "frequency_resolution": 4}, 2)

    def clean(sky, cut=0.3):
        store = injected(empty, power_law(lambda lmax: sky, 0, 1.0, lmax=2))
        return stochpe.sky_map(store, power_law(), eigenvalue_cut=cut, nside=1)

    monopole, (ell, m) = np.eye(9)[0] + 0j, ell_and_m(2)
    found = clean(monopole)
    survives = np.zeros(3)
    survives[0] = np.sum(abs(found["clean_lm"].values) ** 2) * 4 * np.pi
    for index in range(1, 9):  # each real harmonic, on top of the monopole that a sky needs
        mode = np.zeros(9, complex)
        mode[index] = 1j if m[index] < 0 else 1
        mode[index - 2 * m[index]] = (-1.0) ** m[index] * mode[index].conj()
        through = clean(monopole + mode / np.linalg.norm(mode))["clean_lm"] - found["clean_lm"]
        survives[ell[index]] += 4 * np.pi * np.sum(abs(through.values) ** 2) / (2 * ell[index] + 1)
    np.testing.assert_allclose(found["c_ell_kept"], survives, atol=1e-9)
    warning, noiseless = found.attrs["warnings"]
    assert "no noise in it" in noiseless
    assert f"keeps only {survives.min():.1%} at l = {survives.argmin()}" in warning
    assert clean(monopole, 1e-12).attrs["warnings"] == [noiseless]
