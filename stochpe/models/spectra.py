"""Spectra. Each is the shape of Ω_GW(f), up to a factor that the reference frequency sets.

The paper's H(f) is Ω_GW(f) / f³. To add a spectrum, write its function and list it in `SPECTRA`.
Its signature is its schema: the frequency in Hz comes first, and the rest are its parameters.
"""

import math
from collections.abc import Callable

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.io.spectrum_files import read_spectrum


def power_law(frequency: Floats, alpha: float) -> Floats:
    """Ω ∝ f^α."""
    return np.exp(alpha * np.log(frequency))


def broken_power_law(
    frequency: Floats, alpha_1: float, alpha_2: float, break_frequency: float
) -> Floats:
    """Ω ∝ (f/f₀)^α₁ below the break f₀, and (f/f₀)^α₂ from it up.

    Parameters
    ----------
    frequency : (n_frequency,) array, in Hz
    break_frequency : float, in Hz
    """
    log_ratio = _log_over_break(frequency, break_frequency)
    either = np.maximum if alpha_2 > alpha_1 else np.minimum
    return np.exp(either(alpha_1 * log_ratio, alpha_2 * log_ratio))


def smooth_broken_power_law(
    frequency: Floats, alpha_1: float, alpha_2: float, break_frequency: float, delta: float = 2.0
) -> Floats:
    """Ω ∝ (f/f₀)^α₁ [1 + (f/f₀)^Δ]^((α₂ − α₁)/Δ).

    Parameters
    ----------
    frequency : (n_frequency,) array, in Hz
    break_frequency : float, in Hz
    delta : float, positive
        The break is the sharper, the larger this is.
    """
    if not delta > 0:
        raise StochpeError(f"delta is {delta:g}, but must be positive.")
    log_ratio = _log_over_break(frequency, break_frequency)
    bend = (alpha_2 - alpha_1) / delta * np.logaddexp(0, delta * log_ratio)
    return np.exp(alpha_1 * log_ratio + bend)


def log_normal(frequency: Floats, peak_frequency: float, sigma: float) -> Floats:
    """Ω ∝ exp(−ln²(f/f₀) / 2σ²).

    Parameters
    ----------
    frequency : (n_frequency,) array, in Hz
    peak_frequency : float, in Hz
    sigma : float
        The width in ln f.
    """
    if not min(peak_frequency, sigma) > 0:
        raise StochpeError("A log-normal spectrum needs a positive peak_frequency and sigma.")
    widths = (np.log(frequency) - np.log(peak_frequency)) / sigma
    return np.exp(-(widths**2) / 2)


def millisecond_pulsars(frequency: Floats, mu: float = 6.1, sigma: float = 0.58) -> Floats:
    """Ω ∝ f⁷ p(f), where p is the log-normal density of the pulsars' frequencies.

    Parameters
    ----------
    frequency : (n_frequency,) array, in Hz
    mu, sigma : float
        The mean and the standard deviation of ln(f / Hz).
    """
    log_frequency = np.log(frequency)
    return np.exp(6 * log_frequency - (log_frequency - mu) ** 2 / (2 * sigma**2))


def _log_over_break(frequency: Floats, break_frequency: float) -> Floats:
    """A break at 0 Hz is far below any band. A model lets only a prior's far tail go lower."""
    return np.log(frequency) - math.log(max(break_frequency, 1e-3))


#: By their kind in a model. One that takes no `frequency` takes settings, and returns the spectrum.
SPECTRA: dict[str, Callable[..., object]] = {
    "power-law": power_law,
    "broken-power-law": broken_power_law,
    "smooth-broken-power-law": smooth_broken_power_law,
    "log-normal": log_normal,
    "millisecond-pulsars": millisecond_pulsars,
    "table": read_spectrum,
}
#: These have one kink, which the compression finds, and no other sharp feature. Any spectrum that
#: is not listed here is audited for one, and if it has one is worked out in every bin.
KINKED = {"broken-power-law"}
#: These have no narrow peak to move, so quadrature may begin with a coarse scan of a parameter.
BROAD = {"power-law", "broken-power-law", "smooth-broken-power-law", "millisecond-pulsars", "table"}
