"""Ctrl-C, SIGTERM and a closed pipe end every command with one line, and leave nothing running."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import stochpe
from stochpe.examples import example_text

from helpers import STOCHPE, wait_until

LONG = 'detectors = ["H1", "L1"]\nseed = 1\ndays = 365\nband = [20, 60]\n'
#: Many minutes of work, so that no job can finish while a test waits for a command to start.
ENDLESS = LONG.replace("60]", "1726]\nfrequency_resolution = 0.015625")
FIXED = """[[component]]
sky = "isotropic"
spectrum = { kind = "power-law", alpha = 0 }
epsilon = 1e-9
"""
RESUME, ANEW = "give the same command again to do the rest", "again to start anew"
SLOW_FIT = "--sampler-option dlogz=1e-9 --sampler-option nlive=3000"
#: A command, the word that shows it to be under way, and its advice.
COMMANDS = {
    "precompute": ("endless.toml --out out --lmax 0", "Dask:", RESUME),
    "fold": ("long.toml --out out", "Dask:", RESUME),
    "simulate": ("long.toml --out out", "Dask:", RESUME),
    "study": ("all --out out", "Study:", RESUME),
    "demo": ("--out out", "Dask:", ANEW),
    "fit": (f"store --model a.toml --out out --processes 2 {SLOW_FIT}", "Fitting", "resumes"),
    "compare": (f"store --model a.toml --model b.toml --processes 2 {SLOW_FIT}", None, ANEW),
    "scan-lmax": (f"store --model a.toml --processes 2 {SLOW_FIT}", None, ANEW),
    "check": ("store --model a.toml --out out", None, ANEW),
    "estimate": ("store --model fixed.toml", None, ANEW),
    "map": ("store --out out", None, ANEW),
    "radiometer": ("full --alpha 3 --draws 100000 --out out", None, ANEW),
    "narrowband": ("full --all-sky --nside 64 --workers 2 --out out", "Dask:", ANEW),
    "merge": ("store other --out out", None, ANEW),
    "inject": ("store --model fixed.toml --out out", None, ANEW),
    "export": ("store --out out", None, ANEW),
    "cluster": ("cluster.toml", "Use it with", "Start it again"),
}


@pytest.fixture
def folder(year, network, full_network, tmp_path):
    texts = {
        "long.toml": LONG,
        "endless.toml": ENDLESS,
        "a.toml": example_text("model.toml"),
        "b.toml": example_text("model.toml"),
        "fixed.toml": FIXED,
        "job.toml": 'inputs = "long.toml"\nout = "out"\nlmax = 0\n',
        "cluster.toml": 'kind = "local"\nminimum_workers = 1\nmaximum_workers = 1\n',
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "store").symlink_to(year.path)
    (tmp_path / "other").symlink_to(network.path)
    (tmp_path / "full").symlink_to(full_network.path)
    return tmp_path


def members(group):
    """Return the living processes of a group, orphans among them."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, ProcessLookupError):
            if os.getpgid(process.pid) == group and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def stop(folder, arguments, ready, number=signal.SIGINT, send=os.killpg):
    """Signal a command, by default as a terminal does. Return its status and its last words."""
    with (log := folder / "log").open("w") as file:
        process = subprocess.Popen(
            [*STOCHPE, *arguments.split()],
            cwd=folder,
            stderr=file,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        wait_until(lambda: ready(psutil.Process(process.pid), log.read_text()))
        before = log.read_text()
        send(process.pid, number)
        status = process.wait(60)
        wait_until(lambda: not members(process.pid), 10)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    progress = re.compile(r"Reducing|Writing|Sampling|Fitting|Study|.+: \d+ of \d+$")
    lines = log.read_text().removeprefix(before).splitlines()
    return status, [line for line in lines if not progress.match(line)]


def is_connected(process, said):
    return process.net_connections()


def has_loaded(process, library):
    return library in Path(f"/proc/{process.pid}/maps").read_text()


@contextmanager
def job_held(client, out):
    """Once the job that writes `out` is under way, give its workers nothing to do but wait.

    So it neither ends nor takes the cores. Yield a function that says whether it is held yet.
    """
    from distributed import Event

    release = Event(client=client)
    waits = []

    def is_held():
        if not waits and out.with_suffix(".partial").exists():
            for worker in client.nthreads():
                waits.append(client.submit(release.wait, workers=worker, priority=1, pure=False))
        return bool(waits)

    try:
        yield is_held
    finally:
        release.set()
        client.gather(waits)


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_ctrl_c(folder, name):
    arguments, word, advice = COMMANDS[name]

    def ready(process, said):
        if "--processes" in arguments:
            return len(process.children()) == 2
        return word in said if word else has_loaded(process, "pandas")

    status, [line] = stop(folder, f"{name} {arguments}", ready)
    assert advice in line
    assert status == (0 if name == "cluster" else 130)  # a signal is a cluster's usual end


@pytest.mark.slow
@pytest.mark.parametrize("name", ["submit", "status"])
def test_ctrl_c_leaves_a_submitted_job_to_go_on(folder, client, name):
    flags = f"--wait --scheduler {client.scheduler.address}"
    with job_held(client, folder / "out") as is_held:
        if name == "submit":
            status, [line] = stop(folder, f"submit job.toml {flags}", lambda *_: is_held())
        else:
            stochpe.submit(folder / "job.toml", scheduler=client)
            wait_until(is_held)
            status, [line] = stop(folder, f"status {flags}", is_connected)
        assert "goes on" in line
        assert status == 130
        [job] = [job for job in stochpe.status(scheduler=client)["jobs"] if str(folder) in str(job)]
        stochpe.cancel(job["id"], scheduler=client)  # which may return while a busy job goes on
        [ended] = stochpe.status(job["id"], scheduler=client, timeout=120)["jobs"]
        assert ended["state"] == "cancelled"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ready", "number", "send"),
    [
        ("precompute", lambda process, _: process.children(), signal.SIGINT, os.killpg),
        ("precompute", is_connected, signal.SIGINT, os.killpg),
        ("precompute", lambda _, said: "Dask:" in said, signal.SIGTERM, os.kill),
        ("precompute", lambda _, said: "Dask:" in said, signal.SIGTERM, os.killpg),
        ("fit", lambda process, _: len(process.children()) == 2, signal.SIGTERM, os.killpg),
    ],
    ids=["importing", "starting", "terminated", "all-terminated", "evicted"],
)
def test_other_moments_and_signals(folder, name, ready, number, send):
    status, [line] = stop(folder, f"{name} {COMMANDS[name][0]}", ready, number, send)
    assert (status, line.partition(".")[0]) == (128 + number, f"Stopped by {number.name}")
    assert name != "fit" or list(folder.glob("out/checkpoint/*/dynesty_resume.pickle"))


@pytest.mark.slow
def test_workers_that_get_the_signal_first_leave_it_to_the_command(folder):
    """If they died of it, Dask would be starting new ones while their cluster closes."""

    def workers_first(pid, number):
        helpers = psutil.Process(pid).children(recursive=True)
        for helper in helpers:
            helper.send_signal(number)
        gone, _ = psutil.wait_procs(helpers, 1)
        assert not gone
        os.kill(pid, number)

    arguments = f"precompute {COMMANDS['precompute'][0]}"
    status, lines = stop(
        folder, arguments, lambda _, said: "Dask:" in said, signal.SIGTERM, workers_first
    )
    assert (status, len(lines)) == (143, 1)


def test_a_signal_that_lands_in_a_finaliser_is_not_lost():
    script = """if True:
        import signal, time
        from stochpe.cli.stopping import stopping_cleanly
        class Garbage:
            def __del__(self):
                signal.raise_signal(signal.SIGTERM)
        with stopping_cleanly("map"):
            Garbage()
            for _ in range(3000):
                time.sleep(0.01)
            print("went on")
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (143, "", 1)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_a_command_quietly(tmp_path, unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(
        [*STOCHPE, "init", "--out", tmp_path],
        stdout=writing,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
    )
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
