"""Each format, written here from one data set, against sums done one cell at a time."""

import h5py
import numpy as np
import pytest
import xarray as xr

import stochpe
from stochpe import StochpeError

from helpers import (
    GPS,
    HANN_FACTOR,
    amplitude,
    assert_close,
    assert_moments,
    overlapping_run,
    power_law,
    random_segments,
    sid_channels,
    write_frames,
    write_pygwb,
    write_sid,
)

PYGWB = {"baseline": "H1L1", "bias": 1.0}
FRAMESET = """[{name}]
path: {path}
ifo1: H1
ifo2: L1
deltaF: 1.0
flow: 20.0
fhigh: 31.0
winFactor: {factor}
bias: {bias}
segDuration: 96
"""


@pytest.fixture(scope="module")
def data():
    return overlapping_run()


def renamed(old, new):
    return lambda channels, row: {name.replace(old, new): value for name, value in channels.items()}


def complex_csd(channels, row):
    return {"H1L1:CSD": channels.pop("H1L1:ReCSD") + 1j * channels.pop("H1L1:ImCSD")} | channels


def combined(name):
    def edit(channels, row):
        return {
            name: 1 / (channels.pop("H1:AdjacentPSD") * channels.pop("L1:AdjacentPSD"))
        } | channels

    return edit


@pytest.mark.parametrize(
    ("edit", "channel"),
    [
        (renamed("", ""), {}),
        (renamed("AdjacentPSD", "Power"), {"psd": "Power"}),
        (renamed("ReCSD", "Real"), {"csd_real": "H1L1:Real"}),
        (complex_csd, {}),
        (combined("H1L1:AdjacentPSD"), {}),
        (combined("H1L1:InvVar"), {"weight": "InvVar"}),
    ],
)
def test_sid_frames(data, reduce, tmp_path, edit, channel):
    biased = data.assign_attrs(bias=1.05)
    write_sid(tmp_path, biased, edit)
    assert_moments(reduce(tmp_path, channel=channel), biased)


def test_frames_with_any_name_and_several_to_a_file(data, reduce, tmp_path):
    frames = [(float(t) - 96, sid_channels(data.sel(time=t))) for t in data["time"]]
    write_frames(tmp_path / "later", frames[7:])
    write_frames(tmp_path / f"X-SID-{GPS:.0f}-768.gwf", frames[:7])
    assert_moments(reduce(tmp_path), data)


def test_frames_that_would_mislead_are_refused(data, reduce, tmp_path):
    write_sid(tmp_path / "a", data.isel(time=[0]), renamed("ReCSD", "Real"))
    with pytest.raises(StochpeError, match=r"no channel H1L1:ReCSD.*--channel"):
        reduce(tmp_path / "a")
    paths = write_sid(tmp_path / "b", data.isel(time=[0, 1]))
    paths[1].rename(tmp_path / "b" / "X-SID_H1L1-1240009000-192.gwf")
    with pytest.raises(StochpeError, match="GPStime is 1240000096, but its name"):
        reduce(tmp_path / "b")
    write_sid(tmp_path / "c", data.isel(time=[0, 1]), lambda c, row: c | {"H1L1:bias": 1.0 + row})
    with pytest.raises(StochpeError, match="bias is 2"):
        reduce(tmp_path / "c")


def test_stationarity_cut(data, reduce, tmp_path):
    def with_local(channels, row):
        glitch = 2.0 if row in (5, 19) else 1.05
        return channels | {
            f"{d}:LocalPSD": glitch * channels[f"{d}:AdjacentPSD"] for d in ("H1", "L1")
        }

    write_sid(tmp_path, data, with_local)
    store = reduce(tmp_path)
    assert_moments(store, data.drop_isel(time=[5, 19]))
    assert store["HL"].attrs["counts"]["nonstationary_segments"] == 2
    assert_moments(reduce(tmp_path, stationarity_cut="off"), data)


def test_pygwb_leaves_out_rejected_segments(data, reduce, tmp_path):
    write_pygwb(tmp_path, data, rejected=data["time"].values[[3, 4, 30]] - 96)
    store = reduce(tmp_path, **PYGWB)
    assert_moments(store, data.drop_isel(time=[3, 4, 30]))
    assert "3 segments rejected by pygwb" in stochpe.info(store)["baselines"]["H1L1"]["masked"]


def test_pygwb_never_has_its_baseline_guessed(data, reduce, tmp_path):
    write_pygwb(tmp_path / "H1L1", data)
    with pytest.raises(StochpeError, match="Give --baseline"):
        reduce(tmp_path)


def test_pygwb_settings_come_from_its_ini_and_assumptions_are_recorded(
    data, reduce, tmp_path, caplog
):
    write_pygwb(tmp_path, data)
    (tmp_path / "parameters_job_final.ini").write_text(
        "[data_specs]\ninterferometer_list = ['V1', 'H1']\n"
        "[preprocessing]\nsegment_duration = 192\n"
        "[density_estimation]\nN_average_segments_psd = 4\n"
    )
    store = reduce(tmp_path)
    # Welch's 383 half-overlapping Hann stretches correlate by 1/36.
    bias = np.sqrt(1 + 2 / (4 * 383 / (1 + 2 * 382 / 383 / 36)))
    assert_moments(
        store, data.assign(csd=data["csd"].conj()).assign_attrs(bias=bias), baseline="H1V1"
    )
    assert "the window is Hann" in caplog.text
    assert any("Hann" in text for text in store["HV"].attrs["inputs"][0]["assumptions"])
    with pytest.raises(StochpeError, match=r"--baseline is H1L1, but its .* says V1H1"):
        reduce(tmp_path, baseline="HL")


def test_pygwb_segments_that_do_not_overlap_are_not_taken_to(reduce, tmp_path):
    data = random_segments(1, GPS + 288 + 192 * np.arange(8), np.arange(20.0, 24.0))
    path = write_pygwb(tmp_path, data)
    np.savez(path, **np.load(path), csd_times=GPS + 192 * np.arange(10))
    assert_moments(reduce(tmp_path, **PYGWB), data)


def test_layout_in_memory_lazy_and_on_disk(data, reduce, tmp_path):
    data.transpose().chunk(time=7).to_zarr(tmp_path / "v3", consolidated=False)
    data.to_zarr(tmp_path / "v2", zarr_format=2)
    data.to_zarr(tmp_path / "groups", group="any", consolidated=False)
    lazy = xr.open_zarr(tmp_path / "v3", consolidated=False)
    for source in (data, data.isel(time=slice(None, None, -1)), lazy, *tmp_path.iterdir()):
        assert_moments(reduce(source), data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("psd_2"), "no variable psd_2"),
        (lambda d: d.assign(psd_1=d["psd_1"].astype("float32")), "float32"),
        (lambda d: d.assign_coords(time=d["time"] - GPS), "GPS"),
        (lambda d: d.drop_attrs().assign_attrs(baseline="HL"), "segment_duration"),
        (lambda d: d.assign_attrs(foldded=True), "Did you mean 'folded'"),
        (lambda d: d.assign_attrs(window="boxcar"), "tapers too little"),
        (lambda d: d.assign_attrs(segment_duration=300), "count twice"),
        (
            lambda d: d.assign(weight=1 / d["psd_1"]).assign_attrs(window=None),
            "no window is stated",
        ),
    ],
)
def test_layout_mistakes(data, reduce, change, message):
    with pytest.raises(StochpeError, match=message):
        reduce(change(data))


def test_a_missing_chunk_of_an_input_is_not_read_as_zeros(data, reduce, tmp_path):
    data.chunk(time=10).to_zarr(tmp_path / "in", consolidated=False)
    (tmp_path / "in" / "csd" / "c" / "2" / "0").unlink()
    with pytest.raises(StochpeError, match="csd/c/2/0 is missing"):
        reduce(tmp_path / "in", skip_unreadable=True)


def write_pystoch(folder, data):
    folder.mkdir(parents=True)
    with h5py.File(folder / "H1L1_compressed.hdf5", "w") as file:
        file["csd"] = data["csd"].values
        file["sigma_sq_inv"] = 1 / (data["psd_1"] * data["psd_2"]).values
        file["gps_times_mid"] = data["time"].values[:, None]


def test_pystoch_finds_its_section_two_folders_up_after_a_move(reduce, tmp_path):
    runs = [
        random_segments(n, GPS + 500 * np.arange(9), np.arange(20.0, 32.0), bias=1 + n / 10)
        for n in (1, 2)
    ]
    sections = []
    for name, run in zip(["O3a", "O3b"], runs, strict=True):
        write_pystoch(tmp_path / name / "HL", run)
        sections.append(
            FRAMESET.format(
                name=name, path=f"/old/{name}/HL", factor=HANN_FACTOR, bias=run.attrs["bias"]
            )
        )
    ini = tmp_path / "framesets.ini"
    ini.write_text("\n".join(sections))
    first, second = reduce(tmp_path / "O3a"), reduce(tmp_path / "O3b")
    assert_moments(first, runs[0])
    assert_moments(second, runs[1])
    # Folded runs share their stand-in times, which is no overlap.
    assert_close(
        reduce(tmp_path)["HL"]["data_moment"],
        first["HL"]["data_moment"] + second["HL"]["data_moment"],
        1e-14,
    )

    for old, new, message in [
        ("winFactor", "winFacter", "'winFactor' is missing. Is 'winfacter'"),
        ("fhigh: 31", "fhigh: 32", "13 frequencies"),
        ("O3a", "O3b", "not valid INI"),
        ("/O3a/", "/O3b/", "both fit it"),
        ("ifo2: L1", "ifo2: V1", "No section"),
    ]:
        ini.write_text("\n".join(sections).replace(old, new))
        with pytest.raises(StochpeError, match=message):
            reduce(tmp_path / "O3a")


def test_isotropic_spectrum(reduce, tmp_path):
    frequency = 20 + np.arange(400) / 32
    random = np.random.default_rng(0)
    sigma = 1e-6 * random.uniform(1, 2, 400)
    estimate = random.normal(0, sigma)
    sigma[7] = np.inf
    np.savetxt(
        tmp_path / "C_HV.dat", np.c_[frequency.round(3), estimate, sigma], header="f C sigma"
    )
    u = (frequency / 25) ** 3
    expected = (
        np.sum(u * estimate / sigma**2) / np.sum(u**2 / sigma**2),
        np.sum(u**2 / sigma**2) ** -0.5,
    )

    store = reduce(tmp_path, 0)
    assert list(store) == ["H1V1"]
    assert amplitude(store, power_law(alpha=3)) == pytest.approx(expected, rel=1e-12, abs=0)
    other_units = reduce(tmp_path, 0, hubble_constant=2 * 67.9)
    assert amplitude(other_units, power_law(alpha=3))[0] == pytest.approx(
        4 * expected[0], rel=1e-12, abs=0
    )
    with pytest.raises(StochpeError, match="--lmax 0"):
        reduce(tmp_path, 1)
    with pytest.raises(StochpeError, match="its name says H1V1"):
        reduce(tmp_path, 0, baseline="H1L1")
    (tmp_path / "C_HV.dat").rename(tmp_path / "spectrum.dat")
    with pytest.raises(StochpeError, match="Give --baseline"):
        reduce(tmp_path, 0)


def test_mixed_baselines_and_formats_as_files_folders_and_patterns(data, reduce, tmp_path):
    other = overlapping_run(seed=5)
    write_sid(tmp_path / "hv", other, pair=("H1", "V1"))
    write_sid(tmp_path / "hl" / "deep", data.isel(time=slice(15)))
    (tmp_path / "hl" / "README").write_text("Frames for the first part.")
    npz = write_pygwb(tmp_path, data.isel(time=slice(15, None)))
    store = reduce([tmp_path / "hv" / "*.gwf", tmp_path / "hl", npz], **PYGWB)
    assert_moments(store, data)
    assert_moments(store, other, baseline="H1V1")


def test_inputs_that_hold_no_data_are_named(data, reduce, tmp_path):
    (tmp_path / "notes.txt").write_text("nothing here")
    for path, message in [
        (tmp_path, "no data"),
        (tmp_path / "notes.txt", "no data"),
        (tmp_path / "x*", "no file"),
    ]:
        with pytest.raises(StochpeError, match=message) as refusal:
            reduce(path)
        assert str(path) in str(refusal.value)
    with pytest.raises(StochpeError, match="inputs say that they hold H1L1"):
        reduce(data, baseline="H1V1")
    with pytest.raises(StochpeError, match="Did you mean 'notch'"):
        reduce(data, notches="list.txt")
