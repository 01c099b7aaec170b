"""How often the checks cry wolf, how often they miss, and what they cost."""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np

import stochpe
from benchmarks.bench import show, workers
from benchmarks.fitting import O3_SIZE, spectra, store
from stochpe.commands import summary
from stochpe.likelihood import filters
from stochpe.models import skies
from stochpe.physics import harmonics
from stochpe.response import overlap

from helpers import GAUSSIAN, LOG_UNIFORM, point, power_law
from noises import ANALYSES, BINS, SOUND, about_data, faulty_noise, sound_noise

DRAWS = 200


def alarms(bench):
    logging.getLogger("stochpe").setLevel(logging.ERROR)
    with workers(1) as client, tempfile.TemporaryDirectory(dir=bench.scratch) as folder:

        def reduce(inputs, lmax=2, **options):
            out = Path(folder, "store")
            return stochpe.precompute(
                inputs, out, lmax=lmax, scheduler=client, force=True, **options
            )

        def warnings(made):
            return [
                about_data(ANALYSES[name](made)) for name in ("check", "estimate", "fit", "map")
            ]

        for kind in SOUND:
            draws = (sound_noise(kind, seed, reduce, Path(folder)) for seed in range(DRAWS))
            show(
                f"Draws with any warning: {kind}",
                sum(any(warnings(one)) for one in draws),
                expected="<= 2",
            )
        for form in ("segments", "spectrum"):
            for fault, words in [
                ("line", "outlying"),
                (1.5, "weights are"),
                (1 / 1.5, "weights are"),
            ]:
                caught = np.zeros(4, int)
                for seed in range(DRAWS):
                    changes = (
                        {"line": seed * BINS // DRAWS} if fault == "line" else {"weights": fault}
                    )
                    found = warnings(faulty_noise(form, seed, reduce, Path(folder), **changes))
                    caught += [any(words in text for text in one) for one in found]
                print(
                    f"  {form}, {fault!s:.4}: check, estimate, fit and map catch {caught}",
                    flush=True,
                )


def cost(bench):
    """Time the checks within each fit, with no report. Quadrature makes the quickest fit."""
    spent = [0.0]

    def timed(module, name):
        function = getattr(module, name)

        def run(*arguments, **options):
            start = time.perf_counter()
            found = function(*arguments, **options)
            spent[0] += time.perf_counter() - start
            return found

        setattr(module, name, run)

    for module, name in [
        (summary, "about_model"),
        (summary, "about_losses"),
        (filters, "_spread_bins"),
        (filters, "joined"),
    ]:
        timed(module, name)
    big = store(bench, "hlv", O3_SIZE, 16)
    for label, path, sky, alpha, *engine in [
        ("the O3 spectra", spectra(bench), "isotropic", GAUSSIAN),
        ("O3 size, isotropic", big, "isotropic", GAUSSIAN),
        ("O3 size, Galactic plane", big, "galactic-plane", GAUSSIAN),
        ("O3 size, Galactic plane, alpha 3", big, "galactic-plane", 3),
        ("O3 size, Sco X-1, alpha 3", big, point(4.276, -0.273), 3),
        ("The same with dynesty", big, point(4.276, -0.273), 3, "dynesty"),
    ]:
        times = []
        for _ in range(5):
            for kept in (
                overlap._kernel,
                skies.galactic_plane,
                harmonics.SphereRule._weighted_legendre,
            ):
                kept.cache_clear()
            spent[0], start = 0.0, time.perf_counter()
            stochpe.fit(path, power_law(sky, alpha, LOG_UNIFORM), engine=[*engine, "quadrature"][0])
            times.append((spent[0], time.perf_counter() - start - spent[0]))
        checks, rest = np.min(times, axis=0)
        show(f"{label} ({rest:.2f} s)", 100 * checks / rest, "%")
    start = time.perf_counter()
    stochpe.check(big)
    show("stochpe check at O3 size", time.perf_counter() - start, "s")
