"""The doubts about a map: what its eigenvalue cut removes, and the cheap checks of its data."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from stochpe.arrays import Complexes, Floats
from stochpe.diagnostics.fits import Fitted, about_fit
from stochpe.diagnostics.losses import about_turn
from stochpe.diagnostics.register import Caveat
from stochpe.diagnostics.residuals import neighbour_correlation
from stochpe.likelihood.filters import matched_filter
from stochpe.models.model import Model, fixed_values, frequencies_of, signals_of
from stochpe.models.skies import isotropic, point
from stochpe.physics.harmonics import lmax_of
from stochpe.response.skies import Template
from stochpe.searches.limits import upper_limit
from stochpe.searches.maps import LVK_CUT, Cut, Skies
from stochpe.store.selection import BaselineData

#: With less of an ℓ's power than this, its C_ℓ is misleading.
_ENOUGH_KEPT = 0.8
_CUT = {"c_ell_kept": "The eigenvalue cut", "c_ell_cross_kept": "The cut in each epoch"}
#: A sky is plainly uneven below this p-value of its χ², or with a point of this SNR.
_UNEVEN, _POINT_SNR = 1e-4, 5.0
#: A limit is worth a warning if it would be this many times higher.
_LOWERED = 1.1
#: Y₁₀, which sees the imaginary part of a steady CSD as the monopole sees its real part.
_POLAR_DIPOLE = np.array([0, 0, 1, 0], dtype=np.complex128)


def about_map(
    found: xr.Dataset,
    data: Sequence[BaselineData],
    model: Model,
    cut: Cut,
    best_fits: Mapping[str, Complexes],
) -> tuple[list[Caveat], float]:
    """Test the residual of each store's best sky along the map's peak, and its steady part.

    Also return the correlation of neighbouring bins.
    """
    import healpy

    lmax, [signal] = found.attrs["lmax"], signals_of(model)
    pixel = np.argmax(found["dirty_snr"].values)
    tested = {
        "the SNR of the map's peak": point(
            lmax, *healpy.pix2ang(found.attrs["nside"], pixel, lonlat=True)
        )
    }
    if lmax:
        tested["the SNR of the monopole"] = isotropic(0)
        tested["the SNR of the dipole along the pole"] = _POLAR_DIPOLE
    fits = []
    for one in data:
        best = np.sqrt(4 * np.pi) * best_fits[one.origin]
        every = [
            Template(sky, lmax_of(sky.size), signal.polarisation)
            for sky in (*tested.values(), best)
        ]
        if output := matched_filter(
            one, every, fixed_values(model), model.hubble_constant, read_overlap=False
        ):
            shape = signal.shape(frequencies_of(model, output.frequency), fixed_values(model))
            omega = np.outer(shape, np.arange(len(every)) == len(tested))
            fits.append(Fitted(output, omega, np.repeat(shape[:, np.newaxis], len(tested), axis=1)))
    outputs, shapes = [one.output for one in fits], [one.shape[:, 0] for one in fits]
    turn = about_turn(outputs, shapes, every[0], fixed_values(model), "the map's peak")
    caveats = about_fit(fits, list(tested), found.sizes["mode"]) + turn
    correlation = neighbour_correlation([one.residual() for one in fits])
    return caveats + _about_cuts(found, cut), correlation


def about_monopole(found: xr.Dataset, skies: Skies) -> list[Caveat]:
    """The limit on C₀ takes the sky as isotropic. Where it plainly is not, that may lower it."""
    x, (best, spread) = skies.dirty.mean, skies.best_fit
    monopole = x[0] ** 2 / np.sum(skies.dirty.spread[0] ** 2)
    uneven = spread.shape[1] > 1 and chdtrc(spread.shape[1] - 1, x @ best - monopole) < _UNEVEN
    if not (uneven or found["dirty_snr"].max() ** 2 - monopole > _POINT_SNR**2):
        return []
    half_fisher = np.array([[0.5 / np.sum(spread[0] ** 2)]])
    [joint] = upper_limit(best[0] * half_fisher, half_fisher, [0.0])
    if joint < _LOWERED * (stated := float(found["c_ell_upper_limit_95"][0]) ** 0.5):
        return []
    text = (
        f"The sky is not isotropic, but the limit of {stated:.2g}/sr on C_0^1/2 assumes so, and "
        f"may be too low. With every mode to lmax left free it is {joint:.2g}/sr. Each other limit "
        "also allows for one l alone. Fit a model of the sky."
    )
    return [Caveat("anisotropic-monopole", text)]


def _about_cuts(found: xr.Dataset, cut: Cut) -> list[Caveat]:
    caveats = [
        caveat
        for name, whose in _CUT.items()
        if name in found
        for caveat in _about_cut(found[name].values, name, whose)
    ]
    if cut.fraction and (wanted := cut.count(found.sizes["mode"])) > found.attrs["modes_kept"]:
        text = (
            f"Of the {wanted} modes that were to be kept, only {found.attrs['modes_kept']} are "
            "more than rounding error, and even those may be mostly noise. Lower lmax."
        )
        caveats.append(Caveat("unmeasured-modes", text))
    if cut.fraction:
        limits = found["c_ell_clean_upper_limit_95"] > LVK_CUT * found["c_ell_sigma"]
        if beyond := np.flatnonzero(limits).tolist():
            text = (
                f"At l = {', '.join(map(str, beyond))} the clean map's C_l is far above its noise. "
                f"The LVK's recipe cuts a limit off at {LVK_CUT:g} sigma, which is too low there, "
                "so c_ell_clean_upper_limit_95 is given without that cut. Fit a model of the sky."
            )
            caveats.append(Caveat("beyond-clean-cut", text))
    return caveats


def _about_cut(kept: Floats, name: str, whose: str) -> list[Caveat]:
    if not (poor := np.flatnonzero(kept < _ENOUGH_KEPT)).size:
        return []
    runs = np.split(poor, np.flatnonzero(np.diff(poor) > 1) + 1)
    which = ", ".join(f"{run[0]}" + f" to {run[-1]}" * (run.size > 1) for run in runs)
    return [
        Caveat(
            "eigenvalue-cut",
            f"{whose} removes over {1 - _ENOUGH_KEPT:.0%} of the power at l = {which}, and keeps "
            f"only {kept.min():.1%} at l = {np.argmin(kept)} ({name}). C_l and its sigma are too "
            "small there by about as much, so they are no limit. Lower lmax or the cut, add "
            "baselines, or quote c_ell_upper_limit_95, which has no cut.",
        )
    ]
