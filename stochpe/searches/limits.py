"""The 95% limit on an amplitude ε, with a prior that is flat from zero up.

The 95% limit on a monochromatic source's h₀, with a prior that is flat in h₀.

The strain power is Y ~ N(h₀² R λ, σ²), for a calibration factor λ, where

    R = (a₊² + aₓ²) / 2 + Q cos(4ψ) (a₊² − aₓ²) / 2,      a₊ = (1 + cos²ι) / 2,      aₓ = cos ι

and Q = |Σ w A B| / Σ w A² is how unevenly the data sees the two polarisations. A flat prior has no
scale, so the posterior factorises: h₀ / √σ = s / √|Rλ|, where s has the density
exp(−(s² ∓ SNR)² / 2) for R ≷ 0, and Rλ has its prior's, over √|Rλ|. The limit is thus √σ times a
function of the SNR, Q and λ's error, which is tabulated as it is needed.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates
from scipy.special import log_ndtr, ndtr, ndtri_exp, roots_legendre

from stochpe.arrays import Floats
from stochpe.likelihood.terms import calibrated

LEVEL = 0.95
#: The prior ends where it would take a calibration factor below this to hide the source.
LEAST_FACTOR = 0.02
#: The posterior is integrated on this many nodes, and down to this drop in its logarithm.
_NODES, _DROP = 65, 14.0
_AT_ONCE = 2048


def upper_limit(x: Floats, fisher: Floats, widths: Sequence[float]) -> Floats:
    """Take x and F, as (baseline, direction), and each baseline's calibration error."""
    sigma = (2 * fisher.sum(axis=0)) ** -0.5
    if not any(widths):
        snr = 2 * x.sum(axis=0) * sigma
        return sigma * (snr - ndtri_exp(log_ndtr(snr) + np.log(1 - LEVEL)))
    x, fisher = x * sigma, fisher * sigma**2
    runs = (slice(first, first + _AT_ONCE) for first in range(0, sigma.size, _AT_ONCE))
    return sigma * np.concatenate([_in_sigmas(x[:, r], fisher[:, r], widths) for r in runs])


def _in_sigmas(x: Floats, fisher: Floats, widths: Sequence[float]) -> Floats:
    """Integrate in t, where ε = scale sinh(t), over a range that closes in on the posterior."""
    snr = 2 * x.sum(axis=0)
    alone = np.divide(x, fisher, out=np.zeros_like(x), where=x > 3 * np.sqrt(abs(fisher)))
    # A negative SNR leaves only ε below about 1 / |SNR|.
    reach = np.maximum((snr + np.hypot(snr, 14)) / 2 + 7 * (snr > 0), 1.5 * alone.max(axis=0))
    scale = 4 / (1 + np.maximum(-snr, 0))
    ends = np.arcsinh(np.outer(reach / scale, [0, 1 / max(1 - 7 * max(widths), LEAST_FACTOR)]))
    t, log_density = np.zeros((2, snr.size, _NODES))
    rough = np.arange(snr.size)
    for _ in range(12):
        t[rough] = np.linspace(ends[rough, 0], ends[rough, 1], _NODES, axis=1)
        epsilon = scale[rough, np.newaxis] * np.sinh(t[rough])
        found = np.log(np.cosh(t[rough]))
        for own_x, own_fisher, width in zip(x[:, rough], fisher[:, rough], widths, strict=True):
            a, b = epsilon * own_x[:, np.newaxis], epsilon**2 * own_fisher[:, np.newaxis].clip(0)
            factor, cost = calibrated(a, b, width) if width else (1.0, 0.0)
            found += factor * (2 * a - factor * b) + cost
        log_density[rough] = found = found - found.max(axis=1, keepdims=True)
        inside = found > -_DROP
        first, last = inside.argmax(axis=1) - 1, _NODES - inside[:, ::-1].argmax(axis=1)
        kept = np.stack([first, last], axis=1).clip(0, _NODES - 1)
        ends[rough] = np.take_along_axis(t[rough], kept, axis=1)
        if not (rough := rough[last - first < _NODES / 2]).size:
            break
    place = _quantile(np.exp(log_density))
    return scale * np.sinh(t[:, 0] + place * (t[:, 1] - t[:, 0]))


def _quantile(density: Floats) -> Floats:
    """Return the place, in nodes, below which each row holds `LEVEL` of its integral."""
    slope = np.gradient(density, axis=1, edge_order=2)
    # The trapezoid rule, with Euler and Maclaurin's correction.
    below = density.cumsum(axis=1) - density / 2 - slope / 12
    below -= below[:, :1] + LEVEL * (below[:, -1:] - below[:, :1])
    rows, node = np.arange(len(density)), np.argmax(below > 0, axis=1) - 1
    (c0, c1), (d0, d1) = (one[rows, [node, node + 1]] for one in (below, density))
    cubic = np.array([2 * (c0 - c1) + d0 + d1, 3 * (c1 - c0) - 2 * d0 - d1, d0, c0])
    place = c0 / (c0 - c1)
    for _ in range(2):  # Newton's steps on Hermite's cubic
        rise = (3 * cubic[0] * place + 2 * cubic[1]) * place + cubic[2]
        value = ((cubic[0] * place + cubic[1]) * place + cubic[2]) * place + cubic[3]
        place = (place - value / np.maximum(rise, 1e-300)).clip(0, 1)
    return node + place


#: The table's steps in asinh(SNR / 2), in asinh ±√|Q − 1|, and in the calibration error.
_SNR_STEP, _Q_STEP, _WIDTH_STEP = 0.04, np.arcsinh(1) / 32, 0.02
#: It reaches an SNR of 20 or, if need be, of 2e8.
_SNR_NODES = (75, 480)
_LARGEST_Q = 1000.0
#: The values of ln(1 / √|Rλ|) on which its distribution is held.
_STEP, _BELOW_ZERO = 0.002, 2000
_GAIN = _STEP * np.arange(-_BELOW_ZERO, 6000)
_CELLS, _H0_NODES = 96, 16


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
    for node, weight in zip(*roots_legendre(_H0_NODES), strict=True):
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
