"""The part of a fit's report about its random skies: C_ℓ, and maps of the sky's posterior."""

from stochpe.engines.fields import angular_power, sky_moments
from stochpe.likelihood.marginal import Marginal
from stochpe.models.model import fixed_values, signals_of
from stochpe.physics.real_harmonics import on_pixels
from stochpe.report.figures.power import band_figure
from stochpe.report.figures.skies import PER_STERADIAN, sky_figure
from stochpe.report.headers import unit_cards
from stochpe.report.tables.posteriors import power_bands, power_table
from stochpe.report.writer import Report
from stochpe.workflows.summary import Review

_NSIDE = 32


def write_random_skies(report: Report, review: Review, form: Marginal) -> None:
    summary, model = report.summary, review.projection.model
    lmax, at = summary["model"]["lmax"], f"at {model.reference_frequency:g} Hz"
    if not (bands := power_bands(summary)):
        return
    truths = []
    if summary["injected"].keys() == review.priors.keys():
        values = fixed_values(model) | summary["injected"]
        truths = [angular_power(form, [values], of_shot)[0] for of_shot in (False, True)]
    numbers = report.table("c_ell", power_table(summary))
    plot = band_figure(bands, truths, f"The angular power spectrum {at}")
    caption = "The model's angular power. Shot noise is as in a map of all the epochs."
    report.figure("c_ell", plot, caption, numbers)
    if "c_ell" not in summary:
        return

    moments = sky_moments(review.posterior, form, model, lmax)
    skies = {"sky": moments.whole}
    if not all(signal.random_sky or signal.magnetic for signal in signals_of(model)):
        skies["field"] = moments.fields
    cards = [("LMAX", lmax), *unit_cards(summary["model"])]
    maps = iter(on_pixels(list(skies.values()), _NSIDE))
    for sky in skies:
        whose = "the whole sky" if sky == "sky" else "the fields alone"
        for key, moment in [("mean", "mean"), ("std", "standard deviation")]:
            pixels, name, title = next(maps), f"{sky}-{key}", f"Posterior {moment} of {whose}"
            path = report.healpix(name, pixels, key.upper(), "sr-1", cards)
            plot = sky_figure(pixels, f"{title}, {at}", PER_STERADIAN)
            report.figure(name, plot, f"{title}.", path)
