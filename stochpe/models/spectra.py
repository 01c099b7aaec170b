"""Spectra. Each is the shape of Ω_GW(f), up to a factor that the reference frequency sets.

The paper's H(f) is Ω_GW(f) / f³.
"""

import math

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError

_remembered: tuple[Floats, Floats] = (np.empty(0), np.empty(0))


def _log(frequency: Floats) -> Floats:
    """Return ln f. A fit passes one read-only array for every sample, so its logarithm is kept."""
    global _remembered
    known, logarithm = _remembered
    if frequency is not known:
        logarithm = np.log(frequency)
        if not frequency.flags.writeable:
            _remembered = frequency, logarithm
    return logarithm


def _log_break(frequency: float) -> float:
    """A break at 0 Hz is far below any band. A model lets only a prior's far tail go lower."""
    return math.log(max(frequency, 1e-3))


def power_law(frequency: Floats, alpha: float) -> Floats:
    """Ω ∝ f^α."""
    return np.exp(alpha * _log(frequency))


def broken_power_law(
    frequency: Floats, alpha_1: float, alpha_2: float, break_frequency: float
) -> Floats:
    """Ω ∝ (f/f₀)^α₁ below the break f₀, and (f/f₀)^α₂ from it up."""
    log_ratio = _log(frequency) - _log_break(break_frequency)
    either = np.maximum if alpha_2 > alpha_1 else np.minimum
    return np.exp(either(alpha_1 * log_ratio, alpha_2 * log_ratio))


def smooth_broken_power_law(
    frequency: Floats, alpha_1: float, alpha_2: float, break_frequency: float, delta: float = 2.0
) -> Floats:
    """Ω ∝ (f/f₀)^α₁ [1 + (f/f₀)^Δ]^((α₂ − α₁)/Δ). The break is the sharper, the larger Δ is."""
    if not delta > 0:
        raise StochpeError(f"delta is {delta:g}, but must be positive.")
    log_ratio = _log(frequency) - _log_break(break_frequency)
    return np.exp(
        alpha_1 * log_ratio + (alpha_2 - alpha_1) / delta * np.logaddexp(0, delta * log_ratio)
    )


def log_normal(frequency: Floats, peak_frequency: float, sigma: float) -> Floats:
    """Ω ∝ exp(−ln²(f/f₀) / 2σ²)."""
    if not min(peak_frequency, sigma) > 0:
        raise StochpeError("A log-normal spectrum needs a positive peak_frequency and sigma.")
    return np.exp(-(((_log(frequency) - np.log(peak_frequency)) / sigma) ** 2) / 2)


def millisecond_pulsars(frequency: Floats, mu: float = 6.1, sigma: float = 0.58) -> Floats:
    """Ω ∝ f⁷ p(f), where p is the log-normal density of the pulsars' frequencies in Hz."""
    return np.exp(6 * _log(frequency) - (_log(frequency) - mu) ** 2 / (2 * sigma**2))
