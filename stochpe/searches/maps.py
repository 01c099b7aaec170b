"""The conventional search in spherical harmonics: dirty map, clean map, and C_ℓ with its limits.

The sky is Ω_GW(f_ref, n̂) = Σ Ω_ℓm Y_ℓm per steradian. It is real, so the work is done on its
coefficients r in real harmonics, for which

    ln L = r·X − ½ r·Γr

X is the dirty map, and the Fisher matrix Γ is its covariance. The clean map is Γ⁻¹X, over those
eigenvectors of Γ that a cut keeps.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft

from stochpe.arrays import Bools, Floats
from stochpe.errors import StochpeError, no_spectrum
from stochpe.physics.gaussian import Diagonal, DirtyMap
from stochpe.physics.harmonics import (
    Coefficients,
    lmax_of,
    mode_count,
    modes,
    on_pixels,
    per_degree,
    real_basis,
)
from stochpe.searches.limits import LEVEL, upper_limit

#: By default, eigenvalues below this part of the largest are cut.
DEFAULT_CUT = 1e-3
#: Eigenvalues below this part of the largest are rounding error.
_ROUNDING = 1e-13
#: Eigenvalues that differ by less than this part are equal.
_EQUAL = 1e-9

#: The prior on C_ℓ^½ is uniform up to this, in 1/sr. No background is so strong.
MAXIMUM = 1.0
#: That prior, in the words that are saved with a map.
PRIOR = (
    "uniform in C_l^1/2 from 0 to 1/sr, for a Gaussian sky with no power at any other l. The "
    "monopole is not random: its prior is uniform in its amplitude, from 0 up"
)
#: The posterior is integrated in ln C_ℓ^½ with this step.
_LOG_STEP = 0.004
#: That grid starts this far below the noise of the best measured mode.
_LOG_MARGIN = 12.0

#: The LVK cuts the distribution of a clean map's C_ℓ at this many sigma.
LVK_CUT = 10.0
#: That distribution is held on this many points.
_NOISE_POINTS = 2**14
#: In sigmas, they are this far apart, and the distribution is blurred by a Gaussian this wide.
_NOISE_SPACING = 0.003
_NOISE_BLUR = 0.005


class EigenvalueCut(NamedTuple):
    """Which eigenvectors of Γ are kept in the clean map."""

    #: Those whose eigenvalue is above this part of the largest.
    eigenvalue: float
    #: Or, if it is given, this part of them by count.
    fraction: float | None

    @classmethod
    def of(cls, eigenvalue: float, fraction: float | None) -> "EigenvalueCut":
        """Check a user's options."""
        if not 1e-14 <= eigenvalue < 1:
            raise StochpeError(
                f"The eigenvalue cut is {eigenvalue:g}, but must be from 1e-14 to below 1."
            )
        if fraction is not None and not 0 < fraction <= 1:
            raise StochpeError(f"keep_fraction is {fraction:g}, but must be above 0 and at most 1.")
        if fraction is not None and eigenvalue != DEFAULT_CUT:
            raise StochpeError("Give an eigenvalue cut or a fraction to keep, not both.")
        return cls(eigenvalue, fraction)

    def count(self, modes: int) -> int:
        """Return the most that it keeps of so many modes."""
        if self.fraction is None:
            return modes
        # The LVK rounds down. The last bit of a fraction such as 2/3 must not cost a mode.
        return max(int(self.fraction * modes + 1e-9), 1)

    def keeps(self, eigenvalues: Floats) -> Bools:
        """Say which of these rising eigenvalues are kept."""
        if self.fraction is None:
            return eigenvalues > self.eigenvalue * eigenvalues[-1]
        first_kept = eigenvalues.size - self.count(eigenvalues.size)
        by_count = np.arange(eigenvalues.size) >= first_kept
        return by_count & (eigenvalues > _ROUNDING * eigenvalues[-1])


class HarmonicMaps(NamedTuple):
    """The maps in real harmonics, each with its covariance."""

    dirty: Coefficients
    clean: Coefficients
    #: The clean map with no cut.
    best_fit: Coefficients
    #: The eigenvectors of Γ, as columns. Each sky's spread is along the last of them.
    vectors: Floats


def solve(
    x: Floats, fisher: Floats, lmax: int, cut: EigenvalueCut, nside: int
) -> tuple[xr.Dataset, HarmonicMaps]:
    """Invert Γ over the modes that the cut keeps, and make the maps and C_ℓ.

    Parameters
    ----------
    x : (n_mode,) array, in sr
        The dirty map X, in real harmonics. There are (ℓmax + 1)² modes.
    fisher : (n_mode, n_mode) array, in sr²
    lmax : int
    cut : Cut
    nside : int
        The HEALPix resolution at which the maps are sampled.

    Returns
    -------
    maps : Dataset
        With the variables that docs/maps.md lists.
    skies : Skies
    """
    if not (np.isfinite(fisher).all() and fisher.any()):
        raise no_spectrum()
    eigenvalues, vectors = eigenmodes(fisher, cut)
    dirty = Coefficients(x, vectors * np.sqrt(eigenvalues.clip(0)))
    clean, kept_vectors = clean_sky(x, eigenvalues, vectors, cut)
    n_kept = kept_vectors.shape[1]

    dirty_map, dirty_sigma, clean_map, clean_sigma = on_pixels([dirty, clean], nside)
    c_ell, c_ell_sigma = _angular_power(clean, lmax)
    power_kept = per_degree(np.sum(kept_vectors**2, axis=1)).clip(0, 1)

    to_complex = real_basis(lmax)
    ell, m = modes(lmax)
    maps = xr.Dataset(
        {
            "dirty": ("pixel", dirty_map, {"units": "sr"}),
            "dirty_snr": ("pixel", dirty_map / dirty_sigma),
            "clean": ("pixel", clean_map, {"units": "1/sr"}),
            "sigma": ("pixel", clean_sigma, {"units": "1/sr"}),
            "snr": ("pixel", clean_map / clean_sigma),
            "dirty_lm": ("mode", to_complex @ x),
            "clean_lm": ("mode", to_complex @ clean.mean),
            "c_ell": ("degree", c_ell),
            "c_ell_sigma": ("degree", c_ell_sigma),
            "c_ell_kept": ("degree", power_kept),
            "c_ell_upper_limit_95": ("degree", power_limits(x, fisher)),
            "eigenvalue": ("rank", eigenvalues[::-1]),
        },
        coords={"ell": ("mode", ell), "m": ("mode", m), "degree": np.arange(lmax + 1)},
        attrs={
            "lmax": lmax,
            "nside": nside,
            "eigenvalue_cut": cut.eigenvalue,
            "modes_kept": n_kept,
        },
    )
    if cut.fraction is not None:
        maps["c_ell_clean_upper_limit_95"] = "degree", _clean_limits(c_ell, clean)
        maps.attrs["eigenvalue_cut"] = float(eigenvalues[-n_kept] / eigenvalues[-1])
        maps.attrs["keep_fraction"] = cut.fraction
    return maps, HarmonicMaps(dirty, clean, best_fit(x, eigenvalues, vectors), vectors)


def eigenmodes(fisher: Floats, cut: EigenvalueCut) -> tuple[Floats, Floats]:
    """Return the rising eigenvalues of Γ, and its eigenvectors as columns.

    Whole days measure the modes m and −m equally well. If a cut by count falls among such equals,
    the vectors are chosen by their place in the harmonics, and not by the processor's rounding.
    """
    eigenvalues, vectors = np.linalg.eigh(fisher)
    last_kept = eigenvalues[-cut.count(eigenvalues.size)]
    are_tied = abs(eigenvalues - last_kept) < _EQUAL * last_kept
    if cut.fraction is not None and are_tied.sum() > 1:
        tied = vectors[:, are_tied]
        _, rotation = np.linalg.eigh(tied.T * np.arange(eigenvalues.size) @ tied)
        vectors[:, are_tied] = tied @ rotation
    return eigenvalues, vectors


def clean_sky(
    x: Floats, eigenvalues: Floats, vectors: Floats, cut: EigenvalueCut
) -> tuple[Coefficients, Floats]:
    """Return Γ⁻¹X over the eigenvectors that are kept.

    Parameters
    ----------
    x : (n_mode,) array, in sr
    eigenvalues, vectors
        Of Γ, from `eigenmodes`.
    cut : Cut

    Returns
    -------
    clean : Coefficients, in 1/sr
    kept_vectors : (n_mode, n_kept) array
    """
    kept = cut.keeps(eigenvalues)
    kept_vectors = vectors[:, kept]
    spread = kept_vectors / np.sqrt(eigenvalues[kept])
    return Coefficients(spread @ (spread.T @ x), spread), kept_vectors


def best_fit(x: Floats, eigenvalues: Floats, vectors: Floats) -> Coefficients:
    """Return the clean map with no cut, which is too noisy to look at."""
    sky, _ = clean_sky(x, eigenvalues, vectors, EigenvalueCut(_ROUNDING, None))
    return sky


def modes_of_degree(ell: int) -> slice:
    """Return where the 2ℓ+1 modes of one ℓ are, among all the modes."""
    return slice(ell**2, mode_count(ell))


def _angular_power(clean: Coefficients, lmax: int) -> tuple[Floats, Floats]:
    """Estimate C_ℓ from a clean map, less the bias of its noise.

    With N the noise covariance of one ℓ's modes,

        C_ℓ = (Σ_m r_ℓm² − tr N) / (2ℓ+1),      σ = √(2 tr N²) / (2ℓ+1)

    Returns
    -------
    c_ell, sigma : (lmax + 1,) arrays, in 1/sr²
        Sigma is that in noise alone.
    """
    c_ell = np.zeros(lmax + 1)
    sigma = np.zeros(lmax + 1)
    for ell in range(lmax + 1):
        coefficients = clean.mean[modes_of_degree(ell)]
        spread = clean.spread[modes_of_degree(ell)]
        noise = spread @ spread.T
        c_ell[ell] = (coefficients @ coefficients - np.trace(noise)) / (2 * ell + 1)
        sigma[ell] = np.sqrt(2 * np.sum(noise**2)) / (2 * ell + 1)
    return c_ell, sigma


def power_limits(x: Floats, fisher: Floats, maximum: float = MAXIMUM) -> Floats:
    """Return the 95% limit on each C_ℓ, for a Gaussian sky that has power at that ℓ alone.

    The sky is integrated out, so no cut is needed. The monopole is not random, and its limit is
    the square of that on its amplitude.

    Parameters
    ----------
    x : (n_mode,) array, in sr
    fisher : (n_mode, n_mode) array, in sr²
        X and Γ, in real harmonics.
    maximum : float, in 1/sr
        Where the uniform prior on C_ℓ^½ ends.

    Returns
    -------
    (lmax + 1,) array, in 1/sr². An ℓ that the data does not see has the prior's limit.
    """
    root_limits = np.full(lmax_of(x.size) + 1, LEVEL * maximum)
    if fisher[0, 0] > 0:
        [root_limits[0]] = upper_limit(x[np.newaxis, :1] / 2, fisher[:1, :1] / 2, [0.0])
    for ell in range(1, root_limits.size):
        rows = modes_of_degree(ell)
        if fisher[rows, rows].trace() > 0:
            root_limits[ell] = _root_limit(x[rows], fisher[rows, rows], maximum)
    return root_limits**2


def _root_limit(x: Floats, fisher: Floats, maximum: float) -> float:
    """Return the limit on C_ℓ^½, from the X and Γ of one ℓ's modes."""
    likelihood = Diagonal.of([(DirtyMap(x[np.newaxis], fisher), np.ones(len(fisher)))])
    span = max(np.log(maximum * likelihood.eigenvalues.max() ** 0.5), 0) + _LOG_MARGIN
    log_root = np.linspace(-span, 0, int(span / _LOG_STEP)) + np.log(maximum)
    # A prior that is uniform in C_ℓ^½ grows as C_ℓ^½ on a grid in its logarithm.
    log_density = likelihood.residual(np.ones(1), np.exp(log_root)) + log_root
    density = np.exp(log_density - log_density.max())
    cumulative = np.cumsum(density) - density / 2
    return float(np.exp(np.interp(LEVEL * cumulative[-1], cumulative, log_root)))


def _clean_limits(c_ell: Floats, clean: Coefficients) -> Floats:
    limits = np.zeros(c_ell.size)
    for ell in range(c_ell.size):
        spread = clean.spread[modes_of_degree(ell)]
        variances = np.linalg.eigvalsh(spread @ spread.T).clip(0) / (2 * ell + 1)
        limits[ell] = clean_limit(c_ell[ell], variances)
    return limits


def clean_limit(power: float, variances: Floats) -> float:
    """Return the LVK's 95% limit on one C_ℓ of a clean map.

    In noise, C_ℓ is Σ λ (χ² − 1), for independent χ² of one degree of freedom. That distribution is
    shifted by the measured C_ℓ, and cut to between 0 and 10σ. Where the limit lies beyond 10σ the
    cut would set it, and is not made.

    Parameters
    ----------
    power : float, in 1/sr²
        The measured C_ℓ.
    variances : (2ℓ+1,) array, in 1/sr²
        The λ, which are the noise variances of the ℓ's independent modes, over 2ℓ+1.

    Returns
    -------
    float, in 1/sr²
    """
    sigma = np.sqrt(2 * np.sum(variances**2))
    if not sigma > 0:
        return 0.0
    noise, chance_above = _noise_distribution(variances / sigma)
    c_ell = power / sigma + noise

    def limit_below(top: float) -> float:
        at_zero, at_top = np.interp([0, top], c_ell, chance_above)
        at_limit = at_top + (1 - LEVEL) * (at_zero - at_top)
        return float(np.interp(-at_limit, -chance_above, c_ell))  # `interp` needs a rising table

    limit = limit_below(np.inf)
    if not limit > LVK_CUT:
        limit = limit_below(LVK_CUT)
    return float(sigma * limit)


def _noise_distribution(variances: Floats) -> tuple[Floats, Floats]:
    """Return values of Σ λ (χ² − 1), and the chance of more.

    The density is the Fourier transform of the characteristic function, Π (1 − 2iλt)^−½.
    """
    t = 2 * np.pi * fft.rfftfreq(_NOISE_POINTS, _NOISE_SPACING)
    scaled = 2 * np.outer(t, variances)
    log_modulus = -np.log1p(scaled**2).sum(axis=1) / 4 - (_NOISE_BLUR * t) ** 2 / 2
    # The grid starts this far below the least value, to leave room for the blur.
    margin = 10 * _NOISE_BLUR
    phase = np.arctan(scaled).sum(axis=1) / 2 + margin * t
    mass = fft.irfft(np.exp(log_modulus - 1j * phase), _NOISE_POINTS).clip(0)

    values = -variances.sum() - margin + _NOISE_SPACING * np.arange(_NOISE_POINTS)
    return values, np.cumsum(mass[::-1])[::-1] - mass / 2
