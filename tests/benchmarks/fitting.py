"""The likelihood, whole fits, and start-up."""

import json
import sys
from functools import partial

import numpy as np

import stochpe
from benchmarks.bench import peak_gigabytes, run, seconds, show

from helpers import GAUSSIAN, LOG_UNIFORM, power_law

VALUES = {"epsilon": 1e-9, "alpha": 0.7}
INDEX = (-4, 6)
BREAK = {"alpha_1": INDEX, "alpha_2": INDEX, "break_frequency": (20, 200)}
#: Each spectrum, and the ranges from which its parameters are drawn.
SPECTRA = {
    "The smooth broken law": ("smooth-broken-power-law", BREAK),
    "A log-normal": ("log-normal", {"peak_frequency": (20, 200), "sigma": (0.1, 1)}),
    "A user's smooth function": (
        lambda f, alpha, knee: f**alpha / (1 + (f / knee) ** 2),
        {"alpha": INDEX, "knee": (20, 200)},
    ),
    "The broken law": ("broken-power-law", BREAK),
    "A user's function with a narrow line": (
        lambda f, centre: 1 + 100 * np.exp(-(((f - centre) / 0.05) ** 2)),
        {"centre": (20, 200)},
    ),
}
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


def call_time(likelihood, ranges=None):
    """Return the mean of 2,000 calls, each with new values, in the quickest of five such runs."""
    random = np.random.default_rng(0)
    times = []
    for _ in range(5):
        samples = [
            VALUES
            | {name: random.uniform(*ends) for name, ends in (ranges or {"alpha": INDEX}).items()}
            for _ in range(2000)
        ]
        times.append(seconds(partial(list, map(likelihood.log_likelihood, samples)), 1))
    return min(times) / 2000


def spectrum_calls(bench):
    def call_with(spectrum, ranges=None):
        model = stochpe.Model(stochpe.Component(sky="isotropic", spectrum=spectrum))
        return call_time(stochpe.Likelihood(spectra(bench), model), ranges)

    plain = call_with("power-law")
    show("A call with a power law", 1e6 * plain, "µs")
    for label, (spectrum, ranges) in SPECTRA.items():
        show(f"  {label} / that", call_with(spectrum, ranges) / plain)


def likelihood(bench):
    theirs, ours = (
        bench.peer("pygwb_call", bench.spectra),
        stochpe.Likelihood(spectra(bench), power_law(alpha=None)),
    )
    assert abs(ours.log_likelihood_ratio(VALUES) / theirs["ratio"] - 1) < 1e-4
    show("One call of pygwb's", 1e3 * theirs["seconds"], "ms")
    show("One call of ours", 1e3 * (taken := call_time(ours)), "ms")
    show("pygwb / ours", theirs["seconds"] / taken)
    big = store(bench, "hlv", O3_SIZE, 16)
    flat, fine = (
        call_time(stochpe.Likelihood(big, power_law("galactic-plane", None, lmax=n)))
        for n in (0, 16)
    )
    show("A call at lmax 16 / at lmax 0", fine / flat)


def whole_fit(bench):
    path, model = spectra(bench), power_law(alpha=GAUSSIAN, epsilon=LOG_UNIFORM)
    theirs = bench.peer("pygwb_fit", bench.spectra)
    exact = stochpe.fit(path, model, engine="quadrature")
    assert abs(exact.log_bayes_factor - theirs["log_bayes_factor"]) < 0.25
    nested = seconds(lambda: stochpe.fit(path, model, seed=1, sampler_options={"nlive": 500}), 2)
    integrated = seconds(lambda: stochpe.fit(path, model, engine="quadrature"))
    show("pygwb, on two processes", theirs["seconds"], "s")
    show("dynesty, on one", nested, "s")
    show("pygwb / dynesty", theirs["seconds"] / nested)
    show("quadrature", integrated, "s")
    show("pygwb / quadrature", theirs["seconds"] / integrated)

    from stochpe.inference.quadrature import integrate_posterior
    from stochpe.likelihood.model_likelihood import likelihood_of
    from stochpe.store.selection import select_data

    year = store(
        bench, "year", {"detectors": ["H1", "L1"], "seed": 1, "days": 365, "folded": True}, 0
    )
    model_likelihood, priors = likelihood_of(select_data(year), model), model.priors()
    show(
        "The quadrature itself, on 1,921 frequencies",
        1e3 * seconds(lambda: integrate_posterior(model_likelihood, priors), 9),
        "ms",
    )


def client(bench):
    path = store(bench, "hlv", O3_SIZE, 16)
    taken, status = min(json.loads(run(sys.executable, "-c", CLIENT, path)) for _ in range(2))
    show("Ready to sample, after imports", taken, "s")
    show("Peak memory", peak_gigabytes(status), "GB")


def help_text(bench):
    bare = seconds(lambda: run(sys.executable, "-c", ""), 20)
    ours = seconds(lambda: run(sys.executable, "-m", "stochpe", "--help"), 20)
    show("stochpe --help", ours, "s")
    show("stochpe --help / a bare Python start", ours / bare)
