"""Warnings about a map in spherical harmonics, and about its angular power."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from stochpe.arrays import Complexes
from stochpe.diagnostics.fits import Fitted, about_fit
from stochpe.diagnostics.losses import about_turn
from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.diagnostics.residuals import neighbour_correlation
from stochpe.likelihood.filters import matched_filter
from stochpe.models.model import Model, fixed_values, frequencies_of, precessed_to, signals_of
from stochpe.models.skies import isotropic, point
from stochpe.physics.harmonics import lmax_of
from stochpe.response.skies import Template
from stochpe.searches.limits import upper_limit
from stochpe.searches.maps import LVK_CUT, EigenvalueCut, HarmonicMaps
from stochpe.store.selection import BaselineData

#: Y₁₀, which sees the imaginary part of a steady CSD as the monopole sees its real part.
_POLAR_DIPOLE = np.array([0, 0, 1, 0], dtype=np.complex128)
#: With less of an ℓ's power than this, its C_ℓ is misleading.
_ENOUGH_KEPT = 0.8
#: The variables that hold the part of each ℓ that a cut keeps, and what to call that cut.
_CUT_NAMES = {"c_ell_kept": "The eigenvalue cut", "c_ell_cross_kept": "The cut in each epoch"}
#: A sky is plainly uneven below this p-value of its χ², or with a point of this SNR.
_UNEVEN_P_VALUE = 1e-4
_UNEVEN_SNR = 5.0
#: A limit is worth a warning if it would be this many times higher.
_MUCH_HIGHER = 1.1


def about_map(
    maps: xr.Dataset,
    data: Sequence[BaselineData],
    model: Model,
    cut: EigenvalueCut,
    best_fits: Mapping[str, Complexes],
) -> tuple[list[Caveat], float]:
    """Check what the best sky leaves of the data, and what the eigenvalue cut removes.

    A map assumes no sky, so the residual is tested towards the map's peak, and in its steady part.

    Parameters
    ----------
    maps : Dataset
        From `searches.maps.solve`.
    data, model, cut
        What the maps were made from.
    best_fits : mapping of (n_mode,) complex arrays
        The Ω_ℓm that fit each store best, by the store's `origin`.

    Returns
    -------
    caveats : list of Caveat
    correlation : float
        That of neighbouring bins.
    """
    [signal] = signals_of(model)
    values = fixed_values(model)
    tested = _skies_to_test(maps)
    equinox = precessed_to(model)

    fits = []
    for baseline in data:
        skies = [*tested.values(), np.sqrt(4 * np.pi) * best_fits[baseline.origin]]
        templates = [
            Template(sky, lmax_of(sky.size), signal.polarisation, equinox) for sky in skies
        ]
        output = matched_filter(
            baseline, templates, values, model.hubble_constant, read_overlap=False
        )
        if not output:
            continue
        shape = signal.shape(frequencies_of(model, output.frequency), values)
        # The fit is the last sky alone, and the others are only looked along.
        omega = np.zeros((shape.size, len(skies)))
        omega[:, -1] = shape
        fits.append(Fitted(output, omega, np.repeat(shape[:, np.newaxis], len(tested), axis=1)))

    outputs = [fit.output for fit in fits]
    shapes = [fit.shape[:, 0] for fit in fits]
    caveats = [
        *about_fit(fits, list(tested), maps.sizes["mode"]),
        *about_turn(outputs, shapes, templates[0], values, "the map's peak"),
        *_about_lost_power(maps),
        *_about_unmeasured_modes(maps, cut),
        *_about_clean_limits(maps, cut),
    ]
    return caveats, neighbour_correlation([fit.residual() for fit in fits])


def _skies_to_test(maps: xr.Dataset) -> dict[str, Complexes]:
    """Return the skies along which the residual is tested, by what to call their SNRs."""
    import healpy

    lmax = maps.attrs["lmax"]
    loudest_pixel = np.argmax(maps["dirty_snr"].values)
    ra_deg, dec_deg = healpy.pix2ang(maps.attrs["nside"], loudest_pixel, lonlat=True)
    skies = {"the SNR of the map's peak": point(lmax, ra_deg, dec_deg)}
    if lmax:
        skies["the SNR of the monopole"] = isotropic(0)
        skies["the SNR of the dipole along the pole"] = _POLAR_DIPOLE
    return skies


EIGENVALUE_CUT = WarningKind(
    "eigenvalue-cut",
    "The [eigenvalue cut](maps.md#the-eigenvalue-cut) removes over 20% of the power at some ℓ. Do "
    "not quote that C_ℓ as a limit.",
)


def _about_lost_power(maps: xr.Dataset) -> list[Caveat]:
    caveats = []
    for variable, cut_name in _CUT_NAMES.items():
        if variable not in maps:
            continue
        kept = maps[variable].values
        degrees = np.flatnonzero(kept < _ENOUGH_KEPT)
        if not degrees.size:
            continue
        runs = np.split(degrees, np.flatnonzero(np.diff(degrees) > 1) + 1)
        ranges = [f"{run[0]} to {run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs]
        text = (
            f"{cut_name} removes over {1 - _ENOUGH_KEPT:.0%} of the power at l = "
            f"{', '.join(ranges)}, and keeps only {kept.min():.1%} at l = {np.argmin(kept)} "
            f"({variable}). C_l and its sigma are too small there by about as much, so they are no "
            "limit. Lower lmax or the cut, add baselines, or quote c_ell_upper_limit_95, which has "
            "no cut."
        )
        caveats.append(EIGENVALUE_CUT(text))
    return caveats


UNMEASURED_MODES = WarningKind(
    "unmeasured-modes",
    "`--keep-fraction` asks for too many modes: some of them are only rounding error. Lower ℓmax.",
)


def _about_unmeasured_modes(maps: xr.Dataset, cut: EigenvalueCut) -> list[Caveat]:
    wanted = cut.count(maps.sizes["mode"])
    kept = maps.attrs["modes_kept"]
    if not cut.fraction or wanted <= kept:
        return []
    text = (
        f"Of the {wanted} modes that were to be kept, only {kept} are more than rounding error, "
        "and even those may be mostly noise. Lower lmax."
    )
    return [UNMEASURED_MODES(text)]


BEYOND_CLEAN_CUT = WarningKind(
    "beyond-clean-cut",
    "The clean map's limit on some C_ℓ is beyond 10σ, where the LVK's recipe would cut it off, so "
    "it is given without that cut. Fit a model of the sky.",
)


def _about_clean_limits(maps: xr.Dataset, cut: EigenvalueCut) -> list[Caveat]:
    if not cut.fraction:
        return []
    degrees = np.flatnonzero(maps["c_ell_clean_upper_limit_95"] > LVK_CUT * maps["c_ell_sigma"])
    if not degrees.size:
        return []
    text = (
        f"At l = {', '.join(map(str, degrees))} the clean map's C_l is far above its noise. "
        f"The LVK's recipe cuts a limit off at {LVK_CUT:g} sigma, which is too low there, "
        "so c_ell_clean_upper_limit_95 is given without that cut. Fit a model of the sky."
    )
    return [BEYOND_CLEAN_CUT(text)]


ANISOTROPIC_MONOPOLE = WarningKind(
    "anisotropic-monopole",
    "The limit on C₀ may be too low, as the sky is "
    "[plainly uneven](angular-power.md#a-limit-on-each-multipole). Quote the other limit that the "
    "warning gives, or fit the sky.",
)


def about_monopole(maps: xr.Dataset, skies: HarmonicMaps) -> list[Caveat]:
    """The limit on C₀ takes the sky as isotropic. Where it plainly is not, that may lower it."""
    if not _is_uneven(maps, skies):
        return []

    # The monopole's limit with every other mode left free, from its best fit and its variance.
    best_fit = skies.best_fit
    fisher = np.array([[0.5 / np.sum(best_fit.spread[0] ** 2)]])
    [joint_limit] = upper_limit(best_fit.mean[0] * fisher, fisher, [0.0])
    stated_limit = float(maps["c_ell_upper_limit_95"][0]) ** 0.5
    if joint_limit < _MUCH_HIGHER * stated_limit:
        return []
    text = (
        f"The sky is not isotropic, but the limit of {stated_limit:.2g}/sr on C_0^1/2 assumes so, "
        f"and may be too low. With every mode to lmax left free it is {joint_limit:.2g}/sr. Each "
        "other limit also allows for one l alone. Fit a model of the sky."
    )
    return [ANISOTROPIC_MONOPOLE(text)]


def _is_uneven(maps: xr.Dataset, skies: HarmonicMaps) -> bool:
    """Say whether the best sky, or the best point, has far more SNR² than the monopole alone."""
    x = skies.dirty.mean
    monopole_snr_squared = x[0] ** 2 / np.sum(skies.dirty.spread[0] ** 2)
    other_modes = skies.best_fit.spread.shape[1] - 1
    chi_square = x @ skies.best_fit.mean - monopole_snr_squared
    if other_modes > 0 and chdtrc(other_modes, chi_square) < _UNEVEN_P_VALUE:
        return True
    return bool(maps["dirty_snr"].max() ** 2 - monopole_snr_squared > _UNEVEN_SNR**2)
