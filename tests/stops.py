"""Fits and reductions that are stopped at random moments, for the tests and the large runs alike.

Each run is a real process, forked from one that has done its imports.
"""

import logging
import multiprocessing
import os
import shutil
import signal
import time
from collections import Counter
from contextlib import suppress

import numpy as np

import stochpe

from helpers import GAUSSIAN, LOG_UNIFORM, contents, power_law, wait_until

MODEL = power_law("isotropic", GAUSSIAN, LOG_UNIFORM)
RUN = {"detectors": ["H1", "L1"], "seed": 1, "days": 40, "band": [20, 100]}
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["distributed.dashboard.scheduler", "stochpe.inference.dynesty", "stochpe.reduction.precompute"]
)


def sample(store, seed, checkpoints=None, every=0.05, processes=1):
    """Run dynesty as `fit` does, but draw no report. Return ln B and its error."""
    from stochpe.inference.engines import Engine
    from stochpe.likelihood.model_likelihood import likelihood_of
    from stochpe.store.selection import select_data

    engine = Engine.of("dynesty", seed, {"nlive": 100, "check_point_delta_t": every}, processes)
    found = engine.run(likelihood_of(select_data(store), MODEL), MODEL.priors(), checkpoints)
    return found.log_bayes_factor, found.log_bayes_factor_error


def _precompute(out):
    import dask

    with dask.config.set({"distributed.worker.multiprocessing-method": "fork"}):
        stochpe.precompute(RUN, out, lmax=3, workers=2, force=True)


def _in_own_group(function, *arguments):
    os.setpgid(0, 0)
    logging.getLogger("stochpe").setLevel(logging.WARNING)
    function(*arguments)


def started(function, *arguments):
    process = _FORKS.Process(target=_in_own_group, args=(function, *arguments))
    process.start()
    return process


def ended(process, seconds=120):
    """Return a process's exit status, and leave nothing of its group."""
    process.join(seconds)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.join()
    return process.exitcode


def stopped_fits(store, folder, count, seed):
    """Return (ln B, error) of unbroken fits and of stopped ones, and how each stop landed."""
    random = np.random.default_rng(seed)
    unbroken = []
    resumed = []
    stops = Counter()
    for number in range(count):
        checkpoints = folder / f"fit-{number}"
        start = time.monotonic()
        unbroken.append(sample(store, number))
        seconds = time.monotonic() - start
        landed = 0
        while not landed:  # a fit may end before its signal comes
            shutil.rmtree(checkpoints, ignore_errors=True)
            for _ in range(2):
                stop = signal.Signals(random.choice([signal.SIGTERM, signal.SIGKILL]))
                process = started(sample, store, number, checkpoints)
                wait_until(lambda: list(checkpoints.glob("*/dynesty_resume.pickle")))  # noqa: B023
                time.sleep(random.uniform(0, 0.6 * seconds))
                with suppress(ProcessLookupError):
                    os.kill(process.pid, stop)
                status = ended(process)
                assert status in (0, -stop, 128 + stop)
                landed += status != 0
                stops[stop.name] += status != 0
        resumed.append(sample(store, number, checkpoints))
        assert not list(checkpoints.glob("*/*.unused"))
        shutil.rmtree(checkpoints)
    return np.array(unbroken), np.array(resumed), stops


def killed_reductions(folder, count, seed):
    """Check that each killed run resumes to the same bits. Count the kills by their stage."""
    random = np.random.default_rng(seed)
    out = folder / "out"
    partial = folder / "out.partial"
    # Starting takes the most time and writes the least, so each stage gets a third of the kills.
    stages = ["lock", "[!.]*/parts/*", "[!.]*/parts/*.json"]

    def reach(stage, process):
        wait_until(lambda: not process.is_alive() or has(stage))
        return time.monotonic()

    def has(stage):
        with suppress(FileNotFoundError):  # a folder was renamed as it was listed
            return any(partial.glob(stage))
        return False

    for _ in range(2):  # the first also starts the server of forks
        process = started(_precompute, out)
        times = [reach(stage, process) for stage in stages]
        assert ended(process) == 0
    seconds = np.diff([*times, time.monotonic()])
    expected = contents(out)
    left = Counter()
    while left.total() < count:
        if random.integers(2):  # otherwise it replaces a store
            shutil.rmtree(out)
        stage = left.total() % len(stages)
        process = started(_precompute, out)
        reach(stages[stage], process)
        time.sleep(random.uniform(0, seconds[stage]))
        with suppress(ProcessLookupError):  # all at once, or the client before its workers
            (os.killpg if random.integers(2) else os.kill)(process.pid, signal.SIGKILL)
        process.join(120)
        assert not out.exists() or contents(out) == expected
        reached = sum(map(has, stages))
        left[("publishing", "starting", "reducing", "writing")[reached]] += process.exitcode != 0
        assert ended(started(_precompute, out)) == 0
        ended(process)
        assert contents(out) == expected
        shutil.rmtree(partial, ignore_errors=True)
    return left
