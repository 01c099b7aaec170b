"""A fit's figures and its report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from stochpe.arrays import Floats
from stochpe.engines.localise import SkyPosterior
from stochpe.engines.posterior import Posterior
from stochpe.likelihood.filters import Filters
from stochpe.likelihood.marginal import Marginal
from stochpe.models.model import fixed_values, frequencies_of, signals_of
from stochpe.models.priors import Priors
from stochpe.models.responses import ExactPoint
from stochpe.report import tables
from stochpe.report.directions import Patches, direction_figure
from stochpe.report.page import Page
from stochpe.report.posteriors import SpectrumBand, corner_figure, corner_title, spectrum_figure
from stochpe.report.skies import template_figure
from stochpe.report.style import literal, save
from stochpe.searches.sensitivity import power_law_sensitivity
from stochpe.workflows import output
from stochpe.workflows.field_report import write_random_skies
from stochpe.workflows.summary import Review

_SPECTRA_DRAWN, _FREQUENCIES_DRAWN = 1000, 200
_DRAWN_ELL = 48


def write_fit_report(folder: Path, review: Review, summary: Mapping[str, Any]) -> None:
    posterior, filters, priors = review.posterior, review.filters, review.priors
    page = Page("stochpe fit")
    page.paragraph(f"{tables.evidence_line(summary)}, by {summary['engine']}.")
    page.table(*tables.fit_table(summary))
    for found in summary["localisation"]:
        page.paragraph(f"{tables.localisation_line(found)}.")
    page.warnings(summary["warnings"])

    page.heading("Posterior")
    corner = _corner_plot(posterior, priors, summary)
    page.figure(save(corner, folder / "corner.png"), "The marginal posteriors.")
    if not all(signal.magnetic for signal in signals_of(filters.model)):
        page.figure(
            save(_spectrum_plot(posterior, filters), folder / "spectrum.png"),
            "The spectrum. A power law that touches the sensitivity curve would be found at 2σ.",
        )

    page.heading("Sky")
    for direction in review.directions:
        _write_direction(folder, direction, summary, page)
    if isinstance(form := review.projection.form, Marginal):
        write_random_skies(folder, review, form, summary, page)
    _draw_templates(folder, review, summary["model"]["lmax"], page)

    page.heading("Data and settings")
    page.table(*tables.data_table(summary["data"]))
    page.details("Inputs, assumptions and injections", summary["data"])
    page.details("Model", summary["model"])
    page.details(
        "Engine and versions",
        {key: summary[key] for key in ("engine", "sampler_options", "seed", "versions")},
    )
    page.write(folder / "report.html")


def _named(folder: Path, stem: str, prefix: str, suffix: str) -> Path:
    return folder / f"{stem}{'-' * bool(prefix)}{prefix[:-1]}{suffix}"


def _write_direction(
    folder: Path, direction: SkyPosterior, summary: Mapping[str, Any], page: Page
) -> None:
    found, pixels = direction.describe(), direction.healpix()
    cards = [
        ("AREA50", found["area_50_deg2"], "square degrees"),
        ("AREA90", found["area_90_deg2"], "square degrees"),
        *output.fits_cards(summary["warnings"], summary["data"]),
    ]
    path = _named(folder, "sky-posterior", direction.prefix, ".fits")
    output.write_healpix(path, pixels, "PROB", "pix-1", cards)
    truth = [summary["injected"].get(name) for name in direction.signal.direction_names]
    figure = direction_figure(
        Patches(*direction.cells, direction.probability, direction.density),
        tables.localisation_line(found),
        None if None in truth else (truth[0], truth[1]),
    )
    page.figure(save(figure, path.with_suffix(".png")), "The posterior of the direction.")


def _draw_templates(folder: Path, review: Review, lmax: int, page: Page) -> None:
    filters, model = review.filters, review.filters.model
    values = fixed_values(model) | review.best
    at = frequencies_of(model, np.array([model.reference_frequency]))
    for signal, response, sampled in zip(
        signals_of(model), filters.responses, filters.sampled, strict=True
    ):
        if signal.random_sky or signal.magnetic:
            continue
        exact = isinstance(response, ExactPoint)
        sky = signal.harmonics(_DRAWN_ELL if exact else response.lmax, at, values).ravel()
        extent = (
            rf"with no cut, drawn to $\ell$ = {_DRAWN_ELL}" if exact else rf"to $\ell$ = {lmax}"
        )
        title = f"{signal.prefix.replace('_', ': ')}{literal(signal.sky.origin['kind'])}, {extent}"
        path = _named(folder, "sky-template", signal.prefix, ".png")
        caption = "The sky template" + (", at the likeliest sample." if sampled else ".")
        page.figure(save(template_figure(sky, title), path), caption)


def _corner_plot(posterior: Posterior, priors: Priors, summary: Mapping[str, Any]) -> Figure:
    logarithmic = [name for name, prior in priors.items() if type(prior).__name__ == "LogUniform"]
    evidence = posterior.log_bayes_factor, posterior.log_bayes_factor_error
    title = corner_title(*evidence, summary["reference_frequency"])
    return corner_figure(
        posterior.samples, posterior.weights, logarithmic, summary["injected"], title
    )


def _spectrum_plot(posterior: Posterior, filters: Filters) -> Figure:
    model = filters.model
    low, high = filters.frequencies.hertz[[0, -1]]
    frequency: Floats = np.geomspace(low, high, _FREQUENCIES_DRAWN)
    at = frequencies_of(model, frequency)
    draws = [fixed_values(model) | posterior.sample(n) for n in posterior.equal[:_SPECTRA_DRAWN]]
    return spectrum_figure(
        frequency,
        [
            SpectrumBand(
                signal.prefix[:-1],
                np.quantile([signal.omega(at, one) for one in draws], [0.05, 0.5, 0.95], axis=0),
                None
                if signal.random_sky
                else 2
                * power_law_sensitivity(
                    [(v.frequency, v.fisher[:, n, n]) for v in filters.outputs],
                    frequency,
                ),
                r"2$\sigma$ sensitivity" + " (likeliest sky)" * filters.sampled[n],
            )
            for n, signal in enumerate(signals_of(model))
            if not signal.magnetic
        ],
    )
