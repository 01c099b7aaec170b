"""Precompute."""

import shutil

import h5py
import lalframe
import numpy as np

import stochpe
from benchmarks import inputs
from benchmarks.bench import run, seconds, show, worker_peak, workers
from stochpe.physics.detectors import DETECTORS, Baseline
from stochpe.physics.sidereal import sidereal_angle
from stochpe.reduction.tasks import tuned_process
from stochpe.response.overlap import overlap

from helpers import GPS, STOCHPE, brute_force_overlap, ell_and_m

YEAR = {"detectors": ["H1", "L1"], "seed": 1, "days": 365}
PYSTOCH = """[parameters]
nside: 8
lmax: 16
pixel: False
sph: True
beam: True
f_min: 20
f_max: {high}
alpha: 3
fRef: 25
multithreading: True
multi_threads: 2
notching: False
frames_location: .
output_map_location: maps/
"""


def precompute(bench, source, client, lmax):
    stochpe.precompute(source, bench.scratch / "store", lmax=lmax, scheduler=client, force=True)


def whole_command(bench, source):
    flags = ["--out", bench.scratch / "store", "--lmax", 16, "--workers", 2, "--force"]
    return run(*STOCHPE, "precompute", source, *flags)


def extrapolated(time_for, small, large, whole):
    """Time a peer at two sizes, and follow the line through them to the whole job."""
    first, second = time_for(small), time_for(large)
    return first + (second - first) * (whole - small) / (large - small)


def folded(bench):
    path = inputs.hdf5(bench.scratch)

    def pystoch(bins):
        (path.parent / "parameters.ini").write_text(PYSTOCH.format(high=20 + (bins - 1) / 32))
        return seconds(lambda: run(bench.peers.with_name("pystoch"), cwd=path.parent), 1)

    theirs = extrapolated(pystoch, 200, 1200, inputs.BINS)
    ours = seconds(lambda: whole_command(bench, path))
    show("PyStoch, from 200 and 1,200 bins", theirs, "s")
    show("The whole command", ours, "s")
    show("PyStoch / the whole command", theirs / ours)
    beside_numpy(bench, path)


def beside_numpy(bench, path):
    def bare(dask_worker):
        """A worker's half of a store's arithmetic, with no checksums, Zarr or tasks."""
        waves = np.ones((66, 128))
        with h5py.File(path) as file, tuned_process():
            for first in range(dask_worker.name * 2048, inputs.BINS, 4096):
                for row in range(0, inputs.ROWS, 128):
                    block = np.s_[row : row + 128, first : first + 2048]
                    csd, weight = file["csd"][block], file["sigma_sq_inv"][block]
                    weight[weight < 1] = 1  # empty cells are subnormal, which would be slower
                    weighted = (weight * csd).view(float)
                    waves[:34, : len(weight)] @ weighted
                    waves[:, : len(weight)] @ weight
                    np.einsum("tf,tf->f", csd.view(float), weighted)
                    np.log(weight).sum(axis=0)
                frequency = 20 + (first + np.arange(weight.shape[1])) / 32
                with open(bench.scratch / "bare" / str(first), "wb") as out:
                    overlap(Baseline(DETECTORS["H1"], DETECTORS["L1"]), frequency, 16).tofile(out)
                    np.ones((frequency.size, 66), complex).tofile(out)

    def afresh(name, job):
        """Neither pays for deleting its last output."""
        shutil.rmtree(bench.scratch / name, ignore_errors=True)
        (bench.scratch / name).mkdir()
        return seconds(job, 1)

    with workers(2) as client:
        jobs = {
            "store": lambda: precompute(bench, path, client, 16),
            "bare": lambda: client.run(bare),
        }
        warm, floor = np.min([[afresh(*job) for job in jobs.items()] for _ in range(8)], axis=0)
    show("On a running cluster", warm, "s")
    show("Bare NumPy on the same workers", floor, "s")
    show("Running cluster / bare NumPy", warm / floor)


def frames(bench):
    paths, folder = inputs.frames(bench.scratch), bench.scratch / "convert"

    def convert():
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "set").mkdir(parents=True)
        for path in paths:
            (folder / "set" / path.name).hardlink_to(path)
        inputs.write_frameset(folder / "framesets.ini", folder / "set", len(paths))
        (folder / "parameters.ini").write_text(PYSTOCH.format(high=1726))
        run(bench.peers.with_name("convert_frames"), cwd=folder)

    def unpack(dask_worker):
        with tuned_process():
            for path in paths[dask_worker.name :: 2]:
                file = lalframe.FrFileOpenURL(str(path))
                for name in ("H1L1:ReCSD", "H1L1:ImCSD", "H1:AdjacentPSD", "L1:AdjacentPSD"):
                    lalframe.FrFileReadREAL8TimeSeries(file, name, 0)

    theirs = seconds(convert, 2)
    shutil.rmtree(folder)
    ours = seconds(lambda: whole_command(bench, paths[0].parent), 2)
    with workers(2) as client:
        floor = seconds(lambda: client.run(unpack), 2)
    show("PyStoch's convert_frames", theirs, "s")
    show("The whole command", ours, "s")
    show("convert_frames / the whole command", theirs / ours)
    show("Only LALFrame's unpacking, on two workers", floor, "s")


def year(bench):
    def draw(rows):
        random, tile = np.random.default_rng(0), np.empty(2 * 1921 * 25)
        for _ in range(rows // 25):
            random.standard_normal(out=tile)

    def simulating(client, days):
        return seconds(lambda: precompute(bench, YEAR | {"days": days}, client, 10), 1)

    # The rounds interleave what is compared, as a shared machine's speed drifts.
    with workers(2) as pair, workers(1) as single:
        for client in (pair, single):
            simulating(client, 20)
        simulating(pair, 36.5)
        tenth_memory = worker_peak(pair)
        rounds = [
            [
                seconds(lambda: pair.run(draw, 164250 // 2), 1),
                simulating(pair, 365),
                simulating(single, 365),
                simulating(pair, 36.5),
            ]
            for _ in range(4)
        ]
        memory = worker_peak(pair)
    drawing, two, one, tenth = np.min(rounds, axis=0)
    show("Drawing the year's random numbers on two workers", drawing, "s")
    show("Simulating and reducing it on two", two, "s")
    show("Simulating / drawing", two / drawing)
    show("One worker / two", one / two)
    show("A year / a tenth of it: time", two / tenth)
    show("A year / a tenth of it: peak memory", memory / tenth_memory)
    show("Peak memory of a worker", memory, "GB")


def high_lmax(bench):
    for lmax in (16, 32, 64):
        with workers(2) as client:
            precompute(bench, YEAR | {"days": 20}, client, 0)
            source = inputs.hdf5(bench.scratch)
            show(
                f"lmax {lmax}: time",
                seconds(lambda c=client, n=lmax, s=source: precompute(bench, s, c, n), 1),
                "s",
            )
            show(f"lmax {lmax}: peak memory of a worker", worker_peak(client), "GB")
        size = sum(path.stat().st_size for path in (bench.scratch / "store").rglob("*"))
        show(f"lmax {lmax}: the store", size / 1e9, "GB")
    shutil.rmtree(bench.scratch / "store")


def accuracy(bench):
    baseline, frequency = Baseline(DETECTORS["H1"], DETECTORS["V1"]), np.array([100.0, 500, 1700])
    exact = brute_force_overlap(baseline, frequency, GPS, 16)
    found = {
        "stochpe": overlap(baseline, frequency, 16)
        * np.exp(1j * ell_and_m(16)[1] * sidereal_angle(np.array([GPS])))
    }
    for nside in (8, 16, 32):
        found[f"PyStoch at nside {nside}"] = np.array(
            bench.peer("pystoch_overlap", nside, 16)
        ).view(complex)
    for name, values in found.items():
        errors = np.linalg.norm(values - exact, axis=1) / np.linalg.norm(exact, axis=1)
        for at, error in zip(frequency, errors, strict=True):
            show(f"{name}: relative error at {at:g} Hz", error)
