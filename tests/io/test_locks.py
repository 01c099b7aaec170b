"""Two runs on one output: locks turn the second away, and without locks nothing is mixed."""

import errno
import fcntl
import json
import multiprocessing
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import stochpe
from stochpe import StochpeError
from stochpe.commands.output import results
from stochpe.io import writing as locks
from stochpe.io.ownership import is_running, workspace

from helpers import contents, overlapping_run, power_law, wait_until

POSIX_LOCK = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'a'), fcntl.LOCK_EX | fcntl.LOCK_NB)"


@pytest.fixture
def no_locks(monkeypatch):
    """Every run gets its lock, as each node does on Lustre with localflock."""
    monkeypatch.setattr(locks, "_take", lambda file: None)


@pytest.mark.skipif(not hasattr(fcntl, "F_OFD_SETLK"), reason="only Linux has these locks")
def test_the_lock_is_of_the_posix_kind_and_outlasts_a_look_at_it(tmp_path):
    def other_process_gets_it():
        arguments = [sys.executable, "-c", POSIX_LOCK, tmp_path / "out.partial" / "lock"]
        return subprocess.run(arguments, capture_output=True).returncode == 0

    with workspace(tmp_path / "out", {}, False) as folder:
        (folder / "output").mkdir()
        assert is_running(tmp_path / "out")
        assert not other_process_gets_it()
    (tmp_path / "out.partial").mkdir()
    assert other_process_gets_it()
    assert not is_running(tmp_path / "out")


def test_a_forked_process_does_not_keep_the_lock(tmp_path):
    with locks.locked(tmp_path / "lock", "held"):
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
        child.start()
        assert locks.is_locked(tmp_path / "lock")
    try:
        wait_until(lambda: not locks.is_locked(tmp_path / "lock"), 10)
    finally:
        child.kill()


def test_a_file_system_that_refuses_locks_is_used_with_a_warning(
    client, tmp_path, monkeypatch, caplog
):
    def refuse(file):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(locks, "_take", refuse)
    stochpe.precompute(overlapping_run(), tmp_path / "out", lmax=1, scheduler=client)
    assert "cannot be locked" in caplog.text


@pytest.mark.usefixtures("no_locks")
@pytest.mark.parametrize("second_job", [{}, {"lmax": 3}])
def test_a_displaced_run_publishes_nothing_and_spoils_nothing(tmp_path, second_job):
    def write(folder, name):  # as Zarr does, which makes any missing folder
        (folder / "parts").mkdir(parents=True, exist_ok=True)  # so the job can be resumed
        (folder / "output").mkdir(exist_ok=True)
        (folder / "output" / name).touch()

    first = workspace(out := tmp_path / "out", {}, True)
    write(early := first.__enter__(), "before")
    with workspace(out, second_job, True) as late:
        write(late, "second")
        write(early, "after")
        with pytest.raises(StochpeError, match="Another run has taken over"):
            first.__exit__(None, None, None)
        assert not out.exists()
    assert set(contents(out)) == ({"second"} if second_job else {"before", "second"})
    assert list(tmp_path.iterdir()) == [out]


def race(runs, random, longest):
    """Start each run at a random moment, and return how many were turned away."""

    def late(run, delay):
        time.sleep(delay)
        try:
            run()
        except StochpeError:
            return True
        return False

    with ThreadPoolExecutor(len(runs)) as pool:
        return sum(pool.map(late, runs, random.uniform(0, longest, len(runs))))


@pytest.mark.slow
@pytest.mark.usefixtures("no_locks")
def test_runs_that_race_without_locks_leave_one_whole_store(client, network, tmp_path):
    def runs(out):
        def reduce(lmax):
            return lambda: stochpe.precompute(data, out, lmax=lmax, scheduler=client, force=True)

        def inject(epsilon):
            return lambda: stochpe.inject(
                network, out, model=power_law(epsilon=epsilon), force=True
            )

        return [reduce(1), reduce(1), reduce(2), inject(1e-7), inject(2e-7)]

    data, random, whole = overlapping_run(count=400), np.random.default_rng(0), []
    for run in runs(tmp_path / "alone"):
        run()
        whole.append(contents(tmp_path / "alone"))
    turned_away = published = 0
    for number in range(15):
        chosen = random.choice(runs(out := tmp_path / str(number)), 2, replace=False)
        turned_away += race(chosen, random, 0.3)
        published += out.exists()
        assert not out.exists() or contents(out) in whole
    assert turned_away
    assert published


@pytest.mark.slow
def test_no_summary_ever_stands_beside_another_runs_files(tmp_path):
    def write(name):
        with results(tmp_path, {"run": name}, "test") as draft:
            for file in [*"abcdefgh", f"only-{name}"]:
                (draft / file).write_text(name)

    random, turned_away = np.random.default_rng(0), 0
    for _ in range(200):
        turned_away += race([lambda name=name: write(name) for name in "xyz"], random, 0.002)
        if summary := (files := contents(tmp_path)).pop("summary.json", None):
            name = json.loads(summary)["run"]
            assert set(json.loads(files.pop(".stochpe-files.json"))["test"]) == set(files)
            assert files == dict.fromkeys([*"abcdefgh", f"only-{name}"], name.encode())
    assert turned_away
    write("x")
    assert len(list(tmp_path.iterdir())) == 11


def test_a_draft_that_was_taken_away_is_not_published_in_part(tmp_path):
    first = results(tmp_path, {"run": "first"}, "test")
    ((draft := first.__enter__()) / "early").touch()
    with results(tmp_path, {"run": "second"}, "test"):
        pass
    (tmp_path / "summary.json").unlink()
    draft.mkdir(parents=True)  # as Bilby does before it saves
    with pytest.raises(StochpeError, match="Another run"):
        first.__exit__(None, None, None)
    assert [path.name for path in tmp_path.iterdir()] == [".stochpe-files.json"]


@pytest.mark.parametrize("command", ["precompute", "fold"])
def test_no_part_of_unusable_inputs_is_kept(client, tmp_path, command):
    data = overlapping_run()
    data["csd"][:] = np.nan
    settings = {"lmax": 1} if command == "precompute" else {}
    with pytest.raises(StochpeError, match="Nothing of H1L1 is left"):
        getattr(stochpe, command)(data, tmp_path / "out", scheduler=client, **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("can_resume", [False, True])
def test_a_dead_runs_output_is_kept_only_if_its_job_can_be_resumed(tmp_path, can_resume):
    out, partial = tmp_path / "out", tmp_path / "out.partial"
    with workspace(out, {}, False) as folder:
        (folder / "output" / "half").mkdir(parents=True)
        if can_resume:
            (folder / "parts").mkdir()
        shutil.copytree(partial, tmp_path / "as-if-killed")
    shutil.rmtree(out)
    (tmp_path / "as-if-killed").rename(partial)

    with workspace(out, {}, False) as folder:
        assert (folder / "output" / "half").exists() == can_resume
        (folder / "output").mkdir(exist_ok=True)
