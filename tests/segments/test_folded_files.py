"""Folded frames as gwfolding writes them under each of its settings, and PyStoch's copy of them."""

import h5py
import lal
import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.segments.inputs import open_inputs
from stochpe.segments.source import InputOptions

from helpers import (
    GPS,
    HANN_CORRELATION,
    HANN_FACTOR,
    assert_close,
    assert_moments,
    overlapping_run,
    random_segments,
    sid_channels,
    warnings_of,
    write_frames,
    write_sid,
)

DAY = 86164.1
#: The middles of some sidereal bins, in seconds, and a GPS time of 0 h sidereal.
MIDDLES = 48.0 + 96 * np.array([3, 4, 5, 200, 201, 640, 897])
MIDNIGHT = round(GPS - lal.GreenwichMeanSiderealTime(GPS) % (2 * np.pi) * DAY / (2 * np.pi))
DATA = random_segments(3, MIDNIGHT + MIDDLES, np.arange(20.0, 32.0))


def write_fsid(folder, offset=MIDNIGHT, corrected=True, edit=lambda channels, row: channels):
    folder.mkdir(exist_ok=True)
    starts = MIDDLES - (48 if corrected else 96)
    # After each gap, gwfolding moves on by a sidereal day.
    times = np.round(offset + starts + DAY * np.cumsum(np.diff(starts, prepend=-999) > 96))
    for row, (start, time) in enumerate(zip(starts, times, strict=True)):
        channels = sid_channels(DATA.isel(time=row)) | {
            "H1L1:GPStime": time,
            "H1L1:SiderealTime": start,
            "H1L1:foldedSegmentDuration": 96.0,
            "H1L1:winFactor": HANN_FACTOR if corrected else 1.0,
        }
        channels = {name: value for name, value in edit(channels, row).items() if value is not None}
        write_frames(folder / f"HL-FSID-{time:.0f}-96.gwf", [(time, channels)], 96.0)
    return times


def write_pystoch(folder, starts, **settings):
    with h5py.File(folder / "H1L1_compressed.hdf5", "w") as file:
        file["csd"] = DATA["csd"].values
        file["sigma_sq_inv"] = 1 / (DATA["psd_1"] * DATA["psd_2"]).values
        file["gps_times_mid"] = starts[:, None] + 48
    usual = {"ifo1": "H1", "ifo2": "L1", "deltaF": 1, "flow": 20, "fhigh": 31, "bias": 1}
    usual |= {"segDuration": 96, "winFactor": HANN_FACTOR, "w1w2bar": 0.37499}
    lines = [f"{key}: {value}" for key, value in (usual | settings).items()]
    (folder / "framesets.ini").write_text("\n".join(["[set]", *lines]))
    return folder / "H1L1_compressed.hdf5"


def assert_right(store, factor=HANN_FACTOR):
    """Times are rounded to a second, which is 2e-4 of a radian at m = 2."""
    weight = 192 * factor / (DATA["psd_1"] * DATA["psd_2"]).values
    waves = np.exp(-1j * np.outer(2 * np.pi * MIDDLES / DAY, np.arange(-2, 3)))
    assert_close(store["HL"]["data_moment"], (weight * DATA["csd"].values).T @ waves, 3e-4)


def without(*names):
    return lambda channels, row: channels | {f"H1L1:{name}": None for name in names}


@pytest.mark.parametrize(
    ("offset", "edit", "words"),
    [
        (MIDNIGHT, without(), None),
        (MIDNIGHT, without("SiderealTime"), None),
        (0, without(), None),
        (MIDNIGHT + DAY / 4, without(), "90 degrees"),
        (0, without("SiderealTime"), "too small to be a GPS time"),
    ],
)
def test_the_sky_is_never_turned(reduce, tmp_path, offset, edit, words):
    write_fsid(tmp_path, offset, edit=edit)
    assert_right(store := reduce(tmp_path))
    assert [words in text for text in warnings_of(store)] == [True] * bool(words)


def test_one_frame_whose_clocks_disagree_is_refused(reduce, tmp_path):
    write_fsid(tmp_path, edit=lambda c, row: c | ({"H1L1:SiderealTime": 5.0} if row == 4 else {}))
    with pytest.raises(StochpeError, match="from its SiderealTime"):
        reduce(tmp_path)


def test_frames_folded_with_no_overlap_correction(reduce, tmp_path):
    allowed_for = HANN_FACTOR * (1 - 2 * HANN_CORRELATION)
    write_fsid(tmp_path / "a", corrected=False)
    assert_right(store := reduce(tmp_path / "a"), allowed_for)
    assert ["ovlWinCorrection" in text for text in warnings_of(store)] == [True]

    bare = without("w1w2bar", "w1w2squaredbar", "w1w2ovlsquaredbar")
    write_fsid(tmp_path / "b", corrected=False, edit=bare)
    assert "31% too small. Give --window" in warnings_of(reduce(tmp_path / "b"))[0]
    assert_right(reduce(tmp_path / "b", window="hann"), allowed_for)


def test_a_window_factor_that_the_window_belies(reduce, tmp_path):
    write_fsid(tmp_path, edit=lambda channels, row: channels | {"H1L1:winFactor": 0.6})
    assert_right(store := reduce(tmp_path))
    assert ["winFactor is 0.6" in text for text in warnings_of(store)] == [True]


def test_pystochs_copy_of_such_frames(reduce, tmp_path):
    store = reduce(write_pystoch(tmp_path, write_fsid(tmp_path / "a", offset=0)))
    assert_right(store)
    assert ["FSIDGPSOffset" in text for text in warnings_of(store)] == [True]

    starts = write_fsid(tmp_path / "b", corrected=False)
    store = reduce(write_pystoch(tmp_path, starts, winFactor=1.0))
    assert_right(store, HANN_FACTOR * (1 - 2 * HANN_CORRELATION))
    assert ["ovlWinCorrection" in text for text in warnings_of(store)] == [True]

    for mean_square, doubts in [("1.0", 0), ("0.9", 1), ("None", 1)]:
        path = write_pystoch(tmp_path, starts, winFactor=1.0, w1w2bar=mean_square)
        assert len(stochpe.info(path)["warnings"]) == doubts


def test_the_time_in_a_sid_frames_name(reduce, tmp_path):
    data = overlapping_run()
    paths = [p.rename(str(p).replace("-192.gwf", "-96.gwf")) for p in write_sid(tmp_path, data)]
    assert_moments(store := reduce(tmp_path), data)
    assert warnings_of(store) == []
    # Such names are planned from, so only the first file is opened.
    paths[5].write_bytes(b"")
    assert open_inputs(tmp_path, InputOptions()).series[0].times.size == 40
    paths[5].unlink()

    paths[0].rename(tmp_path / f"X-SID_H1L1-{GPS - 3600:.0f}-96.gwf")
    assert_moments(store := reduce(tmp_path), data.drop_isel(time=[5]))
    assert ["turned by 15 degrees" in text for text in warnings_of(store)] == [True]
