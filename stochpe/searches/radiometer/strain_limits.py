"""The 95% limit on a monochromatic source's h₀, with a prior that is flat in h₀.

The strain power is Y ~ N(h₀² R λ, σ²), for a calibration factor λ, where

    R = (a₊² + aₓ²) / 2 + Q cos(4ψ) (a₊² − aₓ²) / 2,      a₊ = (1 + cos²ι) / 2,      aₓ = cos ι

and Q = |Σ w A B| / Σ w A² is how unevenly the data sees the two polarisations. A flat prior has no
scale, so the posterior factorises: h₀ / √σ = s / √|Rλ|, where s has the density
exp(−(s² ∓ SNR)² / 2) for R ≷ 0, and Rλ has its prior's, over √|Rλ|. The limit is thus √σ times a
function of the SNR, Q and λ's error, which is tabulated as it is needed.
"""

from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates
from scipy.special import ndtr, roots_legendre

from stochpe.arrays import Floats
from stochpe.searches.radiometer.limits import LEVEL

#: The table's steps in asinh(SNR / 2), in asinh ±√|Q − 1|, and in the calibration error.
_SNR_STEP, _Q_STEP, _WIDTH_STEP = 0.04, np.arcsinh(1) / 32, 0.02
#: It reaches an SNR of 20 or, if need be, of 2e8.
_SNR_NODES = (75, 480)
_LARGEST_Q = 1000.0
#: The values of ln(1 / √|Rλ|) on which its distribution is held.
_STEP, _BELOW_ZERO = 0.002, 2000
_GAIN = _STEP * np.arange(-_BELOW_ZERO, 6000)
_CELLS, _NODES = 96, 16


def h0_limit(snr: Floats, sigma: Floats, asymmetry: Floats | None, width: Floats | None) -> Floats:
    """Take no `asymmetry` Q for circular polarisation, and no `width` for exact calibration."""
    along = np.arcsinh(snr / 2) / _SNR_STEP
    nodes = _SNR_NODES[int(abs(along).max(initial=0) > _SNR_NODES[0])]
    places, indices = [along + nodes], []
    if asymmetry is not None:
        gap = np.minimum(asymmetry, _LARGEST_Q) - 1
        asymmetry = np.arcsinh(np.copysign(np.sqrt(abs(gap)), gap)) / _Q_STEP
    for place in (asymmetry, None if width is None else width / _WIDTH_STEP):
        if place is None or not place.size:
            indices.append([None])
        else:
            first = int(np.floor(place.min()))
            indices.append([*range(first, int(place.max()) + 2)])
            places.append(place - first)
    table = np.array([[_row(q, w, nodes) for w in indices[1]] for q in indices[0]])
    table = np.moveaxis(table, 2, 0).squeeze()
    return np.sqrt(sigma) * np.exp(map_coordinates(table, places, order=1, mode="nearest"))


def for_whole_window(limit: Floats, summed: Floats) -> Floats:
    """Allow for a window of which only the part `summed` has data, as the LVK does.

    A source that is spread over the window has that part of its h₀² in the sum. A window that is
    mostly notched, or beyond the band, gets no limit.
    """
    return np.where(summed > 0.5, limit / np.sqrt(summed), np.nan)


@lru_cache(maxsize=8192)
def _row(q_index: int | None, width_index: int | None, nodes: int) -> Floats:
    """Return ln(limit / √σ) at each SNR of the table."""
    snr = 2 * np.sinh(_SNR_STEP * np.arange(-nodes, nodes + 1))
    branches = []
    for sign, mass in zip((1, -1), _orientations(q_index), strict=True):
        if mass.any():
            mass = _with_calibration(mass, _WIDTH_STEP * (width_index or 0))
            edges, shares, log_size = _signal_cells(sign * snr)
            integral = _STEP * np.append(0, np.cumsum(np.cumsum(mass / mass.sum()))[:-1])
            branches.append(
                (edges, shares / np.diff(edges), integral, log_size + np.log(mass.sum()))
            )
    sizes = np.array([log_size for *_, log_size in branches])
    sizes = np.exp(sizes - np.logaddexp.reduce(sizes))

    low, high = np.full((2, snr.size), [[-16.0], [24.0]])
    for _ in range(19):
        middle, below = (low + high) / 2, np.zeros(snr.size)
        for (edges, density, integral, _), size in zip(branches, sizes, strict=True):
            gain = middle[:, np.newaxis] - edges
            held = np.interp(gain, _GAIN, integral) + np.maximum(gain - _GAIN[-1], 0)
            below -= size * np.vecdot(density, np.diff(held))
        low, high = np.where(below < LEVEL, [middle, high], [low, middle])
    return (low + high) / 2


def _signal_cells(snr: Floats) -> tuple[Floats, Floats, Floats]:
    """Return cells' edges in ln s, the part of s's density in each, and ln of its integral."""
    top = np.where(snr > 0, snr + 6, 36 / (np.hypot(snr, 6) + abs(snr)))
    s = np.linspace(np.sqrt(np.maximum(snr - 6, 1e-8 * top)), np.sqrt(top), 2 * _CELLS + 1, axis=1)
    loud, quiet = np.maximum(snr, 0)[:, np.newaxis], np.minimum(snr, 0)[:, np.newaxis]
    density = np.exp(quiet * s**2 - (s**2 - loud) ** 2 / 2)
    mass = (density[:, :-1:2] + 4 * density[:, 1::2] + density[:, 2::2]) * np.diff(s[:, ::2])
    total = mass.sum(axis=1, keepdims=True)
    return np.log(s[:, ::2]), mass / total, (np.log(total) - quiet**2 / 2)[:, 0]


def _edges() -> Floats:
    """Return the values of |R| or λ between those of `_GAIN`. They fall."""
    return np.exp(-2 * np.append(_GAIN, _GAIN[-1] + _STEP) + _STEP)


@lru_cache(maxsize=256)
def _orientations(q_index: int | None) -> Floats:
    """Return the prior's mass over √|R| at each of `_GAIN`, for positive and for negative R."""
    mass = np.zeros((2, _GAIN.size))
    if q_index is None:
        mass[0, _BELOW_ZERO] = 1
        return mass
    root = np.sinh(_Q_STEP * q_index)
    asymmetry = 1 + root * abs(root)
    mass[0] = -np.diff(_prior_below(_edges(), asymmetry))
    if q_index > 0:
        mass[1] = np.diff(_prior_below(-_edges(), asymmetry))
    return mass.clip(0) * np.exp(_GAIN)


def _prior_below(ratio: Floats, asymmetry: float) -> Floats:
    """Return the chance that R is below these values.

    That is an arc cosine at each cos ι. It has kinks where R's extremes over ψ, which are parabolas
    in cos²ι, pass the value, so each stretch between kinks has a rule of its own.
    """
    kinks = [np.zeros(ratio.size), np.ones(ratio.size)]
    for tilt in (asymmetry, -asymmetry):
        a, b, c = 1 + tilt, 6 - 2 * tilt, 1 + tilt - 8 * ratio
        q = -(b + np.copysign(np.sqrt(np.maximum(b**2 - 4 * a * c, 0)), b)) / 2
        kinks += [c / np.where(q, q, 1), q / (a or 1)]
    edges = np.sort(np.sqrt(np.clip(kinks, 0, 1)), axis=0)
    total = np.zeros(ratio.size)
    for node, weight in zip(*roots_legendre(_NODES), strict=True):
        square = (edges[:-1] + np.diff(edges, axis=0) * (1 + np.sin(np.pi * node / 2)) / 2) ** 2
        swing = np.maximum(asymmetry * (1 - square) ** 2, 1e-200)
        chance = np.arccos(np.clip((1 + 6 * square + square**2 - 8 * ratio) / swing, -1, 1))
        total += weight * np.cos(np.pi * node / 2) / 4 * np.sum(chance * np.diff(edges, axis=0), 0)
    return total


def _with_calibration(mass: Floats, width: float) -> Floats:
    if not width:
        return mass
    factor = -np.diff(ndtr((_edges() - 1) / width)) * np.exp(_GAIN)
    size = 2 * _GAIN.size
    both = fft.irfft(fft.rfft(mass, size) * fft.rfft(factor, size), size)
    return both[_BELOW_ZERO : _BELOW_ZERO + _GAIN.size].clip(0)
