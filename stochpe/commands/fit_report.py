"""A fit's tables and figures.

The part of a fit's report about its random skies: C_ℓ, and maps of the sky's posterior.
"""

import numpy as np

from stochpe.commands.summary import Review
from stochpe.inference.localise import SkyPosterior
from stochpe.inference.random_skies import angular_power, sky_moments
from stochpe.likelihood.random_skies import Marginal
from stochpe.models.model import fixed_values, frequencies_of, signals_of
from stochpe.physics.harmonics import on_pixels, real_sky_on_pixels
from stochpe.report import numbers
from stochpe.report.figures.posteriors import (
    SpectrumBand,
    corner_figure,
    corner_title,
    spectrum_figure,
)
from stochpe.report.figures.power import band_figure
from stochpe.report.figures.skies import PER_STERADIAN, Patches, direction_figure, sky_figure
from stochpe.report.figures.style import Plot, label, short
from stochpe.report.page import MAGNETIC, SENSITIVITY, of_engine
from stochpe.report.symbols import ELL
from stochpe.report.tables import Summary
from stochpe.report.tables.posteriors import (
    evidence_line,
    fit_table,
    localisation_table,
    power_bands,
    power_table,
)
from stochpe.report.writer import Card, Report, unit_cards
from stochpe.response.skies import ExactPoint
from stochpe.searches.estimate import power_law_sensitivity

_SPECTRA_DRAWN, _FREQUENCIES_DRAWN = 2000, 200
#: An exact point is drawn to this ℓ.
_DRAWN_ELL = 48


def write_fit_report(report: Report, review: Review) -> None:
    summary, signals = report.summary, signals_of(review.filters.model)
    report.cite(*of_engine(summary["engine"]))
    if any(signal.magnetic for signal in signals):
        report.cite(MAGNETIC)
    report.page.paragraph((evidence_line(summary), f", by {summary['engine']}."))
    report.table("parameters", fit_table(summary))

    report.page.heading("Posterior")
    report.figure("corner", _corner_plot(review, summary), "The marginal posteriors.")
    if all(signal.magnetic for signal in signals):
        return
    caption = "The posterior of the spectrum at each frequency."
    if not all(signal.magnetic or signal.random_sky for signal in signals):
        report.cite(SENSITIVITY)
        caption += (
            " A power law from this sky that touches the power-law integrated curve would have an "
            "expected SNR of 2."
        )
    report.figure("spectrum", _spectrum_plot(review), caption)

    report.page.heading("Sky")
    if review.directions:
        report.table("localisation", localisation_table(summary))
    for direction in review.directions:
        _write_direction(report, direction)
    if isinstance(form := review.projection.form, Marginal):
        write_random_skies(report, review, form)
    _write_templates(report, review)


def _named(stem: str, prefix: str) -> str:
    return f"{stem}{'-' * bool(prefix)}{prefix[:-1]}"


def _write_direction(report: Report, direction: SkyPosterior) -> None:
    found, name = direction.describe(), _named("sky-posterior", direction.prefix)
    half, most = found["area_50_deg2"], found["area_90_deg2"]
    cards: list[Card] = [("AREA50", half, "square degrees"), ("AREA90", most, "square degrees")]
    pixels = report.healpix(name, direction.healpix(), "PROB", "pix-1", cards)
    truth = [report.summary["injected"].get(name) for name in direction.signal.direction_names]
    whose = f" of {short(direction.prefix[:-1])}" * bool(direction.prefix)
    areas = ": 50% in ", numbers.number(half), " and 90% in ", numbers.number(most)
    plot = direction_figure(
        Patches(*direction.cells, direction.probability, direction.density),
        label(f"The direction{whose}", areas, " square degrees"),
        None if None in truth else (truth[0], truth[1]),
    )
    report.figure(name, plot, "The posterior of the direction.", pixels)


def _write_templates(report: Report, review: Review) -> None:
    filters, model = review.filters, review.filters.model
    values = fixed_values(model) | review.best
    at = frequencies_of(model, np.array([model.reference_frequency]))
    for signal, response, sampled in zip(
        signals_of(model), filters.responses, filters.sampled, strict=True
    ):
        if signal.random_sky or signal.magnetic:
            continue
        exact = isinstance(response, ExactPoint)
        lmax = _DRAWN_ELL if exact else report.summary["model"]["lmax"]
        sky = signal.harmonics(lmax if exact else response.lmax, at, values).ravel()
        pixels = real_sky_on_pixels(np.sqrt(4 * np.pi) * sky, 32 if lmax < 20 else 64)
        name = _named("sky-template", signal.prefix)
        path = report.healpix(name, pixels, "POWER", "", [("LMAX", lmax)])
        whose = f"{short(signal.prefix[:-1])}: " * bool(signal.prefix)
        extent = ", with no cut, drawn to " if exact else ", to "
        title = label(whose, short(signal.sky.origin["kind"]), extent, ELL, f" = {lmax}")
        caption = "The sky template" + (", at the likeliest sample." if sampled else ".")
        report.figure(name, sky_figure(pixels, title, "Power over its mean"), caption, path)


def _corner_plot(review: Review, summary: Summary) -> Plot:
    posterior, priors = review.posterior, summary["priors"]
    logarithmic = [name for name in priors if priors[name]["prior"] == "log-uniform"]
    evidence = posterior.log_bayes_factor, posterior.log_bayes_factor_error
    title = corner_title(*evidence, summary["reference_frequency"])
    return corner_figure(
        posterior.samples, posterior.weights, logarithmic, summary["injected"], title
    )


def _spectrum_plot(review: Review) -> Plot:
    posterior, filters, model = review.posterior, review.filters, review.filters.model
    low, high = filters.frequencies.hertz[[0, -1]]
    frequency = np.geomspace(low, high, _FREQUENCIES_DRAWN)
    at, fixed, bands = frequencies_of(model, frequency), fixed_values(model), []
    for number, signal in enumerate(signals_of(model)):
        if signal.magnetic:
            continue
        chosen = posterior.spread(_SPECTRA_DRAWN, signal.amplitude_name)
        spectra = [signal.omega(at, fixed | posterior.sample(one)) for one in chosen]
        fishers = [(one.frequency, one.fisher[:, number, number]) for one in filters.outputs]
        bands.append(
            SpectrumBand(
                signal.prefix[:-1],
                np.quantile(spectra, [0.05, 0.5, 0.95], axis=0),
                review.detected.get(signal.amplitude_name, True),
                None if signal.random_sky else 2 * power_law_sensitivity(fishers, frequency),
                filters.sampled[number],
            )
        )
    return spectrum_figure(frequency, bands)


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
