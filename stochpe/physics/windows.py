"""What windowing, half-overlapping segments and estimated PSDs do to the weights.

A segment on its own has the weight v = 1 / Var C = τ Δf W / (P₁ P₂ bias²).
"""

import numpy as np

from stochpe.arrays import Complexes, Floats


def segment_weight(duration: float, resolution: float, window_factor: float, bias: float) -> float:
    """Return v P₁P₂ = τ Δf W / bias²."""
    return duration * resolution * window_factor / bias**2


def window_factor(window: Floats) -> float:
    """Return W = mean(w²)² / mean(w⁴), which is 18/35 for a Hann window."""
    return float(np.mean(window**2) ** 2 / np.mean(window**4))


def overlap_correlation(window: Floats) -> float:
    """Return r, the correlation of the CSDs of half-overlapping segments: 3/70 for Hann."""
    half = window.size // 2
    return float(np.sum(window[:half] ** 2 * window[-half:] ** 2) / np.sum(window**4))


def psd_bias(duration: float, resolution: float, window: Floats, segments: int) -> float:
    """Return √(1 + 2/N_eff), by which sigma grows when the PSDs are estimates.

    Each PSD is the mean over `segments` segments of Welch's estimate, which averages
    half-overlapping windowed stretches of length 1/Δf.
    """
    half = window.size // 2
    neighbour_correlation = (np.sum(window[:half] * window[-half:]) / np.sum(window**2)) ** 2
    stretches = max(int(2 * duration * resolution + 1e-9) - 1, 1)
    independent = stretches / (1 + 2 * neighbour_correlation * (stretches - 1) / stretches)
    return float(np.sqrt(1 + 2 / (segments * independent)))


def decorrelate(weight: Floats, csd: Complexes, correlation: Floats) -> tuple[Floats, Complexes]:
    """Return w and wC for segments that overlap (Ain, Dalvi and Mitra, arXiv:1504.01714).

        w_t = v_t − u₊ − u₋,      (wC)_t = v_t C_t − u₊ C_{t+1} − u₋ C_{t−1}

    with u± = r (v_t + v_{t±1}) / 2 where both cells have weight. `weight` (v) and `csd` have shape
    (time, frequency), and `correlation` holds r between each row and the next.
    """
    earlier, later = weight[:-1], weight[1:]
    u = (earlier + later) * (correlation[:, np.newaxis] / 2) * ((earlier > 0) & (later > 0))
    w, wc = weight.copy(), weight * csd
    w[:-1] -= u
    w[1:] -= u
    wc[:-1] -= u * csd[1:]
    wc[1:] -= u * csd[:-1]
    return w, wc
