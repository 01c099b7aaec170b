"""The narrowband radiometer, in one direction and over the whole sky."""

import json

import healpy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.coordinates import FK5, SkyCoord

import stochpe
from stochpe import StochpeError
from stochpe.physics.coordinates import precessed
from stochpe.searches.targets import find_target

from helpers import (
    assert_close,
    brute_force_point,
    own_weights,
    power_of_omega,
    uneven_run,
)
from lines import SOURCE, covered, ratio, sinusoids, windows_covered
from noises import strain_noise, with_line

FREQUENCY = np.arange(20, 1726.1, 0.75)
COLUMNS = ["strain_power", "sigma", "snr", "h0_upper_limit_95"]
TOWARDS = {"direction": np.degrees(SOURCE)}


def pattern(data, ra, dec):
    """Return a point source's CSD for a strain power of 1."""
    frequency = data["frequency"].values
    per_omega = brute_force_point(data.baseline, frequency, data["time"], ra, dec)
    return per_omega / (np.sqrt(4 * np.pi) * power_of_omega(frequency) * np.diff(frequency)[0])


def direct(runs, ra, dec):
    """Return the strain power and its sigma in each bin of the first run."""
    x, fisher = np.zeros((2, runs[0].sizes["frequency"]))
    for data in runs:
        g, weight = pattern(data, ra, dec), own_weights(data)
        bins = np.searchsorted(runs[0]["frequency"], data["frequency"])
        x[bins] += np.sum(weight * (g.conj() * data["csd"].values).real, axis=0)
        fisher[bins] += np.sum(weight * abs(g) ** 2, axis=0)
    return x / fisher, (2 * fisher) ** -0.5


@pytest.fixture(scope="module")
def runs():
    return uneven_run(FREQUENCY, count=100), uneven_run(FREQUENCY[100:500], "H1L1", 1, 50)


@pytest.fixture(scope="module")
def stores(runs, reduce):
    return [reduce(data, lmax=2, full_resolution=True) for data in runs]


@pytest.mark.parametrize("source", [SOURCE, (1.0, 0.0), (6.1, np.pi / 2)])
@pytest.mark.parametrize("baselines", [1, 2])
def test_each_bin_equals_the_sum_over_its_cells(runs, stores, source, baselines):
    power, sigma = direct(runs[:baselines], *source)
    found = stochpe.narrowband(stores[:baselines], direction=np.degrees(source))
    assert abs(found["sigma"] / sigma - 1).max() < 1e-6
    assert abs((found["strain_power"] - power) / sigma).max() < 1e-6


@pytest.mark.slow
def test_the_reference_source_has_its_values(reference, reduce, tmp_path):
    store = reduce(reference / "point-source" / "pystoch", 0, full_resolution=True)
    stochpe.narrowband(store, tmp_path, direction=np.degrees([4.2, 0.6]))
    table = pd.read_csv(tmp_path / "spectrum.csv", index_col="frequency")
    assert (list(table), len(table)) == (COLUMNS, 81)
    frequency = np.array([30.0, 60, 90])
    omega = table.loc[frequency, COLUMNS[:2]].T / (np.sqrt(4 * np.pi) * power_of_omega(frequency))
    expected = [[3.08646e-6, 1.156285e-5, 2.57781e-5], [9.1590e-8, 4.37225e-7, 1.25642e-6]]
    assert abs(omega.to_numpy() / expected - 1).max() < 1e-5


def test_bins_are_combined_in_their_sum_without_notches(runs, stores, tmp_path):
    (tmp_path / "notch.txt").write_text("1553.6, 1555.4\n")  # at the join of two blocks
    options = {"neighbours": 1, "spread": 1e-3, "notch": tmp_path / "notch.txt", "draws": 0}
    found = stochpe.narrowband(stores, **TOWARDS, **options)
    kept = abs(FREQUENCY - 1554.5) > 1
    power, sigma = (values[kept] for values in direct(runs, *SOURCE))
    frequency = FREQUENCY[kept]
    reach = 0.75 * (1 + np.ceil(1e-3 * frequency / 0.75))
    inside = abs(np.subtract.outer(frequency, frequency)) <= reach[:, None]
    assert_close(found["frequency"], frequency, 0)
    assert_close(found["bins_combined"], inside.sum(axis=1), 0)
    assert_close(found["sigma"], np.sqrt(inside @ sigma**2), 1e-6)
    assert_close(found["strain_power"], inside @ power, 1e-6)
    listed = np.sort([candidate["frequency"] for candidate in found.attrs["candidates"]])
    assert np.diff(listed).min() > 3


def test_windowed_bins_are_combined_with_their_correlation(reduce):
    data = strain_noise(0, 60, duration=48, resolution=1 / 16)
    store = reduce(data, 0, full_resolution=True)
    single, summed = (stochpe.narrowband(store, **TOWARDS, neighbours=n, draws=0) for n in (0, 3))
    z, stated = single["snr"].values, single.attrs["neighbour_correlation"]
    assert stated == pytest.approx(np.mean(z[1:] * z[:-1]), abs=0.08)
    assert stated > 0.05
    sigma = np.lib.stride_tricks.sliding_window_view(single["sigma"].values, 7)
    covariance = np.eye(7) + stated * (np.eye(7, k=1) + np.eye(7, k=-1))
    assert_close(summed["sigma"][3:-3], np.sqrt(np.sum(sigma @ covariance * sigma, axis=1)), 1e-12)


@pytest.fixture(scope="module", params=["H1L1", "H1V1"])
def waves(request):
    return sinusoids(request.param, 1)


def test_sinusoids_in_the_strain_give_the_predicted_power(waves, reduce):
    data, (h0, cos_iota, psi) = waves
    found = stochpe.narrowband(reduce(data, 0, full_resolution=True), **TOWARDS)
    expected = ratio(data, data["weight"].values[:, 0], SOURCE, cos_iota, psi)
    assert np.ptp(expected) > 0.85
    # A loud neighbour leaks into a faint source's bin, so the unit is the loudest source's power.
    assert_close(found["strain_power"], h0**2 * expected, 2e-3)


def test_loud_polarised_sources_are_not_taken_for_lines(waves, reduce):
    data, (h0, cos_iota, _) = waves
    # Sources every 20 bins would make a comb.
    loud = (np.arange(h0.size) % 23 == 0) & (data["frequency"].values > 200) & (h0 > 1e-25)
    noise = np.random.default_rng(0).normal(size=(24, 2 * h0.size)).view(complex)
    csd = data["csd"] * loud * (3e-24 / h0) ** 2 + noise / np.sqrt(2 * data["weight"])
    found = stochpe.narrowband(reduce(data.assign(csd=csd), 4, full_resolution=True), **TOWARDS)
    assert found["snr"][loud].min() > 10
    # H1–V1 is all but blind to a few sources that are nearly edge on.
    assert not found["instrumental"][(abs(cos_iota) > 0.2) | (data.baseline == "H1L1")].any()


@pytest.mark.parametrize("waves", ["H1L1"], indirect=True)
def test_the_limits_cover_the_truth_as_often_as_they_should(waves, reduce):
    inside = covered(waves[0], waves[1][0], 1, reduce)
    assert inside.size > 500
    assert inside.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / inside.size))


def test_limits_beside_notches_and_edges_cover_a_source_that_fills_its_window(reduce):
    left, inside, at_edges = windows_covered(1, reduce, 1000, 30)
    for some in (inside[left < 13], inside[left >= 13], at_edges):
        assert some.mean() == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / some.size))


@pytest.mark.slow
def test_a_window_that_is_mostly_notched_has_no_limit(full_network, tmp_path):
    (notch := tmp_path / "notches").write_text("30, 40\n41, 50\n")
    options = {"band": (20, 60), "notch": notch, "neighbours": 8, "draws": 0}
    found = stochpe.narrowband(full_network, tmp_path, target="GC", **options)
    limits = found["h0_upper_limit_95"]
    assert (limits.isnull() == (found["bins_combined"] <= 8)).all()
    assert limits.sel(frequency=40.5).isnull()
    assert pd.read_csv(tmp_path / "limits.csv")["least"].min() == pytest.approx(limits.min(), abs=0)


def test_a_limit_integrates_over_the_orientations_that_these_baselines_see(runs, stores):
    options = {"band": (200, 203), "calibration": {"HL": 0.1, "HV": 0.2}}
    found = stochpe.narrowband(stores, **TOWARDS, **options).isel(frequency=0)
    cos_iota, psi = np.meshgrid((np.arange(60) + 0.5) / 60, np.arange(16) * np.pi / 32)
    shares, ratios = [], []
    for data in runs:
        place = {"frequency": [200.0, 200.75]}
        one_bin = data.sel(place)
        weight = own_weights(one_bin)[:, 0]
        shares.append(weight @ abs(pattern(one_bin, *SOURCE)[:, 0]) ** 2)
        ratios.append(ratio(data, weight, SOURCE, cos_iota.ravel(), psi.ravel()))
    shares = np.array(shares) / sum(shares)
    h0 = np.sqrt(float(found["sigma"])) * (np.arange(3000) + 0.5) / 200
    factor = np.linspace(-4, 4, 17)
    gains = np.outer(1 + np.linalg.norm(shares * [0.2, 0.1]) * factor, shares @ ratios)
    density = sum(
        weight
        * np.exp(
            -((np.outer(h0**2, gain) / found["sigma"].values - found["snr"].values) ** 2) / 2
        ).sum(axis=1)
        for gain, weight in zip(gains, np.exp(-(factor**2) / 2), strict=True)
    )
    expected = np.interp(0.95, density.cumsum() / density.sum(), h0 + h0[0])
    assert float(found["h0_upper_limit_95"]) == pytest.approx(expected, rel=3e-3, abs=0)


@pytest.fixture(scope="module")
def eventful(reduce):
    """A source at a pixel's centre, a steady line, and a line whose phase wanders."""
    data = uneven_run(20 + np.arange(2100) / 16, "H1L1", 2, 100)
    weight = own_weights(data)
    data = data.drop_vars(["psd_1", "psd_2"]).assign(weight=(data["csd"].dims, weight))
    data.attrs = {"baseline": "H1L1", "segment_duration": 192}
    g = pattern(data, *np.radians(healpy.pix2ang(8, 300, lonlat=True)))[:, 2070]
    data["csd"][:, 2070] += 40 * g / np.sqrt(2 * weight[:, 2070] @ abs(g) ** 2)
    data["csd"][:, 1000] *= 20
    return reduce(with_line(data, 640, 40), lmax=4, full_resolution=True)


@pytest.mark.slow
def test_the_all_sky_search_finds_a_source_and_flags_lines(eventful, tmp_path, client):
    options = {"all_sky": True, "nside": 8, "seed": 1, "draws": 100}
    found = stochpe.narrowband(eventful, tmp_path / "here", **options)
    table = pd.read_csv(tmp_path / "here" / "candidates.csv")
    significant = table[table["p_value"] < 1e-3]
    assert dict(zip(significant["frequency"], significant["instrumental"], strict=True)) == {
        60: True,
        82.5: True,
        149.375: False,
    }
    source = table[~table["instrumental"]].iloc[0]
    assert healpy.ang2pix(8, source["ra_deg"], source["dec_deg"], lonlat=True) == 300
    assert source["snr"] == pytest.approx(40, abs=3)
    of_lines, of_others = (text for text in found.attrs["warnings"] if "outlying" in text)
    assert ("at 60 Hz" in of_lines, "149.375" in of_lines, "149.375" in of_others) == (
        True,
        False,
        True,
    )
    assert json.loads((tmp_path / "here" / "summary.json").read_text()) == found.attrs

    every = xr.open_zarr(tmp_path / "here" / "all-sky.zarr", consolidated=False).compute()
    assert every.sizes == {"frequency": 2100, "pixel": 768}
    assert_close(every["snr"].max("pixel"), found["snr"], 1e-6)
    assert every["frequency"][every["instrumental"]].values.tolist() == [60, 82.5]
    for pixel in (0, 255, 256, 300, 767):
        own = every.isel(pixel=pixel)
        where = healpy.pix2ang(8, pixel, lonlat=True)
        assert (own["ra_deg"], own["dec_deg"]) == pytest.approx(where)
        alone = stochpe.narrowband(eventful, direction=where)
        for name in COLUMNS:
            assert_close(own[name], alone[name], 1e-6)

    stochpe.narrowband(eventful, tmp_path / "there", scheduler=client, **options)
    there = xr.open_zarr(tmp_path / "there" / "all-sky.zarr", consolidated=False)
    assert_close(there["strain_power"], every["strain_power"], 1e-12)
    assert_close(
        pd.read_csv(tmp_path / "there" / "candidates.csv")["p_value"], table["p_value"], 1e-6
    )
    stochpe.narrowband(eventful, tmp_path / "here", target="GC")
    kept = {path.stem for path in (tmp_path / "here").iterdir()}
    results = {"candidates", "limits", "spectrum", "report", "summary"}
    assert kept == {*results, "call", ".stochpe-files"}


def test_combining_bins_spreads_a_lines_flag_and_gives_a_source_none(eventful, tmp_path):
    where = healpy.pix2ang(8, 300, lonlat=True)
    found = stochpe.narrowband(eventful, tmp_path, direction=where, neighbours=5, draws=0)
    assert float(found["snr"].sel(frequency=149.375)) > 8
    table = pd.read_csv(tmp_path / "spectrum.csv")
    assert np.flatnonzero(table["instrumental"]).tolist() == [*range(635, 646), *range(995, 1006)]


@pytest.mark.parametrize("where", [TOWARDS, {"all_sky": True, "nside": 8}])
def test_a_line_that_lasts_a_few_segments_is_flagged(reduce, where):
    data = uneven_run(100 + np.arange(200) / 16, "H1L1", 3, 100)
    data["csd"][40:44, 50] += 100 / np.sqrt(2 * own_weights(data)[40:44, 50].sum())
    found = stochpe.narrowband(reduce(data, 4, full_resolution=True), draws=0, **where)
    assert np.flatnonzero(found["instrumental"]).tolist() == [50]


@pytest.mark.slow
def test_a_notched_bin_has_no_value_in_the_all_sky_output(eventful, tmp_path):
    (tmp_path / "notch.txt").write_text("59.99, 60.01\n")
    options = {"notch": tmp_path / "notch.txt", "band": (59, 61), "neighbours": 1}
    found = stochpe.narrowband(eventful, tmp_path, all_sky=True, nside=1, circular=True, **options)
    assert not found["instrumental"].any()
    every = xr.open_zarr(tmp_path / "all-sky.zarr", consolidated=False)
    for name in COLUMNS:
        assert np.flatnonzero(every[name].isnull().any("pixel")).tolist() == [16]


def test_what_a_real_line_would_lose_is_said(reduce):
    run = {"detectors": ["H1", "V1"], "seed": 1, "days": 200, "folded": True}
    run |= {"band": [1720, 1726], "frequency_resolution": 1 / 32}
    store = reduce(run, 0, full_resolution=True)
    turn, precession, orbit = stochpe.narrowband(store, target="Sco X-1").attrs["warnings"]
    assert "Earth turns" in turn
    assert "11.0, against 1," in orbit
    assert "Give --precess," in precession
    moved = tuple(map(float, precession.rstrip(".").split()[-2:]))
    assert len(stochpe.narrowband(store, direction=moved, spread=1e-4).attrs["warnings"]) == 1

    sco_x1 = find_target("scox1")
    source = stochpe.Component(
        sky={"kind": "point", "ra_deg": moved[0], "dec_deg": moved[1]},
        spectrum={"kind": "power-law", "alpha": 3},
        epsilon=1.0,
    )
    loud = reduce(
        run | {"injection": stochpe.Model(source), "add_noise": False}, 0, full_resolution=True
    )
    kept = [
        stochpe.narrowband(loud, direction=at)["strain_power"][-1]
        for at in ((sco_x1.ra_deg, sco_x1.dec_deg), moved)
    ]
    stated = float(precession.partition("loses ")[2].partition("%")[0]) / 100
    assert stated == pytest.approx(1 - float(kept[0] / kept[1]), abs=0.015)


@pytest.mark.parametrize(
    ("name", "longitude", "latitude"),
    [
        ("SCO X-1", 359.094, 23.784),
        ("sn1987a", 279.703, -31.937),
        ("Galactic Center", 359.944, -0.046),
    ],
)
def test_targets_are_at_their_galactic_coordinates(name, longitude, latitude):
    ra, dec = find_target(name).direction.values()
    place = SkyCoord(ra, dec, unit="deg")
    assert place.separation(SkyCoord(longitude, latitude, unit="deg", frame="galactic")).deg < 1e-3
    later = place.transform_to(FK5(equinox="J2025"))
    found = np.degrees(precessed(*np.radians([ra, dec]), 2025))
    assert found == pytest.approx([later.ra.deg, later.dec.deg], abs=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of --target"),
        ({"target": "GC", "all_sky": True}, "one of --target"),
        ({"target": "Sco X1a"}, "Did you mean 'Sco X-1'"),
        ({"direction": (10, 91)}, "from -90 to 90"),
        ({"direction": (np.nan, 0)}, "finite"),
        ({"target": "GC", "nside": 8}, "is for --all-sky"),
        ({"all_sky": True, "nside": 128}, "up to 64"),
        ({"target": "GC", "neighbours": -1}, "greater than or equal to 0"),
        ({"target": "GC", "spread": 0.09}, "the limit is 128"),
        ({"target": "GC", "calibration": {"H1X9": 0.1}}, "H1X9"),
    ],
)
def test_refusals(stores, options, message):
    with pytest.raises(StochpeError, match=message):
        stochpe.narrowband(stores, **options)
