"""Faulty data is caught by `check` and by every analysis, and sound data raises no alarm."""

import json

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.diagnostics.deviates import Deviates

from helpers import (
    GPS,
    LOG_UNIFORM,
    amplitude,
    command,
    command_json,
    component,
    point,
    power_law,
    summary,
    uniform,
    warnings_of,
    write_spectrum,
)
from noises import (
    ANALYSES,
    BINS,
    FREE,
    SOUND,
    about_data,
    faulty_noise,
    segments,
    sound_noise,
    with_line,
)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["segments", "spectrum"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({}, None),
        ({"line": 1500}, "H1L1 at 207.5 Hz"),
        ({"weights": 1.5}, "weights are wrong: the data scatters 1.2"),
        ({"weights": 1 / 1.5}, "weights are wrong: the data scatters 0.8"),
    ],
)
def test_every_analysis_catches_the_fault(reduce, tmp_path, form, fault, words):
    store = faulty_noise(form, 1, reduce, tmp_path, **fault)
    for name, analyse in ANALYSES.items():
        found = about_data(analyse(store))
        assert [words in text for text in found] == [True] * bool(words), name


@pytest.mark.slow
def test_the_notch_list_removes_a_false_detection(reduce, tmp_path):
    z = np.random.default_rng(2).normal(size=BINS)
    z[[0, 1000, 1001]] += [10, -9, -4]
    _, estimate, sigma = write_spectrum(tmp_path / "HL.txt", z, step=2)
    store = reduce(tmp_path / "HL.txt", 0)
    before = summary(stochpe.fit(store, FREE, engine="quadrature"))
    assert before["log_bayes_factor"] > 20
    assert "The detection rests on that" in before["warnings"][0]

    done = command("check", store.path, cwd=tmp_path)
    assert (done.returncode, "NOT SOUND" in done.stdout) == (0, True)
    assert "H1L1 at 20 Hz" in done.stderr
    folder = tmp_path / "stochpe-check"
    [found] = json.loads((folder / "summary.json").read_text())["baselines"]
    assert [outlier["frequency"] for outlier in found["outliers"]] == [20, 2020, 2022]
    assert (folder / "check.png").stat().st_size > 10_000

    notch = folder / "notches.txt"
    after = summary(stochpe.fit(store, FREE, engine="quadrature", notch=notch))
    assert (after["log_bayes_factor"] < 1, after["warnings"]) == (True, [])
    assert after["data"][0]["bins_notched_here"] == 3
    kept = ~np.isin(np.arange(BINS), [0, 1000, 1001])
    snr = [np.sum((estimate / sigma**2)[k]) / np.sum(sigma[k] ** -2) ** 0.5 for k in (..., kept)]
    assert "is {:.1f}, and without them {:.1f}".format(*snr) in warnings_of(store)[0]

    again = command_json("check", store.path, "--notch", notch, "--out", tmp_path / "again")
    assert (again["sound"], again["warnings"]) == (True, [])
    assert warnings_of(store, notch=[notch, tmp_path / "again" / "notches.txt"]) == []


def test_the_numbers_of_check_are_sums_over_the_cells(reduce):
    import lal
    from scipy.stats import chi2

    data = segments(3, bins=300)
    [found] = stochpe.check(reduce(data, 1))["baselines"]
    csd, weight = data["csd"].values, data["weight"].values
    mean = np.average(csd, axis=0, weights=weight)
    z = mean * np.sqrt(2 * weight.sum(axis=0))
    assert found["scatter"] == pytest.approx(np.sqrt(np.mean(abs(z) ** 2) / 2), rel=1e-10)
    assert found["chi_square"] == pytest.approx(2 * np.sum(weight * abs(csd) ** 2), rel=1e-10)
    assert found["degrees_of_freedom"] == 2 * csd.size
    assert found["loudest"]["frequency"] == data["frequency"].values[abs(z).argmax()]
    p_value = 1 - chi2.cdf(abs(z).max() ** 2, 2) ** 900
    assert found["loudest"]["p_value"] == pytest.approx(p_value, rel=1e-4)

    angle = np.array([lal.GreenwichMeanSiderealTime(t) for t in data["time"].values.tolist()])
    orders = []
    for m in (-1, 1):
        wave = np.exp(1j * m * angle)[:, None]
        wave = wave - np.sum(weight * wave, axis=0) / weight.sum(axis=0)
        orders.append(
            abs(np.sum(weight * wave.conj() * csd, 0)) ** 2 / np.sum(weight * abs(wave) ** 2, 0)
        )
    assert found["orders"]["scatter"] == pytest.approx(np.mean(orders) ** 0.5, rel=1e-9)
    assert found["orders"]["loudest"]["sigmas"] == pytest.approx((2 * np.max(orders)) ** 0.5)


@pytest.mark.parametrize("line", [{"phase": 1j}, {"order": 2}])
def test_a_line_that_the_isotropic_search_cannot_see(reduce, line):
    data = segments(4).assign_coords(time=GPS + 3590.0 * np.arange(24))
    store = reduce(with_line(data, 80, 12, **line))
    assert warnings_of(store) == []
    [found] = stochpe.check(store)["baselines"]
    assert [outlier["frequency"] for outlier in found["outliers"]] == [30]
    if "phase" in line:
        assert "H1L1 at 30 Hz" in ANALYSES["map"](store)["warnings"][0]


def test_weights_that_are_wrong_only_where_it_matters(reduce):
    data = segments(5)
    store = reduce(data.assign(weight=data["weight"] * np.where(data["frequency"] < 40, 2, 1)))
    for found in (warnings_of(store), stochpe.check(store)["warnings"]):
        assert ["weights are wrong" in text for text in found] == [True]
        assert "1.4" in found[0]
        assert "between 20 and 39.875 Hz" in found[0]


@pytest.mark.slow
@pytest.mark.parametrize(("spacing", "offset"), [(0.5, 0), (1, 0.25), (2, 1)])
def test_a_comb_of_weak_teeth_is_found_and_notched(reduce, tmp_path, spacing, offset):
    frequency = 20 + np.arange(2000) / 16
    teeth = (frequency % spacing == offset) & (frequency < 80)
    noise = np.random.default_rng(0).normal(size=2000)
    write_spectrum(path := tmp_path / "HL.txt", noise + 2.5 * teeth, step=1 / 16)
    store = reduce(path, 0)
    assert "teeth of a comb" in warnings_of(store)[0]
    [found] = stochpe.check(store, out=tmp_path / "check")["baselines"]
    listed = np.isin(frequency, [outlier["frequency"] for outlier in found["outliers"]])
    assert listed[teeth & (frequency < 40)].all()
    assert (frequency[listed] % spacing == offset).all()
    assert warnings_of(store, notch=tmp_path / "check" / "notches.txt") == []


def test_a_wide_weak_bump_is_not_called_sound(reduce, tmp_path):
    bump = 0.7 * (abs(np.arange(2000) - 330) < 200)  # 14 sigma in all
    write_spectrum(tmp_path / "HL.txt", np.random.default_rng(0).normal(size=2000) + bump, 1 / 32)
    assert stochpe.check(reduce(tmp_path / "HL.txt", 0))["verdict"].startswith("UNDECIDED")


def test_a_simulation_without_noise_is_known_through_simulate_and_fold(reduce, client, fresh):
    run = {"detectors": ["H1", "L1"], "seed": 1, "days": 1, "band": [20, 40], "add_noise": False}
    stochpe.simulate(run, segments := fresh(), scheduler=client)
    stochpe.fold(segments, folded := fresh(), scheduler=client)
    assert warnings_of(reduce(folded)) == []


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("tails", [4.5, 50, 1e4, 1e9])
@pytest.mark.parametrize("chance", [1e-3, 1e-12])
def test_the_threshold_for_a_line_has_its_chance(parts, tails, chance):
    from scipy.stats import f

    power = Deviates(*np.ones((4, 1)), parts).power_at(chance, tails)
    assert f.sf(power * tails / (tails - 2), parts, tails) / chance == pytest.approx(1, rel=1e-4)


def test_a_huge_line_is_one_fault(reduce):
    [warning] = warnings_of(reduce(with_line(segments(6), 3, 1e4)))
    assert "1 outlying bin" in warning


@pytest.mark.parametrize("epsilon", [1e-8, 1e-6, 1e-2])
def test_a_loud_signal_is_no_line_and_is_explained_by_its_model_alone(year, injected, epsilon):
    sky = point(1.0, 0.5)
    store = injected(year, power_law(sky, 3, epsilon, lmax=8))
    right = power_law(sky, uniform(-3, 6), uniform(0, 0.1), lmax=8)
    assert about_data(summary(stochpe.fit(store, right, engine="quadrature"))) == []
    assert about_data(stochpe.sky_map(store, power_law(alpha=3), nside=4).attrs) == []
    for model in (right, power_law(sky, 3, lmax=8)):
        assert stochpe.check(store, model)["sound"]

    bare = stochpe.check(store)
    assert bare["verdict"].startswith("UNDECIDED")
    assert bare["baselines"][0]["outliers"] == []
    for wrong in (power_law(sky, 1, lmax=8), power_law(alpha=3)):
        assert ["best fit is poor" in text for text in warnings_of(store, wrong)] == [True]
        assert "best fit is poor" in stochpe.check(store, wrong)["warnings"][0]


def test_a_wrong_spectrum_shows_long_before_single_bins_do(reduce, tmp_path):
    frequency = 20 + np.arange(20_000) / 100
    z = np.random.default_rng(7).normal(size=frequency.size) + 0.2
    write_spectrum(tmp_path / "HL.txt", z, step=0.01)
    store = reduce(tmp_path, 0)
    assert warnings_of(store, power_law(alpha=2)) == []
    assert stochpe.check(store, power_law(alpha=2))["sound"]
    assert "best fit is poor" in warnings_of(store, power_law(alpha=0))[0]


def test_models_that_lose_a_comparison_raise_no_alarm(year, injected, caplog):
    store = injected(year, power_law("galactic-plane", 3, 2e-8, lmax=5))
    model = power_law("galactic-plane", 3, LOG_UNIFORM)
    found = stochpe.scan_lmax(store, model, lmax=5, engine="quadrature")
    assert "best fit is poor" in found["scan"][0]["warnings"][0]
    assert ["edge of the scan" in text for text in about_data(found)] == [True]
    assert "poor" not in caplog.text


def test_the_best_fit_has_its_calibration_its_components_and_its_sampled_sky(reduce, injected):
    run = {
        "detectors": ["H1", "L1", "V1"],
        "seed": 3,
        "days": 300,
        "folded": True,
        "band": [20, 60],
    }
    both = stochpe.Model(
        [component(alpha=0, name="a"), component(point(2, 0.1), 3, name="b")], lmax=2
    )
    truth = [component("isotropic", 0, 1e-6, "a"), component(point(2, 0.1), 3, 1e-6, "b")]
    noise = reduce(run | {"frequency_resolution": 2})
    assert warnings_of(injected(noise, stochpe.Model(truth, lmax=2)), both) == []

    pairs = [
        run | {"detectors": pair, "frequency_resolution": 2}
        for pair in (["H1", "L1"], ["H1", "V1"])
    ]
    stores = [
        injected(reduce(p), power_law(epsilon=e))
        for p, e in zip(pairs, [1e-5, 1.3e-5], strict=True)
    ]
    for calibration, sound in [({}, False), ({"HV": 0.2}, True)]:
        model = power_law(epsilon=uniform(0, 1e-4), calibration=calibration)
        assert (about_data(summary(stochpe.fit(stores, model, engine="quadrature"))) == []) == sound
        assert stochpe.check(stores, model)["sound"] == sound

    store = injected(noise, power_law(point(2, 0.1), 3, 1e-7, lmax=2))
    free = power_law(point(2, 0.1) | {"ra_deg": uniform(90, 140)}, 3, 1e-7, lmax=2)
    assert (
        about_data(summary(stochpe.fit(store, free, seed=1, sampler_options={"nlive": 50}))) == []
    )


def test_a_simulation_without_noise_is_not_said_to_have_wrong_weights(reduce):
    run = {"detectors": ["H1", "L1"], "seed": 1, "days": 1, "band": [20, 60], "add_noise": False}
    store = reduce(run | {"injection": power_law(epsilon=1e-6)})
    assert warnings_of(store) == []
    assert "weights are untested" in stochpe.check(store, power_law())["verdict"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOUND)
def test_sound_noise_raises_no_alarm(reduce, tmp_path, kind):
    for seed in range(3):
        store = sound_noise(kind, seed, reduce, tmp_path)
        for name in ("check", "fit", "map"):
            assert about_data(ANALYSES[name](store)) == []


def test_the_real_o3_spectra_are_sound(o3):
    found = stochpe.check(o3)
    assert (found["sound"], found["warnings"]) == (True, [])
    hl, hv, lv = found["baselines"]
    for baseline, expected in [
        (hl, (47351, 0.996, 4.78)),
        (hv, (42827, 0.993, 4.23)),
        (lv, (44250, 0.984, 3.79)),
    ]:
        assert (
            baseline["bins"],
            round(baseline["scatter"], 3),
            round(baseline["loudest"]["sigmas"], 2),
        ) == expected
    assert hl["neighbour_correlation"] == pytest.approx(0.056, abs=1e-3)
    for analyse in ANALYSES.values():
        assert analyse(o3)["warnings"] == []


def test_a_real_loud_source_is_sound_under_its_model(point_source):
    model = power_law(point(4.2, 0.6), 2)
    found = stochpe.check(point_source, model)
    [hl] = found["baselines"]
    assert found["warnings"] == warnings_of(point_source, model) == []
    assert hl["chi_square"] / hl["degrees_of_freedom"] == pytest.approx(1.083, abs=1e-3)
    assert found["fit"]["parameters"]["epsilon"] == amplitude(point_source, model)[0]
    assert about_data(stochpe.sky_map(point_source, model).attrs) == []
    assert stochpe.check(point_source)["baselines"][0]["outliers"] == []


def test_check_on_the_least_data(network, reduce, tmp_path):
    assert stochpe.check(network, out=tmp_path, band=(30, 30))["sound"]
    assert stochpe.check(reduce(segments(8, count=1, bins=2)))["baselines"][0]["orders"] is None
    (tmp_path / "all.txt").write_text("0 1000")
    with pytest.raises(StochpeError, match="No frequency"):
        stochpe.check(network, notch=tmp_path / "all.txt")
