"""A sky template as a baseline sees it, and its products with the sidereal moments.

For a signal P_ℓm(f) = s(f) P̄_ℓm, the mean CSD is s Σ_m g_m exp(i m φ_t), and

    ln L − ln L_noise = Σ_f (2 s x − s² F),      x = ⟨g, D⟩,      F = ⟨g, Wg⟩
"""

from functools import cache

import numpy as np

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.physics.harmonics import lmax_of, modes

_METRES_PER_MEGAPARSEC = 3.085677581491367e22


def power_per_omega(frequency: Floats, hubble_constant: float) -> Floats:
    """Return s(f) / Ω_GW(f) = 3H₀² / (2π² f³ √(4π)), for H₀ in km/s/Mpc."""
    hubble_rate = hubble_constant * 1e3 / _METRES_PER_MEGAPARSEC
    return 3 * hubble_rate**2 / (2 * np.pi**2 * frequency**3 * np.sqrt(4 * np.pi))


def response(orf: Complexes, sky: Complexes) -> Complexes:
    """Return g_m(f) = Σ_ℓ γ_ℓm P̄_ℓm, of shape (frequency, m).

    The sky has shape (mode,) or (frequency, mode). Modes that it lacks count as zero.
    """
    lmax, sky_lmax = lmax_of(orf.shape[1]), lmax_of(sky.shape[-1])
    by_order, starts = _sorted_by_order(sky_lmax)
    terms = (orf[:, : sky.shape[-1]] * sky).take(by_order, axis=1)
    g = np.zeros((len(orf), 2 * lmax + 1), dtype=np.complex128)
    g[:, lmax - sky_lmax : lmax + sky_lmax + 1] = np.add.reduceat(terms, starts, axis=1)
    return g


@cache
def _sorted_by_order(lmax: int) -> tuple[Ints, Ints]:
    """Return the modes in order of m, and where each m starts among them."""
    by_order = np.argsort(m := modes(lmax)[1], kind="stable")
    return by_order, np.searchsorted(m[by_order], np.arange(-lmax, lmax + 1))


def mean_csd(signal: Complexes, angle: Floats) -> Complexes:
    """Return ⟨C⟩ = Σ_m h_m exp(i m φ_t), of shape (time, frequency), for the signal h = s g."""
    lmax = signal.shape[1] // 2
    return np.exp(1j * np.outer(angle, np.arange(-lmax, lmax + 1))) @ signal.T


class EquivalentDay:
    """4ℓmax + 1 segments, evenly spread over a sidereal day, with the weight moments of the data.

    A sum over the data's segments of w times a wave of order up to 2ℓmax equals that sum over
    these. It turns products with the matrix W_{m'−m} into matrix products over all frequencies.
    """

    def __init__(self, weight_moment: Complexes) -> None:
        orders = weight_moment.shape[1]
        count = 2 * orders - 1
        self._weight = np.fft.irfft(weight_moment.conj(), count, axis=1)
        self._waves = np.exp(
            2j * np.pi * np.outer(np.arange(orders) - orders // 2, np.arange(count)) / count
        )

    def weigh(self, signal: Complexes) -> Complexes:
        """Return Σ_m' W_{m'−m} h_m': the data moments that the signal h gives with no noise."""
        return (self._weight * (signal @ self._waves)) @ self._waves.conj().T

    def power(self, signal: Complexes) -> float:
        """Return Σ_f ⟨h, weigh(h)⟩, which is Σ w |⟨C⟩|²."""
        csd = signal @ self._waves
        return float(np.einsum("fj,fj->", self._weight, csd.real**2 + csd.imag**2))


def inner(signal: Complexes, data_moment: Complexes) -> Floats:
    """Return ⟨h, D⟩ = Re Σ_m conj(h_m) D_m at each frequency."""
    return np.vecdot(signal, data_moment).real
