"""The radiometer's limits, against their posteriors summed on fine grids."""

import numpy as np
import pytest
from scipy.special import logsumexp

from stochpe.searches.limits import h0_limit, upper_limit


def quantile(values, log_density):
    """Take the density in the logarithm of values that rise by even ratios."""
    mass = np.exp(log_density - log_density.max())
    return np.interp(0.95, (mass.cumsum() - mass / 2) / mass.sum(), values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("snrs", "sigmas", "widths"),
    [
        *(([snr], [1.0], [width]) for snr in (-30, -2, 0, 3, 40) for width in (0, 0.05, 0.15)),
        ([1, -2, 3], [1, 4, 9], [0.148, 0.123, 0.108]),
        ([50, 20], [1, 3], [0.15, 0]),
        ([40, 60], [1, 5], [0.1, 0.15]),  # they disagree
    ],
)
def test_a_limit_on_epsilon(snrs, sigmas, widths):
    epsilon, log_density = np.geomspace(1e-6, 2000, 8000), 0
    for snr, sigma, width in zip(snrs, sigmas, widths, strict=True):
        factor = np.geomspace(1e-3, 5, 1200) if width else np.ones(1)
        prior = np.log(factor) - (factor - 1) ** 2 / (2 * width**2) if width else 0
        log_density += logsumexp(prior - (np.outer(epsilon, factor) / sigma - snr) ** 2 / 2, axis=1)
    fisher = 1 / (2 * np.array(sigmas, float)[:, None] ** 2)
    [found] = upper_limit(np.multiply(snrs, sigmas)[:, None] * fisher, fisher, widths)
    assert found == pytest.approx(quantile(epsilon, log_density + np.log(epsilon)), rel=1e-3)


def test_a_very_loud_source_is_limited_by_its_calibration_alone():
    factor = np.geomspace(0.02, 3, 20000)[::-1]
    expected = 1e7 * quantile(1 / factor, -((factor - 1) ** 2) / (2 * 0.1**2))
    assert upper_limit(np.array([[5e6]]), np.array([[0.5]]), [0.1]) == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("asymmetry", [None, 0.01, 0.37, 0.97, 1.3, 5])
def test_a_limit_on_h0(asymmetry):
    """R's prior is an arcsine law at each of many inclinations."""
    gains, masses = np.ones(1), np.ones(1)
    if asymmetry:
        cos_iota = (np.arange(20000) + 0.5) / 20000
        plus, cross = (1 + cos_iota**2) ** 2 / 4, cos_iota**2
        edges = np.append(-np.geomspace(2, 1e-9, 700), np.geomspace(1e-9, 2, 1400))
        cosines = ((2 * edge - plus - cross) / (asymmetry * (plus - cross)) for edge in edges)
        masses = np.diff([np.arcsin(cosine.clip(-1, 1)).mean() for cosine in cosines])
        gains = (edges[1:] + edges[:-1])[masses > 0] / 2
        masses = masses[masses > 0]
    snrs, h0 = np.array([-5, -1.3, 0, 0.7, 3, 8, 30]), np.geomspace(1e-4, 1e5, 2500)
    exact = [np.exp(-((np.outer(h0**2, gains) - snr) ** 2) / 2) @ masses for snr in snrs]
    for width in (0, 0.13):
        more = (setting + 0 * snrs if setting else None for setting in (asymmetry, width))
        for density, limit in zip(exact, h0_limit(snrs, 4 + 0 * snrs, *more), strict=True):
            blurred = sum(
                np.exp(-(z**2) / 2) * np.interp(h0 * np.sqrt(1 + width * z), h0, density)
                for z in np.linspace(-6, 6, 121)
            )
            assert limit == pytest.approx(2 * quantile(h0, np.log(blurred * h0 + 1e-300)), rel=3e-3)
