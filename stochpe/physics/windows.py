"""What windowing, half-overlapping segments and estimated PSDs do to the weights.

A cell of a segment on its own has the weight

    v = 1 / Var C = τ Δf W / (P₁ P₂ bias²)

for a segment of length τ, a bin of width Δf, one-sided PSDs P₁ and P₂, the window's factor W, and
the bias factor of estimated PSDs. `decorrelate` turns v into the weight w of segments that overlap.
"""

import math

import numpy as np

from stochpe.arrays import Complexes, Floats

#: The overlap rule is first order in r, and holds up to here. Hann's r is 0.043.
LARGEST_CORRELATION = 0.1


def segment_weight(duration: float, resolution: float, window_factor: float, bias: float) -> float:
    """Return v P₁P₂ = τ Δf W / bias².

    Parameters
    ----------
    duration : float, in seconds
    resolution : float, in Hz
    window_factor : float
        W, from `window_factor`.
    bias : float
        The factor on sigma, from `psd_bias`.
    """
    return duration * resolution * window_factor / bias**2


def window_factor(window: Floats) -> float:
    """Return W = mean(h²)² / mean(h⁴), which is 18/35 for a Hann window.

    Parameters
    ----------
    window : (n_sample,) array
        The window h, in any normalisation.
    """
    return float(np.mean(window**2) ** 2 / np.mean(window**4))


def overlap_correlation(window: Floats) -> float:
    """Return r, the correlation of the CSDs of half-overlapping segments: 3/70 for Hann.

        r = Σ h²(t) h²(t + τ/2) / Σ h⁴(t)

    Parameters
    ----------
    window : (n_sample,) array
        The window h, in any normalisation.
    """
    half = window.size // 2
    return float(np.sum(window[:half] ** 2 * window[-half:] ** 2) / np.sum(window**4))


def welch_averages(duration: float, resolution: float, window: Floats, overlap: float) -> float:
    """Return how many independent periodograms Welch's estimate from one segment is worth.

    It averages K windowed stretches of length 1/Δf, and those j steps apart correlate by ρ_j:

        K / (1 + 2 Σ_j (1 − j/K) ρ_j),      ρ_j = (Σ h(t) h(t + j steps) / Σ h²(t))²

    Parameters
    ----------
    duration : float, in seconds
    resolution : float, in Hz
    window : (n_sample,) array
        The window h of a stretch.
    overlap : float
        The part of a stretch that the next one shares.
    """
    stretches = max(int((duration * resolution - 1) / (1 - overlap) + 1e-9) + 1, 1)
    step = max(round(window.size * (1 - overlap)), 1)
    steps_to_clear = math.ceil(window.size / step)
    terms = []
    for j in range(1, min(stretches, steps_to_clear)):
        shift = j * step
        rho = (window[:-shift] @ window[shift:] / (window @ window)) ** 2
        terms.append((1 - j / stretches) * rho)
    return float(stretches / (1 + 2 * sum(terms)))


def psd_bias(
    duration: float, resolution: float, window: Floats, segments: float, overlap: float = 0.5
) -> float:
    """Return √(1 + 2/N), the LVK's factor on sigma, for PSDs that are worth N periodograms.

    Parameters
    ----------
    duration, resolution, window, overlap
        As for `welch_averages`.
    segments : float
        The number of segments over which a PSD is averaged.
    """
    averages = segments * welch_averages(duration, resolution, window, overlap)
    return float(np.sqrt(1 + 2 / averages))


def full_bias(averages: float) -> float:
    """Return N / (N − 2), by which estimated PSDs really raise the scatter above the stated sigma.

    With weights ŵ = w / (x₁x₂), where each x is a mean of N unit exponentials, the variance of a
    weighted mean over its stated value is ⟨ŵ²⟩ / (w⟨ŵ⟩) = (⟨x⁻²⟩ / ⟨x⁻¹⟩)².

    Parameters
    ----------
    averages : float
        N, the number of periodograms that a PSD is worth. Up to 2, the scatter is infinite.
    """
    return averages / (averages - 2) if averages > 2 else np.inf


def decorrelate(weight: Floats, csd: Complexes, correlation: Floats) -> tuple[Floats, Complexes]:
    """Return w and wC for segments that overlap (Ain, Dalvi and Mitra, arXiv:1504.01714).

        w_t = v_t − u₊ − u₋,      (wC)_t = v_t C_t − u₊ C_{t+1} − u₋ C_{t−1}

    with u± = r (v_t + v_{t±1}) / 2 where both cells have weight, and 0 elsewhere.

    Parameters
    ----------
    weight : (n_time, n_frequency) array, in Hz²
        v, which is 0 in a cell that has no data.
    csd : (n_time, n_frequency) complex array, in 1/Hz
    correlation : (n_time − 1,) array
        r between each segment and the next.

    Returns
    -------
    w : (n_time, n_frequency) array, in Hz²
    wC : (n_time, n_frequency) complex array, in Hz
    """
    earlier = weight[:-1]
    later = weight[1:]
    both_have_weight = (earlier > 0) & (later > 0)
    u = (earlier + later) * (correlation[:, np.newaxis] / 2) * both_have_weight

    w = weight.copy()
    w[:-1] -= u
    w[1:] -= u

    wc = weight * csd
    wc[:-1] -= u * csd[1:]
    wc[1:] -= u * csd[:-1]
    return w, wc
