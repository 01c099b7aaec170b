"""`map`: sky maps in spherical harmonics, and the angular power spectrum."""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import xarray as xr

from stochpe.commands import end_of_checks, flags, output
from stochpe.commands.printing import Printout, printer_of, wrapped
from stochpe.diagnostics.fits import about_ignored_calibration, about_noiseless_power
from stochpe.diagnostics.maps import about_map, about_monopole
from stochpe.diagnostics.register import warn, warning_fields
from stochpe.display import Text
from stochpe.io.settings import spelling_forgiven
from stochpe.likelihood.sampled_skies import in_real_harmonics
from stochpe.limits import check_lmax, check_nside
from stochpe.models.model import ModelLike, as_model, precessed_to
from stochpe.options import Flag, Syntax
from stochpe.physics.harmonics import complex_coefficients
from stochpe.report import prose
from stochpe.report.figures import power
from stochpe.report.figures.skies import PER_STERADIAN, sky_figure
from stochpe.report.figures.style import label
from stochpe.report.fits import Card
from stochpe.report.page import EPOCHS, HARMONIC_MAPS
from stochpe.report.repeat import Call, versions
from stochpe.report.tables import Table
from stochpe.report.tables import maps as tables
from stochpe.report.writer import Report, unit_cards
from stochpe.searches import maps
from stochpe.searches.cross_epochs import cross_power
from stochpe.searches.estimate import check_spectrum_flags, lone_spectrum, power_law_model
from stochpe.searches.maps import PRIOR
from stochpe.searches.peaks import Draws, map_peak
from stochpe.store.dates import at_date_of
from stochpe.store.mend_spectra import mend_for_polarisations
from stochpe.store.provenance import data_fields
from stochpe.store.selection import (
    in_epochs,
    nothing_left,
    select_data,
    settle_lmax,
    standing_caveats,
)

#: The titles of the estimates of C_ℓ, and of the limits on it.
_ESTIMATES = {"c_ell": "All the data", "c_ell_cross": "Products of epochs"}
_LIMITS = {
    "c_ell_upper_limit_95": "Bayesian, with no cut",
    "c_ell_clean_upper_limit_95": "From the clean map, whose cut removes power",
}
#: Each map's title, the label of its colour bar, and the peak that it shows.
_MAPS = {
    "dirty": ("Dirty map", r"$X$ [sr]", None),
    "dirty_snr": ("Dirty map over its sigma", "SNR", "peak"),
    "clean": ("Clean map", PER_STERADIAN, None),
    "sigma": ("Sigma of the clean map", PER_STERADIAN, None),
    "snr": ("Clean map over its sigma", "SNR", "clean_peak"),
}


@spelling_forgiven
def sky_map(
    stores: flags.Stores,
    model: Annotated[
        ModelLike | None,
        Flag("FILE", "A model file with any fixed spectrum.", Syntax.FILE, runs_for_each=True),
    ] = None,
    out: flags.OutFolder = None,
    *,
    alpha: Annotated[
        float | None, Flag("X", "Or the index of a power-law spectrum.", runs_for_each=True)
    ] = None,
    polarisation: flags.Polarisation = None,
    lmax: Annotated[
        int | None, Flag("N", "The highest l of the maps. [default: the model's or the store's]")
    ] = None,
    eigenvalue_cut: Annotated[
        float, Flag("X", "Leave out modes below this part of the best measured one.")
    ] = 1e-3,
    keep_fraction: Annotated[
        float | None, Flag("X", "Or keep this part of the modes by count, as the LVK does: 0.667.")
    ] = None,
    epochs: Annotated[
        bool, Flag("", "Each store is an epoch: also give C_l with no shot noise.")
    ] = False,
    nside: Annotated[int, Flag("N", "The HEALPix resolution.")] = 32,
    draws: flags.Draws = 1000,
    seed: flags.Seed = None,
    baselines: flags.Baselines = None,
    band: flags.Band = None,
    notch: flags.Notch = None,
) -> xr.Dataset:
    """Make the dirty and clean maps and C_ℓ.

    Parameters
    ----------
    stores, baselines, band, notch
        As for `Likelihood`.
    model, alpha, polarisation
        As for `radiometer`, but with one spectrum. A model's calibration plays no part.
    out
        A folder for HEALPix FITS files and the report.
    lmax
        The highest ℓ of the maps and of C_ℓ. By default it is the model's, or else the store's.
    eigenvalue_cut
        Modes of the Fisher matrix below this part of its largest eigenvalue are left out.
    keep_fraction
        In place of that, keep this part of the modes by count, and add the LVK's kind of limit.
    epochs
        Take each store as an epoch, and add the C_ℓ from products of different ones.
    nside
        The resolution at which the maps are sampled.
    draws, seed
        As for `radiometer`. They give the p-values of the dirty and the clean SNR's peaks.

    Returns
    -------
    xarray.Dataset
        The maps at each `pixel`, their coefficients for each `mode`, and C_ℓ for each `degree`.
        docs/maps.md lists the variables and their units.
    """
    call = Call.of(sky_map, locals())
    check_spectrum_flags("A map", alpha, model, polarisation)
    model = power_law_model(alpha, polarisation) if model is None else as_model(model)
    signal = lone_spectrum(model, "map")
    cut = maps.EigenvalueCut.of(eigenvalue_cut, keep_fraction)
    check_nside(nside)
    noise = Draws.chosen(draws, seed)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    model = at_date_of(data, model)
    data = mend_for_polarisations(data, model)
    lmax = settle_lmax(data, model.lmax if lmax is None else lmax)
    check_lmax(lmax)
    end_of_checks()

    folder = None if out is None else output.prepare(out, clash="radiometer")
    if not any(baseline.frequencies().size for baseline in data):
        raise nothing_left()
    by_epoch = in_epochs(data) if epochs else []
    result, skies = maps.solve(*in_real_harmonics(data, model, lmax), lmax, cut, int(nside))
    origins = list(dict.fromkeys(baseline.origin for baseline in data))
    if epochs:
        sums = (in_real_harmonics(epoch.data, model, lmax) for epoch in by_epoch)
        cross = cross_power(sums, cut)
        result["c_ell_cross"] = "degree", cross.c_ell
        result["c_ell_cross_sigma"] = "degree", cross.sigma
        result["c_ell_cross_kept"] = "degree", cross.kept
        result.attrs |= {"epochs": len(by_epoch), "c_ell_shot_noise": cross.shot_noise}
        best_fits = dict(zip(origins, map(complex_coefficients, cross.best_fits), strict=True))
    else:
        best_fits = dict.fromkeys(origins, complex_coefficients(skies.best_fit.mean))

    map_caveats, correlation = about_map(result, data, model, cut, best_fits)
    caveats = [
        *standing_caveats(data, None),
        *about_ignored_calibration(model, "map"),
        *map_caveats,
        *about_monopole(result, skies),
        *about_noiseless_power(data),
        *signal.spectrum.caveats,
    ]
    # Neighbouring bins that share noise widen the scatter of a sum over them.
    widening = np.sqrt(1 + 2 * correlation)
    peak = map_peak(skies.dirty, skies.vectors, _loudest(result, "dirty_snr"), noise, widening)
    clean_peak = map_peak(skies.clean, skies.vectors, _loudest(result, "snr"), noise, widening)
    warn(caveats)
    result.attrs |= {
        "reference_frequency": model.reference_frequency,
        "hubble_constant": model.hubble_constant,
        "spectrum": signal.spectrum.describe(),
        "polarisation": signal.polarisation.describe(),
        "equinox": precessed_to(model),
        "c_ell_prior": PRIOR,
        "peak": peak,
        "clean_peak": clean_peak,
        "neighbour_correlation": correlation,
        **noise.model_dump(),
        **data_fields(data),
        **warning_fields(caveats),
    }
    if folder:
        with output.reporting(folder, call, _summarise(result)) as report:
            _write_report(report, result)
    return result


@printer_of(sky_map)
def _print(result: xr.Dataset, out: Path) -> Printout:
    summary = _summarise(result)
    parts: list[Table | Text] = [
        tables.map_peaks_table(summary),
        tables.power_table(summary),
        tables.power_limits_table(summary),
        wrapped(tables.map_setting(summary)),
    ]
    return Printout(summary, parts, out)


def _loudest(result: xr.Dataset, name: str) -> tuple[float, float]:
    """Return the right ascension and declination of a map's highest pixel, in degrees."""
    import healpy

    ra, dec = healpy.pix2ang(result.attrs["nside"], np.argmax(result[name].values), lonlat=True)
    return float(ra), float(dec)


def _summarise(result: xr.Dataset) -> dict[str, Any]:
    """Return what `stochpe map --json` prints."""
    peaks = {}
    for name in ("clean", "snr", "dirty_snr"):
        ra, dec = _loudest(result, name) if result.attrs["lmax"] else (None, None)
        peaks[name] = {"ra_deg": ra, "dec_deg": dec, "value": float(result[name].max())}
    spectra = {
        str(name): variable.values.tolist()
        for name, variable in result.items()
        if variable.dims == ("degree",)
    }
    return result.attrs | {
        "modes": result.sizes["mode"],
        "peaks": peaks,
        **spectra,
        "versions": versions(),
    }


def _write_report(report: Report, result: xr.Dataset) -> None:
    summary = report.summary
    setting = label(tables.setting_text(summary))
    title = f"Maps and angular power of {prose.spectrum_name(summary)} in {report.data_name}"
    report.introduce(title, tables.map_setting(summary))
    report.model(tables.map_setting(summary), *tables.map_method(summary))
    report.maps_are_j2000 = summary["equinox"] is not None
    report.cite(HARMONIC_MAPS)
    if "epochs" in summary:
        report.cite(EPOCHS)
    _write_power(report, result, setting)
    _write_maps(report, result, setting)
    report.page.details("The spectrum", summary["spectrum"] | summary["polarisation"])


def _write_power(report: Report, result: xr.Dataset, setting: str) -> None:
    report.page.heading("Angular power")
    limits = {title: result[name].values for name, title in _LIMITS.items() if name in result}
    numbers = report.table("c_ell_limits", tables.power_limits_table(report.summary))
    report.figure("c_ell_limits", power.limits_figure(limits, setting), "The limits.", numbers)
    estimates = {
        title: (result[name].values, result[f"{name}_sigma"].values, result[f"{name}_kept"].values)
        for name, title in _ESTIMATES.items()
        if name in result
    }
    numbers = report.table("c_ell", tables.power_table(report.summary))
    report.figure("c_ell", power.estimate_figure(estimates, setting), "The estimates.", numbers)


def _write_maps(report: Report, result: xr.Dataset, setting: str) -> None:
    summary = report.summary
    report.page.heading("Maps")
    report.table("peaks", tables.map_peaks_table(summary))
    cards: list[Card] = [
        ("EIGCUT", summary["eigenvalue_cut"], "relative to the largest eigenvalue"),
        ("SPECTRUM", json.dumps(summary["spectrum"])),
        ("POLAR", json.dumps(summary["polarisation"])),
        ("LMAX", summary["lmax"]),
        *unit_cards(summary),
    ]
    for name, (title, quantity, peak) in _MAPS.items():
        pixels = result[name].values
        unit = result[name].attrs.get("units", "").replace("1/sr", "sr-1")
        path = report.healpix(name, pixels, name.upper(), unit, cards)
        ringed = summary[peak] if peak and summary["lmax"] else None
        plot = sky_figure(pixels, f"{title}\n{setting}", quantity, ringed)
        report.figure(name, plot, f"{title}.", path)
