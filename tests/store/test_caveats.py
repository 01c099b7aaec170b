"""A doubt about the data goes wherever the data goes. What is routine goes in the provenance."""

import json
import zlib

import bilby
import pytest
from astropy.io import fits

import stochpe

from helpers import (
    GPS,
    LOG_UNIFORM,
    command,
    command_json,
    overlapping_run,
    power_law,
    random_segments,
    warnings_of,
    write_pygwb,
    write_sid,
)

MODEL = power_law(epsilon=LOG_UNIFORM | {"maximum": 1e-3})
WORDS = ("TIME-SHIFTED", "Skipped 1 unreadable file")


def assert_said(warnings):
    assert [sum(words in text for text in warnings) for words in WORDS] == [1, 1]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("Größe <b>'")
    write_pygwb(folder, overlapping_run(), "a")
    (folder / "psds_csds_b.npz").write_bytes(b"")
    (folder / "p_final.ini").write_text("[data_specs]\ntime_shift = H1:1,L1:0")
    return {"inputs": folder, "baseline": "HL", "skip_unreadable": True}


@pytest.fixture(scope="module")
def shifted(reduce, inputs):
    return reduce(**inputs)


@pytest.mark.slow
def test_every_output_has_them(shifted, tmp_path):
    assert [one["kind"] for one in shifted["HL"].attrs["caveats"]] == ["time-shift"]
    stochpe.fit(shifted, MODEL, tmp_path / "fit", engine="quadrature")
    stochpe.compare(shifted, {"a": MODEL, "b": MODEL}, tmp_path / "compare", engine="quadrature")
    stochpe.scan_lmax(shifted, MODEL, tmp_path / "scan", engine="quadrature")
    stochpe.check(shifted, out=tmp_path / "check")
    stochpe.sky_map(shifted, MODEL, tmp_path / "map", nside=1)
    summaries, maps = list(tmp_path.glob("*/summary.json")), list(tmp_path.glob("map/*.fits"))
    assert len(summaries) == len(maps) == 5
    for path in summaries:
        found = json.loads(path.read_text())
        assert_said(found["warnings"])
        assert any("Hann" in text for text in found["data"][0]["assumptions"])
    for header in (fits.getheader(path, 1) for path in maps):
        assert_said([header[f"WARN{number + 1}"] for number in range(header["NWARN"])])
        assert json.loads(header["DATA1"])["store"] == str(shifted.path)

    result = bilby.read_in_result(str(tmp_path / "fit" / "stochpe_result.json"))
    assert_said(result.meta_data["stochpe"]["warnings"])
    assert_said(stochpe.Likelihood(shifted, MODEL).meta_data["warnings"])
    assert_said(warnings_of(shifted))
    assert_said(command_json("info", shifted.path)["warnings"])
    page = (tmp_path / "fit" / "report.html").read_text()
    assert_said([line for line in page.splitlines() if 'class="warning"' in line])
    assert "Größe &lt;b&gt;" in page


@pytest.mark.slow
def test_the_terminal_hears_each_once(shifted, tmp_path):
    (tmp_path / "m.toml").write_text(
        '[[component]]\nsky = "isotropic"\nspectrum = { kind = "power-law", alpha = 0 }\n'
        'epsilon = { prior = "uniform", minimum = 0, maximum = 1e-3 }\n'
    )
    arguments = ("--model", tmp_path / "m.toml", "--engine", "quadrature", "--out", tmp_path / "o")
    assert_said(command("fit", shifted.path, *arguments).stderr.splitlines())


def test_they_outlive_folding_merging_and_injecting(
    inputs, shifted, client, reduce, fresh, injected
):
    stochpe.fold(out=(folded := fresh()), scheduler=client, **inputs)
    other = reduce(overlapping_run(1).assign_attrs(baseline="H1V1"))
    for store in (
        reduce(folded),
        stochpe.merge([shifted, other], fresh()),
        injected(shifted, power_law(epsilon=1e-9), noise_seed=1),
    ):
        assert_said(warnings_of(store))
    assert warnings_of([shifted, other], baselines="HV") == []


def test_independence_that_could_not_be_checked(reduce, fresh):
    runs = [random_segments(n, [GPS], range(20, 60), folded=True) for n in (1, 2)]
    stores = [
        reduce(run.assign(weight=192 * 18 / 35 / (run["psd_1"] * run["psd_2"]))) for run in runs
    ]
    assert warnings_of(stores[0]) == []
    for given in (stores, stochpe.merge(stores, fresh())):
        assert ["not all dated" in text for text in warnings_of(given)] == [True]


def test_ignored_calibration_negative_weights_and_injections(network, reduce, injected):
    model = power_law(calibration={"HL": 0.148})
    for found in (
        warnings_of(network, model),
        stochpe.sky_map(network, model, lmax=0).attrs["warnings"],
    ):
        assert ["calibration errors, of up to 15%" in text for text in found] == [True]
    found = stochpe.estimate(injected(network, power_law(epsilon=1e-8)), power_law())
    assert (found["warnings"], len(found["data"][0]["injections"])) == ([], 1)
    data = overlapping_run()
    data["psd_1"][5] *= 1e3
    assert "negative weight to 12 cells" in warnings_of(reduce(data))[0]


def as_first_released(root):
    """Take the caveats out of a store or a folded layout, which the first release did not write."""
    top = json.loads((root / "zarr.json").read_text())
    group = json.loads((root / "H1L1" / "zarr.json").read_text())
    del group["attributes"]["caveats"]
    (root / "H1L1" / "zarr.json").write_bytes(content := json.dumps(group).encode())
    top["attributes"]["seal"]["H1L1/zarr.json"] = f"{len(content)}:{zlib.crc32(content):08x}"
    (root / "zarr.json").write_text(json.dumps(top))
    return root


def test_data_stored_without_caveats_still_gives_them(inputs, client, reduce, fresh, tmp_path):
    stochpe.fold(out=(folded := fresh()), scheduler=client, **inputs)
    for store in (reduce(**inputs), reduce(folded)):
        assert_said(warnings_of(as_first_released(store.path)))
    assert_said(warnings_of(reduce(as_first_released(folded))))

    def uncorrected(channels, row):
        kept = {name: value for name, value in channels.items() if "w1w2" not in name}
        return kept | {"H1L1:winFactor": 1.0, "H1L1:foldedSegmentDuration": 96.0}

    write_sid(tmp_path, overlapping_run().isel(time=[0]), uncorrected)
    assert "31% too small" in warnings_of(as_first_released(reduce(tmp_path).path))[0]
