"""What a result says of its data: the digest, the inputs and cuts, and what was altered."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from astropy.time import Time

import stochpe
from stochpe.display import plain
from stochpe.physics.detectors import DETECTORS
from stochpe.physics.grid import Grid
from stochpe.physics.moments import Sums
from stochpe.report.tables import Table
from stochpe.report.tables.provenance import data_section, data_setting
from stochpe.store.provenance import data_fields
from stochpe.store.schema import Products, Record
from stochpe.store.selection import InMemory, joined, select_data
from stochpe.store.write import write_store

from helpers import GPS, overlapping_run, power_law, write_pygwb, write_sid, write_spectrum

SIMULATION = {"detectors": ["H1", "L1"], "seed": 3, "days": 0.1, "band": [20, 31]}
SIMULATION["frequency_resolution"] = 1
SIGNAL = power_law(epsilon=1e-8)
SIMULATED = "The data is simulated."
INJECTED = "The data holds an injected signal."
REDRAWN = "The data was replaced by simulated noise."


def fields(stores, **selection):
    return data_fields(select_data(stores, **selection))


def digest(stores, **selection):
    return fields(stores, **selection)["data_digest"]


def notices(stores, **selection):
    return fields(stores, **selection)["data_notices"]


def in_words(summary):
    parts = data_section(summary)
    cells = [cell for part in parts if isinstance(part, Table) for row in part.rows for cell in row]
    return " | ".join(map(plain, cells))


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    """Return a new file with this text."""

    def write(text):
        path = tmp_path_factory.mktemp("list") / "list.txt"
        path.write_text(text)
        return path

    return write


@pytest.fixture(scope="module")
def recorded(reduce, listed):
    """Bins of 1 Hz from 20 to 31 Hz, of which that at 22 Hz is notched."""
    return reduce(overlapping_run(), lmax=1, notch=listed("21.9, 22.1"))


@pytest.fixture(scope="module")
def simulated(reduce):
    return reduce(SIMULATION, lmax=1)


# The digest


def test_the_digest_is_of_the_data_and_not_of_its_place(recorded, simulated, listed, tmp_path):
    copy = shutil.copytree(recorded.path, tmp_path / "copy")
    alike = [
        digest(recorded),
        digest(copy),
        digest(recorded, band=(1, 5000), baselines="HL"),
        digest(recorded, notch=listed("# outside the band\n100, 200")),
        digest(recorded, notch=listed("# it has no data\n22, 22")),
        stochpe.info(copy)["data_digest"],
        stochpe.estimate(copy, power_law())["data_digest"],
    ]
    assert len(set(alike)) == 1
    assert digest([recorded, simulated]) == digest([simulated, copy])
    assert digest(recorded, band=(20, 29)) == digest(copy, notch=listed("29.9 30.1\n31 40 other"))


def test_the_same_inputs_give_the_same_digest_from_another_place(reduce, listed, tmp_path):
    stores = []
    for folder, notch in [("a", "24.9, 25.1, mains"), ("b", "[25, 25.2] Hz")]:
        path = write_pygwb(tmp_path / folder, overlapping_run(), tag=folder)
        stores.append(reduce(path, baseline="HL", segment_duration=192, notch=listed(notch)))
    assert digest(stores[0]) == digest(stores[1])


def test_other_numbers_give_another_digest(recorded, simulated, injected, listed):
    notched = [fields(recorded, notch=listed(f"{hertz}, {hertz}")) for hertz in (25, 26)]
    assert notched[0]["data"][0]["bins_used"] == notched[1]["data"][0]["bins_used"] == 10
    digests = [
        *(found["data_digest"] for found in notched),
        digest(recorded),
        digest(recorded, band=(21, 31)),
        digest([recorded, simulated]),
        digest(injected(recorded, SIGNAL)),
        digest(injected(recorded, None, noise_seed=1)),
    ]
    assert len(set(digests)) == len(digests)


def test_the_digests_recipe_is_kept_and_covers_sites_and_times(fresh):
    def digest_of(**changes):
        sites = DETECTORS["H1"], DETECTORS["L1"]
        stated = {"baseline": "H1L1", "detectors": sites, "lmax": 0, "grid": Grid(20.0, 1.0, 2)}
        record = Record(**stated | {"observed": [(GPS, GPS + 100)]} | changes)
        sums = Sums(*(array + 1 for array in Sums.zeros(2, 0)))
        products = Products(record.grid.frequencies, np.ones((2, 1), complex), sums)
        write_store(path := fresh(), [record], lambda *_: products, {}, force=False)
        return digest(path)

    # A result of one release must be comparable with that of the next.
    assert digest_of() == "08982b19f024980f"
    moved = DETECTORS["H1"], type(DETECTORS["L1"])("L1", 30.0, -90.0, 0.0, 90.0)
    others = {digest_of(detectors=moved), digest_of(observed=[(GPS, GPS + 200)])}
    assert len(others | {digest_of()}) == 3


def test_other_units_give_another_digest(reduce, tmp_path):
    write_spectrum(path := tmp_path / "H1L1.dat", np.ones(8))
    usual, other = (fields(reduce(path, lmax=0, hubble_constant=value)) for value in (67.9, 100))
    assert usual["data_digest"] != other["data_digest"]
    assert other["data"][0]["inputs"][0]["settings"] == [{"hubble_constant": 100}]
    assert (usual["data"][0]["gps_span"], usual["data_notices"]) == (None, [])
    assert "Dates, UTC | not recorded" in in_words(usual)


def test_data_in_memory_has_a_digest_of_its_numbers(recorded):
    [data] = select_data(recorded)
    products = joined(list(data.chunks(1)))
    doubled = products._replace(sums=Sums(*(2 * array for array in products.sums)))
    first, same, other = (
        data_fields([InMemory(data.record, arrays, label)])["data_digest"]
        for arrays, label in [(products, "a"), (products, "b"), (doubled, "a")]
    )
    assert first == same != other


# Inputs, dates and cuts


def test_inputs_dates_and_cuts_are_told_through_a_fold(client, reduce, fresh, listed, tmp_path):
    run = overlapping_run(count=8)
    write_sid(tmp_path / "frames", run)
    veto, notch, here = listed(f"{GPS} {GPS + 10}"), listed("22, 23"), listed("30, 31")
    stochpe.fold(tmp_path / "frames", folded := fresh(), veto=veto, scheduler=client)
    store = reduce(folded, lmax=0, notch={"H1": notch})
    summary = fields(store, band=(21, 30), notch=here)
    [entry] = summary["data"]

    # The veto takes the first segment, and the last one starts 7 half segments after that.
    span = [GPS + 96, GPS + 7 * 96 + 192]
    assert (entry["gps_span"], entry["mean_gps"]) == (span, np.mean(span))
    assert entry["utc_span"] == list(Time(span, format="gps", precision=0).utc.isot)
    counts = [entry[key] for key in ("bins_used", "bins_without_data", "bins_notched_here")]
    assert (counts, entry["notch_files_here"]) == ([7, 2, 1], [str(here)])
    cuts = entry["cuts"]
    assert (cuts["notch_files"], cuts["notched_bins"]) == ([str(notch)], 2)
    assert (cuts["veto_files"], cuts["segments"]["vetoed_segments"]) == ([str(veto)], 1)
    assert cuts["stationarity_cuts"] == []  # these frames lack the PSDs that it needs
    frames = entry["inputs"][1]
    assert (frames["format"], frames["files"], frames["segments"]) == ("SID frames", 8, 7)
    assert f"1 segment, by {veto}" in in_words(summary)

    # An earlier release did not keep a fold's counts.
    [data] = select_data(store)
    del data.record.inputs[0]["details"]["left_out"]
    assert f"by {veto}; the count of segments is not recorded" in in_words(data_fields([data]))


def test_each_baseline_names_only_its_own_notch_lists(network, listed):
    virgo = listed("30, 40")
    data = fields(network, notch={"V1": virgo})["data"]
    assert [entry["notch_files_here"] for entry in data] == [[], [str(virgo)], [str(virgo)]]


def test_the_account_does_not_grow_with_files_or_stores(recorded):
    [data] = select_data(recorded)
    products = joined(list(data.chunks(0)))
    inputs = [data.record.inputs[0] | {"path": f"job-{n}.npz", "files": 90} for n in range(5000)]
    summary = data_fields([InMemory(data.record.model_copy(update={"inputs": inputs}), products)])
    assert len(json.dumps(summary)) < 2000
    assert "450,000 files" in in_words(summary)
    assert "and 4,990 more" in in_words(summary)

    summary = data_fields([InMemory(data.record, products, f"epoch-{n}") for n in range(1000)])
    assert len(in_words(summary)) < 2000
    assert f"H1L1 ({1000 * data.record.live_time / 86400:.4g} days)" in data_setting(summary)


def test_stores_that_split_a_band_do_not_double_its_live_time(recorded):
    halves = [*select_data(recorded, band=(20, 25)), *select_data(recorded, band=(26, 31))]
    assert "H1L1 (1.147 hours)" in data_setting(data_fields(halves))  # 43 half segments


# Data that is not what the detectors recorded


def test_simulations_and_injections_are_stated(recorded, simulated, injected, fresh):
    assert notices(recorded) == []
    assert notices(simulated) == stochpe.info(SIMULATION)["data_notices"] == [SIMULATED]
    assert notices(with_signal := injected(recorded, SIGNAL)) == [INJECTED]
    assert notices(injected(with_signal, None, noise_seed=0)) == [REDRAWN]
    assert notices(injected(recorded, SIGNAL, noise_seed=0)) == [REDRAWN, INJECTED]

    in_part = [
        "Part of the data (in H1L1) is simulated.",
        "Part of the data (in H1L1) holds an injected signal.",
    ]
    assert notices([with_signal, simulated]) == in_part
    assert notices(stochpe.merge([with_signal, simulated], fresh())) == in_part


def test_they_outlive_simulate_and_fold(client, reduce, fresh, injected):
    component = {"sky": "isotropic", "spectrum": {"kind": "power-law", "alpha": 0}, "epsilon": 3e-8}
    settings = SIMULATION | {"injection": {"lmax": 0, "component": [component]}}
    stochpe.simulate(settings, segments := fresh(), scheduler=client)
    stochpe.fold(segments, folded := fresh(), bins=24, scheduler=client)
    store = reduce(folded, lmax=0)
    assert notices(store) == [SIMULATED, INJECTED]
    assert "on an isotropic sky, with epsilon = 3e-8" in in_words(fields(store))
    opened = xr.open_zarr(segments, group="H1L1", consolidated=False)
    assert stochpe.info(opened)["data_notices"] == [SIMULATED, INJECTED]

    redrawn = fields(injected(store, None, noise_seed=4))
    assert redrawn["data_notices"] == [SIMULATED, REDRAWN]
    assert "epsilon" not in in_words(redrawn)


@pytest.mark.parametrize(
    ("shift", "expected"),
    [
        ("H1:0,L1:1", ["The data is time-shifted."]),
        ("one second", ["The data may be time-shifted."]),
        ("H1:0,L1:0", []),
    ],
)
def test_a_time_shift_is_stated(client, fresh, tmp_path, shift, expected):
    write_pygwb(tmp_path, overlapping_run(count=4))
    (tmp_path / "p_final.ini").write_text(f"[data_specs]\ntime_shift = {shift}")
    stochpe.fold(tmp_path, folded := fresh(), baseline="HL", segment_duration=192, scheduler=client)
    assert stochpe.info(folded)["data_notices"] == expected
