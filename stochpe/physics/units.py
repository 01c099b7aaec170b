"""From the energy density Ω_GW to strain power and to flux."""

import numpy as np
from scipy import constants

from stochpe.arrays import Floats

_METRES_PER_MEGAPARSEC = 3.085677581491367e22


def power_per_omega(frequency: Floats, hubble_constant: float) -> Floats:
    """Return s(f) / Ω_GW(f) = 3H₀² / (2π² f³ √(4π)), where P_ℓm(f) = s(f) P̄_ℓm and P̄₀₀ = 1.

    Parameters
    ----------
    frequency : (n_frequency,) array, in Hz
    hubble_constant : float, in km/s/Mpc

    Returns
    -------
    (n_frequency,) array, in 1/Hz
    """
    hubble_rate = _per_second(hubble_constant)
    return 3 * hubble_rate**2 / (2 * np.pi**2 * frequency**3 * np.sqrt(4 * np.pi))


def flux_per_omega(frequency: float, hubble_constant: float) -> float:
    """Return 3H₀²c³ / (8πG f), the energy flux of Ω_GW = 1.

    Parameters
    ----------
    frequency : float, in Hz
    hubble_constant : float, in km/s/Mpc

    Returns
    -------
    float, in erg cm⁻² s⁻¹ Hz⁻¹
    """
    hubble_rate = _per_second(hubble_constant)
    return 1e3 * 3 * hubble_rate**2 * constants.c**3 / (8 * np.pi * constants.G * frequency)


def _per_second(hubble_constant: float) -> float:
    return hubble_constant * 1e3 / _METRES_PER_MEGAPARSEC
