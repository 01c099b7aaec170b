"""Splitting a run into epochs, and the stores that may stand as epochs."""

from itertools import pairwise

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.store.selection import Epoch, select_data

from helpers import (
    GPS,
    assert_moments,
    assert_refused,
    assert_same_products,
    command,
    command_json,
    contents,
    overlapping_run,
    own_weights,
    power_law,
    random_segments,
    write_sid,
)

RUN = {"detectors": ["H1", "L1", "V1"], "seed": 1, "days": 3, "band": [20, 30], "duty_cycle": 0.7}
FREQUENCY = np.arange(20.0, 26.0)


def shot_noise(**settings):
    return power_law({"kind": "shot-noise", **settings}, lmax=1)


@pytest.mark.slow
def test_epochs_add_up_to_the_run(client, reduce, tmp_path):
    out = tmp_path / "epochs"
    stores = stochpe.precompute_epochs(RUN, out, epochs=4, lmax=2, scheduler=client)
    assert_same_products(stochpe.merge(out, tmp_path / "whole"), reduce(RUN), 1e-12)
    described = [stochpe.info(one)["baselines"].values() for one in stores]
    assert np.ptp([sum(one["counts"]["segments"] for one in own) for own in described]) <= 3
    spans = [[one["gps_span"] for one in own] for own in described]
    assert all(np.max(one) <= np.min(later) for one, later in pairwise(spans))
    assert stochpe.sky_map(out, power_law(), epochs=True, draws=0).attrs["epochs"] == 4

    with pytest.raises(StochpeError, match="exists"):
        stochpe.precompute_epochs(RUN, out, epochs=2, lmax=2, scheduler=client)
    stochpe.precompute_epochs(RUN, out, epochs=2, lmax=2, scheduler=client, force=True)
    assert sorted(path.name for path in out.glob("*.zarr")) == ["epoch-1.zarr", "epoch-2.zarr"]
    for use in (stochpe.info, stochpe.open_store):
        with pytest.raises(StochpeError, match="folder of epochs"):
            use(out)


@pytest.mark.slow
def test_overlapping_segments_are_parted_and_a_stopped_run_resumes(client, tmp_path):
    data = overlapping_run()
    paths = write_sid(tmp_path / "sid", data)
    flags = ["--epochs", 2, "--lmax", 2, "--scheduler", client.scheduler.address]
    made = command_json("precompute-epochs", tmp_path / "sid", "--out", tmp_path / "a", *flags)
    first, second = map(stochpe.open_store, made["stores"])
    assert_moments(first, data.isel(time=slice(19)))
    assert_moments(second, data.isel(time=slice(20, None)))

    paths[30].write_bytes(paths[30].read_bytes()[:-500])
    again = ["precompute-epochs", tmp_path / "sid", "--out", tmp_path / "b", *flags]
    assert_refused(command(*again), paths[30].name)
    assert not (tmp_path / "b").exists()
    done = command(*again, "--skip-unreadable")
    assert "epoch-2.zarr:" in done.stderr
    assert "epoch-1.zarr:" not in done.stderr
    assert contents(tmp_path / "b/epoch-1.zarr/H1L1/data_moment") == contents(
        first.path / "H1L1/data_moment"
    )


@pytest.mark.parametrize(
    ("run", "epochs", "words"),
    [
        (RUN | {"folded": True}, 2, "cannot be split in time"),
        (RUN, 1, "from 2 to 1,000"),
        (RUN, 2.5, "from 2 to 1,000"),
        (RUN | {"days": 0.01, "duty_cycle": 1}, 50, "too few segments"),
    ],
)
def test_what_cannot_be_split(run, epochs, words, tmp_path):
    with pytest.raises(StochpeError, match=words):
        stochpe.precompute_epochs(run, tmp_path / "out", epochs=epochs, lmax=1)
    assert not list(tmp_path.iterdir())


def test_epochs_that_share_data_are_refused(reduce):
    times = GPS + 200 * np.arange(6)
    one, other = (
        reduce(random_segments(1, times, FREQUENCY, baseline=b)) for b in ("H1L1", "H1V1")
    )
    for stores, words in [([one, other], "cannot share data"), ([one, one], "share H1L1 data")]:
        with pytest.raises(StochpeError, match=words):
            stochpe.Likelihood(stores, shot_noise())
        with pytest.raises(StochpeError, match=words):
            stochpe.sky_map(stores, power_law(), epochs=True)
    with pytest.raises(StochpeError, match="two or more stores"):
        stochpe.sky_map(one, power_law(), epochs=True)


def test_epochs_with_no_dates_need_their_lengths(reduce):
    runs = [random_segments(n, GPS + 1e5 * n + 200 * np.arange(4 + n), FREQUENCY) for n in (1, 2)]
    dated = list(map(reduce, runs))
    folded = [run[["csd"]].assign(weight=(run["csd"].dims, own_weights(run))) for run in runs]
    attributes = {"baseline": "H1L1", "segment_duration": 192, "folded": True}
    undated = [reduce(run.drop_attrs().assign_attrs(attributes)) for run in folded]
    with pytest.raises(StochpeError, match="epoch_days"):
        stochpe.Likelihood(undated, shot_noise())
    with pytest.raises(StochpeError, match="3 lengths"):
        stochpe.Likelihood(undated, shot_noise(epoch_days=[1, 2, 3]))
    stated = shot_noise(epoch_days=[5 * 192 / 86400, 6 * 192 / 86400])
    found, expected = (
        stochpe.Likelihood(*one).log_likelihood_ratio({"epsilon": 1e-9})
        for one in [(undated, stated), (dated, shot_noise())]
    )
    assert found == pytest.approx(expected, rel=1e-10)


def test_an_epochs_length_is_that_of_the_data_that_counts(reduce):
    times = GPS + 200 * np.arange(30)
    first = random_segments(1, times[:10], FREQUENCY)
    for noisier, expected in [(1e4, 10), (1e-4, 25)]:
        second = random_segments(2, times[5:], FREQUENCY, baseline="H1V1")
        store = reduce([first, second.assign(psd_2=noisier * second["psd_2"])])
        assert Epoch(select_data(store)).seconds() == pytest.approx(192 * expected, rel=2e-3)


def test_an_epoch_has_only_the_baselines_with_data_in_it(client, tmp_path, caplog):
    def split(name):
        return stochpe.precompute_epochs(runs, tmp_path / name, epochs=4, lmax=1, scheduler=client)

    times = GPS + 192 * np.arange(40)
    runs = [
        random_segments(n, times, FREQUENCY, baseline=name)
        for n, name in enumerate(["H1L1", "H1V1"])
    ]
    runs[0]["csd"][20:30] = runs[1]["csd"][10:30] = np.nan
    stores = split("gaps")
    assert [list(one) for one in stores] == [["H1L1", "H1V1"], ["H1L1"], ["H1L1", "H1V1"]]
    assert "epoch-2.zarr has no H1V1" in caplog.text
    assert "epoch-3.zarr has no data at all" in caplog.text
    assert_moments(stores[1], runs[0].isel(time=slice(10, 20)))
    assert (
        stochpe.sky_map(tmp_path / "gaps", power_law(), epochs=True, draws=0).attrs["epochs"] == 3
    )
    runs[1]["csd"][:] = np.nan
    with pytest.raises(StochpeError, match="Nothing of H1V1 is left in any epoch"):
        split("empty")
