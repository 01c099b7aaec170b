"""The command line, run as a user runs it."""

import inspect
import json
import re
import subprocess
import sys

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import stochpe
from stochpe.cli import app
from stochpe.examples import example_text

from helpers import (
    amplitude,
    assert_close,
    assert_refused,
    command,
    command_json,
    overlapping_run,
    power_law,
    write_sid,
)

FIXED = """[[component]]
sky = "galactic-plane"
spectrum = { kind = "power-law", alpha = 2 }
epsilon = 1e-7
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in this process, which saves starting Python for each."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fixed.toml").write_text(FIXED)
    (tmp_path / "free.toml").write_text(example_text("model.toml").replace("lmax = 7", ""))

    def invoke(line):
        return CliRunner().invoke(app, line.split(), catch_exceptions=False).stdout

    return invoke


def test_data_commands(run, client, tmp_path):
    # Dask's `write_scheduler_file` fails just after a task, when a worker's metrics are not JSON.
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    cluster = "--scheduler scheduler.json"
    (tmp_path / "sim.toml").write_text(
        'detectors = ["H1", "V1"]\nseed = 1\ndays = 2\nband = [20, 40]'
    )
    (tmp_path / "notch.txt").write_text("25, 25.1")
    write_sid(
        tmp_path / "sid",
        overlapping_run(),
        lambda c, row: {k.replace("ReCSD", "Re"): v for k, v in c.items()},
    )

    run(f"simulate sim.toml --out sim.zarr {cluster}")
    run(f"fold sim.zarr --out folded.zarr --bins 100 {cluster}")
    made = json.loads(run(f"precompute folded.zarr --out a --lmax 2 --band 20 30 {cluster} --json"))
    assert made["baselines"]["H1V1"]["counts"]["segments"] == 100
    run(
        f"precompute sid/*.gwf --out b --lmax 2 --channel csd_real=Re --notch HL=notch.txt "
        f"--stationarity-cut off --full-resolution {cluster}"
    )
    run("merge a b --out both")
    run("inject both --model fixed.toml --noise-seed 1 --out injected")
    run("export injected --out dense.zarr --lmax 1")
    assert (tmp_path / "dense.zarr" / "H1V1" / "fisher").is_dir()
    described = run("info injected")
    for words in (
        "H1L1",
        "H1V1",
        "20 to 30 Hz",
        "2 days",
        "1 bin notched",
        "Full resolution",
        "100.0%",
    ):
        assert words in described
    assert json.loads(run("info sim.toml --json"))["baselines"]["H1V1"]["live_time"] == 2 * 86400


def test_analysis_commands(run, network, injected, tmp_path):
    store = injected(network, power_law("galactic-plane", 2, 1e-7)).path
    found = json.loads(
        run(f"estimate {store} --model fixed.toml --baselines hl,H1V1 --band 30 80 --json")
    )
    expected = amplitude(
        store, power_law("galactic-plane", 2), baselines=["H1L1", "H1V1"], band=(30, 80)
    )
    assert tuple(found["parameters"]["epsilon"].values()) == expected
    assert "epsilon at 25 Hz" in run(f"estimate {store} --model fixed.toml")

    (tmp_path / "flat.toml").write_text(
        (tmp_path / "free.toml").read_text().replace("galactic-plane", "isotropic")
    )
    ranking = run(
        f"compare {store} --model flat.toml --model free.toml --engine quadrature"
    ).splitlines()
    assert (ranking[2].split()[0], ranking[2].split()[-1]) == ("free", "best")
    assert "Best lmax: 4" in run(
        f"scan-lmax {store} --model free.toml --engine quadrature --out scan"
    )
    assert "keeps 9 of 9 modes" in run(
        f"map {store} --alpha 2 --lmax 2 --nside 4 --eigenvalue-cut 1e-9 --out map"
    )


@pytest.mark.slow
def test_fit_prints_one_json_object_and_loads_no_cluster(network, tmp_path):
    (tmp_path / "m.toml").write_text(example_text("model.toml").replace("lmax = 7", ""))
    script = (
        "import atexit, sys, stochpe.cli;"
        "atexit.register(lambda: 'distributed' in sys.modules and print('loaded'));"
        "stochpe.cli.main()"
    )
    arguments = [
        "fit",
        network,
        "--model",
        "m.toml",
        "--out",
        "out",
        "--seed",
        "1",
        "--sampler-option",
        "nlive=50",
        "--json",
    ]
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    found = json.loads(done.stdout)
    assert abs(found["log_bayes_factor"]) < 3 > found["log_bayes_factor_error"] > 0
    assert {"median", "std", "upper_limit_95"} <= set(found["parameters"]["epsilon"]) & set(
        found["parameters"]["alpha"]
    )
    assert found == json.loads((tmp_path / "out" / "summary.json").read_text())


def test_bad_input_gives_one_message_and_no_traceback(tmp_path):
    (tmp_path / "m.toml").write_text("lmaks = 3")
    done = command("estimate", "absent", "--model", "m.toml", "--json", cwd=tmp_path)
    assert_refused(done, "m.toml", "Did you mean 'lmax'")
    assert len(done.stderr.splitlines()) == 1
    assert_refused(command("precompute", "x", "--out", "y", "--lmax", 65, cwd=tmp_path), "0 to 64")


@pytest.mark.slow
@pytest.mark.parametrize("address", ["tls://127.0.0.1:1", "pigeon://127.0.0.1:1"])
def test_a_scheduler_that_cannot_be_joined_gives_one_message(address):
    assert_refused(done := command("status", "--scheduler", address), address)
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.slow
def test_a_workers_refusal_reaches_the_user_as_one_message(client, tmp_path):
    paths = write_sid(tmp_path / "in", overlapping_run())
    paths[9].write_bytes(paths[9].read_bytes()[:900])
    done = command(
        "precompute",
        "in",
        "--out",
        "out",
        "--lmax",
        1,
        "--scheduler",
        client.scheduler.address,
        cwd=tmp_path,
    )
    assert_refused(done, paths[9].name, "--skip-unreadable", "dashboard at http://127.0.0.1")


@pytest.mark.parametrize("word", ["--help", "--version"])
def test_help_imports_nothing_heavy(word):
    script = (
        "import atexit, sys, stochpe.cli;"
        "atexit.register(lambda: print([m for m in ('numpy', 'pydantic') if m in sys.modules]));"
        "stochpe.cli.main()"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, word], text=True)
    assert printed.splitlines()[-1] == "[]"


def test_workers_that_reduce_import_neither_bilby_nor_matplotlib():
    script = (
        "import sys, stochpe.service.jobs, stochpe.commands.precompute, stochpe.commands.fold;"
        "print([m for m in ('bilby', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_every_flag_and_argument_says_what_it_does():
    """A default alone does not say so."""
    unexplained = [
        f"{name} {option.opts[0]}"
        for name, subcommand in get_command(app).commands.items()
        for option in subcommand.params
        if not re.sub(r"\[default:.*?\]", "", option.help or "").strip()
    ]
    assert not unexplained


def test_the_lmax_of_a_map_is_the_flags_then_the_models_then_the_stores(network, full_network):
    def used(store, model_lmax=None, **flag):
        model = power_law(lmax=model_lmax)
        maps = stochpe.sky_map(store, model, nside=1, draws=0, **flag)
        assert maps.sizes["mode"] == (maps.attrs["lmax"] + 1) ** 2
        return maps.attrs["lmax"]

    assert [used(network), used(network, 2), used(network, 2, lmax=3)] == [4, 2, 3]
    assert [used(full_network), used(full_network, lmax=5)] == [4, 5]
    with pytest.raises(stochpe.StochpeError, match="precompute again with --lmax 5"):
        used(network, lmax=5)


def test_a_map_at_a_lower_lmax_is_that_of_a_store_made_at_it(reduce):
    data = overlapping_run()
    cut = stochpe.sky_map(reduce(data, lmax=3), alpha=0, lmax=1, nside=1, draws=0)
    made = stochpe.sky_map(reduce(data, lmax=1), alpha=0, nside=1, draws=0)
    for name in ("dirty", "clean", "sigma"):
        assert_close(cut[name], made[name], 1e-9)


def test_every_public_name_is_there_and_documented():
    for name in set(stochpe.__all__) - {"__version__"}:
        assert not inspect.ismodule(getattr(stochpe, name))
        assert getattr(stochpe, name).__doc__


@pytest.mark.slow
def test_the_radiometer_searches(run, full_network, year, tmp_path):
    flags = f"{full_network.path} --out . --seed 1 --calibration HL=0.1"
    found = json.loads(run(f"radiometer {flags} --alpha -1 --alpha 3 --nside 8 --json"))
    alone = stochpe.radiometer(full_network, alpha=-1, nside=8, seed=1, calibration={"HL": 0.1})
    assert found["peak"] == pytest.approx(alone.attrs["peak"])
    assert found["spectra"][0]["upper_limit"] == pytest.approx(
        alone.attrs["spectra"][0]["upper_limit"], abs=0, rel=1e-9
    )
    assert (tmp_path / "flux_upper_limit.alpha--1.fits").exists()

    printed = run(f"narrowband {flags} --direction -10 -20 --neighbours 1 --circular")
    assert "for circular polarisation" in printed
    header = (tmp_path / "spectrum.csv").read_text().partition("\n")[0]
    assert header == "frequency,strain_power,sigma,snr,h0_upper_limit_95,bins_combined"
    all_sky = ["--all-sky", "--nside", 2, "--workers", 1]
    found = command_json("narrowband", *flags.split(), *all_sky, cwd=tmp_path)
    assert found["trials"] == 48 * 401
    assert_refused(command("radiometer", year.path, "--alpha", 0, "--out", tmp_path), "--full-res")
