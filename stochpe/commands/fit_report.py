"""The tables, figures and sky maps of a fit's report."""

import numpy as np

from stochpe.commands.summary import FittedModel
from stochpe.inference.localise import SkyPosterior
from stochpe.inference.random_skies import angular_power, sky_moments
from stochpe.likelihood.random_skies import RandomSkies
from stochpe.models.model import fixed_values, frequencies_of, signals_of
from stochpe.physics.harmonics import on_pixels, real_sky_on_pixels
from stochpe.report import numbers, prose
from stochpe.report.figures.posteriors import (
    SpectrumBand,
    corner_figure,
    corner_title,
    spectrum_figure,
)
from stochpe.report.figures.power import band_figure
from stochpe.report.figures.skies import PER_STERADIAN, Patches, direction_figure, sky_figure
from stochpe.report.figures.style import Plot, label, short
from stochpe.report.fits import Card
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
from stochpe.report.writer import Report, unit_cards
from stochpe.response.skies import ExactPoint
from stochpe.searches.estimate import power_law_sensitivity

#: How many samples, and how many frequencies, make the figure of the spectrum.
_SPECTRA_DRAWN = 2000
_FREQUENCIES_DRAWN = 200
#: An exact point is drawn to this ℓ.
_DRAWN_ELL = 48
#: That of the maps of a random sky.
_NSIDE = 32


def write_fit_report(report: Report, fit: FittedModel) -> None:
    """Add a fit's evidence, posterior, spectrum and skies to its report."""
    summary = report.summary
    signals = signals_of(fit.filters.model)
    model, priors = prose.as_fitted(summary), summary["priors"]
    report.maps_are_j2000 = bool(model.get("equinox"))
    engine = summary["engine"] if prose.was_sampled(summary, summary["engine"]) else "quadrature"
    title = f"Fit of {prose.model_name(model)} to {report.data_name}"
    report.introduce(title, prose.model_setting(model, priors))
    report.model(*prose.model_section(model, priors), prose.engine_text(summary, [summary]))
    report.cite(*of_engine(engine))
    if any(signal.magnetic for signal in signals):
        report.cite(MAGNETIC)
    report.page.paragraph((evidence_line(summary), f", by {engine}."))
    report.table(
        "parameters", fit_table(summary), prose.model_setting(model, prose.unstated(priors))
    )

    report.page.heading("Posterior")
    report.figure("corner", _corner_plot(fit, summary), "The marginal posteriors.")
    if all(signal.magnetic for signal in signals):
        return
    caption = "The posterior of the spectrum at each frequency."
    if _has_template(fit):
        report.cite(SENSITIVITY)
        caption += (
            " A power law from this sky that touches the power-law integrated curve would have an "
            "expected SNR of 2."
        )
    report.figure("spectrum", _spectrum_plot(fit), caption)

    report.page.heading("Sky")
    if fit.directions:
        report.table("localisation", localisation_table(summary))
    for direction in fit.directions:
        _write_direction(report, direction)
    summation = fit.model_likelihood.summation
    if isinstance(summation, RandomSkies):
        _write_angular_power(report, fit, summation)
        if "c_ell" in summary:
            _write_sky_moments(report, fit, summation)
    _write_templates(report, fit)


def _has_template(fit: FittedModel) -> bool:
    """Say whether any component has a sky that is not random."""
    signals = signals_of(fit.model_likelihood.model)
    return not all(signal.magnetic or signal.random_sky for signal in signals)


def _file_name(stem: str, component: str) -> str:
    return f"{stem}-{component}" if component else stem


def _corner_plot(fit: FittedModel, summary: Summary) -> Plot:
    posterior, priors = fit.posterior.densely(), summary["priors"]
    logarithmic = [name for name in priors if priors[name]["prior"] == "log-uniform"]
    title = corner_title(
        posterior.log_bayes_factor, posterior.log_bayes_factor_error, summary["reference_frequency"]
    )
    return corner_figure(
        posterior.samples, posterior.weights, logarithmic, summary["injected"], title
    )


def _spectrum_plot(fit: FittedModel) -> Plot:
    posterior, filters = fit.posterior.densely(), fit.filters
    model = filters.model
    low, high = filters.frequencies.hertz[[0, -1]]
    frequency = np.geomspace(low, high, _FREQUENCIES_DRAWN)
    at = frequencies_of(model, frequency)
    fixed = fixed_values(model)
    bands = []
    for number, signal in enumerate(signals_of(model)):
        if signal.magnetic:
            continue
        chosen = posterior.spread(_SPECTRA_DRAWN, signal.amplitude_name)
        spectra = [signal.omega(at, fixed | posterior.sample(index)) for index in chosen]
        sensitivity = None
        if not signal.random_sky:
            fishers = [
                (output.frequency, output.fisher[:, number, number]) for output in filters.outputs
            ]
            sensitivity = 2 * power_law_sensitivity(fishers, frequency)
        bands.append(
            SpectrumBand(
                signal.prefix[:-1],
                np.quantile(spectra, [0.05, 0.5, 0.95], axis=0),
                fit.detected.get(signal.amplitude_name, True),
                sensitivity,
                filters.sampled[number],
            )
        )
    return spectrum_figure(frequency, bands)


def _write_direction(report: Report, direction: SkyPosterior) -> None:
    component = direction.prefix[:-1]
    name = _file_name("sky-posterior", component)
    area_50, area_90 = direction.area(0.5), direction.area(0.9)
    cards: list[Card] = [
        ("AREA50", area_50, "square degrees"),
        ("AREA90", area_90, "square degrees"),
    ]
    path = report.healpix(name, direction.healpix(), "PROB", "pix-1", cards)

    ra, dec = (report.summary["injected"].get(key) for key in direction.signal.direction_names)
    truth = None if ra is None or dec is None else (ra, dec)
    whose = f" of {short(component)}" if component else ""
    areas = ": 50% in ", numbers.number(area_50), " and 90% in ", numbers.number(area_90)
    plot = direction_figure(
        Patches(*direction.cells, direction.probability, direction.density),
        label(f"The direction{whose}", areas, " square degrees"),
        truth,
    )
    report.figure(name, plot, "The posterior of the direction.", path)


def _write_angular_power(report: Report, fit: FittedModel, summation: RandomSkies) -> None:
    summary, model = report.summary, fit.model_likelihood.model
    bands = power_bands(summary)
    if not bands:
        return
    truths = []
    if summary["injected"].keys() == fit.priors.keys():
        values = fixed_values(model) | summary["injected"]
        truths = [angular_power(summation, [values], of_shot)[0] for of_shot in (False, True)]
    path = report.table("c_ell", power_table(summary))
    title = f"The angular power spectrum at {model.reference_frequency:g} Hz"
    caption = "The model's angular power. Shot noise is as in a map of all the epochs."
    report.figure("c_ell", band_figure(bands, truths, title), caption, path)


def _write_sky_moments(report: Report, fit: FittedModel, summation: RandomSkies) -> None:
    """Map the posterior mean and standard deviation of a sky that has random fields."""
    summary, model = report.summary, fit.model_likelihood.model
    lmax = summary["model"]["lmax"]
    moments = sky_moments(fit.posterior, summation, model, lmax)
    skies = {"sky": moments.whole}
    if _has_template(fit):
        skies["field"] = moments.fields
    cards = [("LMAX", lmax), *unit_cards(summary["model"])]
    maps = iter(on_pixels(list(skies.values()), _NSIDE))
    for sky in skies:
        whose = "the whole sky" if sky == "sky" else "the fields alone"
        for key, moment in [("mean", "mean"), ("std", "standard deviation")]:
            pixels = next(maps)
            name = f"{sky}-{key}"
            title = f"Posterior {moment} of {whose}"
            path = report.healpix(name, pixels, key.upper(), "sr-1", cards)
            plot = sky_figure(
                pixels, f"{title}, at {model.reference_frequency:g} Hz", PER_STERADIAN
            )
            report.figure(name, plot, f"{title}.", path)


def _write_templates(report: Report, fit: FittedModel) -> None:
    """Map each sky that is not random, at the likeliest sample."""
    filters = fit.filters
    model = filters.model
    values = fixed_values(model) | fit.best
    reference = frequencies_of(model, np.array([model.reference_frequency]))
    for signal, response, sampled in zip(
        signals_of(model), filters.responses, filters.sampled, strict=True
    ):
        if signal.random_sky or signal.magnetic:
            continue
        if isinstance(response, ExactPoint):
            lmax, extent = _DRAWN_ELL, ", with no cut, drawn to "
            sky = signal.harmonics(lmax, reference, values)
        else:
            lmax, extent = report.summary["model"]["lmax"], ", to "
            sky = signal.harmonics(response.lmax, reference, values)
        nside = 32 if lmax < 20 else 64
        pixels = real_sky_on_pixels(np.sqrt(4 * np.pi) * sky.ravel(), nside)

        component = signal.prefix[:-1]
        name = _file_name("sky-template", component)
        path = report.healpix(name, pixels, "POWER", "", [("LMAX", lmax)])
        whose = f"{short(component)}: " if component else ""
        title = label(whose, short(signal.sky.origin["kind"]), extent, ELL, f" = {lmax}")
        caption = "The sky template, at the likeliest sample." if sampled else "The sky template."
        report.figure(name, sky_figure(pixels, title, "Power over its mean"), caption, path)
