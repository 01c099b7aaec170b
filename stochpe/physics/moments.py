"""The sidereal moments: all that the sum over time leaves of a baseline's data.

    D_m(f) = Σ_t w C exp(−i m φ_t)      for m = −ℓmax … ℓmax
    W_k(f) = Σ_t w exp(i k φ_t)         for k = 0 … 2ℓmax, with W_−k = conj(W_k)

At full resolution M(f) takes the place of ℓmax. Each is a matrix product over a block
of segments, and adds across blocks.

The moments as a few segments, evenly spread over one sidereal day.

A sum over the data's segments, of w or wC times a wave of low order, equals that sum over these.
That turns products with the matrix W_{m'−m} into products of plain arrays.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from stochpe.arrays import Bools, Complexes, Floats, Ints

#: Keeps `extended_weight_moments` from fitting what the covered angles cannot hold.
_RIDGE = 1e-3


class Reach(NamedTuple):
    """How far the moments go: D_m to |m| = `orders`, and W_k to k = `lags`."""

    orders: int
    lags: int

    @classmethod
    def of(cls, orders: int) -> "Reach":
        """Return what any two signals of these orders need."""
        return cls(orders, 2 * orders)


class Sums(NamedTuple):
    """A baseline's sums over time. Each has frequency as its first axis."""

    data_moment: Complexes
    weight_moment: Complexes
    #: Σ w|C|², Σ ln w and the number of cells that have weight, for the noise evidence.
    data_power: Floats
    log_weight: Floats
    cell_count: Ints

    @classmethod
    def zeros(cls, frequencies: int, orders: int) -> "Sums":
        # In memory, frequency runs fastest, as it does in what the matrix products give.
        moments = (np.zeros((2 * orders + 1, frequencies), np.complex128).T for _ in range(2))
        noise = (np.zeros(frequencies, dtype) for dtype in (np.float64, np.float64, np.int64))
        return cls._make([*moments, *noise])

    def accumulate(self, other: "Sums") -> None:
        for total, more in zip(self, other, strict=True):
            np.add(total, more, out=total)

    def at(self, bins: slice | Bools | Ints) -> "Sums":
        return Sums._make(array[bins] for array in self)

    @property
    def reach(self) -> Reach:
        return Reach(self.data_moment.shape[1] // 2, self.weight_moment.shape[1] - 1)

    def up_to(self, reach: Reach) -> "Sums":
        """Cut the moments, or extend them with zeros, which is right only beyond M(f)."""
        weight = self.weight_moment[:, : reach.lags + 1]
        if missing := reach.lags + 1 - weight.shape[1]:
            weight = np.pad(weight, ((0, 0), (0, missing)))
        return self._replace(
            data_moment=central_orders(self.data_moment, reach.orders), weight_moment=weight
        )

    def noise_log_likelihood(self) -> float:
        """Return ln L with no signal, Σ (ln(w/π) − w|C|²), for complex Gaussian cells."""
        return float(np.sum(self.log_weight - self.cell_count * np.log(np.pi) - self.data_power))


def data_moments(angle: Floats, weighted_csd: Complexes, lmax: int) -> Complexes:
    """Return D, of shape (frequency, m), from wC of shape (time, frequency)."""
    parts = np.ascontiguousarray(weighted_csd).view(np.float64)
    cos, sin = (sums.view(np.complex128) for sums in _fourier_sums(angle, parts, lmax))
    sin *= 1j
    by_order = np.empty((2 * lmax + 1, cos.shape[1]), np.complex128)
    np.add(cos, sin, out=by_order[lmax::-1])
    np.subtract(cos, sin, out=by_order[lmax:])
    return by_order.T


def weight_moments(angle: Floats, weight: Floats, lmax: int) -> Complexes:
    """Return W, of shape (frequency, k), from w of shape (time or 1, frequency)."""
    cos, sin = _fourier_sums(angle, weight, 2 * lmax)
    by_lag = np.empty(cos.shape, np.complex128)
    by_lag.real, by_lag.imag = cos, sin
    return by_lag.T


def _fourier_sums(angle: Floats, values: Floats, highest: int) -> tuple[Floats, Floats]:
    """Return Σ_t values cos(kφ_t) and Σ_t values sin(kφ_t), for k = 0 … highest.

    Real products do half the arithmetic of complex ones, as ±k share theirs.
    """
    phase = np.outer(np.arange(highest + 1), angle)
    waves = np.concatenate([np.cos(phase), np.sin(phase)])
    sums = (waves if len(values) == angle.size else waves.sum(axis=1, keepdims=True)) @ values
    return sums[: highest + 1], sums[highest + 1 :]


def central_orders(by_order: Complexes, orders: int) -> Complexes:
    """Return the columns |m| ≤ `orders` of an array of (frequency, m). Those it lacks are zero."""
    zero = by_order.shape[1] // 2
    if orders > zero:
        return np.pad(by_order, ((0, 0), (orders - zero, orders - zero)))
    return by_order[:, zero - orders : zero + orders + 1]


def weight_matrix(weight_moment: Complexes) -> Complexes:
    """Return W_{m'−m}, of shape (frequency, m, m'), as a view that copies no element twice."""
    all_lags = np.concatenate([weight_moment[:, :0:-1].conj(), weight_moment], axis=1)
    orders = weight_moment.shape[1]
    return np.lib.stride_tricks.sliding_window_view(all_lags, orders, axis=1)[:, ::-1]


def extended_weight_moments(known: Complexes, covered: Floats, highest: int) -> Complexes:
    """Estimate W_k up to k = `highest`, from the lower ones and the angles that have data.

    The weight is taken to be zero outside the `covered` intervals, and within them the smoothest
    function that has the known moments. With the whole day covered, the higher moments are zero.
    """
    lags = known.shape[1] - 1
    if highest <= lags or np.diff(covered).sum() in (0, 2 * np.pi):
        return np.pad(known, ((0, 0), (0, max(highest - lags, 0))))[:, : highest + 1]
    k = np.arange(-2 * lags, highest + lags + 1)[:, np.newaxis]
    middle, length = covered.mean(axis=1), np.diff(covered, axis=1)[:, 0]
    window = (np.exp(1j * k * middle) * np.sinc(k * length / (2 * np.pi))) @ length / length.sum()
    products = window[
        np.subtract.outer(np.arange(-lags, highest + 1), np.arange(-lags, lags + 1)) + 2 * lags
    ]
    among_known, with_higher = products[: 2 * lags + 1], products[2 * lags + 1 :]
    both_signs = np.concatenate([known[:, :0:-1].conj(), known], axis=1)
    smooth = np.linalg.solve(among_known + _RIDGE * np.eye(2 * lags + 1), both_signs.T)
    return np.concatenate([known, (with_higher @ smooth).T], axis=1)


def dirty_map(orf: Complexes, m: Ints, data_moment: Complexes) -> Complexes:
    """Return X_ℓm(f) = conj(γ_ℓm) D_m, of shape (frequency, mode), for modes of orders `m`."""
    return orf.conj() * data_moment[:, m + data_moment.shape[1] // 2]


def fisher(
    orf: Complexes, m: Ints, orf2: Complexes, m2: Ints, weight_moment: Complexes
) -> Complexes:
    """Return Γ_ℓm,ℓ'm'(f) = conj(γ_ℓm) γ_ℓ'm' W_{m'−m}, of shape (frequency, mode, mode2)."""
    zero = weight_moment.shape[1] // 2
    weights = weight_matrix(weight_moment)[:, zero + m[:, np.newaxis], zero + m2]
    return orf.conj()[:, :, np.newaxis] * weights * orf2[:, np.newaxis, :]


#: Up to this order a matrix product is quicker than an FFT.
_FEW_ORDERS = 32


def day_steps(highest: int) -> int:
    """Return a number of steps that tells apart all orders up to this one. It is 1 or even."""
    return 2 * fft.next_fast_len(highest + 1) if highest else 1


@lru_cache(maxsize=256)
def day_waves(orders: int, steps: int) -> Complexes:
    """Return exp(imφ), of shape (m, step)."""
    return np.exp(2j * np.pi * np.outer(np.arange(-orders, orders + 1), np.arange(steps)) / steps)


def in_time(by_order: Complexes, steps: int) -> Complexes:
    """Return Σ_m g_m exp(imφ), of shape (frequency, step)."""
    orders = by_order.shape[1] // 2
    if orders <= _FEW_ORDERS:
        return by_order @ day_waves(orders, steps)
    wrapped = np.zeros((len(by_order), steps), dtype=np.complex128)
    wrapped[:, : orders + 1], wrapped[:, -orders:] = by_order[:, orders:], by_order[:, :orders]
    return fft.ifft(wrapped, norm="forward", overwrite_x=True)


def day_sums(values: Complexes | Floats, orders: int) -> Complexes:
    """Return Σ_φ values exp(−imφ), of shape (frequency, m)."""
    if orders <= _FEW_ORDERS:
        return values @ day_waves(orders, values.shape[1]).conj().T
    wrapped = fft.fft(values)
    return np.concatenate([wrapped[:, -orders:], wrapped[:, : orders + 1]], axis=1)


def day_weights(weight_moment: Complexes, steps: int) -> Floats:
    """Return weights, of shape (frequency, step), that have these W_k. Some may be negative."""
    return fft.irfft(weight_moment.conj(), steps, axis=1)


class EquivalentDay:
    """A baseline's w and wC on even steps of the day."""

    def __init__(self, sums: Sums) -> None:
        self.sums, self.steps = sums, day_steps(max(sums.reach))

    @cached_property
    def weight(self) -> Floats:
        return day_weights(self.sums.weight_moment, self.steps)

    @cached_property
    def fewest_weights(self) -> Floats:
        """The same on as few steps as their own lags allow."""
        return day_weights(self.sums.weight_moment, day_steps(self.sums.reach.lags))

    @cached_property
    def data(self) -> Complexes:
        return in_time(self.sums.data_moment / self.steps, self.steps)

    def weigh(self, signal: Complexes) -> Complexes:
        """Return Σ_m' W_{m'−m} h_m': the data moments that the signal h gives with no noise."""
        return day_sums(self.weight * in_time(signal, self.steps), self.sums.reach.orders)


def mean_csd(signal: Complexes, angle: Floats) -> Complexes:
    """Return ⟨C⟩ = Σ_m h_m exp(i m φ_t), of shape (time, frequency), for the signal h = s g."""
    lmax = signal.shape[1] // 2
    return np.exp(1j * np.outer(angle, np.arange(-lmax, lmax + 1))) @ signal.T


def inner(signal: Complexes, data_moment: Complexes) -> Floats:
    """Return ⟨h, D⟩ = Re Σ_m conj(h_m) D_m at each frequency."""
    return np.vecdot(signal, data_moment).real
