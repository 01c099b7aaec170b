"""Real O3 spectra, and a point source in files that the field's own tools wrote."""

import json
import shutil

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.physics.detectors import DETECTORS, Baseline
from stochpe.segments.formats.frame_file import FrameFile
from stochpe.segments.inputs import open_inputs
from stochpe.segments.source import InputOptions
from stochpe.segments.stream import delta_sigma, sensitivity_kernel

from helpers import (
    LOG_UNIFORM,
    amplitude,
    assert_close,
    assert_same_products,
    ell_and_m,
    point,
    power_law,
    summary,
    write_frames,
)

O3_ESTIMATES = {
    "HL": [(-2.0811, 8.1936), (-3.4069, 6.1200), (-1.3084, 0.93613)],
    "HV": [(229.01, 97.548), (144.71, 59.702), (9.1341, 4.1357)],
    "LV": [(-133.89, 62.568), (-81.515, 39.656), (-4.8450, 3.1388)],
    "HL,HV,LV": [(-2.6963, 8.0962), (-3.7006, 6.0176), (-1.1150, 0.87670)],
}
FOLDED = (1.99745e-6, 8.4305e-9), -5.64e-7, (1.37138e-6, 2.2355e-8)
UNFOLDED = (1.99766e-6, 8.4313e-9), -5.68e-7, (1.37150e-6, 2.2357e-8)


@pytest.fixture(scope="module")
def folder(reference):
    return reference / "point-source"


def assert_finds_the_source(store, folder, expected):
    truth = json.loads((folder / "truth.json").read_text())
    there, opposite = point(truth["ra"], truth["dec"]), point(truth["ra"] - np.pi, -truth["dec"])
    assert amplitude(store, power_law(there, 2)) == pytest.approx(expected[0], rel=1e-3, abs=0)
    assert amplitude(store, power_law(opposite, 2))[0] == pytest.approx(expected[1], rel=1e-2)
    assert amplitude(store, power_law(hubble_constant=67.66)) == pytest.approx(
        expected[2], rel=1e-3, abs=0
    )


@pytest.mark.parametrize("baselines", O3_ESTIMATES)
def test_o3_estimates(o3, baselines):
    for alpha, expected in zip([0, 2 / 3, 3], O3_ESTIMATES[baselines], strict=True):
        found = amplitude(o3, power_law(alpha=alpha), baselines=baselines)
        assert np.multiply(found, 1e9) == pytest.approx(expected, rel=1e-4)


def test_pulsar_spectrum_on_o3(o3):
    pulsars = stochpe.Component(
        sky="isotropic", spectrum={"kind": "millisecond-pulsars", "mu": 6.1}
    )
    found = amplitude(o3, stochpe.Model(pulsars, reference_frequency=400))
    assert found == pytest.approx((1.356e-5, 1.672e-5), rel=5e-4)


def test_official_notch_list(reference):
    notches = reference / "o3" / "Official_O3_HL_notchlist.txt"
    found = stochpe.info(reference / "o3" / "C_O3_HL.dat", notch=notches)["baselines"]["H1L1"]
    assert (found["frequencies"], found["counts"]["notched_bins"]) == (54593, 7219)


@pytest.mark.parametrize(
    ("route", "expected"),
    [("pystoch", FOLDED), ("folded", FOLDED), ("sid", UNFOLDED), ("pygwb", UNFOLDED)],
)
def test_each_route_finds_the_source(folder, reduce, route, expected):
    assert_finds_the_source(reduce(folder / route, 16, baseline="H1L1"), folder, expected)


@pytest.mark.parametrize("route", ["sid", "pygwb"])
def test_our_own_folding_finds_the_source(folder, reduce, client, fresh, route):
    stochpe.fold(folder / route, folded := fresh(), baseline="HL", scheduler=client)
    store = reduce(folded, 16)
    for expected in (FOLDED, UNFOLDED):
        assert_finds_the_source(store, folder, expected)
    with pytest.raises(StochpeError, match="count twice"):
        reduce([folded, folder / route], baseline="HL")


def test_maps_equal_pystochs(folder, point_source):
    theirs = np.load(folder / "pystoch" / "maps_lmax4_alpha3.npz")
    ours = point_source["H1L1"].isel(mode=slice(25), mode2=slice(25))
    ell, m = ell_and_m(4)
    mirror, sign = ell * (ell + 1) - m, (-1.0) ** m
    # PyStoch sums over ±f and leaves out the bias. H(f) is 1 for α = 3.
    bias_squared = ours.attrs["inputs"][0]["details"]["bias"] ** 2
    dirty, fisher = (
        ours[name].values.sum(axis=0) * bias_squared for name in ("dirty_map", "fisher")
    )
    dirty = dirty + sign * dirty[mirror].conj()
    fisher = fisher + np.outer(sign, sign) * fisher[np.ix_(mirror, mirror)].conj()
    order = theirs["ell"] * (theirs["ell"] + 1) + theirs["m"]
    assert_close(dirty[order], theirs["dirty_map"], 2e-3)
    assert_close(fisher[np.ix_(order, order)], theirs["fisher"], 2e-3)


def test_the_other_order_of_detectors_changes_nothing(folder, reduce, tmp_path):
    for path in (folder / "pygwb").glob("psds_csds_*"):
        arrays = dict(np.load(path))
        swapped = {"avg_psd_1": arrays["avg_psd_2"], "avg_psd_2": arrays["avg_psd_1"]}
        np.savez(tmp_path / path.name, **arrays | swapped | {"avg_csd": arrays["avg_csd"].conj()})
    assert_same_products(
        reduce(tmp_path, baseline="L1H1"), reduce(folder / "pygwb", baseline="H1L1"), 1e-14
    )


@pytest.mark.parametrize(("route", "duration"), [("sid", 192.0), ("folded", 96.0)])
def test_frames_in_the_other_order_change_nothing(folder, reduce, tmp_path, route, duration):
    paths = sorted((folder / route).iterdir())[:60]
    for path in paths:
        file = FrameFile(str(path))
        channels = {
            name.replace("H1L1", "L1H1"): file.read(name, "REAL8", 0) for name in file.channels()
        }
        channels["L1H1:ImCSD"] *= -1
        write_frames(tmp_path / path.name, [(channels["L1H1:GPStime"][0], channels)], duration)
    assert_same_products(reduce(tmp_path), reduce(paths), 1e-14)


def test_delta_sigma_equals_pygwbs(folder):
    theirs = np.load(sorted((folder / "pygwb").glob("point_estimate_*"))[0])
    [series] = open_inputs(sorted((folder / "sid").iterdir())[:45], InputOptions()).series
    rows = [next(source.read(np.zeros(1, int), slice(0, 81))) for source in series.sources]
    # pygwb's overlap is approximate, so the statistic is compared with its own kernel.
    frequency = series.grid.frequencies[:, None]
    at_alpha_0 = 1 / (theirs["sigma_spectrogram"][0] ** 2 * rows[0].weight[0])
    their_kernel = at_alpha_0[:, None] * frequency ** (2.0 * theirs["delta_sigma_alphas"])
    ours = np.concatenate([delta_sigma(row.weight, row.local_weight, their_kernel) for row in rows])
    assert abs(ours - theirs["delta_sigma_values"].T).max() < 1e-9
    kernel = sensitivity_kernel(Baseline(DETECTORS["H1"], DETECTORS["L1"]), frequency[:, 0])
    assert_close(kernel / kernel.max(axis=0), their_kernel / their_kernel.max(axis=0), 1e-2)


def test_one_data_set_in_two_forms_is_refused(folder, reduce, point_source, fresh, tmp_path):
    with pytest.raises(StochpeError, match="overlap near GPS"):
        reduce([folder / "sid", folder / "pygwb"], baseline="HL")
    with pytest.raises(StochpeError, match="same data twice"):
        reduce([folder / "folded", folder / "pystoch"])
    with pytest.raises(StochpeError, match="may hold the same data"):
        reduce([folder / "sid", folder / "pystoch"])
    with pytest.raises(StochpeError, match="agree far better"):
        stochpe.merge([point_source, reduce(folder / "sid")], fresh())
    some = shutil.copy(next((folder / "folded").iterdir()), tmp_path)
    with pytest.raises(StochpeError, match="some of their folded segments"):
        stochpe.estimate([point_source, reduce(some, band=(30, 40))], power_law())


def test_folded_frames_split_between_stores_merge_to_the_whole(folder, reduce, fresh):
    paths = sorted((folder / "folded").iterdir())
    merged = stochpe.merge([reduce(paths[::2]), reduce(paths[1::2])], fresh())
    assert_same_products(merged, reduce(folder / "pystoch"), 1e-12)


@pytest.mark.parametrize(
    ("route", "name", "live_time"),
    [
        ("pystoch", "H1L1", None),
        ("folded", "H1L1", None),
        ("sid", "H1L1", 26496),
        ("pygwb", "unknown", 26496),
    ],
)
def test_info_describes_each_route(folder, route, name, live_time):
    found = stochpe.info(folder / route)["baselines"][name]
    assert (found["band"], found["live_time"], found["masked"]) == ([20, 100], live_time, [])
    assert found["sidereal_coverage"] == pytest.approx(239 / 898, abs=0.01)


def test_the_o3_spectra_in_the_layout_of_the_o4a_release(reference, reduce, tmp_path):
    for path in (reference / "o3").glob("C_O3_*.dat"):
        frequency, estimate, sigma = np.loadtxt(path, skiprows=1).T
        used = np.isfinite(sigma)
        estimate[~used], sigma[~used] = 1e-3, 1e-6  # a notched bin has values too
        np.savetxt(tmp_path / path.name, np.c_[frequency, estimate, sigma, used])
    model = power_law(alpha=2 / 3, epsilon=LOG_UNIFORM)
    found = summary(stochpe.fit(reduce(tmp_path, 0), model, engine="quadrature"))
    assert found["parameters"]["epsilon"]["upper_limit_95"] == pytest.approx(
        2.763e-9, rel=2e-3, abs=0
    )
    assert not found["warnings"]
