"""A sky template as a baseline sees it, and its products with the sidereal moments.

For a signal P_ℓm(f) = s(f) P̄_ℓm, the mean CSD is s Σ_m g_m exp(i m φ_t), and

    ln L − ln L_noise = Σ_f (2 s x − s² F),      x = ⟨g, D⟩,      F = ⟨g, Wg⟩
"""

import numpy as np
from scipy import constants

from stochpe.arrays import Floats

_METRES_PER_MEGAPARSEC = 3.085677581491367e22


def flux_per_omega(frequency: float, hubble_constant: float) -> float:
    """Return 3H₀²c³ / (8πG f), the energy flux of Ω_GW = 1, in erg cm⁻² s⁻¹ Hz⁻¹."""
    hubble_rate = hubble_constant * 1e3 / _METRES_PER_MEGAPARSEC
    return 1e3 * 3 * hubble_rate**2 * constants.c**3 / (8 * np.pi * constants.G * frequency)


def power_per_omega(frequency: Floats, hubble_constant: float) -> Floats:
    """Return s(f) / Ω_GW(f) = 3H₀² / (2π² f³ √(4π)), for H₀ in km/s/Mpc."""
    hubble_rate = hubble_constant * 1e3 / _METRES_PER_MEGAPARSEC
    return 3 * hubble_rate**2 / (2 * np.pi**2 * frequency**3 * np.sqrt(4 * np.pi))
