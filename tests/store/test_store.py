import json
import shutil
import subprocess
import sys
from pathlib import Path

import lal
import numpy as np
import pytest
import xarray as xr

import stochpe
from stochpe import StochpeError
from stochpe.physics.detectors import DETECTORS, Baseline

from helpers import (
    GPS,
    HANN_FACTOR,
    LOG_UNIFORM,
    amplitude,
    assert_close,
    assert_moments,
    assert_same_products,
    brute_force_overlap,
    contents,
    ell_and_m,
    overlapping_run,
    point,
    power_law,
    power_of_omega,
    random_segments,
)

LMAX = 3
WIDE = {"detectors": ["H1", "L1"], "seed": 1, "days": 0.1, "band": [20, 600]}


@pytest.fixture(scope="module")
def small(reduce):
    """Two baselines, their store, and each one's (γ_ℓm(t, f), w, C) found without stochpe."""
    frequency, cells, inputs = np.arange(20.0, 60.0, 8.0), {}, []
    for seed, pair in enumerate([("H1", "L1"), ("L1", "V1")]):
        times = GPS + np.sort(np.random.default_rng(seed).choice(2000, 7, replace=False)) * 192.0
        inputs.append(data := random_segments(seed, times, frequency, baseline="".join(pair)))
        baseline = Baseline(*(DETECTORS[name] for name in pair))
        gamma = np.array(
            [brute_force_overlap(baseline, frequency, t, LMAX) for t in times.tolist()]
        )
        weight = 192 * 8 * HANN_FACTOR / (data["psd_1"] * data["psd_2"]).values
        cells[baseline.name] = gamma, weight, data["csd"].values
    return reduce(inputs, LMAX), frequency, cells


def test_dirty_map_and_fisher_matrix_equal_the_direct_sums(small, tmp_path):
    store, _, cells = small
    stochpe.export(store, tmp_path / "dense")
    for name, (gamma, weight, csd) in cells.items():
        for data in (store[name], xr.open_zarr(tmp_path / "dense", group=name, consolidated=False)):
            assert data["fisher"].dims == ("frequency", "mode", "mode2")
            assert_close(
                data["dirty_map"], np.einsum("tfa,tf->fa", gamma.conj(), weight * csd), 1e-10
            )
            assert_close(
                data["fisher"], np.einsum("tfa,tf,tfb->fab", gamma.conj(), weight, gamma), 1e-10
            )


@pytest.mark.parametrize("lmax", [0, 2, LMAX])
@pytest.mark.parametrize("sampled", [False, True])
def test_likelihood_equals_the_direct_sum(small, lmax, sampled):
    from scipy.special import sph_harm_y

    store, frequency, cells = small
    values = {"epsilon": 3e-6, "alpha": 1.5} | ({"ra_deg": np.degrees(2.0)} if sampled else {})
    sky = sph_harm_y(*ell_and_m(lmax), np.pi / 2 + 0.4, 2.0).conj() * np.sqrt(4 * np.pi)
    spectrum = 3e-6 * (frequency / 30) ** 1.5 * power_of_omega(frequency, 70)
    noise = with_signal = constant = 0.0
    for gamma, weight, csd in cells.values():
        mean = spectrum * (gamma[..., : sky.size] @ sky)
        noise -= np.sum(weight * abs(csd) ** 2)
        with_signal -= np.sum(weight * abs(csd - mean) ** 2)
        constant += np.sum(np.log(weight / np.pi))

    direction = point(2.0, -0.4) | ({"ra_deg": None} if sampled else {})
    model = power_law(direction, None, lmax=lmax, reference_frequency=30, hubble_constant=70)
    likelihood = stochpe.Likelihood(store, model)
    assert likelihood.log_likelihood_ratio(values) == pytest.approx(with_signal - noise, rel=1e-10)
    assert likelihood.log_likelihood(values) - constant == pytest.approx(with_signal, rel=1e-10)
    assert likelihood.noise_log_likelihood() - constant == pytest.approx(noise, rel=1e-10)


def fisher_of(one_bin):
    m, orf, weights = (one_bin[name].values for name in ("m", "orf", "weight_moment"))
    lag = m[None, :] - m[:, None]
    weights = np.where(lag < 0, weights[abs(lag)].conj(), weights[abs(lag)])
    return np.outer(orf.conj(), orf) * weights


def test_derived_arrays_are_lazy_and_right_across_chunks(reduce, tmp_path):
    store = reduce(WIDE, 9)
    data = store["H1L1"]
    assert data["fisher"].chunks is not None
    assert data["dirty_map"].chunks is not None
    at = data.isel(frequency=2100)
    assert_close(at["fisher"], fisher_of(at), 1e-14)
    stochpe.export(store, tmp_path / "dense", lmax=2, band=(25, 590))
    dense = xr.open_zarr(tmp_path / "dense", group="H1L1", consolidated=False)
    assert_close(dense["fisher"], data["fisher"].sel(frequency=slice(25, 590))[:, :9, :9], 1e-14)


@pytest.mark.filterwarnings("error::dask.array.PerformanceWarning")
def test_a_store_of_many_modes_opens_quietly_and_is_right_across_their_chunks(reduce):
    data = reduce(WIDE | {"band": [20, 24]}, 26)["H1L1"].isel(frequency=3)
    assert_close(data["fisher"], fisher_of(data), 1e-14)
    m, orf = data["m"].values, data["orf"].values
    assert_close(data["dirty_map"], orf.conj() * data["data_moment"].sel(order=m).values, 1e-14)


def test_xarray_alone_reads_a_store(small):
    store, *_ = small
    script = (
        "import sys, xarray; d = xarray.open_zarr(sys.argv[1], group='H1L1');"
        "assert 'stochpe' not in sys.modules;"
        "print(d.orf.dims, d.frequency.values[1], int(d.cell_count.sum()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, store], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "('frequency', 'mode') 28.0 35"


def test_a_fit_reads_only_the_modes_and_band_that_it_needs(reduce):
    store = reduce(WIDE, 9)
    expected = amplitude(store, power_law(point(1, 1), lmax=3), band=(20, 100))
    for key in ("orf/c/0/1", "orf/c/1/0", "data_moment/c/1/0"):
        flip_a_bit(store.path / "H1L1" / key)
    assert amplitude(store, power_law(point(1, 1), lmax=3), band=(20, 100)) == expected
    with pytest.raises(StochpeError, match="damaged"):
        amplitude(store, power_law(point(1, 1)), band=(20, 100))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-8]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "altered": flip_a_bit,
    "exchanged": lambda path: shutil.copy(str(path).replace("H1L1", "L1V1"), path),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("key", ["data_moment/c/0/0", "orf/c/0/0", "data_power/c/0", "zarr.json"])
def test_damage_is_caught_on_opening_or_on_reading(small, tmp_path, damage, key):
    path = shutil.copytree(small[0].path, tmp_path / "store")
    opened_before = stochpe.open_store(path)["H1L1"]
    DAMAGE[damage](path / "H1L1" / key)
    for read in (stochpe.info, lambda path: stochpe.estimate(path, power_law())):
        with pytest.raises(StochpeError, match=f"damaged.*{key}"):
            read(path)
    if key != "zarr.json":
        with pytest.raises(StochpeError, match="damaged"):
            opened_before.compute(scheduler="synchronous")


def test_what_is_not_a_whole_store_of_a_known_version_is_refused(small, tmp_path):
    path = shutil.copytree(small[0].path, tmp_path / "store")
    root = json.loads((path / "zarr.json").read_text())
    attributes = root["attributes"]
    for changed, message in [
        (attributes | {"format_version": 99}, "Upgrade stochpe"),
        (attributes | {"baselines": ["H1L1"]}, "list of baselines"),
        ({}, "no mark of completion"),
    ]:
        (path / "zarr.json").write_text(json.dumps(root | {"attributes": changed}))
        with pytest.raises(StochpeError, match=message):
            stochpe.open_store(path)
    for other, message in [(tmp_path, "not a store"), (tmp_path / "absent", "no store")]:
        with pytest.raises(StochpeError, match=message):
            stochpe.open_store(other)


@pytest.mark.slow
def test_merging_times_and_baselines(reduce, fresh, caplog):
    early, late = (WIDE | {"start": GPS + n * 8640} for n in (0, 1))
    virgo = early | {"detectors": ["H1", "V1"]}
    merged = stochpe.merge([reduce(early, 3), reduce(late, 2), reduce(virgo, 2)], fresh())
    assert_same_products(merged, reduce([early, late, virgo], 2), 1e-12)
    assert "cut to lmax 2" in caplog.text
    assert stochpe.info(merged)["baselines"]["H1L1"]["live_time"] == 2 * 8640


def test_stores_that_share_data_are_never_added(reduce, fresh):
    store = reduce(WIDE | {"start": GPS})
    others = [
        store,
        shutil.copytree(store.path, fresh()),
        reduce(WIDE | {"start": GPS + 8600, "seed": 9}),
    ]
    others.append(stochpe.merge([store, reduce(WIDE | {"start": GPS + 1e6})], fresh()))
    for other in others:
        with pytest.raises(StochpeError, match="count twice"):
            stochpe.merge([store, other], fresh())
        with pytest.raises(StochpeError, match="count twice"):
            stochpe.estimate([other, store], power_law())


def test_one_run_split_by_band_can_be_fitted_together(reduce):
    halves = [reduce(WIDE, band=(20, 40)), reduce(WIDE, band=(40.25, 600))]
    assert amplitude(halves, power_law()) == pytest.approx(
        amplitude(reduce(WIDE), power_law()), rel=1e-12, abs=0
    )
    with pytest.raises(StochpeError, match="count twice"):
        amplitude([halves[1], reduce(WIDE, band=(20, 40.25))], power_law())


def test_outputs_replace_nothing_unasked(small, tmp_path):
    store = small[0]
    before = contents(store.path)
    with pytest.raises(StochpeError, match="--force"):
        stochpe.merge([store], store.path)
    with pytest.raises(StochpeError, match="store itself"):
        stochpe.export(store, store.path, force=True)
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(StochpeError, match="not even --force"):
        stochpe.merge([store], tmp_path, force=True)
    assert contents(store.path) == before
    assert contents(tmp_path) == {"thesis.tex": b"precious"}


def test_an_export_that_would_not_fit_is_refused_at_once(reduce, tmp_path):
    store = reduce(WIDE | {"days": 0.003, "band": [20, 2000], "frequency_resolution": 0.5}, 40)
    if shutil.disk_usage(tmp_path).free > 16 * 41**4 * 3961:
        pytest.skip("this disk has room for the export")
    with pytest.raises(StochpeError, match="needs 179 GB"):
        stochpe.export(store, tmp_path / "dense")
    assert not any(tmp_path.iterdir())


def test_sidereal_coverage_is_recorded(reduce):
    [(start, end)] = reduce(WIDE | {"start": GPS})["HL"].attrs["sidereal_hours"]
    assert start == pytest.approx(
        lal.GreenwichMeanSiderealTime(GPS) % (2 * np.pi) * 12 / np.pi, abs=1e-6
    )
    assert end - start == pytest.approx(2.4 * 1.0027379, abs=1e-5)


def test_an_open_store_does_not_read_the_one_that_replaces_it(small, network, tmp_path):
    old = stochpe.merge([small[0]], tmp_path / "store")
    stochpe.merge([network], tmp_path / "store", force=True)
    with pytest.raises(StochpeError, match="has changed"):
        old["H1L1"].compute()


def test_a_store_of_format_1_keeps_opening(tmp_path):
    """The archive was made once, from `overlapping_run()` at lmax 2. Never make it again."""
    shutil.unpack_archive(Path(__file__).with_name("format-1.zip"), tmp_path)
    store = stochpe.open_store(tmp_path)
    assert_moments(store, overlapping_run())
    assert stochpe.info(store)["baselines"]["H1L1"]["live_time"] == 43 * 96
    assert amplitude(store, power_law())[1] > 0


def test_a_merged_store_claims_an_injection_only_if_all_its_parts_hold_it(reduce, injected, fresh):
    early, late = (reduce(WIDE | {"start": GPS + n * 8640, "band": [20, 30]}, 0) for n in (0, 1))
    signal, search = power_law(epsilon=1e-6), power_law(epsilon=LOG_UNIFORM)
    for other, expected in [(injected(late, signal), {"epsilon": 1e-6}), (late, None)]:
        merged = stochpe.merge([injected(early, signal), other], fresh())
        assert stochpe.fit(merged, search, engine="quadrature").injection_parameters == expected
