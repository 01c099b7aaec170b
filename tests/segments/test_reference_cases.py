"""Files of the field's own tools that are easy to misread, each with its right answer."""

import functools
import json
import re
import shlex
import shutil

import healpy
import lal
import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.cli import app

from helpers import amplitude, power_law, warnings_of


@pytest.fixture
def case(reference, reduce):
    def run(name, **options):
        folder = reference / "cases" / name
        options |= {"veto": list(folder.glob("veto*")), "notch": list(folder.glob("lines*"))}
        if (folder / "data.txt").exists():
            store = reduce(folder / "data.txt", 0, baseline="H1L1", **options)
        else:
            source = next(folder.glob("input"), None) or next(folder.glob("sim.toml"), folder)
            store = reduce(source, 16 if "fsid" in name else 2, **options)
        return store, folder / "model.toml"

    return run


@pytest.mark.parametrize(
    ("name", "estimate", "sigma", "words"),
    [
        ("fsid-no-offset", 1.9973e-6, 8.43e-9, []),
        ("fsid-no-overlap-correction", 1.9973e-6, 8.43e-9, ["no overlap correction"]),
        # pygwb's own spectrum of this strain has that line, and bands 4σ from the flat model.
        ("pygwb-cfg-suffix", 1.3987e-7, 3.9450e-8, ["H1L1 at 60 Hz", "fit is poor"]),
    ],
)
def test_segments(case, name, estimate, sigma, words):
    store, model = case(name)
    found = amplitude(store, model)
    assert found[0] == pytest.approx(estimate, abs=0.05 * sigma)
    assert found[1] == pytest.approx(sigma, rel=0.01, abs=0)
    assert all(one in text for one, text in zip(words, warnings_of(store, model), strict=True))


def test_pygwb_with_its_cut_not_applied_and_its_shipped_time_shift(case, reference, tmp_path):
    found = amplitude(*case("pygwb-cut-not-applied", stationarity_cut="off"))
    assert found[0] == pytest.approx(1.6966e-7, abs=0.05 * 3.3415e-8)
    assert found[1] == pytest.approx(3.3415e-8, rel=0.01, abs=0)
    for path in (reference / "cases" / "pygwb-cut-not-applied" / "input").iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    [ini] = tmp_path.glob("*.ini")
    for shift, doubts in [("H1:0,L1:0", 0), ("H1:0,L1:1", 1)]:
        ini.write_text(ini.read_text().replace("\ntime_shift", f"\ntime_shift = {shift}\n#", 1))
        assert len(stochpe.info(tmp_path)["warnings"]) == doubts


@pytest.mark.parametrize(
    ("name", "expected", "doubts"),
    [
        ("two-sigma-column", (-4.06149e-7, 2.86229e-7), 1),
        ("comb-line-list", (-4.34728e-7, 4.14325e-7), 0),
        ("line-list-message", (-3.86429e-7, 2.88573e-7), 0),
        ("spectrum-from-zero-hz", (-4.46536e-7, 2.44022e-7), 0),
    ],
)
def test_spectra(case, name, expected, doubts):
    store, model = case(name)
    assert amplitude(store, model) == pytest.approx(expected, rel=1e-5, abs=0)
    assert len(warnings_of(store, model)) == doubts


@pytest.mark.parametrize(
    ("name", "segments", "note"),
    [
        ("noise-budget-columns", 45, "column 2"),
        ("empty-veto-list", 45, "vetoes nothing"),
        ("gates-as-veto", 44, "gates"),
    ],
)
def test_simulations(case, name, segments, note):
    group = case(name)[0]["HL"]
    assert group.attrs["counts"]["segments"] == segments
    assert note in group.attrs["inputs"][0]["assumptions"][0]
    if "budget" in name:
        np.testing.assert_allclose(group["weight_moment"][:, 0].real / 45, 1.92e94, rtol=1e-12)


@pytest.mark.parametrize(
    "name", ["pixel-index-column", "map-second-column", "alm-fits-as-harmonics"]
)
def test_skies(case, name):
    store, model = case(name)
    assert amplitude(store, model)[0] == pytest.approx(1e-7, rel=1e-5, abs=0)
    assert warnings_of(store, model) == []


def test_skies_that_are_doubted(case, reference):
    store, model = case("negative-map")
    assert "negative power over 49% of the sky" in warnings_of(store, model)[0]
    sky = {"kind": "healpix", "file": reference / "cases" / "map-second-column" / "sky.fits"}
    assert "column 0 (Q_POLARISATION)" in warnings_of(store, power_law(sky))[0]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("pygwb-combine-npz", "pygwb_combine.*Give the jobs' psds_csds"),
        ("xml-veto", "is XML.*Export it as plain text, with GPS start, end"),
        ("multi-order-map", "multi-order"),
    ],
)
def test_refusals(case, name, message):
    with pytest.raises(StochpeError, match=message):
        amplitude(*case(name))


@pytest.mark.slow
def test_gw150914_is_found_where_it_reaches_livingston_first(reference, reduce, tmp_path):
    folder = reference / "gw150914"
    options = {"baseline": "H1L1", "segment_duration": 2, "veto": folder / "veto.txt"}

    def peak(source):
        """Return the SNR, and the milliseconds by which the wave reaches L1 before H1."""
        found = stochpe.sky_map(reduce(source, 26, **options), power_law(alpha=2 / 3))
        said = [text[:18] for text in found.attrs["warnings"]]
        assert said == ["The eigenvalue cut", "The sky is not iso"]
        ra, dec = np.radians(healpy.pix2ang(32, found["dirty_snr"].values.argmax(), lonlat=True))
        hanford, livingston = (
            lal.cached_detector_by_prefix[name].location for name in ("H1", "L1")
        )
        delay = lal.ArrivalTimeDiff(hanford, livingston, ra, dec, lal.LIGOTimeGPS(1126259462.4))
        return float(found["dirty_snr"].max()), 1e3 * delay

    snr, delay = peak(folder)
    assert snr == pytest.approx(8.2, abs=0.05)
    assert delay == pytest.approx(7, abs=0.6)

    with np.load(path := next(folder.glob("*.npz"))) as arrays:
        np.savez(tmp_path / path.name, **dict(arrays) | {"avg_csd": arrays["avg_csd"].conj()})
    assert peak(tmp_path)[1] < -5


@pytest.mark.parametrize(
    "name",
    [
        *(f"spectrum-{form}" for form in ("not-omega", "descending", "log10", "columns", "npz")),
        *("cl-scaled", "cl-columns", "cl-fits", "isotropic-with-mask", "gzip-text"),
        *("site-radians", "noise-not-strain", "noise-xylophone", "good-times-as-veto"),
        "mask-other-nside",
    ],
)
def test_a_case_gives_its_right_value_or_names_the_cause(
    reference, client, tmp_path, monkeypatch, capsys, name
):
    def run(commands):
        for words in commands:
            words = words.replace("--workers 1", f"--scheduler {client.scheduler.address}")
            capsys.readouterr()
            app(shlex.split(words), standalone_mode=False)
        return json.loads(capsys.readouterr().out)

    def value(found):
        if case["key"] == "C2 over C4":
            power = dict(zip(found["c_ell"]["ell"], found["c_ell"]["median"], strict=True))
            return power[2] / power[4]
        if case["key"] == "masked_fraction":
            return found["model"]["component"][0]["sky"]["masked_fraction"]
        return functools.reduce(dict.get, case["key"].split("/"), found)

    for path in (reference / "cases" / name).iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    case = json.loads((tmp_path / "case.json").read_text())
    found, right = run(case["commands"]), case["right"]
    if isinstance(right, str):
        plain = [
            one.replace("sim.toml", "plain.toml").replace("s.zarr", "p.zarr")
            for one in case["commands"]
        ]
        right = value(run(plain))
    if right is None:
        assert re.search(case["naming"], str(found["warnings"]))
    else:
        assert value(found) == pytest.approx(right, rel=case["within"], abs=0)
