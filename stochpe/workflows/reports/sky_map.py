"""The maps, tables and figures of a search in spherical harmonics."""

import json

import xarray as xr

from stochpe.report import citations
from stochpe.report.figures import power
from stochpe.report.figures.skies import PER_STERADIAN, sky_figure
from stochpe.report.figures.style import label
from stochpe.report.headers import Card, unit_cards
from stochpe.report.tables import maps as tables
from stochpe.report.writer import Report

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


def write(report: Report, found: xr.Dataset) -> None:
    about = report.summary
    setting = label(tables.setting_text(about, in_full=False))
    report.cite(citations.HARMONIC_MAPS, *[citations.EPOCHS] * ("epochs" in about))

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
