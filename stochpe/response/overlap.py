"""A baseline's overlap function, towards a point and in spherical harmonics.

    γ(n̂, f) = A(n̂) exp(2πi f n̂·b / c),      γ_ℓm(f) = ∫ γ Y_ℓm dΩ

b is the separation of the detectors, and A their antenna product: ½ (F₁⁺F₂⁺ + F₁ˣF₂ˣ) for tensor
modes. These are at sidereal angle zero. At any other, γ_ℓm(f, t) = γ_ℓm(f) exp(i m φ_t).

Arms are taken as short, so A is a polynomial of degree 4 in n̂ with no frequency of its own. Only
this module relies on that. The rest of the package asks an `Overlap`, which knows its frequencies.
"""

import copy
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.fft import next_fast_len
from scipy.special import spherical_jn

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.physics.coordinates import unit_vector
from stochpe.physics.detectors import SPEED_OF_LIGHT, Baseline
from stochpe.physics.harmonics import SphereRule, lmax_of, modes, real_basis
from stochpe.physics.moments import (
    FoldedDay,
    HighestOrders,
    day_steps,
    day_sums,
    day_waves,
    day_weights,
    inner,
)
from stochpe.physics.polarisation import Mode
from stochpe.physics.rings import as_series

#: A mode's antenna product is this times `antenna_product`.
PHASES: dict[Mode, complex] = {"tensor": 1, "vector": 1, "scalar": 1, "circular": 1j}
_ANTENNA_DEGREE = 4
#: The highest order in a point's |g|², which has no phase.
_POWER_ORDERS = 2 * _ANTENNA_DEGREE
#: The sidereal angles at which a direction's A and delay fix them at all others.
_ANGLES = np.linspace(0, 2 * np.pi, 2 * _ANTENNA_DEGREE + 1, endpoint=False)


def antenna_product(baseline: Baseline, direction: Floats, mode: Mode = "tensor") -> Floats:
    """Return A(n̂), from the detectors' tensors d₁ and d₂.

    With a = d₁n̂, b = d₂n̂, p = n̂·a and q = n̂·b:

        tensor      ½ (F₁⁺F₂⁺ + F₁^×F₂^×) = tr(d₁d₂) − 2 a·b + pq/2
        vector      ½ (F₁ˣF₂ˣ + F₁ʸF₂ʸ)   = 2 (a·b − pq)
        scalar      ½ (F₁ᵇF₂ᵇ + F₁ˡF₂ˡ)   = pq, with Fˡ = −Fᵇ as in LAL
        circular    ½ (F₁^×F₂⁺ − F₁⁺F₂^×) = n̂·(k − a × b), for the axial vector k of [d₁, d₂]

    Parameters
    ----------
    direction : (..., 3) array of unit vectors, in Earth-fixed coordinates

    Returns
    -------
    (...) array
    """
    d1, d2 = _tensors(baseline)
    a = direction @ d1
    b = direction @ d2
    pq = np.vecdot(direction, a) * np.vecdot(direction, b)
    match mode:
        case "tensor":
            return np.asarray(np.trace(d1 @ d2) - 2 * np.vecdot(a, b) + pq / 2)
        case "vector":
            return np.asarray(2 * (np.vecdot(a, b) - pq))
        case "scalar":
            return np.asarray(pq)
        case "circular":
            commutator = d1 @ d2 - d2 @ d1
            axial = commutator[[1, 2, 0], [2, 0, 1]]
            return np.asarray(np.vecdot(direction, axial - np.cross(a, b)))


@lru_cache(maxsize=64)
def _tensors(baseline: Baseline) -> tuple[Floats, Floats]:
    return baseline.first.tensor, baseline.second.tensor


def longest_delay(baseline: Baseline) -> float:
    """Return τ, in seconds, such that no response turns faster with frequency than exp(2πi f τ)."""
    return baseline.light_time


def antenna_degree(baseline: Baseline, frequency: float) -> int:
    """Return the highest ℓ in the antenna product, up to this frequency."""
    return _ANTENNA_DEGREE


def sidereal_orders(baseline: Baseline, frequency: float) -> int:
    """Return M(f) = ⌈x + 6 x^⅓ + 6⌉, for x = 2πf b⊥/c. Above it, any g_m is below 1e-8.

    b⊥ is the part of the separation that lies in the equatorial plane.
    """
    x = 2 * np.pi * frequency * np.hypot(*baseline.separation[:2]) / SPEED_OF_LIGHT
    return int(np.ceil(x + 6 * np.cbrt(x) + 6))


def point_reach(baseline: Baseline, frequency: float) -> HighestOrders:
    """Return the highest orders in a point's g and in its |g|², up to this frequency."""
    return HighestOrders(sidereal_orders(baseline, frequency), _POWER_ORDERS)


def highest_order(baseline: Baseline, frequency: float) -> tuple[int, int]:
    """Return the |m| and the ℓ above which γ_ℓm has under a millionth of its power.

    With x = 2πf|b|/c, j_L(x) falls steeply from L = x. For m, only b's equatorial part counts.
    """
    lengths = np.array([np.hypot(*baseline.separation[:2]), np.linalg.norm(baseline.separation)])
    x = 2 * np.pi * frequency * lengths / SPEED_OF_LIGHT
    order, degree = np.ceil(x + 3 * np.cbrt(x) + _ANTENNA_DEGREE)
    return int(order), int(degree)


def overlap(baseline: Baseline, frequency: Floats, lmax: int, mode: Mode = "tensor") -> Complexes:
    """Return γ_ℓm(f) = Σ_L j_L(2πf|b|/c) i^L K_{L,ℓm}, with no sum over pixels.

    This is the expansion of the plane wave. It ends at L = ℓ + 4, so it is exact.

    Parameters
    ----------
    frequency : (n_frequency,) array, in Hz

    Returns
    -------
    (n_frequency, (lmax + 1)²) complex array, with (ℓ, m) at index ℓ(ℓ+1) + m
    """
    bessel = _bessel(baseline, frequency, lmax)
    kernel = _kernel(baseline, lmax, mode)
    return (bessel @ kernel.view(np.float64)).view(np.complex128)


def isotropic_overlap(baseline: Baseline, frequency: Floats) -> Floats:
    """Return 5 γ₀₀ / √(4π), which is 1 for two aligned right-angled detectors at one site."""
    return 5 * overlap(baseline, frequency, 0)[:, 0].real / np.sqrt(4 * np.pi)


class Overlap:
    """What a baseline sees of any sky, at some frequencies and in one polarisation.

    Parameters
    ----------
    frequency : (n_frequency,) array, in Hz, rising
    known : (n_frequency, n_mode) array, optional
        γ_ℓm up to any ℓ, if it is at hand.
    width : float, in Hz
        That of the data's bins.
    """

    def __init__(
        self,
        pair: Baseline,
        frequency: Floats,
        known: Complexes | None = None,
        width: float = 0.0,
        mode: Mode = "tensor",
    ) -> None:
        self.pair = pair
        self.frequency = frequency
        self.width = width
        self.mode = mode
        self._known = np.empty((frequency.size, 0), complex) if known is None else known
        self._bessel: dict[int, Floats] = {}
        self._other_modes: dict[Mode, Overlap] = {}

    def of(self, mode: Mode) -> "Overlap":
        """Return the same for another polarisation."""
        if mode == self.mode:
            return self
        if mode not in self._other_modes:
            self._other_modes[mode] = Overlap(self.pair, self.frequency, None, self.width, mode)
        return self._other_modes[mode]

    def towards(self, ra: Floats | float, dec: Floats | float) -> "PointResponse":
        """Return the response to point sources, with no cut in ℓ. The angles are in radians."""
        return PointResponse(self, ra, dec)

    def with_sky(self, sky: Complexes, lmax: int) -> Complexes:
        """Return the response to a sky in harmonics, g_m = Σ_ℓ γ_ℓm P_ℓm.

        Parameters
        ----------
        sky : (n_mode,) or (n_frequency, n_mode) array
            It may stop short of `lmax`, and g_m then stops with it.

        Returns
        -------
        (n_frequency, n_order) array
        """
        count = sky.shape[-1]
        is_known = count <= self._known.shape[1]
        if sky.ndim == 1 and not is_known:  # summing over ℓ first is far less work
            if lmax not in self._bessel:
                self._bessel[lmax] = _bessel(self.pair, self.frequency, lmax)
            kernel = _kernel_with_sky(self.pair, lmax, self.mode, sky.tobytes())
            return (self._bessel[lmax] @ kernel).view(np.complex128)
        if not is_known:
            self._known = overlap(self.pair, self.frequency, lmax, self.mode)
        return _sum_over_degrees(self._known[:, :count], sky)

    def power_by_degree(self, weight: Floats, lmax: int) -> Floats:
        """Return Σ_f weight Σ_m |γ_ℓm|², for each ℓ up to `lmax`."""
        bessel = _bessel(self.pair, self.frequency, lmax)
        kernel = _kernel(self.pair, lmax, self.mode)
        products = (bessel.T * weight) @ bessel
        by_mode = inner(kernel.T, (products @ kernel).T)
        return np.asarray(np.bincount(modes(lmax)[0], by_mode))


class PointResponse:
    """The response to point sources, g(f, φ) = √(4π) A(φ) exp(2πi f τ(φ)), with τ = n̂·b / c.

    As the Earth turns, A is a wave of order up to 4, and the delay τ one of order 1. Every result
    has the directions as its first axes, of which a lone direction has none.
    """

    def __init__(self, overlap: Overlap, ra: Floats | float, dec: Floats | float) -> None:
        self._overlap = overlap
        self._longitude = np.subtract.outer(ra, _ANGLES)
        self._dec = np.asarray(dec)[..., np.newaxis]
        direction = unit_vector(self._longitude, self._dec)
        delay = direction @ overlap.pair.separation / SPEED_OF_LIGHT
        self._antenna = np.sqrt(4 * np.pi) * antenna_product(overlap.pair, direction, overlap.mode)
        self._steady_delay = delay.mean(axis=-1, keepdims=True)
        self._turning_delay = delay - self._steady_delay

    def at(self, overlap: Overlap) -> "PointResponse":
        """Return the same for other frequencies of this baseline and mode, at almost no cost."""
        if overlap is self._overlap:
            return self
        moved = copy.copy(self)
        moved._overlap = overlap
        return moved

    def on_day(self, steps: int) -> Complexes:
        """Return g, of shape (..., frequency, step), on an even number of steps."""
        first_half = self._fringes(steps)
        g = np.concatenate([first_half, first_half.conj()], axis=-1)
        g *= (self._antenna @ _interpolation(steps))[..., np.newaxis, :]
        g *= self._steady_phase()[..., np.newaxis]
        return g

    def by_order(self, orders: int) -> Complexes:
        """Return g_m, of shape (..., frequency, m)."""
        steps = day_steps(orders)
        g = self.on_day(steps)
        sums = day_sums(g.reshape(-1, steps), orders)
        sums /= steps
        return sums.reshape(*g.shape[:-1], -1)

    def match(self, day: FoldedDay) -> tuple[Floats, Floats]:
        """Return x(f) = ⟨g, D⟩ and F(f) = ⟨g, Wg⟩ for a lone direction, without forming g."""
        half = day.steps // 2
        antenna = self._antenna @ _interpolation(day.steps)
        fringes = self._fringes(day.steps)
        x = (fringes * day.data[:, half:]) @ antenna[half:]
        np.conjugate(fringes, out=fringes)
        fringes *= day.data[:, :half]
        x += fringes @ antenna[:half]
        x *= self._steady_phase().conj()

        weight = day.weight_up_to(_POWER_ORDERS)
        return x.real, weight @ (self._antenna @ _interpolation(weight.shape[1])) ** 2

    def power(self, weight_moment: Complexes) -> Floats:
        """Return F = 4π Σ_t w A², of shape (frequency, direction), from W of (frequency, k)."""
        return self._weighed(self._antenna, weight_moment)

    def asymmetry(self, weight_moment: Complexes) -> Floats:
        """Return the real and imaginary parts of 4π Σ_t w A B, as (part, frequency, direction).

        B = ½ (F₁⁺ + iF₁ˣ)(F₂⁺ + iF₂ˣ), so that ½ (F₁⁺F₂⁺ − F₁ˣF₂ˣ) at the angle ψ is Re B e^(−4iψ).
        """
        north = unit_vector(self._longitude, self._dec + np.pi / 2)
        east = unit_vector(self._longitude + np.pi / 2, 0.0)
        basis = north + 1j * east
        d1, d2 = _tensors(self._overlap.pair)
        first = np.sum(basis @ d1 * basis, axis=-1)
        second = np.sum(basis @ d2 * basis, axis=-1)
        b = np.sqrt(4 * np.pi) * first * second / 2
        return np.array([self._weighed(part, weight_moment) for part in (b.real, b.imag)])

    def power_series(self, weight_moment: Complexes) -> Complexes:
        """Return Σ_f F as a series in the right ascension that is added to each direction's."""
        steps = day_steps(_POWER_ORDERS)
        squared = (self._antenna @ _interpolation(steps)) ** 2
        by_lag = as_series(day_sums(squared, _POWER_ORDERS).conj() / steps)
        return by_lag * weight_moment[:, : _POWER_ORDERS + 1].sum(axis=0).conj()

    def _weighed(self, factor: Floats, weight_moment: Complexes) -> Floats:
        """Return Σ_t w √(4π) A times a factor of order up to 4, which is given at `_ANGLES`."""
        steps = day_steps(_POWER_ORDERS)
        weight = day_weights(weight_moment[:, : _POWER_ORDERS + 1], steps)
        to_steps = _interpolation(steps)
        return weight @ ((self._antenna @ to_steps) * (factor @ to_steps)).T

    def _steady_phase(self) -> Complexes:
        """Return the phase factor that does not turn with the Earth, as (..., frequency)."""
        phase = np.exp(2j * np.pi * self._steady_delay * self._overlap.frequency)
        return PHASES[self._overlap.mode] * phase

    def _fringes(self, steps: int) -> Complexes:
        """Return the phase factor that turns, for half a day. The other half is its conjugate."""
        delay = (self._turning_delay @ _interpolation(steps))[..., np.newaxis, : steps // 2]
        return _unit_phase((np.pi * self._overlap.frequency)[:, np.newaxis] * delay)


class RealHarmonicResponse:
    """The response to some real harmonics, whose ℓ are all even or all odd.

    As γ(−n̂) = conj(γ(n̂)), even ℓ gives the real part of the CSD and odd ℓ the imaginary part. Those
    have independent noise, so the Fisher matrix has a block for each. In either, harmonic a gives

        Σ_L j_L(2πf|b|/c) k_La(φ)

    for a real k, which has only the order |m| of a. Sums over frequency then need only the few j_L.

    Parameters
    ----------
    kinds
        The polarisations, whose L follow one another.
    chosen
        The harmonics' indices.
    steps
        Those of the sidereal day, on which k is given.
    """

    def __init__(
        self, pair: Baseline, kinds: Sequence[Mode], lmax: int, chosen: Ints, odd: bool, steps: int
    ) -> None:
        self._pair = pair
        self._lmax = lmax
        # Only the circular antenna product is odd in n̂.
        self._degrees = {kind: slice(odd ^ (kind == "circular"), None, 2) for kind in kinds}
        kernels = [_kernel(pair, lmax, kind)[degrees] for kind, degrees in self._degrees.items()]
        kernel = np.concatenate(kernels)
        _, m = modes(lmax)
        waves = day_waves(lmax, steps)
        basis = real_basis(lmax)[:, chosen]
        csd = np.array([(kernel * wave) @ basis for wave in waves[m + lmax].T])
        #: k, of shape (step, L, harmonic).
        self.on_day = np.ascontiguousarray(csd.imag if odd else csd.real)

        # The same by order: each harmonic is a row among those of its |m|, over cos and sin and L.
        self._waves = np.stack([waves[lmax:].real, waves[lmax:].imag], axis=1).reshape(-1, steps)
        order = abs(m[chosen])
        series = self._by_order(self.on_day)[order, :, np.arange(order.size)]
        rank = np.tril(order[:, np.newaxis] == order, -1).sum(axis=1)
        self._rows = np.zeros((lmax + 1, rank.max(initial=0) + 1, series.shape[1]))
        self._rows[order, rank] = series * np.where(order, 2, 1)[:, np.newaxis] / steps
        self._places = order, rank

    def radial(self, frequency: Floats) -> dict[Mode, Floats]:
        """Return the j_L, of shape (frequency, L), that go with each polarisation's rows of k."""
        bessel = _bessel(self._pair, frequency, self._lmax)
        return {kind: bessel[:, degrees] for kind, degrees in self._degrees.items()}

    def project(self, series: Floats) -> Floats:
        """Return Σ_φ Σ_L k_La series, of shape (harmonic, column), from (step, L, column)."""
        return np.asarray((self._rows @ self._by_order(series))[self._places])

    def _by_order(self, series: Floats) -> Floats:
        steps, count, columns = series.shape
        by_order = self._waves @ series.reshape(steps, -1)
        return by_order.reshape(self._lmax + 1, 2 * count, columns)


@lru_cache(maxsize=64)
def _kernel(baseline: Baseline, lmax: int, mode: Mode) -> Complexes:
    """Return i^L K, of shape (L, mode), where K_{L,ℓm} = (2L+1) ∫ A P_L(n̂·b̂) Y_ℓm dΩ."""
    highest = lmax + _ANTENNA_DEGREE
    rule = SphereRule.of_degree(next_fast_len(2 * highest + 1, real=True) - 1)
    # At one site only L = 0 counts, as j_L(0) = 0 for the rest, and P₀ needs no axis.
    axis = baseline.separation / (np.linalg.norm(baseline.separation) or 1.0)
    antenna = antenna_product(baseline, rule.directions, mode)
    legendre = np.moveaxis(legvander(rule.directions @ axis, highest), -1, 0)
    integrals = rule.analyse(antenna * legendre, lmax).conj()
    degrees = np.arange(highest + 1)
    powers_of_i = np.array([1, 1j, -1, -1j])[degrees % 4]
    factors = powers_of_i * (2 * degrees + 1) * PHASES[mode]
    return np.ascontiguousarray(factors[:, np.newaxis] * integrals)


@lru_cache(maxsize=32)
def _kernel_with_sky(baseline: Baseline, lmax: int, mode: Mode, coefficients: bytes) -> Floats:
    """Return Σ_ℓ i^L K_{L,ℓm} P_ℓm, of shape (L, m), with real and imaginary parts side by side."""
    sky = np.frombuffer(coefficients, np.complex128)
    kernel = _kernel(baseline, lmax, mode)[:, : sky.size]
    return _sum_over_degrees(kernel, sky).view(np.float64)


def _bessel(baseline: Baseline, frequency: Floats, lmax: int) -> Floats:
    """Return j_L(2πf|b|/c), of shape (frequency, L), for the L that γ_ℓm needs up to `lmax`."""
    count = lmax + _ANTENNA_DEGREE + 1
    x = 2 * np.pi * frequency * np.linalg.norm(baseline.separation) / SPEED_OF_LIGHT
    table = np.empty((x.size, count))
    is_large = x >= count
    table[~is_large] = spherical_jn(np.arange(count), x[~is_large, np.newaxis])

    # Above x = L the upward recurrence is safe, which SciPy would repeat for each L.
    large = x[is_large]
    columns = [np.sin(large) / large]
    columns.append((columns[0] - np.cos(large)) / large)
    for degree in range(1, count - 1):
        columns.append((2 * degree + 1) * columns[-1] / large - columns[-2])
    table[is_large] = np.transpose(columns)
    return table


def _sum_over_degrees(orf: Complexes, sky: Complexes) -> Complexes:
    """Return Σ_ℓ γ_ℓm P_ℓm, of shape (row, m), for an overlap of shape (row, mode)."""
    by_order, starts = _sorted_by_order(lmax_of(sky.shape[-1]))
    return np.add.reduceat((orf * sky).take(by_order, axis=1), starts, axis=1)


@lru_cache
def _sorted_by_order(lmax: int) -> tuple[Ints, Ints]:
    """Return the modes in order of m, and where each m starts among them."""
    _, m = modes(lmax)
    by_order = np.argsort(m, kind="stable")
    return by_order, np.searchsorted(m[by_order], np.arange(-lmax, lmax + 1))


@lru_cache(maxsize=256)
def _interpolation(steps: int) -> Floats:
    """Return the matrix that takes a wave of order up to 4 from `_ANGLES` to this many steps."""
    known = day_waves(_ANTENNA_DEGREE, _ANGLES.size)
    return (known.conj().T @ day_waves(_ANTENNA_DEGREE, steps)).real / _ANGLES.size


def _unit_phase(half_angle: Floats) -> Complexes:
    """Return exp(2i half_angle) = (1 − t² + 2it) / (1 + t²), where t = tan(half_angle).

    That costs far less than a sine and a cosine.
    """
    tangent = np.tan(half_angle)
    ratio = tangent * tangent
    ratio += 1
    np.divide(2, ratio, out=ratio)
    phase = np.empty(ratio.shape, dtype=np.complex128)
    np.subtract(ratio, 1, out=phase.real)
    np.multiply(ratio, tangent, out=phase.imag)
    return phase
