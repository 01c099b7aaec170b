"""The stationarity ("delta sigma") cut of the isotropic search."""

import numpy as np

from stochpe.arrays import Floats
from stochpe.physics.detectors import Baseline
from stochpe.physics.overlap import isotropic_overlap

SPECTRAL_INDICES = (-5.0, 0.0, 3.0)


def sensitivity_kernel(baseline: Baseline, frequency: Floats) -> Floats:
    """Return γ² f^(2α−6), of shape (frequency, α), whose sum with the weights is ∝ 1/σ²."""
    exponents = 2 * np.array(SPECTRAL_INDICES) - 6
    return isotropic_overlap(baseline, frequency)[:, None] ** 2 * frequency[:, None] ** exponents


def delta_sigma(weight: Floats, local_weight: Floats, kernel: Floats) -> Floats:
    """Return |σ − σ_local| / σ, of shape (time, α).

    σ comes from the PSDs of a segment's neighbours and σ_local from its own, each with its bias.
    """
    usable = (weight > 0) & (local_weight > 0) & np.isfinite(local_weight)
    with np.errstate(invalid="ignore"):
        ratio = (np.where(usable, weight, 0) @ kernel) / (
            np.where(usable, local_weight, 0) @ kernel
        )
    return abs(1 - np.sqrt(ratio))
