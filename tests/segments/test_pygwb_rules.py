"""pygwb's own rules for its settings, and how far the LVK's convention for sigma holds."""

import numpy as np
import pytest
from scipy.signal import get_window

import stochpe
from stochpe import StochpeError
from stochpe.physics import windows

from helpers import assert_moments, overlapping_run, write_pygwb, write_sid
from noises import strain_noise

DATA = overlapping_run()
STARTS = DATA["time"].values - 96


def write_settings(folder, name="parameters_job_final.ini", **changes):
    settings = {"interferometer_list": "['H1', 'L1']", "segment_duration": 192} | changes
    lines = [f"{key} = {value}" for key, value in settings.items()]
    (folder / name).write_text("\n".join(["[data_specs]", *lines]))


def described(folder, **options):
    found = stochpe.info(folder, **options)
    [(name, baseline)] = found["baselines"].items()
    return baseline["inputs"][0] | {"name": name, "warnings": found["warnings"]}


@pytest.mark.parametrize(
    ("shift", "random", "shifted"),
    [
        ("H1:0,L1:0", False, False),
        ("H1:0,L1:0", True, False),
        ("0", True, False),
        ("3", False, False),
        ("H1:2, L1:2", False, False),
        ("H1:0,L1:-1", True, False),
        ("H1:0,L1:0,V1:1", True, False),
        ("", False, False),
        ("H1:0,L1:1", False, True),
        ("L1:0,V1:0,H1:1", False, True),
        ("H1:-1,L1:1", False, True),
        ("H1:2,L1:2", True, True),
        ("3", True, True),
        ("one second", False, True),
    ],
)
def test_time_shifts(tmp_path, shift, random, shifted):
    write_pygwb(tmp_path, DATA)
    write_settings(tmp_path, time_shift=shift, random_time_shift=random)
    assert ["TIME-SHIFTED" in text for text in described(tmp_path)["warnings"]] == [True] * shifted


def test_the_pair_is_the_first_two_detectors(tmp_path):
    write_pygwb(tmp_path, DATA)
    write_settings(tmp_path, interferometer_list="['V1', 'L1', 'H1']")
    assert described(tmp_path)["baseline"] == "V1L1"
    with pytest.raises(StochpeError, match="says V1L1"):
        described(tmp_path, baseline="H1L1")


@pytest.mark.parametrize("suffix", [".cfg", ".txt", ".INI", ""])
def test_settings_keep_the_suffix_of_the_users_file(tmp_path, suffix):
    write_pygwb(tmp_path, DATA)
    write_settings(tmp_path, f"v1.2_job_final{suffix}", interferometer_list="['H1', 'V1']")
    (tmp_path / "plot_job_final.png").write_bytes(b"\x89PNG\0\0")
    assert described(tmp_path)["name"] == "H1V1"
    assert described(sorted(tmp_path.iterdir()))["name"] == "H1V1"


def test_settings_of_another_run_are_doubted(tmp_path):
    write_pygwb(tmp_path, DATA)
    write_settings(tmp_path, frequency_resolution=0.25)
    assert "from another run" in described(tmp_path)["warnings"][0]


@pytest.mark.parametrize(
    ("settings", "resolution", "bias", "far_off"),
    [
        # The factors are those of pygwb 1.5.1's calc_bias.
        ({}, 1 / 32, 1.04666, False),
        ({"overlap_factor_welch": 0.75}, 1 / 32, 1.04376, False),
        ({"overlap_factor_welch": 0}, 1 / 32, 1, True),
        ({"coarse_grain_psd": True}, 1 / 32, 1, True),
        ({"coarse_grain_psd": True}, 1, 1, False),
        ({}, 1 / 96, 1.16003, True),
        ({"n_average_segments_psd": 10}, 1 / 96, 1.03399, False),
    ],
)
def test_bias(tmp_path, settings, resolution, bias, far_off):
    write_pygwb(tmp_path, DATA.assign_coords(frequency=20 + resolution * np.arange(12)))
    write_settings(tmp_path, **settings)
    found = described(tmp_path)
    assert found["details"]["bias"] == pytest.approx(bias, abs=2e-5)
    assert ["Sigma is too small" in text for text in found["warnings"]] == [True] * far_off
    assert described(tmp_path, bias=1.5)["warnings"] == []


def test_frames_and_layouts_with_too_few_averages(tmp_path):
    data = DATA.assign_coords(frequency=20 + np.arange(12) / 192).assign_attrs(bias=2**0.5)
    write_sid(tmp_path, data.isel(time=[0]))
    for source in (tmp_path, data):
        assert "several times as widely" in described(source)["warnings"][0]
    assert described(data.assign_attrs(bias=1.0))["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("duration", [6, 12])
def test_the_bias_that_is_needed_is_that_of_simulated_strain(duration):
    data = strain_noise(1, 3000, duration).isel(time=slice(None, None, 2))
    weight = 0.5 * duration * (18 / 35) / (data["psd_1"] * data["psd_2"]).values
    # Sums over 20 bins and 10 segments, in which the leakage between bins hardly counts.
    score, variance = (
        one.reshape(-1, 10, 10, 20).sum(axis=(1, 3))
        for one in (weight * data["csd"].values, weight)
    )
    scatter = np.sqrt(np.sum(abs(score) ** 2) / variance.sum())
    averages = 2 * windows.welch_averages(duration, 0.5, get_window("hann", 512), 0.5)
    assert scatter == pytest.approx(windows.full_bias(averages), rel=4 * 0.5 / np.sqrt(score.size))


def test_the_stationarity_cut_is_the_users_to_choose(reduce, tmp_path, caplog):
    write_pygwb(tmp_path, DATA)
    changes = np.zeros((3, 40))
    changes[0, 3], changes[2, 30], changes[1, 7] = 0.25, 0.5, 0.15
    verdicts = {"badGPStimes": STARTS[[3, 30]], "delta_sigma_times": STARTS}
    np.savez(path := tmp_path / "point_estimate_sigma_job", **verdicts, delta_sigma_values=changes)
    known = {"baseline": "H1L1", "bias": 1.0}
    for cut, dropped in [("off", []), (0.1, [3, 7, 30]), (0.3, [30])]:
        assert_moments(
            reduce(tmp_path, stationarity_cut=cut, **known),
            DATA.drop_isel(time=np.array(dropped, int)),
        )
    assert "no effect" not in caplog.text
    np.savez(path, **verdicts, delta_sigma_values=None)
    assert_moments(reduce(tmp_path, stationarity_cut=0.1, **known), DATA.drop_isel(time=[3, 30]))
    assert "--stationarity-cut has no effect" in caplog.text


def test_pygwbs_other_outputs_are_named(tmp_path):
    combined = tmp_path / "point_estimate_sigma_spectra_alpha_0.0_fref_25_1-2.npz"
    np.savez(combined, point_estimate_spectrum=np.ones(3), sigma_spectrum=np.ones(3))
    for given in (combined, tmp_path):
        with pytest.raises(StochpeError, match=r"pygwb_combine.*psds_csds.*three text columns"):
            stochpe.info(given)
    (tmp_path / "psds_csds_1-2.json").write_text("{}")
    with pytest.raises(StochpeError, match="save_data_type = npz"):
        stochpe.info(tmp_path)
    write_pygwb(tmp_path, DATA, "3-4")
    assert ["job is missing" in text for text in described(tmp_path)["warnings"]] == [True]
