"""Run by the peers' Python, which has no stochpe. The last line printed is JSON."""

import json
import sys
import tempfile
import time

import numpy as np


def pystoch_overlap(nside, lmax):
    """γ_ℓm of H1–V1 as PyStoch computes it, with the ½ that its antenna product leaves out."""
    import healpy
    from pystoch.detectors import combined_antenna_response_t_delay
    from pystoch.pystoch_functions import complex_getlm, complex_map2alm

    theta, phi = healpy.pix2ang(int(nside), np.arange(12 * int(nside) ** 2))
    at = [("H1", "V1", 1240000000.0, *angles) for angles in zip(phi, theta, strict=True)]
    antenna, delay = np.array([combined_antenna_response_t_delay(*one) for one in at]).T
    ell, m = complex_getlm(int(lmax))
    order = np.argsort(ell * (ell + 1) + m)
    conjugates = [
        np.array(complex_map2alm(antenna * np.exp(-2j * np.pi * f * delay), int(lmax)))[order]
        for f in (100, 500, 1700)
    ]
    return [(np.conj(one) / 2).view(float).tolist() for one in conjugates]


def pygwb_model(folder):
    import bilby
    from pygwb.baseline import Baseline
    from pygwb.pe import PowerLawModel

    baselines = []
    for pair in ("HL", "HV", "LV"):
        frequency, estimate, sigma = np.loadtxt(f"{folder}/C_O3_{pair}.dat").T
        sites = (bilby.gw.detector.get_empty_interferometer(f"{letter}1") for letter in pair)
        kept = np.isfinite(sigma)
        baseline = Baseline(pair, *sites, frequencies=frequency[kept])
        baseline.frequency_mask = np.ones(kept.sum(), dtype=bool)
        baseline.point_estimate_spectrum, baseline.sigma_spectrum = estimate[kept], sigma[kept]
        baselines.append(baseline)
    return PowerLawModel(baselines=baselines, model_name="power law", fref=25)


def pygwb_call(folder):
    import timeit

    model = pygwb_model(folder)
    model.parameters = {"omega_ref": 1e-9, "alpha": 0.7}
    seconds = min(timeit.repeat(model.log_likelihood, number=100, repeat=5)) / 100
    return {
        "seconds": seconds,
        "ratio": float(model.log_likelihood() - model.noise_log_likelihood()),
    }


def pygwb_fit(folder):
    import bilby

    start = time.perf_counter()
    priors = {
        "omega_ref": bilby.prior.LogUniform(1e-13, 1e-5),
        "alpha": bilby.prior.Gaussian(0, 3.5),
    }
    with tempfile.TemporaryDirectory() as out:
        result = bilby.run_sampler(
            pygwb_model(folder), priors, nlive=500, sample="unif", bound="multi", npool=2, seed=1,
            outdir=out, save=False, check_point=False, print_progress=False,
        )  # fmt: skip
    return {"seconds": time.perf_counter() - start, "log_bayes_factor": result.log_bayes_factor}


if __name__ == "__main__":
    print("\n" + json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
