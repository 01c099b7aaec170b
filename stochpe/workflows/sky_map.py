"""Sky maps and the angular power spectrum."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from stochpe.caveats import warn
from stochpe.files.settings import spelling_forgiven
from stochpe.files.text import PathLike
from stochpe.likelihood.broadband import in_real_harmonics
from stochpe.limits import check_lmax, check_nside
from stochpe.models.model import Model, ModelLike, as_model
from stochpe.physics.grid import Band
from stochpe.physics.real_harmonics import complex_coefficients
from stochpe.quality.exclusions import FileLists
from stochpe.report.tables import PER_STERADIAN, polarisation_text
from stochpe.searches import maps, power_limits
from stochpe.searches.checks.assumptions import about_ignored_calibration
from stochpe.searches.checks.maps import about_map
from stochpe.searches.cross_epochs import cross_power
from stochpe.searches.estimate import lone_spectrum
from stochpe.searches.map_peaks import map_peak
from stochpe.searches.peaks import Draws
from stochpe.store.epochs import in_epochs
from stochpe.store.false_weight import for_polarisations
from stochpe.store.read import Stores
from stochpe.store.selection import (
    nothing_left,
    select_data,
    settle_lmax,
    standing_caveats,
)
from stochpe.workflows import output
from stochpe.workflows.summary import versions

_ESTIMATES = {"c_ell": "All the data", "c_ell_cross": "Products of epochs"}
_LIMITS = {
    "c_ell_upper_limit_95": "Bayesian, with no cut",
    "c_ell_clean_upper_limit_95": "From the clean map, whose cut removes power",
}
#: Each map's title, and the label of its colour bar.
_MAPS = {
    "dirty": ("Dirty map", r"$X$ [sr]"),
    "dirty_snr": ("Dirty map over its sigma", "SNR"),
    "clean": ("Clean map", PER_STERADIAN),
    "sigma": ("Sigma of the clean map", PER_STERADIAN),
    "snr": ("Clean map over its sigma", "SNR"),
}


@spelling_forgiven
def sky_map(
    stores: Stores,
    model: ModelLike,
    out: PathLike | None = None,
    *,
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
    model
        One component with a fixed spectrum. Its sky, amplitude and calibration play no part.
    out
        A folder for HEALPix FITS files, figures and a summary.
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
    model = as_model(model)
    signal = lone_spectrum(model, "map")
    cut = maps.Cut.of(eigenvalue_cut, keep_fraction)
    check_nside(nside)
    noise = Draws.chosen(draws, seed)
    data = select_data(stores, baselines=baselines, band=band, notch=notch)
    data = for_polarisations(data, model)
    check_lmax(lmax := settle_lmax(data, model.lmax if lmax is None else lmax))
    folder = None if out is None else output.prepare(out, clash="flux_upper_limit.fits")

    if not any(one.frequencies().size for one in data):
        raise nothing_left()
    each = in_epochs(data) if epochs else []
    found, skies = maps.solve(*in_real_harmonics(data, model, lmax), lmax, cut, int(nside))
    best_fits = dict.fromkeys((one.origin for one in data), found["best_fit_lm"].values)
    if epochs:
        cross = cross_power((in_real_harmonics(one.data, model, lmax) for one in each), cut)
        found["c_ell_cross"] = "degree", cross.c_ell
        found["c_ell_cross_sigma"] = "degree", cross.sigma
        found["c_ell_cross_kept"] = "degree", cross.kept
        found.attrs |= {"epochs": len(each), "c_ell_shot_noise": cross.shot_noise}
        best_fits = dict(zip(best_fits, map(complex_coefficients, cross.best_fits), strict=True))
    doubts, correlation = about_map(found, data, model, cut, best_fits)
    caveats = [*standing_caveats(data, None), *about_ignored_calibration(model, "map"), *doubts]
    peak, clean_peak = (
        map_peak(sky, _loudest(found, name), noise, np.sqrt(1 + 2 * correlation))
        for sky, name in zip(skies, ("dirty_snr", "snr"), strict=True)
    )
    found = found.drop_vars("best_fit_lm")
    found.attrs |= {
        "reference_frequency": model.reference_frequency,
        "hubble_constant": model.hubble_constant,
        "spectrum": signal.spectrum.describe(),
        "polarisation": signal.polarisation.describe(),
        "c_ell_prior": power_limits.PRIOR,
        "peak": peak,
        "clean_peak": clean_peak,
        "neighbour_correlation": correlation,
        **noise.model_dump(),
        "data": [one.describe() for one in data],
        "warnings": warn(caveats),
    }
    if folder:
        with output.results(folder, summarise_map(found)) as draft:
            _write(found, model, draft)
    return found


def _loudest(found: xr.Dataset, name: str) -> tuple[float, float]:
    import healpy

    ra, dec = healpy.pix2ang(found.attrs["nside"], np.argmax(found[name].values), lonlat=True)
    return float(ra), float(dec)


def summarise_map(found: xr.Dataset) -> dict[str, Any]:
    """Return what `stochpe map --json` prints."""

    def peak(name: str) -> dict[str, float]:
        ra, dec = _loudest(found, name)
        return {"ra_deg": ra, "dec_deg": dec, "value": float(found[name].max())}

    return found.attrs | {
        "modes": found.sizes["mode"],
        "peaks": {name: peak(name) for name in ("clean", "snr", "dirty_snr")},
        **{
            str(name): one.values.tolist() for name, one in found.items() if one.dims == ("degree",)
        },
        "versions": versions(),
    }


def _write(found: xr.Dataset, model: Model, folder: Path) -> None:
    from stochpe.report import power, skies, style

    about = found.attrs
    cards = [
        ("EIGCUT", about["eigenvalue_cut"], "relative to the largest eigenvalue"),
        ("POLAR", json.dumps(about["polarisation"])),
        *output.sky_cards(about["lmax"], model, about["warnings"], about["data"]),
    ]
    setting = r"$\ell_\mathrm{{max}}$ = {lmax}, at {reference_frequency:g} Hz".format(**about)
    setting += polarisation_text(about["polarisation"])
    for name, (title, quantity) in _MAPS.items():
        pixels, units = found[name].values, found[name].attrs.get("units", "")
        unit = units.replace("1/sr", "sr-1")
        output.write_healpix(folder / f"{name}.fits", pixels, name.upper(), unit, cards)
        style.save(
            skies.healpix_figure(pixels, f"{title}: {setting}", quantity), folder / f"{name}.png"
        )
    estimates = {
        label: (found[name].values, found[f"{name}_sigma"].values, found[f"{name}_kept"].values)
        for name, label in _ESTIMATES.items()
        if name in found
    }
    style.save(power.estimate_figure(estimates), folder / "c_ell.png")
    limits = {label: found[name].values for name, label in _LIMITS.items() if name in found}
    style.save(power.limits_figure(limits, setting), folder / "c_ell_limits.png")
