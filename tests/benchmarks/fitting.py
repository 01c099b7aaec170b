"""The likelihood, whole fits, and start-up."""

import json
import sys
from functools import partial

import amplitudes
import numpy as np
from scipy.stats import kstest

import stochpe
from benchmarks.bench import peak_gigabytes, run, seconds, show

from helpers import GAUSSIAN, LOG_UNIFORM, component, power_law, summary, uniform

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
    nested = seconds(lambda: stochpe.fit(path, model, seed=1), 3)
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


def seeds(bench):
    """Set the default fit's limit, over 20 seeds, beside quadrature's or beside their own mean."""

    def limits(model, count=20, **options):
        fits = [stochpe.fit(spectra(bench), model, seed=seed, **options) for seed in range(count)]
        name = next(name for name in model.priors() if name.endswith("epsilon"))
        found = [summary(fit)["parameters"][name] for fit in fits]
        return np.transpose([[row["upper_limit_95"], row["upper_limit_95_error"]] for row in found])

    broken = {"kind": "broken-power-law", "alpha_1": GAUSSIAN, "alpha_2": GAUSSIAN}
    broken["break_frequency"] = uniform(30, 100)
    two = [component("isotropic", alpha, LOG_UNIFORM, name) for name, alpha in [("a", 0), ("b", 3)]]
    models = {
        "α fixed": power_law(alpha=2 / 3, epsilon=LOG_UNIFORM),
        "α free": power_law(alpha=GAUSSIAN, epsilon=LOG_UNIFORM),
        "α free, with calibration": power_law(
            alpha=GAUSSIAN, epsilon=LOG_UNIFORM, calibration=amplitudes.ERRORS
        ),
        "A broken law": stochpe.Model(
            stochpe.Component(sky="isotropic", spectrum=broken, epsilon=LOG_UNIFORM)
        ),
        "Two amplitudes": stochpe.Model(two),
    }
    for label, model in models.items():
        limit, error = limits(model)
        show(f"{label}: the scatter", 100 * limit.std(ddof=1) / limit.mean(), "%")
        show("  The stated error", 100 * error.mean() / limit.mean(), "%")
        if label.startswith("α"):
            [exact], _ = limits(model, 1, engine="quadrature")
            show("  The farthest from quadrature's", 100 * abs(limit / exact - 1).max(), "%")


def percentiles(bench):
    path = store(bench, "percentiles", amplitudes.NETWORK, 0)
    for label, errors in [("Without calibration", {}), ("With it", amplitudes.ERRORS)]:
        table = amplitudes.trials(path, 500, errors, nlive=100)
        for name, column in table.items():
            show(f"{label}: the p-value of {name}", kstest(column, "uniform").pvalue)
        show("  The limit covers", 100 * np.mean(table["epsilon_percentile"] < 0.95), "%")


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
