"""The radiometer searches, beside PyStoch, and their large statistical runs."""

import logging
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from scipy.stats import kstest

import stochpe
from benchmarks import inputs
from benchmarks.bench import run, seconds, show, workers
from benchmarks.directional import full_store
from benchmarks.fitting import O3_SIZE, store
from benchmarks.reducing import PYSTOCH, extrapolated

import lines
from helpers import STOCHPE

BROADBAND = ["radiometer", "--alpha", 3, "--nside", 16, "--seed", 1]
ALL_SKY = ["narrowband", "--all-sky", "--seed", 1]


def measured(bench, *arguments):
    """Run a command. Return its seconds, and the most memory that its processes held together."""
    shutil.rmtree(out := bench.scratch / "search", ignore_errors=True)
    start, peak = time.perf_counter(), 0
    arguments = list(map(str, [*STOCHPE, *arguments, "--out", out]))
    process = psutil.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(one.memory_info().rss for one in family))
        time.sleep(0.05)
    assert process.returncode == 0
    return time.perf_counter() - start, peak / 1e9


def beside_pystoch(bench):
    path, full = inputs.hdf5(bench.scratch), bench.scratch / "store"
    pixels = PYSTOCH.replace("nside: 8", "nside: 16").replace("pixel: False", "pixel: True")
    pixels = pixels.replace("sph: True", "sph: False").replace("beam: True", "beam: False")

    def pystoch(bins):
        (path.parent / "parameters.ini").write_text(pixels.format(high=20 + (bins - 1) / 32))
        return seconds(lambda: run(bench.peers.with_name("pystoch"), cwd=path.parent), 1)

    theirs = extrapolated(pystoch, 200, 1200, inputs.BINS)
    show("PyStoch, from 200 and 1,200 bins", theirs, "s")
    flags = ["--out", full, "--lmax", 0, "--full-resolution", "--workers", 2, "--force"]
    show("precompute", first := seconds(lambda: run(*STOCHPE, "precompute", path, *flags), 2), "s")
    for label, arguments in [
        ("The broadband maps, with no draws", [*BROADBAND, "--draws", 0]),
        ("With 1,000 draws", BROADBAND),
        ("Every pixel and bin", ALL_SKY),
        ("The same on two workers", [*ALL_SKY, "--workers", 2]),
    ]:
        taken, memory = measured(bench, *arguments, full)
        show(f"{label}, precompute included", first + taken, "s")
        show("  PyStoch / that", theirs / (first + taken))
        show("  The search's peak memory", memory, "GB")


def scaling(bench):
    """O3's size, beside a tenth of its bins."""
    pair = O3_SIZE | {"detectors": ["H1", "L1"]}
    few, many = (
        store(bench, f"hl-{n}", pair | {"frequency_resolution": n / 32}, 0, full_resolution=True)
        for n in (10, 1)
    )
    for arguments in (BROADBAND, ALL_SKY):
        ratios = np.divide(measured(bench, *arguments, many), measured(bench, *arguments, few))
        show(f"{arguments[0]}: ten times the bins, time", ratios[0])
        show(f"{arguments[0]}: ten times the bins, memory", ratios[1])


def network(bench):
    three = ["radiometer", "--alpha", 0, "--alpha", 2 / 3, "--alpha", 3]
    for arguments in (BROADBAND, three, ["narrowband", "--target", "Sco X-1", "--spread", 2.3e-4]):
        taken, memory = measured(bench, *arguments, full_store(bench))
        show(f"{' '.join(map(str, arguments)):.50}, in {memory:.2f} GB", taken, "s")


def _p_values(seeds):
    logging.getLogger("stochpe").setLevel(logging.ERROR)
    with workers(1) as client, tempfile.TemporaryDirectory() as folder:

        def reduce(data, **options):
            out = Path(folder, "store")
            return stochpe.precompute(data, out, scheduler=client, force=True, **options)

        return [lines.p_values(seed, reduce, 300) for seed in seeds]


def uniformity(bench):
    with ProcessPoolExecutor(2) as pool:
        rows = [row for half in pool.map(_p_values, [range(250), range(250, 500)]) for row in half]
    for name in rows[0]:
        values = np.array([row[name] for row in rows])
        counts = ", ".join(f"{np.sum(values <= p)} to {p}" for p in (0.01, 0.05, 0.5))
        show(f"{name} ({counts}): KS p-value", kstest(values, "uniform").pvalue)


def limits(bench):
    with workers(2) as client:

        def reduce(data, **options):
            out = bench.scratch / "store"
            return stochpe.precompute(data, out, scheduler=client, force=True, **options)

        inside = []
        for seed in range(20):
            data, (h0, _, _) = lines.sinusoids("H1L1", seed)
            inside += lines.covered(data, h0, seed, reduce).tolist()
    show(f"Of {len(inside):,} limits, those that cover the truth", np.mean(inside), expected="0.95")


def windows(bench):
    with workers(1) as client:

        def reduce(data, **options):
            out = bench.scratch / "store"
            return stochpe.precompute(data, out, scheduler=client, force=True, **options)

        runs = [lines.windows_covered(seed, reduce, 3000, 200) for seed in range(10)]
    left, inside, at_edges = map(np.concatenate, zip(*runs, strict=True))
    kinds = {
        "9 to 12 of their 17 bins": inside[left < 13],
        "13 to 17": inside[left >= 13],
        "the band's edge in them": at_edges,
    }
    for name, some in kinds.items():
        show(
            f"Of {some.size:,} windows with {name}, those that cover", some.mean(), expected="0.95"
        )
