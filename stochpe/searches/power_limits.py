"""Limits on each C_ℓ, for a Gaussian sky that has power at that ℓ alone."""

import numpy as np

from stochpe.arrays import Floats
from stochpe.likelihood.gaussian import Diagonal, Sums
from stochpe.physics.harmonics import lmax_of, mode_count
from stochpe.searches.radiometer.limits import LEVEL, upper_limit

#: The prior on C_ℓ^½ is uniform up to this, in 1/sr. No background is so strong.
MAXIMUM = 1.0
PRIOR = (
    "uniform in C_l^1/2 from 0 to 1/sr, for a Gaussian sky with no power at any other l. The "
    "monopole is not random: its prior is uniform in its amplitude, from 0 up"
)
#: In ln C_ℓ^½: the grid's step, and how far it starts below the best measured mode's noise.
_STEP, _BELOW = 0.004, 12.0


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


def clean_limits(power: Floats, sigma: Floats) -> Floats:
    """Return the LVK's limits: a Gaussian about the clean map's C_ℓ, and a flat prior from 0 up."""
    snr = np.divide(power, sigma, out=np.zeros_like(power), where=sigma > 0)[np.newaxis]
    return sigma * upper_limit(snr / 2, np.full_like(snr, 0.5), [0.0])
