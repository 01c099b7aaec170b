"""One timing, in a process of its own, with its peak memory:  python timed.py JOB STORE SKY"""

import json
import logging
import sys
import time
from pathlib import Path

import numpy as np

import stochpe

PRIORS = {
    "ra_deg": {"prior": "uniform", "minimum": 0, "maximum": 360},
    "dec_deg": {"prior": "cosine"},
    "alpha": {"prior": "gaussian", "mu": 0, "sigma": 3.5},
    "epsilon": {"prior": "log-uniform", "minimum": 1e-13, "maximum": 1e-5},
}
SKIES = {
    "direction": {"kind": "point", "ra_deg": PRIORS["ra_deg"], "dec_deg": PRIORS["dec_deg"]},
    "width": {"kind": "galactic-plane", "width_deg": None},
}


def model(sky, alpha=PRIORS["alpha"]):
    spectrum = {"kind": "power-law", "alpha": alpha}
    sky = SKIES.get(sky, sky)
    return stochpe.Model(stochpe.Component(sky=sky, spectrum=spectrum, epsilon=PRIORS["epsilon"]))


def timed(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def call(store, sky):
    """Return the median over 4 s of calls, each with new values."""
    likelihood, random, times = stochpe.Likelihood(store, model(sky)), np.random.default_rng(0), []
    while sum(times) < 4 or len(times) < 5:
        values = {"epsilon": 1e-9, "alpha": random.normal(0, 3.5)}
        if sky == "direction":
            values |= {"ra_deg": random.uniform(0, 360), "dec_deg": random.uniform(-80, 80)}
        if sky == "width":
            values["width_deg"] = random.uniform(5, 20)
        times.append(timed(likelihood.log_likelihood, values))
    return np.median(times)


def field_call(store, case):
    """Return the mean of 2,000 calls, with values from the priors."""
    slope = {"kind": "gaussian-field", "slope": {"prior": "uniform", "minimum": -3, "maximum": 1}}
    strength = {"prior": "uniform", "minimum": 0, "maximum": 1}
    contrast = {
        "kind": "contrast",
        "file": Path(store).with_name("delta.fits"),
        "strength": strength,
    }
    free = {"kind": "power-law", "alpha": PRIORS["alpha"]}
    pulsars = {"kind": "millisecond-pulsars", "mu": {"prior": "gaussian", "mu": 6.1, "sigma": 0.2}}
    parts = {
        "fixed": [("galactic-plane", free | {"alpha": 3})],
        "amplitude": [("gaussian-field", free | {"alpha": 3})],
        "contrast": [(contrast, free | {"alpha": 3})],
        "alpha": [(slope, free)],
        "background": [("isotropic", free), (slope, free | {"alpha": "a_alpha"})],
        "pulsars": [(slope, pulsars)],
    }[case]
    chosen = stochpe.Model(
        [
            stochpe.Component(sky=sky, spectrum=spectrum, epsilon=PRIORS["epsilon"], name=name)
            for name, (sky, spectrum) in zip("ab", parts, strict=False)
        ],
        reference_frequency=400 if case == "pulsars" else 25,
    )
    likelihood, priors = stochpe.Likelihood(store, chosen), chosen.priors()
    samples = [priors.sample() for _ in range(2001)]
    likelihood.log_likelihood(samples.pop())
    return timed(lambda: [likelihood.log_likelihood(one) for one in samples]) / len(samples)


def fit(store, sky):
    return timed(stochpe.fit, store, model(sky), Path(store).with_name("fit"), seed=1)


def broken_fit(store, _):
    """The four-parameter model of the study spectrum-selection, with no report."""
    spectrum = {"kind": "broken-power-law", "alpha_1": PRIORS["alpha"], "alpha_2": PRIORS["alpha"]}
    spectrum["break_frequency"] = {"prior": "uniform", "minimum": 20, "maximum": 500}
    epsilon = {"prior": "log-uniform", "minimum": 1e-12, "maximum": 1}
    broken = stochpe.Component(sky="galactic-plane", spectrum=spectrum, epsilon=epsilon)
    stochpe.fit(store, model("isotropic"), engine="quadrature", band=(20, 30))  # the imports
    return timed(stochpe.fit, store, stochpe.Model(broken), seed=1)


def sky_map(store, _):
    stochpe.sky_map(store, model("isotropic", 3), lmax=0, band=(20, 30))
    return timed(stochpe.sky_map, store, model("isotropic", 3))


if __name__ == "__main__":
    logging.getLogger("stochpe").setLevel(logging.ERROR)
    taken = globals()[sys.argv[1]](*sys.argv[2:])
    print(json.dumps([taken, Path("/proc/self/status").read_text()]))
