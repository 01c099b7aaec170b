"""Sky maps and the angular power spectrum.

The maps, tables and figures of a search in spherical harmonics.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from stochpe.commands import output
from stochpe.commands.summary import versions
from stochpe.diagnostics.fits import about_ignored_calibration, about_noiseless_power
from stochpe.diagnostics.maps import about_map, about_monopole
from stochpe.diagnostics.register import warn
from stochpe.io.exclusions import FileLists
from stochpe.io.settings import spelling_forgiven
from stochpe.io.text import PathLike
from stochpe.likelihood.sampled_skies import in_real_harmonics
from stochpe.limits import check_lmax, check_nside
from stochpe.models.model import ModelLike, as_model
from stochpe.physics.grid import Band
from stochpe.physics.harmonics import complex_coefficients
from stochpe.report.figures import power
from stochpe.report.figures.skies import PER_STERADIAN, sky_figure
from stochpe.report.figures.style import label
from stochpe.report.page import EPOCHS, HARMONIC_MAPS
from stochpe.report.repeat import Call
from stochpe.report.tables import maps as tables
from stochpe.report.writer import Card, Report, unit_cards
from stochpe.searches import maps
from stochpe.searches.cross_epochs import cross_power
from stochpe.searches.estimate import check_spectrum_flags, lone_spectrum, power_law_model
from stochpe.searches.maps import PRIOR
from stochpe.searches.peaks import Draws, map_peak
from stochpe.store.false_weight import for_polarisations
from stochpe.store.read import Stores
from stochpe.store.selection import (
    in_epochs,
    nothing_left,
    select_data,
    settle_lmax,
    standing_caveats,
)


@spelling_forgiven
def sky_map(
    stores: Stores,
    model: ModelLike | None = None,
    out: PathLike | None = None,
    *,
    alpha: float | None = None,
    polarisation: str | None = None,
    lmax: int | None = None,
    eigenvalue_cut: float = 1e-3,
    keep_fraction: float | None = None,
    epochs: bool = False,
    nside: int = 32,
    draws: int = 1000,
    seed: int | None = None,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> xr.Dataset:
    """Make the dirty and clean maps and C_ℓ. docs/maps.md lists the Dataset's variables.

    Parameters
    ----------
    stores, baselines, band, notch
        As for `Likelihood`.
    model, alpha, polarisation
        As for `radiometer`, but with one spectrum. A model's calibration plays no part.
    out
        A folder for HEALPix FITS files and the report.
    lmax
        By default the model's, or else the store's.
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
    """
    call = Call.of(sky_map, locals())
    check_spectrum_flags("A map", alpha, model, polarisation)
    model = power_law_model(alpha, polarisation) if model is None else as_model(model)
    signal = lone_spectrum(model, "map")
    cut = maps.Cut.of(eigenvalue_cut, keep_fraction)
    check_nside(nside)
    noise = Draws.chosen(draws, seed)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    data = for_polarisations(data, model)
    check_lmax(lmax := settle_lmax(data, model.lmax if lmax is None else lmax))
    folder = None if out is None else output.prepare(out, clash="radiometer")

    if not any(one.frequencies().size for one in data):
        raise nothing_left()
    each = in_epochs(data) if epochs else []
    found, skies = maps.solve(*in_real_harmonics(data, model, lmax), lmax, cut, int(nside))
    best_fits = dict.fromkeys(
        (one.origin for one in data), complex_coefficients(skies.best_fit.mean)
    )
    if epochs:
        cross = cross_power((in_real_harmonics(one.data, model, lmax) for one in each), cut)
        found["c_ell_cross"] = "degree", cross.c_ell
        found["c_ell_cross_sigma"] = "degree", cross.sigma
        found["c_ell_cross_kept"] = "degree", cross.kept
        found.attrs |= {"epochs": len(each), "c_ell_shot_noise": cross.shot_noise}
        best_fits = dict(zip(best_fits, map(complex_coefficients, cross.best_fits), strict=True))
    doubts, correlation = about_map(found, data, model, cut, best_fits)
    doubts += about_monopole(found, skies) + about_noiseless_power(data)
    doubts += signal.spectrum.caveats
    caveats = [*standing_caveats(data, None), *about_ignored_calibration(model, "map"), *doubts]
    peak, clean_peak = (
        map_peak(sky, skies.vectors, _loudest(found, name), noise, np.sqrt(1 + 2 * correlation))
        for sky, name in [(skies.dirty, "dirty_snr"), (skies.clean, "snr")]
    )
    found.attrs |= {
        "reference_frequency": model.reference_frequency,
        "hubble_constant": model.hubble_constant,
        "spectrum": signal.spectrum.describe(),
        "polarisation": signal.polarisation.describe(),
        "c_ell_prior": PRIOR,
        "peak": peak,
        "clean_peak": clean_peak,
        "neighbour_correlation": correlation,
        **noise.model_dump(),
        "data": [one.describe() for one in data],
        "warnings": warn(caveats),
    }
    if folder:
        from stochpe.commands.sky_map import _write_report

        with output.reporting(folder, call, summarise_map(found)) as report:
            _write_report(report, found)
    return found


def _loudest(found: xr.Dataset, name: str) -> tuple[float, float]:
    import healpy

    ra, dec = healpy.pix2ang(found.attrs["nside"], np.argmax(found[name].values), lonlat=True)
    return float(ra), float(dec)


def summarise_map(found: xr.Dataset) -> dict[str, Any]:
    """Return what `stochpe map --json` prints."""

    def peak(name: str) -> dict[str, float | None]:
        ra, dec = _loudest(found, name) if found.attrs["lmax"] else (None, None)
        return {"ra_deg": ra, "dec_deg": dec, "value": float(found[name].max())}

    return found.attrs | {
        "modes": found.sizes["mode"],
        "peaks": {name: peak(name) for name in ("clean", "snr", "dirty_snr")},
        **{
            str(name): one.values.tolist() for name, one in found.items() if one.dims == ("degree",)
        },
        "versions": versions(),
    }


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


def _write_report(report: Report, found: xr.Dataset) -> None:
    about = report.summary
    setting = label(tables.setting_text(about, in_full=False))
    report.cite(HARMONIC_MAPS, *[EPOCHS] * ("epochs" in about))

    report.page.heading("Angular power")
    limits = {title: found[name].values for name, title in _LIMITS.items() if name in found}
    numbers = report.table("c_ell_limits", tables.power_limits_table(about))
    report.figure("c_ell_limits", power.limits_figure(limits, setting), "The limits.", numbers)
    estimates = {
        title: (found[name].values, found[f"{name}_sigma"].values, found[f"{name}_kept"].values)
        for name, title in _ESTIMATES.items()
        if name in found
    }
    numbers = report.table("c_ell", tables.power_table(about))
    report.figure("c_ell", power.estimate_figure(estimates, setting), "The estimates.", numbers)

    report.page.heading("Maps")
    report.table("peaks", tables.map_peaks_table(about))
    cards: list[Card] = [
        ("EIGCUT", about["eigenvalue_cut"], "relative to the largest eigenvalue"),
        ("POLAR", json.dumps(about["polarisation"])),
        ("LMAX", about["lmax"]),
        *unit_cards(about),
    ]
    for name, (title, quantity, peak) in _MAPS.items():
        pixels, unit = found[name].values, found[name].attrs.get("units", "")
        path = report.healpix(name, pixels, name.upper(), unit.replace("1/sr", "sr-1"), cards)
        ringed = about[peak] if peak and about["lmax"] else None
        plot = sky_figure(pixels, f"{title}\n{setting}", quantity, ringed)
        report.figure(name, plot, f"{title}.", path)
    report.page.details("The spectrum", about["spectrum"] | about["polarisation"])
