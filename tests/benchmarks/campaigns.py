"""The paper's studies, and the loud fits that take most of their time, beside release 0.1."""

import shutil

import stochpe
from benchmarks.bench import run, seconds, show
from benchmarks.directional import timed
from benchmarks.fitting import O3_SIZE, store

from helpers import STOCHPE

BREAK = {"kind": "broken-power-law", "alpha_1": 2 / 3, "alpha_2": -3, "break_frequency": 100}
YEAR = {"detectors": ["H1", "L1"], "seed": 1, "days": 365, "folded": True}


def studies(bench):
    assert (bench.released / "stochpe").is_dir(), "--released names no checkout"

    def everything(code):
        shutil.rmtree(out := bench.scratch / "studies", ignore_errors=True)
        arguments = ["study", "all", "--out", out, "--seed", 1, "--workers", 2]
        return seconds(lambda: run(*STOCHPE, *arguments, python_path=code, cwd=bench.scratch), 1)

    before, now = everything(bench.released), everything(None)
    show("study all", now, "s", "<= 300")
    show(f"  0.1 ({before:.0f} s) / that", before / now, target=">= 2.4")


def loud_fits(bench):
    signal = stochpe.Model(stochpe.Component(sky="galactic-plane", spectrum=BREAK, epsilon=3e-6))
    fine = {key: O3_SIZE[key] for key in ("band", "frequency_resolution")}
    for bins, grid in [("1,921", {}), ("54,593", fine)]:
        noise = store(bench, f"year-{bins}", YEAR | grid, 7)
        if not (path := bench.scratch / f"break-{bins}").exists():
            stochpe.inject(noise, path, model=signal)
        before, now = (timed(bench, "broken_fit", path, released=one)[0] for one in (True, False))
        show(f"A loud broken power law on {bins} bins", now, "s")
        show(f"  0.1 ({before:.0f} s) / that", before / now)
