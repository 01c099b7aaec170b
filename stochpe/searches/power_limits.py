"""Limits on each C_ℓ: for a Gaussian sky that has power at that ℓ alone, and the LVK's."""

import numpy as np
from scipy import fft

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
