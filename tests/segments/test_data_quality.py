import shutil

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError

from helpers import (
    GPS,
    amplitude,
    assert_moments,
    overlapping_run,
    power_law,
    write_pygwb,
    write_sid,
)


def counts(store, baseline="H1L1"):
    return store[baseline].attrs["counts"]


def test_notches_by_baseline_at_precompute_and_at_fit_time(reduce, tmp_path):
    inputs = [overlapping_run(), overlapping_run(1).assign_attrs(baseline="L1V1")]
    notches = tmp_path / "notches.txt"
    notches.write_text(
        "10, 20.4, crosses the lower edge\n24.4, 24.6, touches two\n30.6, 99, upper\n"
    )
    store = reduce(inputs, notch=f"hl={notches}")
    assert store["HL"]["frequency"][store["HL"]["cell_count"].values == 0].values.tolist() == [
        20,
        24,
        25,
        31,
    ]
    assert (counts(store)["notched_bins"], counts(store, "L1V1")["notched_bins"]) == (4, 0)

    whole = reduce(inputs)
    later = amplitude(whole, power_law(), notch={"H1L1": notches})
    assert later == pytest.approx(amplitude(store, power_law()), rel=1e-12, abs=0)
    assert later[1] > 1.1 * amplitude(whole, power_law())[1]
    with pytest.raises(StochpeError, match="given for 'H1V1'"):
        reduce(inputs, notch=f"H1V1={notches}")
    notches.write_text("0, 100")
    with pytest.raises(StochpeError, match="Nothing of H1L1 is left"):
        reduce(inputs, notch=notches)
    with pytest.raises(StochpeError, match="No frequency with data"):
        stochpe.estimate(whole, power_law(), notch=notches)


def test_band(reduce):
    data = overlapping_run()
    assert_moments(reduce(data, band=(22, 25.5)), data.sel(frequency=slice(22, 25)))
    with pytest.raises(StochpeError, match="outside the band"):
        reduce(data, band=(200, 300))
    with pytest.raises(StochpeError, match="common bins with --band"):
        reduce([data.isel(time=[0]), data.isel(time=[9], frequency=slice(3))])


def test_vetoes_drop_the_segments_that_they_reach_into(reduce, tmp_path):
    data, vetoes = overlapping_run(), tmp_path / "vetoes.txt"
    vetoes.write_text(f"{GPS + 288} {GPS + 300}\n")
    store = reduce(data, veto=f"L1={vetoes}")
    assert_moments(store, data.drop_isel(time=[2, 3]))
    assert counts(store)["vetoed_segments"] == 2
    with pytest.raises(StochpeError, match="cannot be vetoed"):
        reduce({"detectors": ["H1", "L1"], "seed": 1, "days": 1, "folded": True}, veto=vetoes)


def test_empty_and_non_finite_cells_get_no_weight_and_are_counted(reduce, caplog):
    data = overlapping_run()
    data["csd"][3, 2], data["csd"][4, 5] = np.nan, np.inf
    data["psd_1"][7, 1], data["psd_2"][8, 1], data["psd_1"][9, 0] = 0, -1e-46, np.inf
    data["psd_1"][12], data["psd_2"][12] = 1e154, 1e154
    store = reduce(data)
    assert_moments(store, data)
    assert (counts(store)["empty_cells"], counts(store)["empty_segments"]) == (5, 1)
    assert "5 cells empty or not finite" in caplog.text
    assert np.isfinite(stochpe.Likelihood(store, power_law()).noise_log_likelihood())


def test_a_very_loud_segment_gets_negative_weight_and_a_warning(reduce, caplog):
    data = overlapping_run()
    data["psd_1"][5] *= 1e3
    store = reduce(data)
    assert_moments(store, data)
    assert counts(store)["negative_weight_cells"] == 12
    assert "negative weight" in caplog.text
    assert np.isfinite(stochpe.Likelihood(store, power_law()).noise_log_likelihood())


def test_data_given_twice_is_refused(reduce, tmp_path):
    data = overlapping_run()
    path = write_pygwb(tmp_path, data)
    copy = shutil.copy(path, tmp_path / "psds_csds_copy.npz")
    for inputs in ([path, path], [path, copy], [path, data.isel(time=[39])], [data, data]):
        with pytest.raises(StochpeError, match="count twice"):
            reduce(inputs, baseline="HL")
    with pytest.raises(StochpeError, match="count twice"):
        reduce([data, data.assign(csd=data["csd"].conj()).assign_attrs(baseline="L1H1")])


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[:-50],
    "altered": lambda content: content[:2000] + bytes([content[2000] ^ 1]) + content[2001:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("bad", [0, 5])
def test_an_unreadable_frame_is_named_and_can_be_skipped(client, tmp_path, damage, bad):
    data = overlapping_run()
    path = write_sid(tmp_path / "in", data)[bad]
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    arguments = {"inputs": tmp_path / "in", "out": tmp_path / "out", "lmax": 2, "scheduler": client}
    with pytest.raises(StochpeError, match=f"{path.name} cannot be read.*--skip-unreadable"):
        stochpe.precompute(**arguments)
    store = stochpe.precompute(**arguments, skip_unreadable=True)
    assert_moments(store, data.drop_isel(time=[bad]))
    assert list(stochpe.info(store)["unreadable"]) == [str(path)]


@pytest.mark.parametrize("damage", DAMAGE)
def test_an_unreadable_npz_is_named_and_can_be_skipped(reduce, tmp_path, damage):
    data = overlapping_run()
    write_pygwb(tmp_path, data.isel(time=slice(20)), "a")
    path = write_pygwb(tmp_path, data.isel(time=slice(20, None)), "b")
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    with pytest.raises(StochpeError, match=f"{path.name} cannot be read"):
        reduce(tmp_path, baseline="HL")
    store = reduce(tmp_path, baseline="HL", bias=1, skip_unreadable=True)
    assert_moments(store, data.isel(time=slice(20)))
    assert list(stochpe.info(store)["unreadable"]) == [str(path)]
