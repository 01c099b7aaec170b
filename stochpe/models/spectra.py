"""Spectra. Each is the shape of Ω_GW(f), up to a factor that the reference frequency sets.

The paper's H(f) is Ω_GW(f) / f³.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.files.tables import read_table
from stochpe.limits import MAX_FREQUENCIES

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


def power_law(frequency: Floats, alpha: float) -> Floats:
    """Ω ∝ f^α."""
    return np.exp(alpha * _log(frequency))


def broken_power_law(
    frequency: Floats, alpha_1: float, alpha_2: float, break_frequency: float
) -> Floats:
    """Ω ∝ (f/f₀)^α₁ below the break f₀, and (f/f₀)^α₂ from it up."""
    log_ratio = _log(frequency) - np.log(max(break_frequency, 1e-3))  # a prior may reach below 0
    either = np.maximum if alpha_2 > alpha_1 else np.minimum
    return np.exp(either(alpha_1 * log_ratio, alpha_2 * log_ratio))


def smooth_broken_power_law(
    frequency: Floats, alpha_1: float, alpha_2: float, break_frequency: float, delta: float = 2.0
) -> Floats:
    """Ω ∝ (f/f₀)^α₁ [1 + (f/f₀)^Δ]^((α₂ − α₁)/Δ). The break is the sharper, the larger Δ is."""
    if not delta > 0:
        raise StochpeError(f"delta is {delta:g}, but must be positive.")
    log_ratio = _log(frequency) - np.log(max(break_frequency, 1e-3))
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


@dataclass(frozen=True, eq=False)
class TabulatedSpectrum:
    """Ω from a table: a power law between rows, or a straight line next to a zero."""

    file: Path
    frequencies: Floats
    omega: Floats

    @classmethod
    def read(cls, file: Path) -> "TabulatedSpectrum":
        table = read_table(file, "spectrum", ("frequency in Hz", "Omega"), MAX_FREQUENCIES)
        frequencies, omega = table.values.T
        # A formula that is tabulated from 0 Hz may have no value there.
        undefined = (frequencies == 0) & ~np.isfinite(omega) & (omega.size > 1)
        finite = np.isfinite(table.values).all(axis=1)
        table.require(finite | undefined, "the values must be finite.")
        rising = (frequencies >= 0) & (np.diff(frequencies, prepend=-1) > 0)
        table.require(rising, "frequencies must rise, from 0 Hz or above.")
        table.require((omega >= 0) | undefined, "Omega cannot be negative.")
        return cls(file, frequencies[~undefined], omega[~undefined])

    def __call__(self, frequency: Floats) -> Floats:
        low, high = self.frequencies[[0, -1]]
        if frequency.min() < low or frequency.max() > high:
            raise StochpeError(
                f"The spectrum {self.file} covers {low:g} to {high:g} Hz, but the band and the "
                f"reference frequency need {frequency.min():g} to {frequency.max():g} Hz. "
                "Extend the table (zeros will do), or narrow the band."
            )
        positive = (self.omega > 0) & (self.frequencies > 0)
        log_omega = np.log(np.where(positive, self.omega, 1.0))
        log_frequencies = np.log(np.maximum(self.frequencies, np.finfo(float).tiny))
        curved = np.exp(np.interp(np.log(frequency), log_frequencies, log_omega))
        beside_zero = np.interp(frequency, self.frequencies, ~positive) > 0
        return np.where(beside_zero, np.interp(frequency, self.frequencies, self.omega), curved)
