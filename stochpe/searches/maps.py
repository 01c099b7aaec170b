"""The conventional analysis: dirty map, regularised clean map and angular power spectrum.

The sky is Ω_GW(f_ref, n̂) = Σ Ω_ℓm Y_ℓm per steradian. It is real, so the work is done on its
coefficients r in real harmonics, for which ln L = r·X − ½ r·Γr, and X has the covariance Γ.

Limits on each C_ℓ: for a Gaussian sky that has power at that ℓ alone, and the LVK's.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft

from stochpe.arrays import Bools, Floats
from stochpe.errors import StochpeError, no_spectrum
from stochpe.physics.gaussian import Diagonal, Sums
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

#: Eigenvalues below this part of the largest are rounding error.
_ROUNDING = 1e-13
#: Eigenvalues that differ by less than this part are equal.
_EQUAL = 1e-9
DEFAULT_CUT = 1e-3


class Cut(NamedTuple):
    """Which of Γ's modes are kept: those above a part of the largest, or a part by count."""

    eigenvalue: float
    fraction: float | None

    @classmethod
    def of(cls, eigenvalue: float, fraction: float | None) -> "Cut":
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
        """The LVK rounds down. The last bit of a fraction such as 2/3 must not cost a mode."""
        return modes if self.fraction is None else max(int(self.fraction * modes + 1e-9), 1)

    def keeps(self, values: Floats) -> Bools:
        """Take rising eigenvalues."""
        if self.fraction is None:
            return values > self.eigenvalue * values[-1]
        by_count = np.arange(values.size) >= values.size - self.count(values.size)
        return by_count & (values > _ROUNDING * values[-1])


class Skies(NamedTuple):
    dirty: Coefficients
    clean: Coefficients
    best_fit: Coefficients
    #: The eigenvectors of Γ, as columns. Each sky's spread is along the last of them.
    vectors: Floats


def eigenmodes(fisher: Floats, cut: Cut) -> tuple[Floats, Floats]:
    """Return the rising eigenvalues of Γ, and its eigenvectors.

    Whole days measure the modes m and −m equally well. If a cut by count falls among such equals,
    the vectors are chosen by their place in the harmonics, and not by the processor's rounding.
    """
    values, vectors = np.linalg.eigh(fisher)
    last_kept = values[-cut.count(values.size)]
    equal = abs(values - last_kept) < _EQUAL * last_kept
    if cut.fraction is not None and equal.sum() > 1:
        tied = vectors[:, equal]
        _, turn = np.linalg.eigh(tied.T * np.arange(values.size) @ tied)
        vectors[:, equal] = tied @ turn
    return values, vectors


def clean_sky(x: Floats, values: Floats, vectors: Floats, cut: Cut) -> tuple[Coefficients, Floats]:
    """Return Γ⁻¹X over the modes that are kept, and those modes as columns."""
    kept = cut.keeps(values)
    spread = vectors[:, kept] / np.sqrt(values[kept])
    return Coefficients(spread @ (spread.T @ x), spread), vectors[:, kept]


def best_fit(x: Floats, values: Floats, vectors: Floats) -> Coefficients:
    """Return the clean map with no cut, which is too noisy to look at."""
    return clean_sky(x, values, vectors, Cut(_ROUNDING, None))[0]


def solve(x: Floats, fisher: Floats, lmax: int, cut: Cut, nside: int) -> tuple[xr.Dataset, Skies]:
    """Invert Γ over the modes that the cut keeps, and make the maps."""
    if not (np.isfinite(fisher).all() and fisher.any()):
        raise no_spectrum()
    basis = real_basis(lmax)
    values, vectors = eigenmodes(fisher, cut)
    (clean, spread), kept = clean_sky(x, values, vectors, cut)
    least_kept = float(values[-kept.shape[1]] / values[-1])

    ell, m = modes(lmax)
    part_kept = per_degree(np.sum(kept**2, axis=1))
    power, power_sigma = _angular_power(clean, spread, lmax)
    dirty = Coefficients(x, vectors * np.sqrt(values.clip(0)))
    skies = Skies(dirty, Coefficients(clean, spread), best_fit(x, values, vectors), vectors)
    dirty_map, dirty_sigma, clean_map, sigma = on_pixels([skies.dirty, skies.clean], nside)
    per_steradian = {"units": "1/sr"}
    found = xr.Dataset(
        {
            "dirty": ("pixel", dirty_map, {"units": "sr"}),
            "dirty_snr": ("pixel", dirty_map / dirty_sigma),
            "clean": ("pixel", clean_map, per_steradian),
            "sigma": ("pixel", sigma, per_steradian),
            "snr": ("pixel", clean_map / sigma),
            "dirty_lm": ("mode", basis @ x),
            "clean_lm": ("mode", basis @ clean),
            "c_ell": ("degree", power),
            "c_ell_sigma": ("degree", power_sigma),
            "c_ell_kept": ("degree", part_kept.clip(0, 1)),
            "c_ell_upper_limit_95": ("degree", power_limits(x, fisher)),
            "eigenvalue": ("rank", values[::-1]),
        },
        coords={"ell": ("mode", ell), "m": ("mode", m), "degree": np.arange(lmax + 1)},
        attrs={
            "lmax": lmax,
            "nside": nside,
            "eigenvalue_cut": cut.eigenvalue if cut.fraction is None else least_kept,
            "modes_kept": kept.shape[1],
        },
    )
    if cut.fraction is not None:
        found["c_ell_clean_upper_limit_95"] = "degree", _clean_limits(power, spread)
        found.attrs["keep_fraction"] = cut.fraction
    return found, skies


def _angular_power(clean: Floats, spread: Floats, lmax: int) -> tuple[Floats, Floats]:
    """Return C_ℓ = Σ_m (|Ω_ℓm|² − its noise variance) / (2ℓ+1), and its sigma in noise alone."""
    power, sigma = np.zeros(lmax + 1), np.zeros(lmax + 1)
    for ell in range(lmax + 1):
        rows = slice(ell**2, mode_count(ell))
        covariance = spread[rows] @ spread[rows].T
        power[ell] = (clean[rows] @ clean[rows] - np.trace(covariance)) / (2 * ell + 1)
        sigma[ell] = np.sqrt(2 * np.sum(covariance**2)) / (2 * ell + 1)
    return power, sigma


def _clean_limits(power: Floats, spread: Floats) -> Floats:
    limits = np.zeros(power.size)
    for ell in range(power.size):
        rows = spread[ell**2 : mode_count(ell)]
        variances = np.linalg.eigvalsh(rows @ rows.T).clip(0) / (2 * ell + 1)
        limits[ell] = clean_limit(power[ell], variances)
    return limits


#: The prior on C_ℓ^½ is uniform up to this, in 1/sr. No background is so strong.
MAXIMUM = 1.0
PRIOR = (
    "uniform in C_l^1/2 from 0 to 1/sr, for a Gaussian sky with no power at any other l. The "
    "monopole is not random: its prior is uniform in its amplitude, from 0 up"
)
#: In ln C_ℓ^½: the grid's step, and how far it starts below the best measured mode's noise.
_STEP, _BELOW = 0.004, 12.0
#: The LVK cuts the distribution of C_ℓ at this many sigma.
LVK_CUT = 10.0
#: In sigmas: that distribution is held on this many points, this far apart, and blurred over this.
_POINTS, _SPACING, _BLUR = 2**14, 0.003, 0.005


def power_limits(x: Floats, fisher: Floats, maximum: float = MAXIMUM) -> Floats:
    """Return the 95% limits on C_ℓ, from X and Γ in real harmonics."""
    limits = np.full(lmax_of(x.size) + 1, LEVEL * maximum)
    if fisher[0, 0] > 0:
        [limits[0]] = upper_limit(x[np.newaxis, :1] / 2, fisher[:1, :1] / 2, [0.0])
    for ell in range(1, limits.size):
        own = slice(ell**2, mode_count(ell))
        if fisher[own, own].trace() > 0:
            limits[ell] = _limit(Sums(x[np.newaxis, own], fisher[own, own]), maximum)
    return limits**2


def _limit(sums: Sums, maximum: float) -> float:
    diagonal = Diagonal.of([(sums, np.ones(len(sums.fisher)))])
    span = max(np.log(maximum * diagonal.eigenvalues.max() ** 0.5), 0) + _BELOW
    log_root = np.linspace(-span, 0, int(span / _STEP)) + np.log(maximum)
    log_density = diagonal.residual(np.ones(1), np.exp(log_root)) + log_root
    density = np.exp(log_density - log_density.max())
    below = np.cumsum(density) - density / 2
    return float(np.exp(np.interp(LEVEL * below[-1], below, log_root)))


def clean_limit(power: float, variances: Floats) -> float:
    """Return the LVK's 95% limit on the C_ℓ of a clean map.

    In noise, C_ℓ is Σ λ (χ² − 1), where λ are the `variances` of the ℓ's independent modes, over
    2ℓ+1. That distribution is shifted by the measured `power`, and cut to between 0 and 10σ. Where
    the limit lies beyond 10σ the cut would set it, and is not made.
    """
    if not (sigma := np.sqrt(2 * np.sum(variances**2))) > 0:
        return 0.0
    noise, above = _survival(variances / sigma)
    c_ell = power / sigma + noise

    def limit_below(top: float) -> float:
        first, last = np.interp([0, top], c_ell, above)
        return float(np.interp(-(last + (1 - LEVEL) * (first - last)), -above, c_ell))

    uncut = limit_below(np.inf)
    return float(sigma * (uncut if uncut > LVK_CUT else limit_below(LVK_CUT)))


def _survival(variances: Floats) -> tuple[Floats, Floats]:
    """Return values of Σ λ (χ² − 1), and the chance of more, from its characteristic function."""
    start = -variances.sum() - 10 * _BLUR
    t = 2 * np.pi * fft.rfftfreq(_POINTS, _SPACING)
    scaled = 2 * np.outer(t, variances)
    log_size = -np.log1p(scaled**2).sum(axis=1) / 4 - (_BLUR * t) ** 2 / 2
    phase = np.arctan(scaled).sum(axis=1) / 2 + 10 * _BLUR * t
    mass = fft.irfft(np.exp(log_size - 1j * phase), _POINTS).clip(0)
    above = np.cumsum(mass[::-1])[::-1] - mass / 2
    return start + _SPACING * np.arange(_POINTS), above
