"""`estimate`: the best amplitudes and their sigmas, with all else fixed."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of, wrapped
from stochpe.diagnostics.fits import about_ignored_calibration, about_model
from stochpe.diagnostics.losses import about_losses
from stochpe.diagnostics.register import warn, warning_fields
from stochpe.diagnostics.strength import about_strength
from stochpe.errors import StochpeError
from stochpe.io.settings import spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.likelihood.filters import match
from stochpe.models.model import (
    amplitude_names,
    as_model,
    describe_model,
    free_names,
    precessed_to,
    random_signals,
)
from stochpe.report import prose
from stochpe.report.repeat import Call, versions
from stochpe.report.tables import Summary
from stochpe.report.tables.posteriors import estimate_table
from stochpe.response.skies import ExactPoint, describe_cut
from stochpe.searches.estimate import best_amplitudes, require_fixed
from stochpe.store.provenance import data_fields
from stochpe.store.selection import has_full_resolution, select_data, settle_lmax, standing_caveats

if TYPE_CHECKING:  # it imports Matplotlib, which is needed only with `out`
    from stochpe.report.writer import Report

_METHOD = (
    "The likelihood is Gaussian in the cross-spectra. The amplitudes are those that maximise it "
    "together, with no prior, so they may be negative."
)


@spelling_forgiven
def estimate(
    stores: flags.Stores,
    model: flags.Model,
    out: Annotated[PathLike | None, flags.out_folder(default=None)] = None,
    *,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> dict[str, Any]:
    """Return each best amplitude and its sigma.

    Parameters
    ----------
    stores, baselines, band, notch
        As for `Likelihood`.
    model
        A model, or its file, with all parameters but the amplitudes fixed. The amplitudes are
        estimated together, and their priors and the calibration errors are ignored.
    out
        A folder for the summary and the report.

    Returns
    -------
    dict
        What `stochpe estimate --json` prints. `parameters` has each amplitude's `estimate` and
        `sigma`, as Ω_GW at the reference frequency, and `correlation` is the matrix between them.
    """
    call = Call.of(estimate, locals())
    model = as_model(model)
    if random := random_signals(model):
        raise StochpeError(
            f"estimate needs a known sky, and {random[0].sky_name} is random. Use fit, or map."
        )
    names = amplitude_names(model)
    require_fixed(set(free_names(model)).difference(names), model, "estimate")
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    end_of_checks()

    folder = None if out is None else output.prepare(out)
    filters = match(data, model)
    best, covariance = best_amplitudes(filters)
    sigma = np.sqrt(np.diag(covariance))

    # Noise alone gives estimates of a sigma or two, which say nothing of a signal's power.
    detected = dict(zip(names, np.where(best > 3 * sigma, best, 0.0), strict=True))
    caveats = [
        *standing_caveats(data, model),
        *about_ignored_calibration(model, "estimate"),
        *about_model(filters, dict(zip(names, best, strict=True)), with_calibration=False),
        *about_losses(filters, detected),
        *about_strength(filters, detected),
    ]
    warn(caveats)
    lmax = settle_lmax(data, model.lmax)
    summary = {
        "parameters": {
            name: {"estimate": float(value), "sigma": float(error)}
            for name, value, error in zip(names, best, sigma, strict=True)
        },
        "correlation": (covariance / np.outer(sigma, sigma)).tolist(),
        "reference_frequency": model.reference_frequency,
        "hubble_constant": model.hubble_constant,
        "lmax": lmax,
        "exact_points": any(isinstance(response, ExactPoint) for response in filters.responses),
        "equinox": precessed_to(filters.model),
        "model": describe_model(filters.model)
        | describe_cut(model, lmax, has_full_resolution(data)),
        **data_fields(data),
        **warning_fields(caveats),
        "versions": versions(),
    }
    if folder:
        with output.reporting(folder, call, summary) as report:
            _write_report(report)
    return summary


@printer_of(estimate)
def _print(summary: dict[str, Any], out: Path | None) -> Printout:
    setting = prose.model_setting(_as_estimated(summary), None)
    return Printout(summary, [estimate_table(summary), wrapped(setting)], out)


def _as_estimated(summary: Summary) -> Summary:
    """Whatever the model states, its calibration errors play no part."""
    return summary["model"] | {"calibration": {}}


def _write_report(report: "Report") -> None:
    model = _as_estimated(report.summary)
    title = f"Estimate of {prose.model_name(model)} in {report.data_name}"
    report.introduce(title, prose.model_setting(model, None))
    report.model(*prose.model_section(model, None), _METHOD)
    report.table("parameters", estimate_table(report.summary))
