"""The job for all of unfolded O3, built but not run, and the costs from which it is projected."""

import os
import pickle
import time
from pathlib import Path

import numpy as np

from benchmarks import inputs
from benchmarks.bench import peak_gigabytes, seconds, show
from stochpe.reduction import tasks
from stochpe.reduction.parts import part_file, plan_parts, read_sums, reduce_part
from stochpe.reduction.precompute import open_for_precompute
from stochpe.reduction.records import bare_record
from stochpe.reduction.tasks import tuned_process
from stochpe.segments.source import InputOptions
from stochpe.store.schema import frequency_chunks

from helpers import write_frames

SEGMENTS, REAL = 150_000, 100
WINDOW = {"w1w2bar": 3 / 8, "w1w2squaredbar": 35 / 128, "w1w2ovlsquaredbar": 3 / 128}


def lay_out(folder):
    """Name 450,000 frames. The first of each baseline are real, and the rest are never opened."""
    for pair in ("L1V1", "H1V1", "H1L1"):
        (folder / pair).mkdir(parents=True, exist_ok=True)
        for number in reversed(range(SEGMENTS)):
            start = inputs.START + 96 * number
            path = folder / pair / f"X-SID_{pair}-{start}-192.gwf"
            if number < (REAL if pair == "H1L1" else 1):
                write_frames(path, [(start, inputs.channels(number, start, pair, **WINDOW))])
            else:
                path.touch()
    (folder.parent / "laid-out").touch()


def all_of_o3(bench):
    folder = bench.scratch / "unfolded"
    if not (bench.scratch / "laid-out").exists():
        lay_out(folder)
    listing = seconds(
        lambda: [entry.stat() for one in folder.iterdir() for entry in os.scandir(one)], 1
    )

    Path("/proc/self/clear_refs").write_text("5")  # forget this process's earlier peak of memory
    start, options = time.perf_counter(), InputOptions()
    opened, _ = open_for_precompute(folder, bench.scratch / "never", 16, False, options)
    plans = [(series, part) for series in opened.series for part in plan_parts(series)]
    planned = time.perf_counter()
    selections = (
        series.select(np.arange(part.rows.start, part.rows.stop)) for series, part in plans
    )
    largest = max(len(pickle.dumps(selection)) for selection in selections)
    chunks = sum(len(frequency_chunks(series.grid.count)) for series in opened.series)
    show("Listing the files, with their sizes", listing, "s")
    show("Planning, listing included", planned - start, "s")
    show("Building every task, which overlaps the run", time.perf_counter() - planned, "s")
    show("Peak memory of the client", peak_gigabytes(Path("/proc/self/status").read_text()), "GB")
    show("Tasks in all", len(plans) + chunks)
    show("Tasks on the scheduler at once", min(len(plans), tasks._MOST_IN_FLIGHT))
    show("The largest task", largest / 1e3, "kB")

    series, part = plans[0]
    (work := bench.scratch / "work").joinpath("parts").mkdir(parents=True, exist_ok=True)
    selection = series.select(np.arange(REAL - 1))
    with tuned_process():
        taken = seconds(lambda: reduce_part(selection, part, bare_record(series, 16), work), 2)
    show("One segment on one core", 1e3 * taken / REAL, "ms")
    show("One frame", os.path.getsize(series.sources[0].path) / 1e6, "MB")
    show(
        "Scratch space for all parts",
        len(plans) * part_file(work, part).stat().st_size / 1e9,
        "GB",
    )
    reading = seconds(
        lambda: [read_sums(part_file(work, part), c) for c in frequency_chunks(inputs.BINS)]
    )
    show("Reading back all parts, on one core", len(plans) * reading, "s")
