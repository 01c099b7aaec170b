"""The paper's studies, and the loud fits that take most of their time."""

import shutil

import stochpe
from benchmarks.bench import run, seconds, show
from benchmarks.directional import timed
from benchmarks.fitting import O3_SIZE, store

from helpers import STOCHPE

BREAK = {"kind": "broken-power-law", "alpha_1": 2 / 3, "alpha_2": -3, "break_frequency": 100}
YEAR = {"detectors": ["H1", "L1"], "seed": 1, "days": 365, "folded": True}


def studies(bench):
    out = bench.scratch / "studies"
    shutil.rmtree(out, ignore_errors=True)
    arguments = ["study", "all", "--out", out, "--seed", 1, "--workers", 2]
    show("study all", seconds(lambda: run(*STOCHPE, *arguments, cwd=bench.scratch), 1), "s")


def loud_fits(bench):
    signal = stochpe.Model(stochpe.Component(sky="galactic-plane", spectrum=BREAK, epsilon=3e-6))
    fine = {key: O3_SIZE[key] for key in ("band", "frequency_resolution")}
    for bins, grid in [("1,921", {}), ("54,593", fine)]:
        noise = store(bench, f"year-{bins}", YEAR | grid, 7)
        path = bench.scratch / f"break-{bins}"
        if not path.exists():
            stochpe.inject(noise, path, model=signal)
        taken, _ = timed(bench, "broken_fit", path)
        show(f"A loud broken power law on {bins} bins", taken, "s")
