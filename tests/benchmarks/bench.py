"""Clocks, clusters and the peers' environment."""

import json
import os
import subprocess
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from stochpe.reduction.cluster import join, local_cluster


@dataclass
class Bench:
    peers: Path
    spectra: Path
    scratch: Path

    def peer(self, *arguments):
        """Run one of `peer.py`'s jobs, and return what it found."""
        script = Path(__file__).with_name("peer.py")
        return json.loads(run(self.peers, script, *arguments, cwd=self.scratch).splitlines()[-1])


def run(*arguments, **options):
    # Starting a Dask cluster leaves a setting behind that would slow the peers' allocations.
    environment = {key: value for key, value in os.environ.items() if "MALLOC" not in key}
    done = subprocess.run(
        list(map(str, arguments)), capture_output=True, text=True, env=environment, **options
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout


def seconds(function, repeats=3):
    """Return the least time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def show(label, value, unit="", expected=""):
    """`expected` is what theory gives, for a statistical run."""
    print(
        f"  {label:<58}{value:>10.4g} {unit:<3}{expected and '  expected ' + expected}", flush=True
    )


@contextmanager
def workers(count):
    with local_cluster(count) as cluster, join(cluster) as client:
        yield client


def peak_gigabytes(status):
    """Read the peak resident size from the text of /proc/self/status."""
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def worker_peak(client):
    statuses = client.run(lambda: Path("/proc/self/status").read_text())
    return max(map(peak_gigabytes, statuses.values()))
