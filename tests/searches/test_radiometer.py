"""The broadband radiometer, against sums over every cell, PyStoch and a real source."""

import json

import healpy
import lal
import numpy as np
import pytest
from scipy.optimize import minimize

import stochpe
from stochpe import Component, Model, StochpeError

from helpers import (
    assert_close,
    brute_force_point,
    own_weights,
    point,
    power_law,
    uneven_run,
    write_spectrum,
)
from noises import segments, with_line

FREQUENCY = np.arange(20, 1726.1, 0.75)
SOURCE = (4.276, -0.273)
FILES = ["estimate", "sigma", "snr", "upper_limit", "flux_upper_limit"]


def direct(runs, ra, dec, shape=lambda f: (f / 25) ** 3):
    """Return each baseline's x and F, from every cell."""
    rows = []
    for data in runs:
        frequency, weight = data["frequency"].values, own_weights(data)
        g = shape(frequency) * brute_force_point(data.baseline, frequency, data["time"], ra, dec)
        rows.append([np.sum(weight * (g.conj() * other).real) for other in (data["csd"].values, g)])
    return np.transpose(rows)


def direction(nside, pixel):
    return np.radians(healpy.pix2ang(nside, pixel, lonlat=True))


@pytest.fixture(scope="module")
def runs():
    both = uneven_run(FREQUENCY, count=100), uneven_run(FREQUENCY[::2][:400], "H1L1", 1, 50)
    for data in both:
        frequency = data["frequency"].values
        source = brute_force_point(data.baseline, frequency, data["time"], *SOURCE)
        data["csd"] += 5e-8 * (frequency / 25) ** 3 * source
    return both


@pytest.fixture(scope="module")
def stores(runs, reduce):
    return [reduce(data, lmax=0, full_resolution=True) for data in runs]


@pytest.mark.slow
@pytest.mark.parametrize("baselines", [1, 2])
def test_maps_equal_sums_over_cells_for_any_spectrum(runs, stores, baselines):
    def rough(f):
        return (f / 25) ** 3 * (1 + 50 * (abs(f - 1700) < 2))

    shapes = [np.ones_like, lambda f: (f / 25) ** 3, rough]
    models = [power_law(), power_law(alpha=3), Model(Component(sky="isotropic", spectrum=rough))]
    found = stochpe.radiometer(stores[:baselines], models, nside=4, draws=0)
    assert found.attrs["peak"]["p_value"] is None
    for number, shape in enumerate(shapes):
        for pixel in (0, 77, 100, 191):
            x, fisher = direct(runs[:baselines], *direction(4, pixel), shape).sum(axis=1)
            own = found.isel(spectrum=number, pixel=pixel)
            assert float(own["sigma"]) == pytest.approx((2 * fisher) ** -0.5, rel=1e-6, abs=0)
            assert float(own["estimate"]) == pytest.approx(x / fisher, rel=1e-6, abs=0)
    assert_close(found["flux_upper_limit"], 9.3333 * found["upper_limit"], 1e-4)


@pytest.mark.slow
def test_the_peak_is_found_between_coarse_pixels_with_a_warning(runs, stores):
    found = stochpe.radiometer(stores, alpha=3, nside=8, draws=19, seed=1)
    peak = found.attrs["peak"]

    def snr(where):
        x, fisher = direct(runs, *where).sum(axis=1)
        return x * np.sqrt(2 / fisher)

    simplex = SOURCE + 1e-3 * np.array([[0, 0], [1, 0], [0, 1]])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-6}
    best = minimize(lambda at: -snr(at), SOURCE, method="Nelder-Mead", options=options)
    assert peak["snr"] == pytest.approx(-best.fun, rel=1e-6)
    assert peak["snr"] > max(2 * found["snr"].max(), 8)
    assert [peak["ra_deg"], peak["dec_deg"]] == pytest.approx(np.degrees(best.x), abs=1e-3)
    assert (peak["p_value"], peak["p_value_error"] > 0.04) == (0.05, True)
    assert any("nside 8 is too coarse" in text for text in found.attrs["warnings"])


def test_the_stated_loss_between_pixels_is_that_of_the_worst_corners(reduce, injected):
    run = {"detectors": ["H1", "L1"], "seed": 1, "days": 5, "folded": True, "add_noise": False}
    empty = reduce(run | {"band": [20, 300], "frequency_resolution": 4}, 0, full_resolution=True)
    kept = []
    for pixel in (5, 150, 300, 380):
        corner = healpy.vec2ang(healpy.boundaries(8, pixel)[:, 1], lonlat=True)
        store = injected(empty, power_law(point(*np.radians(corner).ravel()), 3, 1e-8))
        found = stochpe.radiometer(store, alpha=3, nside=8, draws=0)
        kept.append(float(found["snr"].max()) / found.attrs["peak"]["snr"])
    [said] = [text for text in found.attrs["warnings"] if "coarse" in text]
    stated = float(said.partition("can lose ")[2].partition("%")[0]) / 100
    assert stated == pytest.approx(1 - min(kept), abs=0.04)
    default = stochpe.radiometer(store, alpha=3, draws=0)
    assert not any("coarse" in text for text in default.attrs["warnings"])
    assert default["snr"].max() > 0.95 * default.attrs["peak"]["snr"]


@pytest.mark.slow
def test_limits_with_calibration_are_those_of_a_fit(stores):
    errors = {"H1V1": 0.12, "H1L1": 0.2}
    found = stochpe.radiometer(stores, alpha=0, nside=1, draws=0, calibration=errors)
    plain = stochpe.radiometer(stores, alpha=0, nside=1, draws=0)
    assert_close(found["estimate"], plain["estimate"], 1e-14)
    for pixel, maps, calibration in [(2, found, errors), (9, found, errors), (2, plain, {})]:
        prior = {"prior": "uniform", "minimum": 0, "maximum": 50 * float(found["sigma"][pixel])}
        model = power_law(point(*direction(1, pixel)), 0, prior, calibration=calibration)
        fitted = stochpe.fit(stores, model, engine="quadrature").meta_data["stochpe"]
        expected = fitted["parameters"]["epsilon"]["upper_limit_95"]
        assert float(maps["upper_limit"][pixel]) == pytest.approx(expected, rel=2e-3, abs=0)
    said = stochpe.radiometer(stores, alpha=0, nside=1, draws=0, calibration={"HV": 0.4})
    assert any("where the flat prior ends" in text for text in said.attrs["warnings"])


@pytest.mark.slow
def test_several_spectra_are_as_each_alone_and_cost_no_more_reading(stores, tmp_path, monkeypatch):
    from stochpe.store.read import StoredBaseline

    read, calls = StoredBaseline.read, []
    monkeypatch.setattr(StoredBaseline, "read", lambda *given: calls.append(1) or read(*given))
    options = {"out": tmp_path, "nside": 2, "draws": 30, "seed": 3}
    both = stochpe.radiometer(stores[1], alpha=[0, 2 / 3], **options)
    assert_close(healpy.read_map(tmp_path / "snr.alpha-0.666667.fits"), both["snr"][1], 0)
    for_both = len(calls)
    (tmp_path / "snr.mine.fits").touch()
    alone = stochpe.radiometer(stores[1], alpha=2 / 3, **options)
    assert len(calls) == 2 * for_both
    assert both.attrs["spectra"][1]["peak"] == alone.attrs["peak"]
    assert {path.name for path in tmp_path.glob("*.fits")} == {
        f"{name}.fits" for name in [*FILES, "snr.mine"]
    }
    for name in FILES:
        pixels, header = healpy.read_map(tmp_path / f"{name}.fits", h=True)
        assert_close(pixels, both[name][1], 1e-13)
        assert [dict(header)[key] for key in ("ORDERING", "COORDSYS", "FREF")] == ["RING", "C", 25]
    assert json.loads((tmp_path / "summary.json").read_text()) == alone.attrs
    with pytest.raises(StochpeError, match="another command's maps"):
        stochpe.sky_map(stores[1], power_law(), tmp_path)


def test_the_reference_source_has_pystochs_map(reference, reduce):
    folder = reference / "point-source" / "pystoch"
    theirs = np.load(folder / "radiometer_nside8_alpha3.npz")
    found = stochpe.radiometer(reduce(folder, 0, full_resolution=True), alpha=3, nside=8, draws=0)
    fisher = theirs["fisher_diagonal"].real
    assert_close(found["estimate"], theirs["dirty_map"].real / fisher / 4.70988e-41, 1e-3)
    assert_close(found["sigma"], fisher**-0.5 / 4.70988e-41 * 1.0013746, 1e-3)
    assert found["snr"].argmax("pixel") == 197
    peak = found.attrs["peak"]
    assert np.radians([peak["ra_deg"], peak["dec_deg"]]) == pytest.approx([4.2, 0.6], abs=0.02)


def test_gw150914_is_a_ring(reference, reduce):
    folder = reference / "gw150914"
    options = {"baseline": "H1L1", "segment_duration": 2, "veto": folder / "veto.txt"}
    store = reduce(list(folder.glob("*.npz")), 0, full_resolution=True, **options)
    found = stochpe.radiometer(store, alpha=2 / 3, seed=1)
    assert found.attrs["peak"]["p_value"] == 1 / 1001
    assert found.attrs["peak"]["snr"] == pytest.approx(8.2, abs=0.1)
    ra, dec = direction(found.attrs["nside"], np.flatnonzero(found["snr"] > 7.8))
    sites = [lal.cached_detector_by_prefix[name].location for name in ("H1", "L1")]
    time = lal.LIGOTimeGPS(1126259462)
    delays = np.array([lal.ArrivalTimeDiff(*sites, *at, time) for at in zip(ra, dec, strict=True)])
    assert delays.mean() == pytest.approx(7.4e-3, abs=1e-4)
    assert np.ptp(delays) < 1.5e-3
    vectors = healpy.ang2vec(*np.degrees([ra, dec]), lonlat=True)
    assert np.degrees(np.arccos((vectors @ vectors.T).min())) > 60


def test_a_line_that_makes_the_peak_is_warned_of_and_sound_noise_is_not(reduce):
    sound = reduce(segments(1), lmax=0, full_resolution=True)
    assert not stochpe.radiometer(sound, alpha=0, draws=0).attrs["warnings"]
    faulty = reduce(with_line(segments(1), 40, 100), lmax=0, full_resolution=True)
    said = stochpe.radiometer(faulty, alpha=0, draws=0).attrs["warnings"]
    assert any("at 25 Hz" in text and "The detection rests on that" in text for text in said)


def test_an_ordinary_store_serves_only_if_it_has_all_the_orders(runs, stores, reduce, tmp_path):
    ordinary = reduce(runs[1], lmax=23)
    options = {"band": (20, 100), "draws": 20, "seed": 1}
    for search, more in [
        (stochpe.radiometer, {"alpha": 3}),
        (stochpe.narrowband, {"all_sky": True}),
    ]:
        found, expected = (
            search(source, nside=2, **more, **options) for source in (ordinary, stores[1])
        )
        assert_close(found["snr"], expected["snr"], 1e-10)
        with pytest.raises(StochpeError, match=r"orders up to 24 at 119 Hz.*--full-resolution"):
            search(ordinary, band=(20, 120), **more)
    write_spectrum(tmp_path / "HL.txt", np.random.default_rng(0).normal(size=50))
    with pytest.raises(StochpeError, match="holds no directions"):
        stochpe.radiometer(reduce(tmp_path / "HL.txt", 0), alpha=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": None}, "either --alpha or --model"),
        ({"model": power_law()}, "either --alpha or --model"),
        ({"alpha": None, "model": power_law(alpha=None)}, "needs a number for alpha"),
        ({"alpha": None, "model": Component(sky="isotropic", spectrum="power-law")}, "Expected a"),
        ({"alpha": None, "model": [None]}, "Expected a stochpe.Model"),
        ({"alpha": [1, 1.0]}, "same name"),
        ({"alpha": []}, "takes 1 to 16"),
        ({"alpha": np.nan}, "finite"),
        ({"alpha": 400}, "so epsilon cannot be defined|too steep"),
        ({"nside": 512}, "up to 256"),
        ({"draws": 10**6}, "less than or equal to 100000"),
        ({"seed": -1}, "seed"),
        ({"calibration": {"H1L1": 1.5}}, "less than 1"),
        ({"band": (5000, 6000)}, "outside the band"),
        (
            {
                "alpha": None,
                "model": power_law(calibration={"HL": 0.1}),
                "calibration": {"HL": 0.1},
            },
            "only once",
        ),
    ],
)
def test_refusals(stores, options, message):
    with pytest.raises(StochpeError, match=message):
        stochpe.radiometer(stores[1], **{"alpha": 0} | options)
