"""Submitting to real clusters: the shared plain one, and those that `stochpe cluster` starts."""

import grp
import json
import os
import signal
import ssl
import time
from pathlib import Path

import psutil
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.commands import output
from stochpe.examples import example_text
from stochpe.reduction.cluster import join, tls_security

from helpers import (
    assert_refused,
    command,
    command_json,
    contents,
    listening_addresses,
    overlapping_run,
    served,
    wait_until,
    write_sid,
)

LONG = 'detectors = ["H1", "L1"]\nseed = 1\ndays = 365\nband = [20, 200]\n'


def finish(job, scheduler):
    [found] = stochpe.status(job["id"], scheduler=scheduler, wait=True, timeout=200)["jobs"]
    return found


@pytest.fixture(scope="module")
def long_run(tmp_path_factory, reduce):
    (path := tmp_path_factory.mktemp("long") / "run.toml").write_text(LONG)
    return {"inputs": path, "lmax": 2}, contents(reduce(path).path)


@pytest.mark.slow
def test_jobs_run_together_and_one_can_be_cancelled_and_resumed(long_run, client, reduce, tmp_path):
    settings, expected = long_run
    settings = settings | {"out": tmp_path / "long"}
    write_sid(tmp_path / "sid", overlapping_run())
    (tmp_path / "job.toml").write_text('inputs = "sid/*.gwf"\nout = "short"\nlmax = 2\n')
    long, short = (
        stochpe.submit(job, scheduler=client) for job in (settings, tmp_path / "job.toml")
    )
    with pytest.raises(StochpeError, match="being made already"):
        stochpe.submit(settings, scheduler=client)
    wait_until(lambda: stochpe.status(long["id"], scheduler=client)["jobs"][0]["done"])
    assert stochpe.status(tmp_path / "long")["jobs"][0]["state"] == "running"
    assert stochpe.cancel(long["id"], scheduler=client)["state"] == "cancelled"
    [on_disk] = stochpe.status(tmp_path / "long")["jobs"]
    assert (on_disk["state"], on_disk["total"], 0 < on_disk["done"] < 41) == ("stopped", 42, True)

    assert finish(short, client)["state"] == "finished"
    assert contents(tmp_path / "short") == contents(reduce(tmp_path / "sid" / "*.gwf").path)
    assert finish(stochpe.submit(settings, scheduler=client), client)["state"] == "finished"
    assert contents(tmp_path / "long") == expected
    assert stochpe.status(tmp_path / "long")["jobs"][0]["state"] == "finished"


def test_a_job_is_checked_first_and_a_later_failure_is_reported(client, tmp_path):
    paths = write_sid(tmp_path / "sid", overlapping_run(count=100))
    job = {"inputs": tmp_path / "sid", "out": tmp_path / "out", "lmax": 1}
    for change, message in [
        ({"inputs": tmp_path / "absent"}, "no file or folder"),
        ({"notch": tmp_path / "absent"}, "notch list"),
        ({"band": [500, 600]}, "outside the band"),
        ({"lmax": 99}, "0 to 64"),
        ({"out": paths[0] / "below"}, "cannot be written"),
        ({"lmaks": 1}, "Did you mean 'lmax'"),
    ]:
        with pytest.raises(StochpeError, match=message):
            stochpe.submit(job | change, scheduler=client)
    paths[-1].write_bytes(b"")
    failed = finish(stochpe.submit(job, scheduler=client), client)
    assert failed["state"] == "failed"
    assert paths[-1].name in failed["error"]
    assert stochpe.status(tmp_path / "out")["jobs"][0]["error"] == failed["error"]
    assert (
        finish(stochpe.submit(job | {"skip_unreadable": True}, scheduler=client), client)["state"]
        == "finished"
    )


@pytest.mark.slow
def test_a_batch_of_fits_is_done_once(network, client, tmp_path):
    (tmp_path / "model.toml").write_text(example_text("model.toml").replace("lmax = 7", ""))
    common = {"stores": network.path, "model": tmp_path / "model.toml", "engine": "quadrature"}
    job = {"fit": [common | {"out": tmp_path / name, "baselines": name} for name in ("HL", "LV")]}
    assert finish(stochpe.submit(job, scheduler=client), client)["state"] == "finished"
    summary = tmp_path / "LV" / "summary.json"
    alone = stochpe.fit(network, tmp_path / "model.toml", engine="quadrature", baselines="LV")
    assert json.loads(summary.read_text())["log_bayes_factor"] == pytest.approx(
        alone.log_bayes_factor
    )
    written = summary.stat().st_mtime_ns
    assert finish(stochpe.submit(job, scheduler=client), client)["state"] == "finished"
    assert summary.stat().st_mtime_ns == written


def test_a_submitted_fit_waits_for_its_folders_lock(network, client, tmp_path):
    (tmp_path / "model.toml").write_text(example_text("model.toml").replace("lmax = 7", ""))
    fit = {"stores": network.path, "model": tmp_path / "model.toml", "engine": "quadrature"}

    def has_opened(path):
        return path in [file.path for file in psutil.Process().open_files()]

    with output.exclusive(tmp_path):
        job = stochpe.submit({"fit": [fit | {"out": tmp_path}]}, scheduler=client)
        wait_until(lambda: any(client.run(has_opened, str(tmp_path / ".lock")).values()))
        time.sleep(1)  # twice what a fit allows a killed one
        assert not (tmp_path / "summary.json").exists()
    assert finish(job, client)["state"] == "finished"


@pytest.mark.slow
def test_the_radiometer_searches_of_the_docs_run_as_a_job(full_network, client, tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "radiometer.md").read_text()
    (path := tmp_path / "job.toml").write_text(page.partition("```toml")[2].partition("```")[0])
    (tmp_path / "o3.zarr").symlink_to(full_network.path)
    assert finish(stochpe.submit(path, scheduler=client), client)["state"] == "finished"
    summary = tmp_path / "broadband" / "summary.json"
    alone = stochpe.radiometer(full_network, alpha=3, seed=1).attrs["peak"]
    assert json.loads(summary.read_text())["spectra"][2]["peak"] == pytest.approx(alone)
    assert (tmp_path / "targets" / "spectrum.Sco_X-1.csv").exists()
    assert (tmp_path / "all-sky" / "all-sky.zarr" / "snr").exists()
    written = summary.stat().st_mtime_ns
    assert finish(stochpe.submit(path, scheduler=client), client)["state"] == "finished"
    assert summary.stat().st_mtime_ns == written


def test_a_search_is_checked_before_it_is_submitted(network, full_network, client, tmp_path):
    common = {"stores": full_network.path, "out": tmp_path / "out"}
    for job, message in [
        ({"radiometer": [common | {"alpha": 0, "stores": network.path}]}, "1: radiometer needs"),
        ({"narrowband": [common | {"target": "Crab"}]}, "narrowband 1: There is no target"),
        ({"narrowband": [{"stores": full_network.path, "target": "GC"}]}, "'out' is missing"),
        ({"radiometer": [common], "narrowband": [common]}, "the same out"),
        ({"radiometer": [common], "lmax": 2}, "Split it"),
    ]:
        with pytest.raises(StochpeError, match=message):
            stochpe.submit(job, scheduler=client)


@pytest.mark.slow
def test_another_version_on_a_worker_is_told_before_submitting(client, long_run, tmp_path):
    worker = next(iter(client.nthreads()))
    client.run(lambda: setattr(stochpe, "__version__", "0.0.1"), workers=[worker])
    try:
        with pytest.raises(StochpeError, match=f"{worker} has stochpe 0.0.1, but this is"):
            stochpe.submit(long_run[0] | {"out": tmp_path / "out"}, scheduler=client)
    finally:
        client.run(lambda ours=stochpe.__version__: setattr(stochpe, "__version__", ours))
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_served_cluster_is_private_and_outlives_clients_workers_and_itself(long_run, tmp_path):
    from distributed import Client, Security

    settings, expected = long_run
    group = grp.getgrgid(os.getegid()).gr_name
    (tmp_path / "job.toml").write_text(
        f'inputs = "{settings["inputs"]}"\nout = "store"\nlmax = 2\n'
    )
    connection, keys = tmp_path / "cluster.json", tmp_path / "cluster.pem"
    flag = ["--scheduler", connection]

    def done():
        return (
            stochpe.status(tmp_path / "store")["jobs"][0]["done"]
            if any(tmp_path.glob("store*"))
            else 0
        )

    with served(tmp_path, example_text("cluster.toml")) as process:
        assert keys.stat().st_mode & 0o777 == 0o600
        address = json.loads(connection.read_text())["address"]
        assert_refused(command("status", "--scheduler", address), "only clients with its keys")
        stranger = Security.temporary()
        (tmp_path / "other.pem").write_text(stranger.tls_ca_file + stranger.tls_client_key)
        # This client trusts the scheduler, so it is the scheduler that turns it away.
        trusting = tls_security(tmp_path / "other.pem")
        trusting.tls_ca_file = str(keys)
        for target, security in [(address, trusting), (address.replace("tls", "tcp"), None)]:
            with pytest.raises((OSError, ssl.SSLError)):
                Client(target, security=security, timeout=2)
        assert_refused(command("cluster", tmp_path / "cluster.toml"), "already running")

        assert command_json("submit", tmp_path / "job.toml", *flag)["state"] == "waiting"
        wait_until(done)
        assert listening_addresses(process.pid) == {"127.0.0.1"}
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    so_far = done()
    assert 0 < so_far < 41

    with served(tmp_path, f'group = "{group}"\n' + example_text("cluster.toml")) as process:
        assert (keys.stat().st_mode & 0o777, keys.stat().st_gid) == (0o640, os.getegid())
        job = command_json("submit", tmp_path / "job.toml", *flag)
        wait_until(lambda: done() > so_far)
        with join(connection) as client:
            [driver] = [
                w
                for w, keys in client.processing().items()
                if any(k.startswith("job-") for k in keys)
            ]
            [pid] = client.run(os.getpid, workers=[driver]).values()
        assert psutil.Process(pid) in psutil.Process(process.pid).children(recursive=True)
        os.kill(pid, signal.SIGKILL)
        [found] = command_json("status", job["id"], "--wait", "--timeout", 200, *flag)["jobs"]
        assert found["state"] == "finished"
        assert contents(tmp_path / "store") == expected
    assert (process.returncode, connection.exists(), keys.exists()) == (0, False, False)
