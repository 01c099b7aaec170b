"""The likelihood, whole fits, and start-up."""

import json
import sys

import stochpe
from benchmarks.bench import peak_gigabytes, run, seconds, show

from helpers import GAUSSIAN, LOG_UNIFORM, power_law

VALUES = {"epsilon": 1e-9, "alpha": 0.7}
O3_SIZE = {
    "detectors": ["H1", "L1", "V1"],
    "seed": 1,
    "days": 160,
    "folded": True,
    "segment_duration": 96,
    "band": [20, 1726],
    "frequency_resolution": 1 / 32,
}
CLIENT = """
import json, pathlib, sys, time
from stochpe import Component, Likelihood, Model
start = time.perf_counter()
likelihood = Likelihood(sys.argv[1], Model(Component(sky="galactic-plane", spectrum="power-law")))
likelihood.log_likelihood({"epsilon": 1e-9, "alpha": 0.7})
print(json.dumps([time.perf_counter() - start, pathlib.Path("/proc/self/status").read_text()]))
"""


def store(bench, name, source, lmax, **options):
    if not (path := bench.scratch / name).exists():
        stochpe.precompute(source, path, lmax=lmax, **options)
    return path


def spectra(bench):
    return store(bench, "spectra", bench.spectra / "C_O3_*.dat", 0)


def call_time(likelihood):
    return seconds(lambda: [likelihood.log_likelihood(VALUES) for _ in range(500)], 7) / 500


def likelihood(bench):
    theirs, ours = (
        bench.peer("pygwb_call", bench.spectra),
        stochpe.Likelihood(spectra(bench), power_law(alpha=None)),
    )
    assert abs(ours.log_likelihood_ratio(VALUES) / theirs["ratio"] - 1) < 1e-4
    show("One call of pygwb's", 1e3 * theirs["seconds"], "ms")
    show("One call of ours", 1e3 * (taken := call_time(ours)), "ms")
    show("pygwb / ours", theirs["seconds"] / taken, target=">= 15")
    own = stochpe.Model(stochpe.Component(sky="isotropic", spectrum=lambda f, alpha: f**alpha))
    by_bin = call_time(stochpe.Likelihood(spectra(bench), own))
    show("pygwb / ours, for a spectrum that is a user's function", theirs["seconds"] / by_bin)
    big = store(bench, "hlv", O3_SIZE, 16)
    flat, fine = (
        call_time(stochpe.Likelihood(big, power_law("galactic-plane", None, lmax=n)))
        for n in (0, 16)
    )
    show("A call at lmax 16 / at lmax 0", fine / flat, target="1")


def whole_fit(bench):
    path, model = spectra(bench), power_law(alpha=GAUSSIAN, epsilon=LOG_UNIFORM)
    theirs = bench.peer("pygwb_fit", bench.spectra)
    exact = stochpe.fit(path, model, engine="quadrature")
    assert abs(exact.log_bayes_factor - theirs["log_bayes_factor"]) < 0.25
    nested = seconds(lambda: stochpe.fit(path, model, seed=1, sampler_options={"nlive": 500}), 2)
    integrated = seconds(lambda: stochpe.fit(path, model, engine="quadrature"))
    show("pygwb, on two processes", theirs["seconds"], "s")
    show("dynesty, on one", nested, "s")
    show("pygwb / dynesty", theirs["seconds"] / nested, target=">= 8")
    show("quadrature", integrated, "s")
    show("pygwb / quadrature", theirs["seconds"] / integrated, target=">= 100")

    from stochpe.inference.quadrature import integrate_posterior
    from stochpe.likelihood.projection import project
    from stochpe.store.selection import select_data

    year = store(
        bench, "year", {"detectors": ["H1", "L1"], "seed": 1, "days": 365, "folded": True}, 0
    )
    projection, priors = project(select_data(year), model), model.priors()
    show(
        "The quadrature itself, on 1,921 frequencies",
        1e3 * seconds(lambda: integrate_posterior(projection, priors), 9),
        "ms",
    )


def client(bench):
    path = store(bench, "hlv", O3_SIZE, 16)
    taken, status = min(json.loads(run(sys.executable, "-c", CLIENT, path)) for _ in range(2))
    show("Ready to sample, after imports", taken, "s", "<= 5")
    show("Peak memory", peak_gigabytes(status), "GB", "< 1")


def help_text(bench):
    bare = seconds(lambda: run(sys.executable, "-c", ""), 20)
    ours = seconds(lambda: run(sys.executable, "-m", "stochpe", "--help"), 20)
    show("stochpe --help", ours, "s")
    show("stochpe --help / a bare Python start", ours / bare, target="<= 20")
