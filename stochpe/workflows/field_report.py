"""The part of a fit's report about its random skies: C_ℓ, and maps of the sky's posterior."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stochpe.engines.fields import angular_power, sky_moments
from stochpe.likelihood.marginal import Marginal
from stochpe.models.model import fixed_values, signals_of
from stochpe.physics.real_harmonics import on_pixels
from stochpe.report import tables
from stochpe.report.page import Page
from stochpe.report.power import band_figure
from stochpe.report.skies import healpix_figure
from stochpe.report.style import save
from stochpe.workflows import output
from stochpe.workflows.summary import Review

FILES = ("c_ell.png", "sky-mean.*", "sky-std.*", "field-mean.*", "field-std.*")
_NSIDE = 32
_BANDS = {"c_ell": "Field", "c_ell_shot_noise": "Shot noise"}


def write_random_skies(
    folder: Path, review: Review, form: Marginal, summary: Mapping[str, Any], page: Page
) -> None:
    model, lmax = review.projection.model, summary["model"]["lmax"]
    at = f"at {model.reference_frequency:g} Hz"
    truths = []
    if summary["injected"].keys() == review.priors.keys():
        values = fixed_values(model) | summary["injected"]
        truths = [angular_power(form, values, of_shot_noise) for of_shot_noise in (False, True)]
    bands = {label: summary[key] for key, label in _BANDS.items() if key in summary}
    figure = band_figure(bands, truths, f"The angular power spectrum {at}")
    caption = "The model's angular power. Shot noise is as in a map of all the epochs."
    page.figure(save(figure, folder / "c_ell.png"), caption)
    if "c_ell" not in summary:
        return
    page.table(*tables.power_table(summary))

    moments = sky_moments(review.posterior, form, model, lmax)
    skies = {"sky": moments.whole}
    if not all(signal.random_sky or signal.magnetic for signal in signals_of(model)):
        skies["field"] = moments.fields
    cards = output.sky_cards(lmax, model, summary["warnings"], summary["data"])
    maps = iter(on_pixels(list(skies.values()), _NSIDE))
    for name in skies:
        whose = "the whole sky" if name == "sky" else "the fields alone"
        for key, moment in [("mean", "mean"), ("std", "standard deviation")]:
            pixels, path = next(maps), folder / f"{name}-{key}.fits"
            output.write_healpix(path, pixels, key.upper(), "sr-1", cards)
            title = f"Posterior {moment} of {whose}"
            figure = healpix_figure(pixels, f"{title}, {at}", tables.PER_STERADIAN)
            page.figure(save(figure, path.with_suffix(".png")), f"{title}.")
