"""`spectrum`: its bins, its file, its bands and its warnings."""

import csv
import hashlib
import json
import re
from pathlib import Path

import lal
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.special import sph_harm_y
from typer.testing import CliRunner

import stochpe
from stochpe import StochpeError
from stochpe.cli import app
from stochpe.physics.detectors import find_baseline

from helpers import (
    GPS,
    LOG_UNIFORM,
    amplitude,
    brute_force_overlap,
    brute_force_point,
    component,
    ell_and_m,
    own_weights,
    point,
    power_law,
    power_of_omega,
    random_segments,
    uneven_run,
    uniform,
    write_spectrum,
)

RA, DEC = 4.2, 0.6
BINS = {"H1L1": np.arange(30.0, 90.0, 10), "H1V1": np.arange(50.0, 120.0, 10)}


@pytest.fixture(scope="module")
def runs():
    return {pair: uneven_run(BINS[pair], pair, seed, 60) for seed, pair in enumerate(BINS)}


@pytest.fixture(scope="module")
def two_bands(runs, reduce):
    """A store of each baseline, whose bands overlap."""
    return [reduce(data, lmax=2, full_resolution=True) for data in runs.values()]


@pytest.fixture(scope="module")
def plane(network, injected, tmp_path_factory):
    """A store with a Galactic plane in it, and the folder of its spectrum, from the command."""
    store = injected(network, power_law("galactic-plane", 2 / 3, 2e-8, lmax=4))
    folder = tmp_path_factory.mktemp("spectrum")
    (folder / "sky.toml").write_text('lmax = 4\n[[component]]\nsky = { kind = "galactic-plane" }')
    words = ["spectrum", store.path, "--model", folder / "sky.toml", "--out", folder / "plane"]
    words += ["--edges", "0,20,50,100", "--json"]
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert json.loads(done.stdout) == json.loads((folder / "plane" / "summary.json").read_text())
    return store, folder / "plane"


def assert_sums_over_cells(found, runs, response):
    """`response` gives a baseline's mean CSD per unit of Ω, as (time, frequency)."""
    sums = []
    for pair, data in runs.items():
        g = response(pair, BINS[pair], data["time"].values)
        weight = own_weights(data)
        x = np.sum(weight * g.conj() * data["csd"].values, axis=0).real
        fisher = np.sum(weight * abs(g) ** 2, axis=0)
        sums.append(pd.DataFrame({"x": x, "fisher": fisher}, BINS[pair]))
    total = pd.concat(sums).groupby(level=0).sum()
    np.testing.assert_array_equal(found["frequency"], total.index)
    np.testing.assert_allclose(found["omega"], total["x"] / total["fisher"], rtol=1e-6)
    np.testing.assert_allclose(found["sigma"], (2 * total["fisher"]) ** -0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "shares"),
    [
        ({}, {"tensor": 1}),
        ({"polarisation": "vector"}, {"vector": 1}),
        ({"polarisation": "scalar"}, {"scalar": 1}),
        ({"circular": -0.7}, {"tensor": 1, "circular": -0.7}),
    ],
)
def test_an_exact_point_equals_sums_over_every_cell(runs, two_bands, settings, shares):
    def response(*cells):
        return sum(
            share * brute_force_point(*cells, RA, DEC, kind) for kind, share in shares.items()
        )

    found = stochpe.spectrum(two_bands, stochpe.Model(component(point(RA, DEC), **settings)))
    assert found.attrs["exact_points"]
    assert_sums_over_cells(found, runs, response)


def test_a_cut_sky_equals_sums_over_every_cell(runs, two_bands):
    ell, m = ell_and_m(2)
    sky = np.sqrt(4 * np.pi) * sph_harm_y(ell, m, np.pi / 2 - DEC, RA).conj()

    def response(pair, frequency, times):
        angles = np.array([lal.GreenwichMeanSiderealTime(time) for time in [GPS, *times.tolist()]])
        turned = sky * np.exp(1j * np.outer(angles[1:] - angles[0], m))
        overlap = brute_force_overlap(find_baseline(pair), frequency, GPS, 2)
        return turned @ overlap.T * power_of_omega(frequency, hubble_constant=70)

    found = stochpe.spectrum(two_bands, power_law(point(RA, DEC), lmax=2, hubble_constant=70))
    assert_sums_over_cells(found, runs, response)


def test_three_bins_of_the_folded_point_source(reference, reduce):
    store = reduce(reference / "point-source" / "pystoch", lmax=0, full_resolution=True)
    found = stochpe.spectrum(store, power_law(point(RA, DEC))).sel(frequency=[30, 60, 90])
    # The outside values have five to seven digits.
    np.testing.assert_allclose(found["omega"], [3.08646e-6, 1.156285e-5, 2.57781e-5], rtol=2e-6)
    np.testing.assert_allclose(found["sigma"], [9.1590e-8, 4.37225e-7, 1.25642e-6], rtol=6e-6)
    assert not {"outlying-bins", "wrong-weights", "poor-fit"} & {*found.attrs["warning_codes"]}


@pytest.mark.slow
def test_the_o3_spectrum_is_the_collaborations_own(reference, o3):
    published = np.loadtxt(reference / "o3" / "C_O3_HL.dat", skiprows=1)
    published = published[np.isfinite(published[:, 2])]
    found = stochpe.spectrum(o3, power_law(), baselines="HL")
    np.testing.assert_allclose(found.to_dataframe().reset_index(), published, rtol=1e-6)
    assert stochpe.spectrum(o3, power_law()).attrs["warnings"] == []


def test_the_lines_in_the_docs_give_the_stores_bayes_factor(plane, monkeypatch):
    store, folder = plane
    monkeypatch.chdir(folder.parent)
    page = (Path(__file__).parents[2] / "docs" / "spectrum.md").read_text()
    [lines] = re.findall(r"```python\n(import numpy.*?)```", page, re.DOTALL)
    names = {}
    exec(lines, names)
    model = power_law("galactic-plane", 2 / 3, LOG_UNIFORM, lmax=4)
    expected = stochpe.Likelihood(store, model).log_likelihood_ratio({"epsilon": 1e-8})
    assert names["log_ratio"] == pytest.approx(expected, rel=1e-9)

    log_epsilon = np.linspace(np.log(1e-13), np.log(1e-5), 20_001)
    spectra = np.outer(np.exp(log_epsilon), (names["f"] / 25) ** (2 / 3))
    log_ratio = np.sum(spectra * (names["omega"] - spectra / 2) / names["sigma"] ** 2, axis=1)
    log_bayes = np.log(trapezoid(np.exp(log_ratio), log_epsilon) / np.ptp(log_epsilon))
    assert log_bayes > 3
    fitted = stochpe.fit(store, model, engine="quadrature")
    assert log_bayes == pytest.approx(fitted.log_bayes_factor, abs=0.01)


def test_every_usual_reader_gets_exactly_the_bins(plane):
    store, folder = plane
    path = folder / "omega.csv"
    found = stochpe.spectrum(store, power_law("galactic-plane", lmax=4))
    expected = found.to_dataframe().reset_index()
    assert list(expected) == ["frequency", "omega", "sigma"]
    with path.open() as file:
        rows = list(csv.DictReader(file))
    for name, values in expected.items():
        assert [float(row[name]) for row in rows] == values.tolist()
        np.testing.assert_array_equal(np.genfromtxt(path, names=True, delimiter=",")[name], values)
        np.testing.assert_allclose(pd.read_csv(path)[name], values, rtol=1e-12)
    np.testing.assert_array_equal(np.loadtxt(path, delimiter=",", skiprows=1)[:, :3], expected)

    title = list(rows[0])[3]
    for field in [
        "sky: galactic-plane (width_deg = 10 contrast = 5)",
        "polarisation: tensor",
        "lmax: 4",
        "H0: 67.9 km/s/Mpc",
        "bin width: 2.0 Hz",
        "baselines: H1L1 H1V1 L1V1",
        "simulated or altered: injection simulated",
        f"data digest: {found.attrs['data_digest']}",
    ]:
        assert f"[{field}]" in title


def test_each_baselines_file_lets_its_calibration_be_applied(plane):
    store, folder = plane
    errors = {"H1L1": 0.1, "H1V1": 0.2, "L1V1": 0.05}
    log_ratio = 0
    for pair, error in errors.items():
        bins = pd.read_csv(folder / f"omega-{pair}.csv")
        factor = np.linspace(1 - 8 * error, 1 + 8 * error, 2001)
        prior = np.exp(-(((factor - 1) / error) ** 2) / 2) / (error * np.sqrt(2 * np.pi))
        spectra = 3e-8 * factor[:, np.newaxis]
        terms = spectra * (bins["omega"].values - spectra / 2) / bins["sigma"].values ** 2
        log_ratio += np.log(trapezoid(prior * np.exp(terms.sum(axis=1)), factor))
    model = power_law("galactic-plane", lmax=4, calibration=errors)
    expected = stochpe.Likelihood(store, model).log_likelihood_ratio({"epsilon": 3e-8})
    assert log_ratio == pytest.approx(expected, abs=1e-5)
    assert "ignored-calibration" in stochpe.spectrum(store, model).attrs["warning_codes"]


def test_bands_equal_direct_integration(plane):
    store, folder = plane
    bins = pd.read_csv(folder / "omega.csv", index_col="frequency")
    bands = pd.read_csv(folder / "bands.csv")
    assert bands[["low", "high", "bins"]].values.tolist() == [[20, 48, 15], [50, 100, 26]]
    for band in bands.itertuples():
        expected = amplitude(store, power_law("galactic-plane", lmax=4), band=(band.low, band.high))
        assert (band.omega, band.sigma) == pytest.approx(expected, rel=1e-9, abs=0)
        inside = bins.loc[band.low : band.high]
        omega = np.linspace(0, abs(band.omega) + 10 * band.sigma, 20_001)
        pulls = (omega[:, np.newaxis] - inside["omega"].values) / inside["sigma"].values
        below = cumulative_trapezoid(np.exp(-np.sum(pulls**2, axis=1) / 2), omega, initial=0)
        limit = np.interp(0.95, below / below[-1], omega)
        assert band.upper_limit_95 == pytest.approx(limit, rel=1e-5, abs=0)


def test_the_spectrum_and_the_amplitude_play_no_part(network):
    dipole = {"kind": "dipole", "strength": 0.5, "ra_deg": 100, "dec_deg": 20}
    far_off = {"kind": "log-normal", "peak_frequency": 1e4, "sigma": 0.01}
    expected = stochpe.spectrum(network, power_law(dipole))
    for model in [
        power_law(dipole, uniform(-3, 3), LOG_UNIFORM, reference_frequency=100),
        power_law(dipole | {"strength": "alpha"}, 0.5, 0.0),
        stochpe.Model(stochpe.Component(sky=dipole, spectrum=far_off)),
    ]:
        found = stochpe.spectrum(network, model)
        assert found.equals(expected)
        assert found.attrs["sky"] == dipole


def test_a_precessed_point_is_where_astropy_puts_it(two_bands):
    from astropy.coordinates import FK5, SkyCoord

    of_date = SkyCoord(RA, DEC, unit="rad", frame="fk5").transform_to(FK5(equinox="J2030"))
    expected = stochpe.spectrum(two_bands, power_law(point(of_date.ra.rad, of_date.dec.rad)))
    found = stochpe.spectrum(two_bands, power_law(point(RA, DEC), precess=True, date=2030.0))
    assert found.attrs["equinox"] == 2030
    assert abs((found["omega"] - expected["omega"]) / found["sigma"]).max() < 1e-5


@pytest.mark.slow
def test_the_file_names_a_skys_own_file_and_a_function_of_circular(network, tmp_path):
    import healpy

    def handedness(frequency, turn=50.0):
        return np.tanh(np.log(frequency / turn))

    path = tmp_path / "a, b #1.fits"
    healpy.write_map(path, np.linspace(1, 2, 48), coord="C", dtype=float)
    model = stochpe.Model(component({"kind": "healpix", "file": path}, circular=handedness))
    stochpe.spectrum(network, model, tmp_path / "out", baselines="HL", band=(20, 30))
    [*_, title] = pd.read_csv(tmp_path / "out" / "omega.csv")
    checksum = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
    assert f"[sky: healpix (file = a b  1.fits sha256 = {checksum})]" in title
    assert re.search(
        r"\[polarisation: tensor with circular = Python: \S*handedness \(turn = 50", title
    )


def brighter_with_frequency(lmax, frequency):
    return np.outer(frequency / 25, [1, 0, 0.3, 0])


@pytest.mark.parametrize(
    ("sky", "codes"),
    [
        ({"kind": "kinematic-dipole", "beta": 0.2}, []),
        (brighter_with_frequency, ["sky-total-varies"]),
    ],
)
def test_a_sky_that_depends_on_frequency_refits_as_the_store_does(network, sky, codes):
    model = power_law(sky, -1.0, lmax=3)
    found = stochpe.spectrum(network, model)
    spectrum = 1e-8 * 25 / found["frequency"]
    log_ratio = np.sum(spectrum * (found["omega"] - spectrum / 2) / found["sigma"] ** 2)
    expected = stochpe.Likelihood(network, model).log_likelihood_ratio({"epsilon": 1e-8})
    assert float(log_ratio) == pytest.approx(expected, rel=1e-8)
    assert found.attrs["warning_codes"] == codes


@pytest.mark.parametrize(
    ("components", "message"),
    [
        (
            [component({"kind": "point", "ra_deg": uniform(0, 9), "dec_deg": 0})],
            "number for ra_deg",
        ),
        ([component(circular=uniform(-1, 1))], "number for circular"),
        ([component("kinematic-dipole", uniform(0, 3))], "depends on the spectrum.*for alpha"),
        ([component("gaussian-field")], "is random"),
        ([component(name="a"), component("galactic-plane", name="b")], "has 2 components"),
    ],
)
def test_a_model_of_no_one_fixed_sky_is_refused(network, components, message):
    with pytest.raises(StochpeError, match=message):
        stochpe.spectrum(network, stochpe.Model(components))


def test_magnetic_noise_is_refused(network, reference):
    [file] = (reference / "magnetic").glob("*.mat")
    noise = stochpe.Component(magnetic=file, name="noise")
    with pytest.raises(StochpeError, match="magnetic noise cannot be told"):
        stochpe.spectrum(network, stochpe.Model([component(name="sky"), noise]))


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ("10", "two or more rising"),
        ("20,x", "two or more rising"),
        ([50, 20], "two or more rising"),
        ("20,nan", "two or more rising"),
        ([500, 600], "No bin with data"),
        (np.arange(1002.0), "the limit is 1,000"),
    ],
)
def test_bad_edges_are_refused(network, edges, message):
    with pytest.raises(StochpeError, match=message):
        stochpe.spectrum(network, power_law(), edges=edges)


@pytest.mark.parametrize("frequency", [np.arange(30.0, 90, 5), np.arange(35.0, 90, 10)])
def test_bins_that_nest_or_are_staggered_are_not_added(two_bands, reduce, frequency):
    other = reduce(random_segments(3, [GPS], frequency, baseline="L1V1"), lmax=0)
    with pytest.raises(StochpeError, match="Only bins that coincide"):
        stochpe.spectrum([two_bands[0], other], power_law())


def test_a_bin_that_is_blind_to_the_sky_has_no_row(network):
    def dark_above_50_hz(lmax, frequency):
        return np.where(frequency > 50, 0.0, 1.0)[:, np.newaxis]

    found = stochpe.spectrum(network, power_law(dark_above_50_hz, lmax=0))
    assert found["frequency"].values.tolist() == list(range(20, 51, 2))


@pytest.mark.slow
def test_a_cut_is_judged_at_the_top_of_the_band(year):
    model = power_law(point(RA, DEC))
    assert "sky-cut" not in stochpe.estimate(year, model, band=(20, 400))["warning_codes"]
    [warning] = stochpe.spectrum(year, model, band=(20, 400)).attrs["warnings"]
    assert re.search(r"lmax of 8 cuts.*from 320 Hz up", warning)
    assert stochpe.spectrum(year, model, band=(20, 50)).attrs["warnings"] == []


def test_a_loud_signal_is_no_fault_but_is_not_weak(network, injected):
    store = injected(network, power_law(alpha=2, epsilon=1e-3))
    for band in (None, (30, 30)):
        found = stochpe.spectrum(store, power_law(), band=band)
        assert found.attrs["warning_codes"] == ["strong-signal"]


@pytest.mark.parametrize(
    ("line", "error", "code"), [(9, 1, "outlying-bins"), (0, 0.5, "wrong-weights")]
)
def test_lines_and_wrong_weights_are_found(reduce, tmp_path, line, error, code):
    z = np.random.default_rng(0).normal(size=600)
    z[300] += line
    write_spectrum(tmp_path / "HL.txt", z, error=error)
    found = stochpe.spectrum(reduce(tmp_path / "HL.txt", lmax=0), power_law())
    assert found.attrs["warning_codes"] == [code]
