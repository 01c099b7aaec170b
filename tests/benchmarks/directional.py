"""Sampled skies, exact points and localisation."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
from scipy.stats import kstest

import stochpe
from benchmarks import inputs
from benchmarks.bench import peak_gigabytes, run, seconds, show, worker_peak, workers
from benchmarks.fitting import O3_SIZE, store

from helpers import STOCHPE, amplitude, point, power_law
from sources import NETWORK, trial

SCO_X1 = point(4.276, -0.273)


def timed(bench, job, path, sky="-"):
    """Return the seconds and the peak memory of one of `timed.py`'s jobs."""
    script = Path(__file__).with_name("timed.py")
    taken, status = json.loads(run(sys.executable, script, job, path, sky))
    return taken, peak_gigabytes(status)


def full_store(bench):
    return store(bench, "hlv-full", O3_SIZE, 16, full_resolution=True)


def sampled(bench):
    path = store(bench, "hlv", O3_SIZE, 16)
    overlaps = [group["orf"].values for group in stochpe.open_store(path).values()]
    vector = np.ones(overlaps[0].shape[1], complex)
    product = seconds(lambda: [orf @ vector for orf in overlaps], 9)
    show("One product with the store's orf", 1e3 * product, "ms")
    for sky in ("direction", "width", "kinematic-dipole"):
        taken, _ = timed(bench, "call", path, sky)
        show(f"A call with a free {sky}", 1e3 * taken, "ms")
        show("  That / the product", taken / product)
    taken, _ = timed(bench, "call", full_store(bench), "direction")
    show("A call with an exact point", 1e3 * taken, "ms")
    show("  That / the product", taken / product)
    show("A map", timed(bench, "sky_map", path)[0], "s")


def located(bench):
    _, sigma = amplitude(noise := full_store(bench), power_law(SCO_X1, 3))
    for snr in (0, 10):
        path = bench.scratch / f"hlv-full-{snr}" if snr else noise
        if not path.exists():
            stochpe.inject(noise, path, model=power_law(SCO_X1, 3, snr * sigma))
        taken, memory = timed(bench, "fit", path, "direction")
        show(f"The whole fit, with its report, at SNR {snr}", taken, "s")
        show("  Peak memory", memory, "GB")


def full_resolution(bench):
    (folder := bench.scratch / "hdf5-hv").mkdir(exist_ok=True)
    source, path = inputs.hdf5(bench.scratch), folder / "H1V1_compressed.hdf5"
    if not path.exists():
        path.hardlink_to(source)
        ini = source.with_name("framesets.ini").read_text()
        (folder / "framesets.ini").write_text(ini.replace("L1", "V1").replace("hdf5", "hdf5-hv"))
    out = bench.scratch / "store"

    def command(*flags):
        flags = ["--out", out, "--lmax", 16, "--workers", 2, "--force", *flags]
        return seconds(lambda: run(*STOCHPE, "precompute", path, *flags))

    def on(client, full):
        shutil.rmtree(out)
        options = {"lmax": 16, "full_resolution": full, "scheduler": client}
        return seconds(lambda: stochpe.precompute(path, out, **options), 1)

    plain, full = command(), command("--full-resolution")
    show("The whole command", full, "s")
    show(f"  That / the ordinary one ({plain:.1f} s)", full / plain)
    with workers(2) as client:
        plain, full = np.min([[on(client, False), on(client, True)] for _ in range(3)], axis=0)
        show("On a running cluster", full, "s")
        show(f"  That / the ordinary one ({plain:.1f} s)", full / plain)
        show("A worker's peak memory", worker_peak(client), "GB")
    show("The store", stochpe.info(out)["bytes"] / 1e9, "GB")


def coverage(bench):
    noise = store(bench, "network", NETWORK, 2, full_resolution=True)
    trials = [trial(noise, bench.scratch / "trial", seed, nlive=300) for seed in range(100)]
    levels, areas, missed = np.transpose(trials)
    for level in (0.5, 0.9):
        show(f"Of 100, in the {level:.0%} area", np.sum(levels < level))
    show("The p-value of the levels' KS test", kstest(levels, "uniform").pvalue)
    show("With a warning of a missed peak", np.sum(missed > 0.1))
    print(f"  The 90% areas' quartiles: {np.quantile(areas, np.linspace(0, 1, 5))}")
