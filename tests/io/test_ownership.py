"""No command replaces or deletes what stochpe did not write there itself."""

import json
import os
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
import typer

import stochpe
from stochpe import StochpeError
from stochpe.cli import app
from stochpe.commands import output
from stochpe.examples import example_text
from stochpe.io.ownership import LEDGER

from helpers import (
    LOG_UNIFORM,
    command,
    contents,
    overlapping_run,
    power_law,
    write_spectrum,
)

MODEL, QUICK = power_law(epsilon=LOG_UNIFORM), {"engine": "quadrature"}
FEW = {"band": (20, 24), "baselines": "HL", "draws": 0}
RUN = {"detectors": ["H1", "L1"], "seed": 1, "days": 0.1, "band": [20, 22]}
REPORTS = {
    "estimate": lambda store, out: stochpe.estimate(store, MODEL, out),
    "spectrum": lambda store, out: stochpe.spectrum(store, MODEL, out),
    "check": lambda store, out: stochpe.check(store, out=out, baselines="HL"),
    "fit": lambda store, out: stochpe.fit(store, MODEL, out, **QUICK),
    "compare": lambda store, out: stochpe.compare(store, {"a": MODEL, "b": MODEL}, out, **QUICK),
    "scan-lmax": lambda store, out: stochpe.scan_lmax(store, MODEL, out, lmax=1, **QUICK),
    "map": lambda store, out: stochpe.sky_map(store, out=out, alpha=0, lmax=1, nside=1, **FEW),
    "radiometer": lambda store, out: stochpe.radiometer(store, out=out, alpha=0, nside=1, **FEW),
    "narrowband": lambda store, out: stochpe.narrowband(store, out, all_sky=True, nside=1, **FEW),
}
STORES = {
    "precompute": lambda _, out, on: stochpe.precompute(RUN, out, lmax=0, force=True, **on),
    "precompute-epochs": lambda _, out, on: stochpe.precompute_epochs(
        RUN, out, epochs=2, lmax=0, force=True, **on
    ),
    "simulate": lambda _, out, on: stochpe.simulate(RUN, out, force=True, **on),
    "fold": lambda _, out, on: stochpe.fold(RUN, out, force=True, **on),
    "merge": lambda store, out, _: stochpe.merge([store], out, force=True),
    "inject": lambda store, out, _: stochpe.inject(store, out, noise_seed=1, force=True),
    "export": lambda store, out, _: stochpe.export(store, out, lmax=0, force=True),
}


def test_every_command_with_an_out_is_tested_here():
    commands = typer.main.get_command(app).commands.items()
    writers = {name for name, one in commands if any("--out" in flag.opts for flag in one.params)}
    assert writers == {*REPORTS, *STORES, "init", "demo", "study", "rerun"}


def assert_kept(folder, files):
    assert contents(folder).items() >= files.items()


@pytest.mark.slow
@pytest.mark.parametrize("name", REPORTS)
def test_a_report_goes_beside_the_users_files_of_the_same_names(
    full_network, tmp_path, name, caplog
):
    (tmp_path / "summary.json").write_text('{"versions": 2}')
    with pytest.raises(StochpeError, match=r"summary\.json is not as stochpe wrote it"):
        REPORTS[name](full_network, tmp_path)
    (tmp_path / "summary.json").unlink()

    REPORTS[name](full_network, tmp_path)
    names = {path.name for path in tmp_path.iterdir()} - {LEDGER, "summary.json"}
    for one in names:  # an edit makes a file the user's
        path = tmp_path / one
        (path / "notes" if path.is_dir() else path).write_text("mine")
    for one in (".lock", ".draft-paper/text", "checkpoint/seed.json"):
        (tmp_path / one).parent.mkdir(exist_ok=True)
        (tmp_path / one).write_text("7")
    mine = {
        key: text for key, text in contents(tmp_path).items() if key not in (LEDGER, "summary.json")
    }
    REPORTS[name](full_network, tmp_path)
    assert_kept(tmp_path, mine)
    assert {path.name for path in tmp_path.glob("stochpe-*")} == {f"stochpe-{one}" for one in names}
    assert caplog.text.count("was there already") == len(names)


@pytest.mark.parametrize("name", STORES)
def test_not_even_force_replaces_the_users_files(network, client, tmp_path, name):
    def refused(words):
        before = contents(tmp_path)
        with pytest.raises(StochpeError, match=words):
            STORES[name](network, out, {"scheduler": client})
        assert contents(tmp_path) == before

    (out := tmp_path / "out").mkdir()
    (out / "notes.txt").write_text("mine")
    refused("not an output of stochpe")
    (out / "notes.txt").unlink()
    STORES[name](network, out, {"scheduler": client})
    inner = next(path for path in out.iterdir() if path.is_dir())
    for path in (out / "notes.txt", inner / "notes.txt"):
        path.write_text("mine")
        refused(r"notes\.txt, which stochpe did not write")
        path.unlink()
    (out / ".DS_Store").touch()
    STORES[name](network, out, {"scheduler": client})


def test_a_run_replaces_its_own_files_and_none_that_came_meanwhile(tmp_path):
    def run(*names, meanwhile=()):
        with output.results(tmp_path, {}, "test") as draft:
            for name in names:
                (draft / name).write_text("ours")
            for name in meanwhile:
                (tmp_path / name).write_text("mine")
        return {
            path.name: path.read_text()
            for path in tmp_path.iterdir()
            if not path.suffix and path.name[0] != "."
        }

    assert run("a", "b") == {"a": "ours", "b": "ours"}
    assert run("a", "c", meanwhile="bc") == {
        "a": "ours",
        "b": "mine",
        "c": "mine",
        "stochpe-c": "ours",
    }
    (tmp_path / "a").unlink()
    (tmp_path / "a").symlink_to("stochpe-c")
    assert run("a", "c").keys() == {"a", "stochpe-a", "b", "c", "stochpe-c"}
    assert (tmp_path / "a").is_symlink()


@pytest.mark.parametrize("ledger", [None, {"map": ["clean.fits", "snr.png", "all-sky.zarr"]}])
def test_the_files_of_an_earlier_release_are_known_for_ours(tmp_path, ledger):
    (tmp_path / "summary.json").write_text('{"peaks": {}, "versions": {"stochpe": "0.1.0"}}')
    (tmp_path / "all-sky.zarr").mkdir()
    for name in ("clean.fits", "snr.png", "corner.png", "all-sky.zarr/mine"):
        (tmp_path / name).write_text("old")
    if ledger:
        (tmp_path / LEDGER).write_text(json.dumps(ledger))
    os.utime(tmp_path / "snr.png", (time.time() + 5,) * 2)  # as if it were edited later
    for name in ("check", "map"):
        with output.results(output.prepare(tmp_path), {}, name):
            pass
    assert set(contents(tmp_path)) == {
        LEDGER,
        "summary.json",
        "snr.png",
        "corner.png",
        "all-sky.zarr/mine",
    }


def test_check_leaves_the_users_notches_and_names_its_own(reduce, tmp_path):
    z = np.random.default_rng(0).normal(size=400)
    z[100] = 12
    write_spectrum(tmp_path / "H1L1.dat", z)
    (tmp_path / "notches.txt").write_text("60, 61\n")
    store = reduce(tmp_path / "H1L1.dat", lmax=0)
    done = command("check", store.path, "--out", ".", "--notch", "notches.txt", cwd=tmp_path)
    assert (tmp_path / "notches.txt").read_text() == "60, 61\n"
    assert "listed in stochpe-notches.txt" in done.stdout
    assert "the list of them, stochpe-notches.txt" in done.stderr
    assert stochpe.check(store, notch=tmp_path / "stochpe-notches.txt")["sound"]


@pytest.mark.slow
def test_narrowband_leaves_an_input_that_has_its_outputs_name(full_network, tmp_path):
    store = shutil.copytree(full_network.path, tmp_path / "all-sky.zarr")
    before = contents(tmp_path)
    REPORTS["narrowband"](store, tmp_path)
    stochpe.narrowband(store, tmp_path, target="GC", **FEW)
    assert_kept(tmp_path, before)
    assert not (tmp_path / "stochpe-all-sky.zarr").exists()


@pytest.mark.slow
def test_a_map_does_not_go_among_the_maps_of_several_spectra(full_network, tmp_path):
    stochpe.radiometer(full_network, out=tmp_path, alpha=[0, 3], nside=1, **FEW)
    with pytest.raises(StochpeError, match="another command's maps"):
        REPORTS["map"](full_network, tmp_path)


def test_init_keeps_what_force_replaces(tmp_path):
    for text in ("first", "second", example_text("model.toml")):
        (tmp_path / "model.toml").write_text(text)
        stochpe.init("model", out=tmp_path, force=True)
    starter = example_text("model.toml").encode()
    expected = {"model.toml": starter, "model.toml.old": b"first", "model.toml.old.old": b"second"}
    assert contents(tmp_path) == expected


def test_the_demo_leaves_a_store_that_is_not_its_own(network, tmp_path):
    shutil.copytree(network.path, tmp_path / "store.zarr")
    before = contents(tmp_path)
    with pytest.raises(StochpeError, match="not the demo's"):
        stochpe.demo(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["seed.json", "summary.json", "lmax/summary.json"])
def test_a_study_leaves_the_users_files(client, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("42")
    with pytest.raises(StochpeError, match=f"{name} is not"):
        stochpe.study("lmax", tmp_path, quick=True, seed=1, scheduler=client)
    assert (tmp_path / name).read_text() == "42"


def test_a_cluster_leaves_a_file_that_has_its_connection_files_name(tmp_path):
    (tmp_path / "results.json").write_text("{}")
    settings = 'kind = "local"\nmaximum_workers = 1\nconnection_file = "results.json"'
    (tmp_path / "cluster.toml").write_text(settings)
    with pytest.raises(StochpeError, match="not a cluster's file"):
        stochpe.cluster(tmp_path / "cluster.toml")
    assert (tmp_path / "results.json").read_text() == "{}"


def die_in(block, path):
    """Leave a megabyte where a run works, as one does that is killed."""
    script = f"""if True:
        import os, pathlib, sys
        from stochpe.io.ownership import workspace
        from stochpe.commands.output import results
        out = pathlib.Path(sys.argv[1])
        with {block} as folder:
            (folder / "output").mkdir()
            (folder / "output" / "chunk").write_bytes(bytes(10**6))
            os._exit(0)
    """
    subprocess.run([sys.executable, "-c", script, path], check=True)


def test_a_dead_runs_draft_is_cleared_before_the_work_and_a_living_runs_is_not(tmp_path):
    die_in("results(out, {}, 'test')", tmp_path)
    assert list(tmp_path.rglob("chunk"))
    output.prepare(tmp_path)
    assert not list(tmp_path.iterdir())
    with output.results(tmp_path, {}, "test") as draft:
        output.prepare(tmp_path)
        (draft / "file").touch()
    assert (tmp_path / "file").exists()


def test_a_dead_runs_store_does_not_keep_the_disk_full(reduce, tmp_path, monkeypatch):
    def on_a_disk_of_a_megabyte(_):
        return SimpleNamespace(free=10**6 - sum(map(len, contents(tmp_path).values())))

    store = reduce(overlapping_run(), lmax=0)
    die_in("workspace(out, {'command': 'write a store'}, False)", tmp_path / "out")
    monkeypatch.setattr(shutil, "disk_usage", on_a_disk_of_a_megabyte)
    stochpe.inject(store, tmp_path / "out", noise_seed=1)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
