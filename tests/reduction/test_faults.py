"""Real processes are killed, stopped and starved, and the store still comes out the same."""

import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

import stochpe
from stochpe import StochpeError

import stops
from helpers import (
    STOCHPE,
    assert_refused,
    command,
    contents,
    listening_addresses,
    overlapping_run,
    wait_until,
    write_sid,
)

#: 14 parts of about a tenth of a second each.
RUN = 'detectors = ["H1", "L1"]\nseed = 1\ndays = 120\nband = [20, 140]\n'


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    (path := tmp_path_factory.mktemp("run") / "run.toml").write_text(RUN)
    return path


@pytest.fixture(scope="module")
def undisturbed(run, reduce):
    return contents(reduce(run, 3).path)


def parts(out):
    return sorted(out.parent.glob(f"{out.name}.partial/*/parts/H1L1-*.zip"))


@pytest.fixture
def start(run):
    """Start the command in a process group of its own, and return it once a part is finished."""
    started = []

    def begin(out, *flags):
        arguments = [
            *STOCHPE,
            "precompute",
            run,
            "--out",
            out,
            "--lmax",
            "3",
            "--workers",
            "2",
            *flags,
        ]
        started.append(
            subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, start_new_session=True)
        )
        wait_until(lambda: parts(out))
        return started[-1]

    yield begin
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@contextmanager
def client_tasks(client, field="key"):
    """Yield a list that, afterwards, holds a field of each task that the cluster ran."""
    from distributed import get_task_stream

    found = []
    with get_task_stream(client) as stream:
        yield found
    found += [task[field] for task in stream.data]


def kill_all(process):
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@pytest.mark.slow
def test_one_worker_gives_the_bits_of_two_in_a_script_with_no_main_guard(
    run, undisturbed, tmp_path
):
    script = tmp_path / "script.py"
    script.write_text(
        f"import stochpe\nstochpe.precompute({str(run)!r}, 'out', lmax=3, workers=1)\n"
    )
    subprocess.run([sys.executable, script], cwd=tmp_path, check=True, timeout=200)
    assert contents(tmp_path / "out") == undisturbed


def test_threaded_workers_give_the_same_bits(run, undisturbed, tmp_path):
    from distributed import Client

    options = {
        "processes": False,
        "threads_per_worker": 3,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
    }
    with Client(n_workers=1, worker_dashboard_address="127.0.0.1:0", **options):
        stochpe.precompute(run, tmp_path / "out", lmax=3)
    assert contents(tmp_path / "out") == undisturbed


@pytest.mark.slow
def test_a_killed_worker_and_a_second_run_do_no_harm(start, run, undisturbed, client, tmp_path):
    process = start(out := tmp_path / "out")
    os.killpg(process.pid, signal.SIGSTOP)
    family = psutil.Process(process.pid).children(recursive=True)
    assert listening_addresses(process.pid) == {"127.0.0.1"}
    with pytest.raises(StochpeError, match="Another run is writing"):
        stochpe.precompute(run, out, lmax=3, scheduler=client, force=True)

    assert len(parts(out)) < 12
    # The workers are the children of the process that forks them.
    next(one for one in family if one.ppid() != process.pid).kill()
    os.killpg(process.pid, signal.SIGCONT)
    assert process.wait(200) == 0
    assert contents(out) == undisturbed
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.slow
def test_a_killed_run_is_finished_by_the_same_command_and_no_other(
    start, run, undisturbed, client, tmp_path
):
    kill_all(start(out := tmp_path / "out"))
    finished = len(parts(out))
    assert 0 < finished < 14
    with pytest.raises(StochpeError, match="not finished"):
        stochpe.open_store(out)
    for changed, name in [({"lmax": 2}, "lmax"), ({"lmax": 3, "band": (20, 30)}, "band")]:
        with pytest.raises(StochpeError, match=f"differs from this one in: {name}"):
            stochpe.precompute(run, out, scheduler=client, **changed)

    done = command(
        "precompute", run, "--out", out, "--lmax", 3, "--scheduler", client.scheduler.address
    )
    assert f"Resuming: {finished} of 14 parts" in done.stderr
    assert contents(out) == undisturbed


@pytest.mark.slow
def test_a_forced_run_that_is_killed_leaves_the_old_store_whole(
    start, run, undisturbed, client, tmp_path
):
    stochpe.precompute(overlapping_run(), out := tmp_path / "out", lmax=1, scheduler=client)
    old = contents(out)
    with pytest.raises(StochpeError, match="--force"):
        stochpe.precompute(run, out, lmax=3, scheduler=client)
    kill_all(start(out, "--force"))
    assert contents(out) == old

    # A finished part that has since been altered is caught too, and redone.
    part = parts(out)[0]
    part.write_bytes(part.read_bytes()[:500] + b"rot" + part.read_bytes()[503:])
    with pytest.raises(StochpeError, match="damaged or lost"):
        stochpe.precompute(run, out, lmax=3, scheduler=client, force=True)
    assert contents(out) == old
    with client_tasks(client) as keys:
        stochpe.precompute(run, out, lmax=3, scheduler=client, force=True)
    assert sum(key.startswith("reducing") for key in keys) == 1
    assert contents(out) == undisturbed


@pytest.mark.slow
def test_runs_that_are_killed_at_random_resume_to_the_same_bits(tmp_path):
    assert stops.killed_reductions(tmp_path, 3, seed=0).total() == 3


def test_a_kill_between_the_two_renames_of_a_forced_run_loses_nothing(client, tmp_path):
    stochpe.precompute(overlapping_run(), out := tmp_path / "out", lmax=1, scheduler=client)
    old = contents(out)
    (partial := tmp_path / "out.partial").mkdir()
    (partial / "lock").touch()
    out.rename(partial / "replaced")
    with pytest.raises(StochpeError, match="exists"):
        stochpe.precompute(overlapping_run(1), out, lmax=1, scheduler=client)
    assert contents(out) == old


def test_changed_inputs_are_not_mixed_with_finished_parts(client, tmp_path):
    data = overlapping_run(count=100)
    paths = write_sid(tmp_path / "in", data)
    paths[-1].write_bytes(b"")
    arguments = {"inputs": tmp_path / "in", "out": tmp_path / "out", "lmax": 1, "scheduler": client}
    with pytest.raises(StochpeError, match="cannot be read"):
        stochpe.precompute(**arguments)
    write_sid(tmp_path / "in", overlapping_run(1, count=100))
    with pytest.raises(StochpeError, match="differs from this one in: input files"):
        stochpe.precompute(**arguments)
    assert stochpe.precompute(**arguments, force=True)["HL"].attrs["counts"]["segments"] == 100


@pytest.mark.slow
def test_a_write_that_the_system_refuses_gives_a_clear_error_and_a_resumable_job(
    run, client, tmp_path
):
    def limit_file_size():  # more than a part, and less than a chunk of the overlap
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    arguments = ["precompute", run, "--out", tmp_path / "out", "--lmax", 7]
    assert_refused(
        command(*arguments, preexec_fn=limit_file_size), "is full", "finished parts are kept"
    )
    assert len(parts(tmp_path / "out")) == 14
    with client_tasks(client) as keys:
        store = stochpe.precompute(run, tmp_path / "out", lmax=7, scheduler=client)
    assert [key.partition("-")[0] for key in keys] == ["writing"]
    assert int(store["HL"]["cell_count"][0]) == 54000


@pytest.mark.deployment
def test_a_disk_that_really_fills(start, run, undisturbed, client, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        with pytest.raises(StochpeError, match=r"needs .* GB"):
            stochpe.precompute(run, disk / "out", lmax=40, scheduler=client)
        process = start(disk / "out")
        with suppress(OSError):
            (disk / "ballast").write_bytes(bytes(9 << 20))
        errors = process.communicate(timeout=200)[1]
        assert (process.returncode, "is full" in errors, "Traceback" in errors) == (1, True, False)
        (disk / "ballast").unlink()
        assert parts(disk / "out")
        assert (
            contents(stochpe.precompute(run, disk / "out", lmax=3, scheduler=client).path)
            == undisturbed
        )
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's I/O counters")
def test_no_bulk_data_passes_through_the_client_or_between_workers(client, fresh):
    settings = {"detectors": ["H1", "L1"], "seed": 1, "days": 10, "band": [20, 200]}
    stochpe.simulate(settings, segments := fresh(), scheduler=client)
    traffic = psutil.Process().io_counters().read_chars
    with client_tasks(client, "nbytes") as sizes:
        stochpe.precompute(segments, fresh(), lmax=8, scheduler=client)
    assert max(sizes) < 10_000
    assert psutil.Process().io_counters().read_chars - traffic < 0.05 * 4500 * 721 * 24


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length_of_the_run(fresh):
    from stochpe.reduction.cluster import join, local_cluster

    def peak(days):
        with local_cluster(2) as cluster, join(cluster) as client:
            settings = {"detectors": ["H1", "L1"], "seed": 1, "days": days}
            stochpe.precompute(settings, fresh(), lmax=10, scheduler=client)
            status = client.run(lambda: Path("/proc/self/status").read_text()).values()
            return max(int(text.partition("VmHWM:")[2].split()[0]) for text in status)

    assert peak(365) < 1.2 * peak(36.5)


def test_the_same_notches_on_another_baseline_are_a_changed_setting(client, tmp_path):
    (notches := tmp_path / "notches").write_text("25, 26")
    write_sid(tmp_path / "in", overlapping_run(count=1))
    write_sid(tmp_path / "in", overlapping_run(count=100), pair=("H1", "V1"))[-1].write_bytes(b"")
    for name, message in [("HL", "cannot be read"), ("HV", "differs from this one in: notches")]:
        with pytest.raises(StochpeError, match=message):
            stochpe.precompute(
                tmp_path / "in", tmp_path / "out", lmax=0, notch={name: notches}, scheduler=client
            )
