"""Random skies: the cost of a call, and large runs of the trials that the tests make a few of."""

import healpy
import numpy as np
from scipy.linalg import cholesky
from scipy.stats import kstest

import stochpe
from benchmarks.bench import seconds, show
from benchmarks.directional import timed
from benchmarks.fitting import O3_SIZE, store

import random_skies as trials
from helpers import power_law, uneven_run
from random_skies import NETWORK, Blank


def calls(bench):
    path = store(bench, "hlv", O3_SIZE, 16)
    pixels = np.random.default_rng(0).uniform(-0.5, 0.5, 12 * 16**2)
    healpy.write_map(bench.scratch / "delta.fits", pixels, coord="C", overwrite=True)
    fixed, _ = timed(bench, "field_call", path, "fixed")
    show("A call with a fixed sky", 1e3 * fixed, "ms")
    for case in ("amplitude", "contrast"):
        taken, _ = timed(bench, "field_call", path, case)
        show(f"  With a free {case} / that", taken / fixed)
    matrix = np.eye(289) + 0.5
    factor = seconds(lambda: cholesky(matrix, check_finite=False), 200)
    show("One Cholesky factorisation of 289 modes", 1e3 * factor, "ms")
    for case in ("alpha", "background", "pulsars"):
        taken, memory = timed(bench, "field_call", path, case)
        show(f"  A call with the slope free, and {case} / that", taken / factor)
        show("    Peak memory", memory, "GB")


def calibration(bench):
    blank, random = (
        Blank(store(bench, "hlv-8", NETWORK | {"days": 365}, 8)),
        np.random.default_rng(1),
    )
    found = [trials.field_trial(blank, random, (1e-11, 1e-7)) for _ in range(300)]
    levels, errors = map(np.array, zip(*found, strict=True))
    for name, own in zip(("epsilon", "slope"), levels.T, strict=True):
        show(f"The KS p-value of 300 levels of {name}", kstest(own, "uniform").pvalue)
    show("The rms of the maps' errors, in sigmas", np.sqrt(np.mean(errors**2)))
    show("  Its own error", np.mean(errors**2, axis=1).std() / 2 / np.sqrt(300))


def limits(bench):
    run = NETWORK | {"detectors": ["H1", "L1"], "days": 100, "band": [20, 60]}
    path, random = store(bench, "blind", run, 8), np.random.default_rng(1)
    found, blank = stochpe.sky_map(path, power_law(alpha=trials.ALPHA), draws=0), Blank(path)
    for ell in (1, 3, 8):
        show(f"At l = {ell}, the part that the default cut keeps", float(found["c_ell_kept"][ell]))
        for maximum in (1.0, 3 * float(found["c_ell_upper_limit_95"][ell]) ** 0.5):
            covered = [trials.limit_trial(blank, random, ell, maximum) for _ in range(1000)]
            labels = ["the limit with that prior", "map's limit", "C_l + 1.645 sigma, with the cut"]
            for label, part in zip(labels, np.mean(covered, axis=0), strict=True):
                show(f"  Up to {maximum:.2g}: {label}", 100 * part, "%")


def shot_noise(bench):
    runs = trials.epoch_runs(days := [30, 60, 20, 45, 30, 40])
    blanks = [Blank(store(bench, f"epoch-{n}", run, 3)) for n, run in enumerate(runs)]
    random, level = np.random.default_rng(1), 3e-9
    shot, sky = (
        level**2 * 365.25 / sum(days),
        trials.healpy_sky(np.array([0, 1, 1, 0]) * 1e-17, random),
    )
    for brief in (False, True):
        print("  Sources that are brief" if brief else "  Sources that last through their epoch")
        found = [
            trials.cross_trial(blanks, random, trials.all_orders(sky), level, brief)
            for _ in range(1000)
        ]
        plain, cross = zip(*found, strict=True)
        for name, values in [("plain", plain), ("cross-epoch", [one.c_ell for one in cross])]:
            bias = (values - healpy.alm2cl(sky))[:, 1:] / shot
            error = bias.std(axis=0) / np.sqrt(len(bias))
            print(f"    The {name} bias / shot noise: {bias.mean(0).round(2)} ± {error.round(2)}")
        show(
            "  The scatter of C_3 = 0, in sigmas", np.std([c.c_ell[3] / c.sigma[3] for c in cross])
        )
        found = [
            trials.two_levels_trial(blanks, random, *[(1e-9, 1e-8)] * 2, brief) for _ in range(200)
        ]
        for name, levels, ratios in zip(
            ("field", "shot noise"), *np.transpose(found, (1, 2, 0)), strict=True
        ):
            show(f"  The KS p-value of 200 levels of the {name}", kstest(levels, "uniform").pvalue)
            show("    The median of found / true", np.median(ratios))
            show("    Below the 95% limit", 100 * np.mean(levels < 0.95), "%")
            show("    Above the 5% limit", 100 * np.mean(levels > 0.05), "%")


def clean_limits(bench):
    data = uneven_run(np.arange(20.0, 500, 2), "H1L1")
    path = stochpe.precompute(data, bench.scratch / "uneven", lmax=16, workers=1, force=True)
    for alpha, lmax in [(0, 3), (2 / 3, 4), (3, 16)]:
        options = {"alpha": alpha, "lmax": lmax, "keep_fraction": 2 / 3, "nside": 1, "draws": 0}
        found = stochpe.sky_map(path, **options)["c_ell_clean_upper_limit_95"].values
        expected = trials.lvk_limits(path, alpha, lmax, 2_000_000, seed=0)
        worst = abs(found / expected - 1).max()
        show(f"The largest difference at lmax {lmax}", 100 * worst, "%")
