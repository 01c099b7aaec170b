"""The sidereal moments: all that the sum over time leaves of a baseline's data.

    D_m(f) = Σ_t w C exp(−i m φ_t)      for m = −ℓmax … ℓmax
    W_k(f) = Σ_t w exp(i k φ_t)         for k = 0 … 2ℓmax, with W_−k = conj(W_k)

C is a cell's CSD, w = 1 / Var C its weight, and φ_t the sidereal angle. We call m an *order* and k
a *lag*. At full resolution M(f) takes the place of ℓmax. Moments add across blocks of segments.

A signal whose mean CSD is s Σ_m g_m exp(i m φ_t) then has

    ln L − ln L_noise = Σ_f (2 s x − s² F),      x = ⟨g, D⟩,      F = ⟨g, Wg⟩
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from stochpe.arrays import Bools, Complexes, Floats, Ints

#: Keeps `extended_weight_moments` from fitting what the covered angles cannot hold.
_RIDGE = 1e-3
#: This part of W₀ is added to it for Levinson's recursion, as gaps in the day make W singular.
_LEVINSON_RIDGE = 5e-12
#: Up to this order a matrix product is quicker than an FFT.
_FEW_ORDERS = 32


class HighestOrders(NamedTuple):
    """How far the moments go: D_m to |m| = `orders`, and W_k to k = `lags`."""

    orders: int
    lags: int

    @classmethod
    def of(cls, orders: int) -> "HighestOrders":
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
        shape = (2 * orders + 1, frequencies)
        return cls(
            data_moment=np.zeros(shape, np.complex128).T,
            weight_moment=np.zeros(shape, np.complex128).T,
            data_power=np.zeros(frequencies),
            log_weight=np.zeros(frequencies),
            cell_count=np.zeros(frequencies, np.int64),
        )

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        """Return the frequencies of some sums, one after another."""
        return cls._make(np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    @property
    def reach(self) -> HighestOrders:
        return HighestOrders(self.data_moment.shape[1] // 2, self.weight_moment.shape[1] - 1)

    def accumulate(self, other: "Sums") -> None:
        for total, more in zip(self, other, strict=True):
            np.add(total, more, out=total)

    def at(self, bins: slice | Bools | Ints) -> "Sums":
        return Sums._make(array[bins] for array in self)

    def up_to(self, reach: HighestOrders) -> "Sums":
        """Cut the moments, or extend them with zeros, which is right only beyond M(f)."""
        weight_moment = self.weight_moment[:, : reach.lags + 1]
        missing = reach.lags + 1 - weight_moment.shape[1]
        if missing:
            weight_moment = np.pad(weight_moment, ((0, 0), (0, missing)))
        data_moment = central_orders(self.data_moment, reach.orders)
        return self._replace(data_moment=data_moment, weight_moment=weight_moment)

    def noise_log_likelihood(self) -> float:
        """Return ln L with no signal, Σ (ln(w/π) − w|C|²), for complex Gaussian cells."""
        return float(np.sum(self.log_weight - self.cell_count * np.log(np.pi) - self.data_power))


def data_moments(angle: Floats, weighted_csd: Complexes, lmax: int) -> Complexes:
    """Return D_m = Σ_t wC exp(−i m φ_t).

    Parameters
    ----------
    angle : (n_time,) array, in radians
    weighted_csd : (n_time, n_frequency) array

    Returns
    -------
    (n_frequency, 2 lmax + 1) array, from m = −lmax up
    """
    real_and_imaginary = np.ascontiguousarray(weighted_csd).view(np.float64)
    cosine_sums, sine_sums = _fourier_sums(angle, real_and_imaginary, lmax)
    cosine = cosine_sums.view(np.complex128)
    i_sine = sine_sums.view(np.complex128)
    i_sine *= 1j
    by_order = np.empty((2 * lmax + 1, cosine.shape[1]), np.complex128)
    np.add(cosine, i_sine, out=by_order[lmax::-1])
    np.subtract(cosine, i_sine, out=by_order[lmax:])
    return by_order.T


def weight_moments(angle: Floats, weight: Floats, lmax: int) -> Complexes:
    """Return W_k = Σ_t w exp(i k φ_t).

    Parameters
    ----------
    angle : (n_time,) array, in radians
    weight : (n_time, n_frequency) array, or (1, n_frequency) if it is the same at all times

    Returns
    -------
    (n_frequency, 2 lmax + 1) array, from k = 0 up
    """
    cosine, sine = _fourier_sums(angle, weight, 2 * lmax)
    by_lag = np.empty(cosine.shape, np.complex128)
    by_lag.real = cosine
    by_lag.imag = sine
    return by_lag.T


def _fourier_sums(angle: Floats, values: Floats, highest: int) -> tuple[Floats, Floats]:
    """Return Σ_t values cos(kφ_t) and Σ_t values sin(kφ_t), for k = 0 … highest.

    Real products do half the arithmetic of complex ones, as ±k share theirs.
    """
    phase = np.outer(np.arange(highest + 1), angle)
    waves = np.concatenate([np.cos(phase), np.sin(phase)])
    if len(values) != angle.size:
        waves = waves.sum(axis=1, keepdims=True)
    sums = waves @ values
    return sums[: highest + 1], sums[highest + 1 :]


def central_orders(by_order: Complexes, orders: int) -> Complexes:
    """Return the columns |m| ≤ `orders` of an array of (frequency, m). Those it lacks are zero."""
    held = by_order.shape[1] // 2
    if orders > held:
        return np.pad(by_order, ((0, 0), (orders - held, orders - held)))
    return by_order[:, held - orders : held + orders + 1]


def weight_matrix(weight_moment: Complexes) -> Complexes:
    """Return W_{m'−m}, of shape (frequency, m, m'), as a view that copies no element twice."""
    all_lags = _with_negative_lags(weight_moment)
    size = weight_moment.shape[1]
    return np.lib.stride_tricks.sliding_window_view(all_lags, size, axis=1)[:, ::-1]


def _with_negative_lags(weight_moment: Complexes) -> Complexes:
    return np.concatenate([weight_moment[:, :0:-1].conj(), weight_moment], axis=1)


def extended_weight_moments(known: Complexes, covered: Floats, highest: int) -> Complexes:
    """Estimate W_k up to k = `highest`, from the lower ones and the angles that have data.

    The weight is taken to be zero outside the covered angles, and within them the smoothest
    function that has the known moments. With the whole day covered, the higher moments are zero.

    Parameters
    ----------
    known : (n_frequency, n_lag) array
    covered : (n_interval, 2) array of sidereal angles, in radians

    Returns
    -------
    (n_frequency, highest + 1) array
    """
    lags = known.shape[1] - 1
    if highest <= lags:
        return known[:, : highest + 1].copy()
    if np.diff(covered).sum() in (0, 2 * np.pi):
        return np.pad(known, ((0, 0), (0, highest - lags)))

    # The moments of the window that is 1 at the covered angles, from k = −2 lags up.
    k = np.arange(-2 * lags, highest + lags + 1)[:, np.newaxis]
    middle = covered.mean(axis=1)
    length = np.diff(covered, axis=1)[:, 0]
    window = (np.exp(1j * k * middle) * np.sinc(k * length / (2 * np.pi))) @ length / length.sum()

    # The weight is that window times a smooth function, so its moments are their convolution.
    differences = np.subtract.outer(np.arange(-lags, highest + 1), np.arange(-lags, lags + 1))
    convolution = window[differences + 2 * lags]
    to_known = convolution[: 2 * lags + 1]
    to_higher = convolution[2 * lags + 1 :]
    smooth = np.linalg.solve(to_known + _RIDGE * np.eye(2 * lags + 1), _with_negative_lags(known).T)
    return np.concatenate([known, (to_higher @ smooth).T], axis=1)


def continued_weight_moments(known: Complexes, highest: int) -> Complexes:
    """Continue W_k up to k = `highest`, as the moments of some weight that is nowhere negative.

    Zeros would not be, and noise could then not be drawn with the covariance W_{m'−m}. This is
    the continuation of most entropy, W_k = −Σ_j a_j W_{k−j}, whose a_j come from Levinson's
    recursion. It makes no claim to be the true one.

    Parameters
    ----------
    known : (n_frequency, n_lag) array

    Returns
    -------
    (n_frequency, highest + 1) array
    """
    lags = known.shape[1] - 1
    moments = np.zeros((highest + 1, len(known)), np.complex128)
    moments[: lags + 1] = known.T
    predictor = np.zeros_like(moments[:lags])
    error = moments[0].real * (1 + _LEVINSON_RIDGE)
    for k in range(1, highest + 1):
        used = min(k - 1, lags)
        predicted = -np.einsum("jf,jf->f", predictor[:used], moments[k - used : k][::-1])
        if k > lags:
            moments[k] = predicted
            continue
        surprise = predicted - moments[k]
        # Cells of negative weight can leave no such continuation. The predictor then stays.
        is_positive = abs(surprise) < error
        reflection = np.divide(surprise, error, out=np.zeros_like(surprise), where=is_positive)
        predictor[:used] += reflection * predictor[:used][::-1].conj()
        predictor[used] = reflection
        error = error * (1 - abs(reflection) ** 2) * is_positive
    return moments.T


def dirty_map(orf: Complexes, m: Ints, data_moment: Complexes) -> Complexes:
    """Return X_ℓm(f) = conj(γ_ℓm) D_m.

    Parameters
    ----------
    orf : (n_frequency, n_mode) array
    m : (n_mode,) array
        Each mode's order.
    data_moment : (n_frequency, n_order) array

    Returns
    -------
    (n_frequency, n_mode) array
    """
    zero = data_moment.shape[1] // 2
    return orf.conj() * data_moment[:, zero + m]


def fisher(
    orf: Complexes, m: Ints, orf2: Complexes, m2: Ints, weight_moment: Complexes
) -> Complexes:
    """Return Γ_ℓm,ℓ'm'(f) = conj(γ_ℓm) γ_ℓ'm' W_{m'−m}.

    Parameters
    ----------
    orf, m, orf2, m2
        The rows' modes and the columns', each as for `dirty_map`.
    weight_moment : (n_frequency, n_lag) array

    Returns
    -------
    (n_frequency, n_mode, n_mode2) array
    """
    zero = weight_moment.shape[1] // 2
    weights = weight_matrix(weight_moment)[:, zero + m[:, np.newaxis], zero + m2]
    return orf.conj()[:, :, np.newaxis] * weights * orf2[:, np.newaxis, :]


def mean_csd(signal: Complexes, angle: Floats) -> Complexes:
    """Return ⟨C⟩ = Σ_m h_m exp(i m φ_t), for the signal h = s g.

    Parameters
    ----------
    signal : (n_frequency, n_order) array
    angle : (n_time,) array, in radians

    Returns
    -------
    (n_time, n_frequency) array
    """
    orders = signal.shape[1] // 2
    waves = np.exp(1j * np.outer(angle, np.arange(-orders, orders + 1)))
    return waves @ signal.T


def inner(signal: Complexes, data_moment: Complexes) -> Floats:
    """Return ⟨h, D⟩ = Re Σ_m conj(h_m) D_m at each frequency."""
    return np.vecdot(signal, data_moment).real


class FoldedDay:
    """A baseline's data, folded onto a few even steps of one sidereal day.

    The steps have the same moments as the segments. So a sum over the segments, of w or wC times a
    wave of low order, equals that sum over the steps, and a product with the matrix W_{m'−m}
    becomes a product of plain arrays.
    """

    def __init__(self, sums: Sums) -> None:
        self.sums = sums
        self.steps = day_steps(max(sums.reach))
        self._weights: dict[int, Floats] = {}

    @cached_property
    def data(self) -> Complexes:
        """wC, of shape (frequency, step)."""
        return in_time(self.sums.data_moment / self.steps, self.steps)

    @cached_property
    def weight(self) -> Floats:
        """w, of shape (frequency, step)."""
        return day_weights(self.sums.weight_moment, self.steps)

    def weight_up_to(self, lags: int) -> Floats:
        """Return w on as few steps as serve a |g|² that has no order above `lags`."""
        if lags not in self._weights:
            moments = self.sums.weight_moment[:, : lags + 1]
            self._weights[lags] = day_weights(moments, day_steps(lags))
        return self._weights[lags]

    def weigh(self, signal: Complexes) -> Complexes:
        """Return Σ_m' W_{m'−m} h_m': the data moments that the signal h gives with no noise."""
        return day_sums(self.weight * in_time(signal, self.steps), self.sums.reach.orders)

    def power(self, signal: Complexes) -> Floats:
        """Return ⟨h, Wh⟩ at each frequency, for h_m of shape (frequency, m)."""
        weight = self.weight_up_to(signal.shape[1] - 1)
        csd = in_time(signal, weight.shape[1])
        return inner(csd, weight * csd)


def day_steps(highest: int) -> int:
    """Return a number of steps that tells apart all orders up to this one. It is 1 or even."""
    return 2 * fft.next_fast_len(highest + 1) if highest else 1


@lru_cache(maxsize=256)
def day_waves(orders: int, steps: int) -> Complexes:
    """Return exp(imφ) on even steps of the day, of shape (m, step)."""
    return np.exp(2j * np.pi * np.outer(np.arange(-orders, orders + 1), np.arange(steps)) / steps)


def in_time(by_order: Complexes, steps: int) -> Complexes:
    """Return Σ_m g_m exp(imφ), of shape (frequency, step), from g of shape (frequency, m)."""
    orders = by_order.shape[1] // 2
    if orders <= _FEW_ORDERS:
        return by_order @ day_waves(orders, steps)
    wrapped = np.zeros((len(by_order), steps), dtype=np.complex128)
    wrapped[:, : orders + 1] = by_order[:, orders:]
    wrapped[:, -orders:] = by_order[:, :orders]
    return fft.ifft(wrapped, norm="forward", overwrite_x=True)


def day_sums(values: Complexes | Floats, orders: int) -> Complexes:
    """Return Σ_φ values exp(−imφ), of shape (frequency, m), from values of (frequency, step)."""
    if orders <= _FEW_ORDERS:
        return values @ day_waves(orders, values.shape[1]).conj().T
    wrapped = fft.fft(values)
    return np.concatenate([wrapped[:, -orders:], wrapped[:, : orders + 1]], axis=1)


def day_weights(weight_moment: Complexes, steps: int) -> Floats:
    """Return weights, of shape (frequency, step), that have these W_k. Some may be negative."""
    return fft.irfft(weight_moment.conj(), steps, axis=1)
