"""Several targets in one run of `radiometer` or `narrowband`, their p-values, and precession."""

import json

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.time import Time
from scipy.special import logsumexp
from scipy.stats import norm
from typer.testing import CliRunner

import stochpe
from stochpe import StochpeError
from stochpe.cli import app
from stochpe.searches.targets import find_target
from stochpe.store.read import StoredBaseline

from helpers import (
    assert_close,
    brute_force_point,
    own_weights,
    point,
    power_law,
    uneven_run,
)

FREQUENCY = np.arange(20, 120, 0.5)
TERZAN = (267.0095833333, -24.7769444444)
#: Three that look much alike at these frequencies, and two that do not.
DIRECTIONS = [(100, 10), (101, 11), (106, 8), (250, -40), (30, 70)]


def summed(data, direction, alpha=3):
    """Return x and F in each bin, per unit of ε, and the response with the weights' root."""
    g = brute_force_point(data.baseline, FREQUENCY, data["time"], *np.radians(direction))
    g = g * (FREQUENCY / 25) ** alpha
    weight = own_weights(data)
    x = np.sum(weight * (g.conj() * data["csd"].values).real, axis=0)
    return x, np.sum(weight * abs(g) ** 2, axis=0), g * np.sqrt(weight)


@pytest.fixture(scope="module")
def runs():
    first, second = (uneven_run(FREQUENCY, "H1L1", seed, 30) for seed in (1, 2))
    return first, second.assign_coords(time=second["time"] + 1e6)


@pytest.fixture(scope="module")
def stores(runs, reduce):
    return [reduce(data, lmax=2, full_resolution=True) for data in runs]


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    path = tmp_path_factory.mktemp("targets") / "targets.csv"
    path.write_text("name,ra,dec\n=A/$b$ <c>,05:34:31.9,−00:30:00\n=a/$b$ <c>,200,45\n")
    return path


@pytest.mark.parametrize("neighbours", [0, 1])
def test_each_target_of_a_narrowband_search_is_as_it_is_alone(stores, listed, neighbours):
    options = {"neighbours": neighbours, "draws": 20, "seed": 1}
    together = stochpe.narrowband(
        stores[0], target=["ter5", "Terzan 5"], direction=DIRECTIONS * 2, targets=listed, **options
    )
    assert together["target"].values.tolist()[:2] == ["Terzan 5", "100 +10"]
    for number, direction in [(0, TERZAN), (5, (30, 70)), (6, (83.6329166667, -0.5))]:
        alone = stochpe.narrowband(stores[0], direction=direction, **options)
        assert list(alone.dims) == ["frequency"]
        for name in alone:
            assert_close(together[name][number].astype(float), alone[name].astype(float), 1e-8)
        own = together.attrs["targets"][number]["candidates"]
        for candidate, expected in zip(own, alone.attrs["candidates"], strict=True):
            assert {key: candidate[key] for key in expected} == pytest.approx(expected, rel=1e-6)
    assert together.attrs["candidates"] == together.attrs["targets"][-1]["candidates"]


@pytest.mark.parametrize(
    ("search", "options"),
    [(stochpe.narrowband, {}), (stochpe.radiometer, {"alpha": 3, "nside": 1})],
)
def test_more_targets_cost_no_more_reading(stores, monkeypatch, search, options):
    read, calls = StoredBaseline.read, []
    monkeypatch.setattr(StoredBaseline, "read", lambda *given: calls.append(1) or read(*given))
    search(stores[0], target="GC", draws=0, **options)
    for_one = len(calls)
    found = search(
        stores[0], target="GC", direction=[(ra, 5) for ra in range(20)], draws=0, **options
    )
    assert len(found.attrs["targets"]) == 21
    assert len(calls) == 2 * for_one


def test_p_values_over_all_targets_are_those_of_noise_that_is_drawn_cell_by_cell(runs, stores):
    """Each direction's SNR is a projection of the cells' noise, which is drawn in their span."""
    responses = np.array([summed(runs[0], direction)[2] for direction in DIRECTIONS])
    random = np.random.default_rng(0)

    def highest_snrs(vectors, count):
        real = np.concatenate([vectors.real, vectors.imag], axis=1)
        triangle = np.linalg.qr((real / np.linalg.norm(real, axis=1, keepdims=True)).T, "r")
        return (random.standard_normal((count, len(real))) @ triangle).max(axis=1)

    noise = highest_snrs(responses.reshape(len(DIRECTIONS), -1), 400_000)
    found = stochpe.radiometer(stores[0], alpha=3, direction=DIRECTIONS, nside=1, seed=1).attrs
    for target in found["targets"]:
        assert target["p_value"] == pytest.approx(norm.sf(target["snr"]))
        error = 3 * target["p_value_all_targets_error"] + 0.002
        assert target["p_value_all_targets"] == pytest.approx(
            np.mean(noise > target["snr"]), abs=error
        )

    by_bin = [highest_snrs(responses[..., index], 20_000) for index in range(FREQUENCY.size)]
    noise = np.max(by_bin, axis=0)
    found = stochpe.narrowband(stores[0], direction=DIRECTIONS, seed=1).attrs
    assert np.mean(noise > found["significant_snr_all_targets"]) == pytest.approx(0.05, abs=0.006)
    for target in found["targets"]:
        best = target["candidates"][0]
        assert best["p_value_all_targets"] == pytest.approx(np.mean(noise > best["snr"]), abs=0.02)


def test_a_target_of_the_radiometer_is_an_exact_point(runs, stores):
    found = stochpe.radiometer(stores, alpha=3, target="Terzan 5", nside=1, draws=0).attrs
    [target] = found["targets"]
    peak = found["peak"]
    for result in (target, peak):
        direction = result["ra_deg"], result["dec_deg"]
        x, fisher = np.sum([summed(data, direction)[:2] for data in runs], axis=(0, 2))
        expected = [x / fisher, (2 * fisher) ** -0.5]
        assert_close([result["estimate"], result["sigma"]], expected, 1e-6)
        assert_close([result["flux"], result["flux_sigma"]], np.multiply(9.3333, expected), 1e-4)
    fitted = stochpe.estimate(stores, power_law(point(*np.radians(TERZAN)), 3))
    fitted = fitted["parameters"]["epsilon"]
    assert_close([target["estimate"], target["sigma"]], [fitted["estimate"], fitted["sigma"]], 1e-6)
    assert target["p_value_all_targets"] == target["p_value"]


def limit_of(values, log_density):
    mass = np.exp(log_density - log_density.max())
    return np.interp(0.95, (mass.cumsum() - mass / 2) / mass.sum(), values)


@pytest.mark.parametrize("is_shared", [False, True])
def test_each_stores_own_calibration_error_is_an_independent_factor(runs, stores, is_shared):
    errors = {
        f"{store.path.name}:H1L1": error for store, error in zip(stores, (0.2, 0.15), strict=True)
    }
    options = {"direction": TERZAN, "draws": 0, "calibration": {"HL": 0.2} if is_shared else errors}
    z = np.linspace(-4.5, 4.5, 31)
    if is_shared:
        factors, log_prior = np.array([1 + 0.2 * z] * 2), -(z**2) / 2
    else:
        first, second = np.reshape(np.meshgrid(z, z), (2, -1))
        factors = np.array([1 + 0.2 * first, 1 + 0.15 * second])
        log_prior = -(first**2 + second**2) / 2
    x, fisher = np.swapaxes([summed(data, TERZAN)[:2] for data in runs], 0, 1)

    [target] = stochpe.radiometer(stores, alpha=3, nside=1, **options).attrs["targets"]
    epsilon = target["sigma"] * (np.arange(1500)[:, np.newaxis] + 0.5) / 50
    exponent = 2 * epsilon * (x.sum(axis=1) @ factors) - epsilon**2 * (fisher.sum(1) @ factors**2)
    expected = limit_of(epsilon[:, 0], logsumexp(exponent + log_prior, axis=1))
    assert target["upper_limit"] == pytest.approx(expected, rel=2e-3, abs=0)

    found = stochpe.narrowband(stores, circular=True, **options)
    index = int(found["snr"].argmax("frequency"))
    sigma, snr, limit = (float(found[key][index]) for key in ("sigma", "snr", "h0_upper_limit_95"))
    gains = fisher[:, index] @ factors / fisher[:, index].sum()
    h0 = (np.arange(1500) + 0.5) / 200
    exponent = -((np.outer(h0**2, gains) - snr) ** 2) / 2
    expected = np.sqrt(sigma) * limit_of(h0, logsumexp(exponent + log_prior, axis=1))
    assert limit == pytest.approx(expected, rel=3e-3, abs=0)


def test_a_source_at_its_position_of_date_is_found_with_precess(reduce):
    frequency = np.arange(1600, 1726, 4.0)
    data = uneven_run(frequency, count=40)
    date = Time(float(data["time"][0] + data["time"][-1]) / 2, format="gps")
    of_date = SkyCoord(*TERZAN, unit="deg", frame="fk5").transform_to(FK5(equinox=date))
    source = brute_force_point("H1V1", frequency, data["time"], of_date.ra.rad, of_date.dec.rad)
    data["csd"].values[:] = 1e-3 * (frequency / 25) ** 3 * source
    store = reduce(data, 0, full_resolution=True)

    options = {"target": "Terzan 5", "draws": 0}
    plain, moved = (
        stochpe.radiometer(store, alpha=3, nside=1, precess=precess, **options).attrs
        for precess in (False, True)
    )
    [target] = moved["targets"]
    sought = SkyCoord(target["ra_deg"], target["dec_deg"], unit="deg", frame=FK5(equinox=date))
    assert of_date.separation(sought).arcsec < 1
    assert (target["ra_j2000_deg"], target["dec_j2000_deg"]) == pytest.approx(TERZAN)
    assert target["estimate"] == pytest.approx(1e-3, rel=1e-4)
    lost = 1 - plain["targets"][0]["estimate"] / 1e-3
    assert lost > 0.2
    said = plain["warnings"][plain["warning_codes"].index("precession")]
    assert "Give --precess," in said
    assert float(said.partition("loses ")[2].partition("%")[0]) / 100 == pytest.approx(
        lost, abs=0.03
    )
    assert "precession" not in moved["warning_codes"]

    there = stochpe.narrowband(store, direction=(of_date.ra.deg, of_date.dec.deg))
    plain, moved = (stochpe.narrowband(store, precess=on, **options) for on in (False, True))
    assert_close(moved["strain_power"], there["strain_power"], 1e-4)
    assert (plain["snr"] < 0.8 * moved["snr"]).all()
    assert tuple(moved.attrs["direction_j2000"].values()) == pytest.approx(TERZAN)
    assert moved.attrs["equinox"] == pytest.approx(date.jyear, abs=0.01)
    assert "precession" in set(plain.attrs["warning_codes"]) - set(moved.attrs["warning_codes"])
    wrong = stochpe.narrowband(store, precess=True, date=2005, **options)
    assert "one-date" in wrong.attrs["warning_codes"]


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ("A 17.8 -24.8\nB 5.6 22.0\nC 16.3 -15.6", ["targets-in-hours"]),
        ("name ra_deg dec_deg\nA 17.8 -24.8\nB 5.6 22.0\nC 16.3 -15.6", []),
        ("A 4.66 -0.43\nB 1.46 0.38\nC 4.28 -0.27", ["angle-units"]),
        ("A 4.66 -0.43\nB 83.6 22.0\nC 16.3 -15.6", []),
    ],
)
def test_a_list_that_seems_not_to_be_in_degrees_is_warned_of(stores, tmp_path, text, codes):
    (tmp_path / "list").write_text(text)
    found = stochpe.narrowband(stores[0], targets=tmp_path / "list", draws=0, band=(20, 30))
    assert found.attrs["warning_codes"] == codes


@pytest.mark.slow
def test_the_files_of_several_targets_and_the_last_where_it_always_was(stores, listed, tmp_path):
    words = ["narrowband", str(stores[0].path), "--out", str(tmp_path), "--targets", str(listed)]
    words += ["--direction", "17:48:02.3", "-24:46:37", "--spread", "1e-3", "--neighbours", "2"]
    words += ["--calibration", "HL=0.07", "--draws", "20", "--precess", "--json"]
    summary = json.loads(CliRunner().invoke(app, words, catch_exceptions=False).stdout)
    assert summary["target"] == "=a/$b$ <c>"
    tags = ["267.0096_-24.77694", "_A_b_c_", "_a_b_c__3"]
    spectra = [(tmp_path / f"spectrum.{tag}.csv").read_text() for tag in tags]
    assert len(set(spectra)) == 3
    assert (tmp_path / "spectrum.csv").read_text() == spectra[-1]
    table = pd.read_csv(tmp_path / "targets.csv")
    assert table["name"][1] == "'=A/$b$ <c>"
    assert table["dec_j2000_deg"].tolist() == pytest.approx([TERZAN[1], -0.5, 45])
    for name in ("targets", "limits", "candidates"):
        caption = " ".join((tmp_path / f"{name}.tex").read_text().split())
        assert all(part in caption for part in ("2 neighbours", "spread of", "H1L1 7", "precessed"))


@pytest.mark.slow
def test_the_radiometers_report_gives_amplitudes(stores, tmp_path):
    options = {"target": ["GC", "NGC 6397"], "nside": 1, "draws": 20}
    found = stochpe.radiometer(stores[0], out=tmp_path, alpha=3, **options).attrs
    for name, expected in [("targets", found["targets"]), ("peaks", [found["peak"]])]:
        table = pd.read_csv(tmp_path / f"{name}.csv")
        assert_close(table["flux"], [row["flux"] for row in expected], 1e-12)
        assert (tmp_path / f"{name}.tex").read_text().count(r"\pm") >= 2 * len(expected)
    assert "towards Galactic centre, NGC 6397" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("search", "options"), [(stochpe.narrowband, {}), (stochpe.radiometer, {"alpha": 3})]
)
@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"precess": True}, "none is given"),
        ({"target": "GC", "date": 2019.75}, "--date is for --precess"),
        ({"direction": [(ra, 0) for ra in range(257)]}, "the limit is 256"),
        ({"direction": [(1, 2), (3, 4, 5, 6)]}, "cannot be read"),
        ({"direction": "17:48:02.3"}, "cannot be read"),
        ({"target": ["GC", 3]}, "valid string"),
    ],
)
def test_refusals(full_network, search, options, more, message):
    with pytest.raises(StochpeError, match=message):
        search(full_network, **options, **more)


def test_the_radiometer_obeys_the_precession_of_its_model(stores):
    options = {"target": "GC", "nside": 1, "draws": 0, "band": (20, 25)}
    model = power_law(alpha=3, precess=True, date=2030)
    by_flags = stochpe.radiometer(stores[0], alpha=3, precess=True, date=2030, **options).attrs
    assert stochpe.radiometer(stores[0], model, **options).attrs["targets"] == by_flags["targets"]
    with pytest.raises(StochpeError, match="differ in precess"):
        stochpe.radiometer(stores[0], [model, power_law()], **options)


def test_data_with_no_dates_needs_one_for_precession(runs, reduce):
    folded = runs[0].drop_vars(["psd_1", "psd_2"])
    folded["weight"] = folded["csd"].dims, own_weights(runs[0])
    folded.attrs = {"baseline": "H1L1", "segment_duration": 192, "folded": True}
    store = reduce(folded, lmax=0, full_resolution=True)
    options = {"target": "GC", "precess": True, "draws": 0, "band": (20, 25)}
    for search, more in [(stochpe.narrowband, {}), (stochpe.radiometer, {"alpha": 3, "nside": 1})]:
        with pytest.raises(StochpeError, match="needs the data's date"):
            search(store, **options, **more)
        assert search(store, date=2019.75, **options, **more).attrs["equinox"] == 2019.75


@pytest.mark.parametrize(
    ("name", "position"),
    [("terzan5", "17h48m02.3s -24d46m37s"), ("NGC 6397", "17h40m44.6s -53d40m41s")],
)
def test_the_clusters_of_o4a(name, position):
    place = SkyCoord(position)
    found = find_target(name)
    assert (found.ra_deg, found.dec_deg) == pytest.approx((place.ra.deg, place.dec.deg), abs=1e-9)


def test_one_name_at_two_positions_is_refused(full_network, tmp_path):
    (tmp_path / "list").write_text("Terzan 5 267.02 -24.78")
    with pytest.raises(StochpeError, match="are called 'Terzan 5'"):
        stochpe.narrowband(full_network, target="Terzan 5", targets=tmp_path / "list")
