"""Stores that hold every sidereal order."""

import shutil
from pathlib import Path

import lal
import numpy as np
import pytest
import xarray as xr

import stochpe
from stochpe import StochpeError
from stochpe.physics.moments import Sums, weight_matrix
from stochpe.searches.injection import draw_many_orders

from helpers import (
    amplitude,
    assert_close,
    assert_moments,
    assert_same_products,
    brute_force_point,
    contents,
    direct_moments,
    direct_weights,
    overlapping_run,
    point,
    power_law,
    uneven_run,
    wait_until,
    write_sid,
    write_spectrum,
)

FREQUENCY = np.arange(20, 600.1, 0.125)
FULL = ("full_data_moment", "full_weight_moment")


@pytest.fixture(scope="module")
def cells():
    return uneven_run(FREQUENCY, count=60)


@pytest.fixture(scope="module")
def full(cells, reduce):
    return reduce(cells, full_resolution=True)


def assert_full_moments(group, data):
    held = group["highest_order"].values[:, np.newaxis]
    expected = direct_moments(data, held.max())
    assert_close(
        group[FULL[0]], expected["data_moment"] * (abs(group["full_order"].values) <= held), 1e-10
    )
    assert_close(
        group[FULL[1]], expected["weight_moment"] * (group["full_lag"].values <= 2 * held), 1e-10
    )


@pytest.mark.slow
def test_it_holds_the_sums_over_cells_to_the_orders_that_each_frequency_needs(cells, full, reduce):
    group = xr.open_zarr(full.path, group="H1V1", consolidated=False)
    assert_full_moments(group, cells)
    across = (
        lal.cached_detector_by_prefix["H1"].location - lal.cached_detector_by_prefix["V1"].location
    )[:2]
    x = 2 * np.pi * FREQUENCY * np.hypot(*across) / lal.C_SI
    spare = group["highest_order"].values - np.ceil(x + 6 * np.cbrt(x) + 6)
    assert spare.min() == spare[-1] == 0

    ordinary = reduce(cells)
    assert_same_products(full, ordinary, 1e-13)
    assert set(full["H1V1"]) - set(ordinary["H1V1"]) == {*FULL, "highest_order"}
    assert "full_resolution" not in ordinary["H1V1"].attrs
    found, plain = stochpe.info(full), stochpe.info(ordinary)
    assert (found["format_version"], plain["format_version"]) == (2, 1)
    assert found["baselines"]["H1V1"]["full_resolution"]
    held = 32 * np.sum(2 * group["highest_order"].values + 1)
    assert found["bytes"] - plain["bytes"] == pytest.approx(held, rel=0.03)


def test_frames_with_overlaps_and_a_job_file(tmp_path, client):
    write_sid(tmp_path / "sid", data := overlapping_run())
    (job := tmp_path / "job.toml").write_text(
        'inputs = "sid"\nout = "out"\nlmax = 40\nfull_resolution = true\n'
    )
    name = stochpe.submit(job, scheduler=client)["id"]
    stochpe.status(name, scheduler=client, wait=True, timeout=100)
    group = stochpe.open_store(tmp_path / "out")["H1L1"]
    assert set(group["highest_order"].values) == {40}
    assert_full_moments(group, data)


@pytest.mark.slow
def test_merging(cells, full, reduce, year, fresh, caplog):
    early, late = cells.isel(time=slice(25)), cells.isel(time=slice(25, None))
    first = reduce(early, lmax=3, full_resolution=True)
    merged = stochpe.merge([first, reduce(late, full_resolution=True), year], fresh())
    for name in (*FULL, "data_moment", "highest_order"):
        assert_close(merged["H1V1"][name], full["H1V1"][name], 1e-13)
    assert FULL[0] not in merged["H1L1"]
    mixed = stochpe.merge([first, reduce(late)], fresh())
    assert "loses its full resolution" in caplog.text
    assert stochpe.info(mixed)["format_version"] == 1
    assert_same_products(mixed, full, 1e-13)


@pytest.mark.parametrize("lmax", [1, 3])
def test_export(cells, full, reduce, fresh, lmax):
    stochpe.export(full, out := fresh(), lmax=lmax, band=(20, 30))
    dense = xr.open_zarr(out, group="H1V1", consolidated=False)
    assert_close(dense["dirty_map"], reduce(cells, lmax, band=(20, 30))["H1V1"]["dirty_map"], 1e-13)
    assert "full_resolution" not in dense.attrs


@pytest.mark.parametrize("name", [*FULL, "highest_order"])
def test_the_seal_covers_the_new_arrays(full, tmp_path, name):
    copy = shutil.copytree(full.path, tmp_path / "store")
    chunk = max(path for path in (copy / "H1V1" / name / "c").rglob("*") if path.is_file())
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(StochpeError, match="damaged"):
        stochpe.info(copy)
    chunk.unlink()
    with pytest.raises(StochpeError, match="damaged"):
        stochpe.open_store(copy)


def test_a_stopped_job_resumes_to_the_same_bits(cells, full, client, fresh, caplog):
    from stochpe.log import watcher

    def stop(stage, done, total):
        if done:
            raise KeyboardInterrupt

    token, out = watcher.set(stop), fresh()
    with pytest.raises(KeyboardInterrupt):
        stochpe.precompute(cells, out, lmax=2, full_resolution=True, scheduler=client)
    watcher.reset(token)
    wait_until(lambda: not any(client.processing().values()))
    with pytest.raises(StochpeError, match="differs from this one in: full_resolution"):
        stochpe.precompute(cells, out, lmax=2, scheduler=client)
    with caplog.at_level("INFO", "stochpe"):
        stochpe.precompute(cells, out, lmax=2, full_resolution=True, scheduler=client)
    assert "Resuming" in caplog.text
    assert contents(out) == contents(full.path)


def test_refusals(reduce, tmp_path):
    write_spectrum(tmp_path / "C_HL.dat", np.zeros(40))
    with pytest.raises(StochpeError, match="no --full-resolution"):
        reduce(tmp_path / "C_HL.dat", 0, full_resolution=True)
    with pytest.raises(StochpeError, match="limit is 1024"):
        reduce(uneven_run(np.arange(7000.0, 7002), count=2), full_resolution=True)


@pytest.mark.parametrize("kind", ["all day", "a few hours", "three segments", "negative"])
def test_noise_of_many_orders_has_the_covariance_of_its_weights(kind):
    random, draws = np.random.default_rng(0), 3000
    count = 3 if kind == "three segments" else 60
    angle = random.uniform(0, 2 * np.pi if kind == "all day" else 1.5, count)
    weight = random.uniform(1, 9, count)
    if kind == "negative":
        angle[0], weight[0] = 4.0, -1e-3
    moment = np.tile(weight @ np.exp(1j * np.outer(angle, np.arange(13))), (draws, 1))
    sums = Sums.zeros(draws, 6)._replace(weight_moment=moment, cell_count=np.full(draws, count))
    drawn = draw_many_orders(sums, random)
    covariance = drawn.data_moment.T @ drawn.data_moment.conj() / draws
    assert_close(covariance, weight_matrix(moment)[0], 4.5 / np.sqrt(draws))
    assert drawn.data_power.mean() == pytest.approx(count, abs=4 * np.sqrt(count / draws))
    assert drawn.data_power.var() == pytest.approx(count, rel=4 * np.sqrt(4 / draws))


def test_redrawn_noise_gives_exact_points_an_snr_of_unit_variance(full, injected):
    noise = injected(full, None, noise_seed=1)
    group = noise["H1V1"]
    assert_close(group["data_moment"], group[FULL[0]].sel(full_order=range(-2, 3)), 0)
    assert stochpe.check(noise)["sound"]
    [output] = stochpe.Likelihood(
        noise, power_law(point(2.0, 0.1))
    )._model_likelihood.filters.outputs
    snr = output.x[:, 0] / np.sqrt(output.fisher[:, 0, 0] / 2)
    assert np.mean(snr**2) == pytest.approx(1, abs=4 * np.sqrt(2 / snr.size))


def test_a_store_of_format_2_keeps_opening(tmp_path):
    """The archive was made once, from `overlapping_run()` at lmax 2. Never make it again."""
    shutil.unpack_archive(Path(__file__).with_name("format-2.zip"), tmp_path)
    store, data = stochpe.open_store(tmp_path), overlapping_run()
    assert stochpe.info(store)["format_version"] == 2
    assert_moments(store, data)
    assert_full_moments(store["H1L1"], data)
    signal = brute_force_point("H1L1", data["frequency"].values, data["time"], 1.0, 0.5)
    weight, weighted_csd = direct_weights(data)
    best = np.sum(signal.conj() * weighted_csd).real / np.sum(weight * abs(signal) ** 2)
    assert amplitude(store, power_law(point(1.0, 0.5)))[0] == pytest.approx(best, rel=1e-6, abs=0)
