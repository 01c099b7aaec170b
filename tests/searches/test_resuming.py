"""An all-sky narrowband search that is killed goes on from its finished blocks, and no others."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import stochpe

from helpers import contents, uneven_run

pytestmark = pytest.mark.slow
OPTIONS = {"all_sky": True, "nside": 1, "circular": True, "draws": 20}
#: Dies as the third of four blocks is about to be noted, when its chunks are already written.
KILLED = f"""
import os, signal, sys, stochpe
from stochpe.searches.narrowband_blocks import AllSkyFiles

def watch(frame, event, _):
    if frame.f_code is AllSkyFiles.save.__code__ and frame.f_locals["bins"].start == 4096:
        os.kill(os.getpid(), signal.SIGKILL)

search = stochpe.narrowband
sys.settrace(watch)
search(*sys.argv[1:], **{OPTIONS})
"""


@pytest.fixture(scope="module")
def store(reduce):
    return reduce(uneven_run(20 + np.arange(6200) / 256, "H1L1", 0, 8), 0, full_resolution=True)


@pytest.fixture(scope="module")
def killed(store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    done = subprocess.run([sys.executable, "-c", KILLED, store.path, folder], timeout=240)
    assert done.returncode == -9
    return folder


@pytest.fixture
def out(killed, tmp_path):
    return shutil.copytree(killed, tmp_path / "out")


@pytest.fixture(scope="module")
def unbroken(store, killed, tmp_path_factory):
    """The results of a run that has the seed which the killed one drew."""
    seed = json.loads((killed / "all-sky-search.partial" / "job.json").read_text())["seed"]
    folder = tmp_path_factory.mktemp("unbroken")
    stochpe.narrowband(store, folder, seed=seed, **OPTIONS)
    return folder


def assert_same_results(folder, expected):
    assert contents(folder / "all-sky.zarr") == contents(expected / "all-sky.zarr")
    for name in ("summary.json", "loudest.csv", "candidates.csv"):
        assert (folder / name).read_bytes() == (expected / name).read_bytes()
    assert {path.name for path in folder.iterdir()} == {path.name for path in expected.iterdir()}
    assert not list(folder.glob("*search*"))


def test_the_same_command_resumes_to_the_same_bits(store, out, unbroken):
    [first_chunk] = out.glob("*.partial/*/output/snr/c/0/0")
    written = first_chunk.stat().st_mtime_ns
    stochpe.narrowband(store, out, **OPTIONS)
    assert_same_results(out, unbroken)
    assert (out / "all-sky.zarr/snr/c/0/0").stat().st_mtime_ns == written


def test_a_cluster_resumes_and_redoes_what_is_damaged(store, out, unbroken, client):
    [note] = out.glob("*.partial/*/parts/bins-0.npz")
    note.write_bytes(note.read_bytes()[:-100])
    [kept] = out.glob("*.partial/*/output/snr/c/1/0")
    written = kept.stat().st_mtime_ns
    stochpe.narrowband(store, out, scheduler=client, **OPTIONS)
    assert_same_results(out, unbroken)
    assert (out / "all-sky.zarr/snr/c/1/0").stat().st_mtime_ns == written


@pytest.mark.parametrize("change", ["data", "calibration"])
def test_the_blocks_of_another_search_are_not_used(store, out, injected, caplog, change):
    options = OPTIONS | {"calibration": {"HL": 0.1}} if change == "calibration" else OPTIONS
    other = injected(store, None, noise_seed=1) if change == "data" else store
    found = stochpe.narrowband(other, out, **options)
    assert f"differs from this one in: {change}" in caplog.text
    assert found.identical(stochpe.narrowband(other, seed=found.attrs["seed"], **options))
