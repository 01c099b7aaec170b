"""The radiometer's 95% limits, for many directions or bins at once and with no sampler.

`upper_limit` is that on a broadband amplitude ε, and `h0_limit` that on a monochromatic source's
h₀. Each has a prior that is flat from zero up, and integrates the calibration out.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates
from scipy.special import log_ndtr, ndtr, ndtri_exp, roots_legendre

from stochpe.arrays import Floats
from stochpe.likelihood.terms import calibrated

#: The part of the posterior that lies below a limit.
LEVEL = 0.95

#: The prior on ε ends where it would take a calibration factor below this to hide the source.
LEAST_FACTOR = 0.02
#: ε's posterior is integrated on this many nodes.
_NODES = 65
#: They reach down to this drop in its logarithm.
_LOG_DROP = 14.0
_DIRECTIONS_AT_ONCE = 2048

#: The steps of the table of h₀'s limits: in asinh(SNR / 2), in asinh ±√|Q − 1|, and in the
#: calibration error.
_SNR_STEP = 0.04
_ASYMMETRY_STEP = np.arcsinh(1) / 32
_WIDTH_STEP = 0.02
#: With so many nodes on each side of zero, it reaches an SNR of 20 or, if need be, of 2e8.
_USUAL_SNR_NODES = 75
_MOST_SNR_NODES = 480
_LARGEST_ASYMMETRY = 1000.0
#: The values of the gain, ln(1 / √|Rλ|), on which its distribution is held.
_GAIN_STEP = 0.002
_INDEX_OF_ZERO_GAIN = 2000
_GAINS = _GAIN_STEP * np.arange(-_INDEX_OF_ZERO_GAIN, 6000)
#: The values of |R| or λ between those of the gains. They fall.
_GAIN_EDGES = np.exp(-2 * np.append(_GAINS, _GAINS[-1] + _GAIN_STEP) + _GAIN_STEP)
#: The distribution of s is held in this many intervals.
_S_INTERVALS = 96
#: The nodes of each Gauss–Legendre rule in cos ι.
_INCLINATION_NODES = 16


def upper_limit(x: Floats, fisher: Floats, widths: Sequence[float]) -> Floats:
    """Return the 95% limit on an amplitude ε, with a prior that is flat from zero up.

    Each baseline adds 2λεx − λ²ε²F to ln L. Its calibration factor λ has a Gaussian prior about 1,
    and is integrated out. With no calibration errors the posterior is a truncated Gaussian.

    Parameters
    ----------
    x, fisher : (n_baseline, n_direction) arrays
        x and F, per unit of ε.
    widths : sequence of n_baseline floats
        The calibration errors, as fractions.

    Returns
    -------
    (n_direction,) array
    """
    sigma = (2 * fisher.sum(axis=0)) ** -0.5
    if not any(widths):
        snr = 2 * x.sum(axis=0) * sigma
        return sigma * (snr - ndtri_exp(log_ndtr(snr) + np.log(1 - LEVEL)))

    x = x * sigma
    fisher = fisher * sigma**2
    limits = []
    for first in range(0, sigma.size, _DIRECTIONS_AT_ONCE):
        batch = slice(first, first + _DIRECTIONS_AT_ONCE)
        limits.append(_calibrated_limit(x[:, batch], fisher[:, batch], widths))
    return sigma * np.concatenate(limits)


def _calibrated_limit(x: Floats, fisher: Floats, widths: Sequence[float]) -> Floats:
    """Return the limit in sigmas, from x and F per sigma of ε.

    The posterior is integrated in t, where ε = scale sinh(t), which follows both a narrow peak and
    a long tail. The range of t closes in on the posterior until that fills half of the nodes.
    """
    snr = 2 * x.sum(axis=0)
    scale = 4 / (1 + np.maximum(-snr, 0))
    ends = _first_range(x, fisher, scale, max(widths))

    t = np.zeros((snr.size, _NODES))
    log_density = np.zeros((snr.size, _NODES))
    pending = np.arange(snr.size)
    for _ in range(12):
        t[pending] = np.linspace(ends[pending, 0], ends[pending, 1], _NODES, axis=1)
        log_density[pending] = _log_posterior(
            t[pending], scale[pending], x[:, pending], fisher[:, pending], widths
        )

        # The next range ends one node beyond the posterior, on each side.
        is_inside = log_density[pending] > -_LOG_DROP
        first = is_inside.argmax(axis=1) - 1
        last = _NODES - is_inside[:, ::-1].argmax(axis=1)
        end_nodes = np.stack([first, last], axis=1).clip(0, _NODES - 1)
        ends[pending] = np.take_along_axis(t[pending], end_nodes, axis=1)
        pending = pending[last - first < _NODES / 2]
        if not pending.size:
            break
    node = _quantile(np.exp(log_density))
    return scale * np.sinh(t[:, 0] + node * (t[:, 1] - t[:, 0]))


def _first_range(x: Floats, fisher: Floats, scale: Floats, width: float) -> Floats:
    """Return a range of t that holds all of the posterior, as (direction, 2)."""
    snr = 2 * x.sum(axis=0)
    # A negative SNR leaves only ε below about 1 / |SNR|.
    highest = (snr + np.hypot(snr, 14)) / 2 + np.where(snr > 0, 7, 0)
    # A baseline that detects more than the others may be the one that is right.
    detects = x > 3 * np.sqrt(abs(fisher))
    estimates = np.divide(x, fisher, out=np.zeros_like(x), where=detects)
    highest = np.maximum(highest, 1.5 * estimates.max(axis=0))
    lowest_factor = max(1 - 7 * width, LEAST_FACTOR)
    return np.arcsinh(np.outer(highest / scale, [0, 1 / lowest_factor]))


def _log_posterior(
    t: Floats, scale: Floats, x: Floats, fisher: Floats, widths: Sequence[float]
) -> Floats:
    """Return ln of the posterior's density in t, as (direction, node). Each row's peak is 0."""
    epsilon = scale[:, np.newaxis] * np.sinh(t)
    log_density = np.log(np.cosh(t))
    for baseline_x, baseline_fisher, width in zip(x, fisher, widths, strict=True):
        linear = epsilon * baseline_x[:, np.newaxis]
        quadratic = epsilon**2 * baseline_fisher[:, np.newaxis].clip(0)
        factor, correction = calibrated(linear, quadratic, width) if width else (1.0, 0.0)
        log_density += factor * (2 * linear - factor * quadratic) + correction
    return log_density - log_density.max(axis=1, keepdims=True)


def _quantile(density: Floats) -> Floats:
    """Return the fractional node below which each row holds `LEVEL` of its integral."""
    # The trapezoid rule, with Euler and Maclaurin's correction.
    slope = np.gradient(density, axis=1, edge_order=2)
    cumulative = density.cumsum(axis=1) - density / 2 - slope / 12
    start = cumulative[:, :1]
    surplus = cumulative - (start + LEVEL * (cumulative[:, -1:] - start))

    # Between the two nodes where the surplus passes zero, it is Hermite's cubic.
    rows = np.arange(len(density))
    node = np.argmax(surplus > 0, axis=1) - 1
    s0, s1 = surplus[rows, [node, node + 1]]
    d0, d1 = density[rows, [node, node + 1]]
    cubic = 2 * (s0 - s1) + d0 + d1
    square = 3 * (s1 - s0) - 2 * d0 - d1

    fraction = s0 / (s0 - s1)
    for _ in range(2):  # Newton's steps
        value = ((cubic * fraction + square) * fraction + d0) * fraction + s0
        rise = (3 * cubic * fraction + 2 * square) * fraction + d0
        fraction = (fraction - value / np.maximum(rise, 1e-300)).clip(0, 1)
    return node + fraction


def h0_limit(snr: Floats, sigma: Floats, asymmetry: Floats | None, width: Floats | None) -> Floats:
    """Return the 95% limit on a monochromatic source's h₀, with a prior that is flat in h₀.

    The strain power is Y ~ N(h₀² R λ, σ²), for a calibration factor λ, where

        R = (a₊² + aₓ²) / 2 + Q cos(4ψ) (a₊² − aₓ²) / 2,      a₊ = (1 + cos²ι) / 2,      aₓ = cos ι

    A flat prior has no scale, so the posterior factorises: h₀ / √σ = s / √|Rλ|. Here s has the
    density exp(−(s² ∓ SNR)² / 2) for R ≷ 0, and Rλ has its prior's, over √|Rλ|. The limit is thus
    √σ times a function of the SNR, Q and λ's error, which is tabulated as it is needed.

    Parameters
    ----------
    snr : array
        Y / σ.
    sigma : array of the same shape, in strain²
    asymmetry : array of the same shape, or None for circular polarisation
        Q = |Σ w A B| / Σ w A², which is how unevenly the data sees the two polarisations.
    width : array of the same shape, or None for exact calibration
        The calibration error, as a fraction.

    Returns
    -------
    array of the same shape, in strain
    """
    # Each coordinate is a fractional index into the table.
    snr_coordinate = np.arcsinh(snr / 2) / _SNR_STEP
    is_loud = abs(snr_coordinate).max(initial=0) > _USUAL_SNR_NODES
    snr_nodes = _MOST_SNR_NODES if is_loud else _USUAL_SNR_NODES
    coordinates = [snr_coordinate + snr_nodes]

    asymmetry_indices: Sequence[int | None] = [None]
    if asymmetry is not None and asymmetry.size:
        gap = np.minimum(asymmetry, _LARGEST_ASYMMETRY) - 1
        coordinate = np.arcsinh(np.copysign(np.sqrt(abs(gap)), gap)) / _ASYMMETRY_STEP
        asymmetry_indices = _indices_around(coordinate)
        coordinates.append(coordinate - asymmetry_indices.start)

    width_indices: Sequence[int | None] = [None]
    if width is not None and width.size:
        coordinate = width / _WIDTH_STEP
        width_indices = _indices_around(coordinate)
        coordinates.append(coordinate - width_indices.start)

    rows = [[_log_limits(q, w, snr_nodes) for w in width_indices] for q in asymmetry_indices]
    table = np.moveaxis(np.array(rows), 2, 0).squeeze()
    return np.sqrt(sigma) * np.exp(map_coordinates(table, coordinates, order=1, mode="nearest"))


def for_whole_window(limit: Floats, summed: Floats) -> Floats:
    """Allow for a window of which only the part `summed` has data, as the LVK does.

    A source that is spread over the window has that part of its h₀² in the sum. A window that is
    mostly notched, or beyond the band, gets no limit.
    """
    return np.where(summed > 0.5, limit / np.sqrt(summed), np.nan)


def _indices_around(coordinate: Floats) -> range:
    """Return the whole numbers between which these coordinates lie."""
    return range(int(np.floor(coordinate.min())), int(coordinate.max()) + 2)


class _Branch(NamedTuple):
    """The posterior of ln(h₀ / √σ) = ln s + gain, for one sign of R and at each of some SNRs."""

    #: The edges of intervals in ln s, and its density in each, as (SNR, interval).
    edges: Floats
    density: Floats
    #: The integral of the gain's cumulative distribution, at each of `_GAINS`.
    gain_integral: Floats
    #: ln of this sign's share of the posterior at each SNR, up to a constant.
    log_weight: Floats

    @classmethod
    def of(cls, snr: Floats, gain_mass: Floats) -> "_Branch":
        edges, shares, log_norm = _distribution_of_s(snr)
        cumulative = np.cumsum(gain_mass / gain_mass.sum())
        gain_integral = _GAIN_STEP * np.append(0, np.cumsum(cumulative)[:-1])
        log_weight = log_norm + np.log(gain_mass.sum())
        return cls(edges, shares / np.diff(edges), gain_integral, log_weight)

    def chance_below(self, log_limit: Floats) -> Floats:
        """Integrate, over ln s, the chance that the gain is below ln(limit / √σ) − ln s."""
        gain = log_limit[:, np.newaxis] - self.edges
        # Beyond the last of the gains, the cumulative distribution is 1.
        integral = np.interp(gain, _GAINS, self.gain_integral) + np.maximum(gain - _GAINS[-1], 0)
        return np.asarray(-np.vecdot(self.density, np.diff(integral)))


@lru_cache(maxsize=8192)
def _log_limits(asymmetry_index: int | None, width_index: int | None, snr_nodes: int) -> Floats:
    """Return one row of the table: ln(limit / √σ) at each SNR, by bisection."""
    snr = 2 * np.sinh(_SNR_STEP * np.arange(-snr_nodes, snr_nodes + 1))
    width = _WIDTH_STEP * (width_index or 0)
    branches = []
    for sign, gain_mass in zip((1, -1), _gain_of_orientation(asymmetry_index), strict=True):
        if gain_mass.any():
            branches.append(_Branch.of(sign * snr, _with_calibration(gain_mass, width)))
    log_weights = np.array([branch.log_weight for branch in branches])
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))

    low = np.full(snr.size, -16.0)
    high = np.full(snr.size, 24.0)
    for _ in range(19):
        middle = (low + high) / 2
        chance = np.zeros(snr.size)
        for branch, weight in zip(branches, weights, strict=True):
            chance += weight * branch.chance_below(middle)
        low = np.where(chance < LEVEL, middle, low)
        high = np.where(chance < LEVEL, high, middle)
    return (low + high) / 2


def _distribution_of_s(snr: Floats) -> tuple[Floats, Floats, Floats]:
    """Integrate exp(−(s² − SNR)² / 2) over intervals of s, by Simpson's rule.

    Returns
    -------
    edges : (n_snr, n_interval + 1) array of ln s
    shares : (n_snr, n_interval) array
        The part of the integral in each interval.
    log_norm : (n_snr,) array
        ln of the whole integral, up to a constant.
    """
    # The range of s² over which the density falls by 6σ.
    top = np.where(snr > 0, snr + 6, 36 / (np.hypot(snr, 6) + abs(snr)))
    bottom = np.maximum(snr - 6, 1e-8 * top)
    s = np.linspace(np.sqrt(bottom), np.sqrt(top), 2 * _S_INTERVALS + 1, axis=1)
    edges = s[:, ::2]

    # For a negative SNR, exp(−SNR² / 2) is kept out of the density, where it would underflow.
    positive = np.maximum(snr, 0)[:, np.newaxis]
    negative = np.minimum(snr, 0)[:, np.newaxis]
    density = np.exp(negative * s**2 - (s**2 - positive) ** 2 / 2)
    mass = (density[:, :-1:2] + 4 * density[:, 1::2] + density[:, 2::2]) * np.diff(edges)
    total = mass.sum(axis=1, keepdims=True)
    log_norm = np.log(total) - negative**2 / 2
    return np.log(edges), mass / total, log_norm[:, 0]


@lru_cache(maxsize=256)
def _gain_of_orientation(asymmetry_index: int | None) -> Floats:
    """Return the prior's mass over √|R| at each of `_GAINS`, for positive and for negative R."""
    mass = np.zeros((2, _GAINS.size))
    if asymmetry_index is None:  # a circular polarisation has R = 1
        mass[0, _INDEX_OF_ZERO_GAIN] = 1
        return mass
    root = np.sinh(_ASYMMETRY_STEP * asymmetry_index)
    asymmetry = 1 + root * abs(root)
    mass[0] = -np.diff(_prior_below(_GAIN_EDGES, asymmetry))
    if asymmetry_index > 0:  # R can be negative only for Q > 1
        mass[1] = np.diff(_prior_below(-_GAIN_EDGES, asymmetry))
    return mass.clip(0) * np.exp(_GAINS)


def _prior_below(ratio: Floats, asymmetry: float) -> Floats:
    """Return the chance that R is below each `ratio`, for priors that are flat in cos ι and ψ.

    With u = cos²ι, 8R = 1 + 6u + u² + Q (1 − u)² cos 4ψ. So the chance is an arc cosine at each
    cos ι. It has kinks where R's extremes over ψ, which are parabolas in u, pass the ratio, so each
    stretch between kinks has a quadrature rule of its own.
    """
    kinks = [np.zeros(ratio.size), np.ones(ratio.size)]
    for extreme in (asymmetry, -asymmetry):
        # The roots of a u² + b u + c, in the form that takes no difference of near equals.
        a = 1 + extreme
        b = 6 - 2 * extreme
        c = 1 + extreme - 8 * ratio
        q = -(b + np.copysign(np.sqrt(np.maximum(b**2 - 4 * a * c, 0)), b)) / 2
        kinks += [c / np.where(q, q, 1), q / (a or 1)]
    edges = np.sort(np.sqrt(np.clip(kinks, 0, 1)), axis=0)
    lengths = np.diff(edges, axis=0)

    chance = np.zeros(ratio.size)
    for node, weight in zip(*roots_legendre(_INCLINATION_NODES), strict=True):
        # The sine crowds the nodes towards the kinks, where the arc cosine goes as a square root.
        u = (edges[:-1] + lengths * (1 + np.sin(np.pi * node / 2)) / 2) ** 2
        swing = np.maximum(asymmetry * (1 - u) ** 2, 1e-200)
        angle = np.arccos(np.clip((1 + 6 * u + u**2 - 8 * ratio) / swing, -1, 1))
        chance += weight * np.cos(np.pi * node / 2) / 4 * np.sum(angle * lengths, axis=0)
    return chance


def _with_calibration(gain_mass: Floats, width: float) -> Floats:
    """Convolve the gain of R with that of λ, whose prior is Gaussian with this width."""
    if not width:
        return gain_mass
    of_calibration = -np.diff(ndtr((_GAIN_EDGES - 1) / width)) * np.exp(_GAINS)
    size = 2 * _GAINS.size
    convolved = fft.irfft(fft.rfft(gain_mass, size) * fft.rfft(of_calibration, size), size)
    return convolved[_INDEX_OF_ZERO_GAIN : _INDEX_OF_ZERO_GAIN + _GAINS.size].clip(0)
