"""The overlap function of a baseline in spherical harmonics, with no sum over pixels.

    γ(n̂, f) = ½ (F₁⁺F₂⁺ + F₁ˣF₂ˣ) exp(2πi f n̂·b / c),      γ_ℓm(f) = ∫ γ Y_ℓm dΩ

Other polarisations have their own antenna products in place of this tensor one.
These are at sidereal angle zero. At any other, γ_ℓm(f, t) = γ_ℓm(f) exp(i m φ_t).

Real harmonics of even or of odd ℓ, as a baseline sees them.

As γ(−n̂) = conj(γ(n̂)), even ℓ gives the real part of the CSD and odd ℓ the imaginary part. Those
have independent noise, so the Fisher matrix has a block for each. In either, harmonic a gives

    Σ_L j_L(2πf|b|/c) k_La(φ)

for a real k, which has only the order |m| of a. Sums over frequency then need only the few j_L.
"""

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.fft import next_fast_len
from scipy.special import spherical_jn

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.physics.detectors import SPEED_OF_LIGHT, Baseline
from stochpe.physics.harmonics import SphereRule, lmax_of, modes, real_basis
from stochpe.physics.moments import day_waves
from stochpe.physics.polarisation import Mode

#: A mode's antenna product is this times `antenna_product`.
PHASES: dict[Mode, complex] = {"tensor": 1, "vector": 1, "scalar": 1, "circular": 1j}
ANTENNA_DEGREE = 4


@lru_cache(maxsize=64)
def geometry(baseline: Baseline) -> tuple[Floats, Floats, Floats]:
    """Return d₁, d₂ and the separation, which every sample of a fit may need."""
    return baseline.first.tensor, baseline.second.tensor, baseline.separation


def antenna_product(baseline: Baseline, direction: Floats, mode: Mode = "tensor") -> Floats:
    d1, d2, _ = geometry(baseline)
    a, b = direction @ d1, direction @ d2
    pq = np.vecdot(direction, a) * np.vecdot(direction, b)
    match mode:
        case "tensor":  # ½ (F₁⁺F₂⁺ + F₁^×F₂^×)
            return np.asarray(np.trace(d1 @ d2) - 2 * np.vecdot(a, b) + pq / 2)
        case "vector":  # ½ (F₁ˣF₂ˣ + F₁ʸF₂ʸ)
            return np.asarray(2 * (np.vecdot(a, b) - pq))
        case "scalar":  # ½ (F₁ᵇF₂ᵇ + F₁ˡF₂ˡ), with Fˡ = −Fᵇ as in LAL
            return np.asarray(pq)
        case "circular":  # ½ (F₁^×F₂⁺ − F₁⁺F₂^×)
            commutator = d1 @ d2 - d2 @ d1
            return np.asarray(
                np.vecdot(direction, commutator[[1, 2, 0], [2, 0, 1]] - np.cross(a, b))
            )


def response(orf: Complexes, sky: Complexes) -> Complexes:
    """Return g_m(f) = Σ_ℓ γ_ℓm P̄_ℓm, of shape (frequency, m).

    The sky has shape (mode,) or (frequency, mode), and the overlap has as many modes.
    """
    by_order, starts = _sorted_by_order(lmax_of(sky.shape[-1]))
    return np.add.reduceat((orf * sky).take(by_order, axis=1), starts, axis=1)


@cache
def _sorted_by_order(lmax: int) -> tuple[Ints, Ints]:
    """Return the modes in order of m, and where each m starts among them."""
    by_order = np.argsort(m := modes(lmax)[1], kind="stable")
    return by_order, np.searchsorted(m[by_order], np.arange(-lmax, lmax + 1))


def overlap(baseline: Baseline, frequency: Floats, lmax: int, mode: Mode = "tensor") -> Complexes:
    """Return γ_ℓm(f) = Σ_L j_L(2πf|b|/c) i^L K_{L,ℓm}, of shape (frequency, mode).

    This is the expansion of the plane wave. It ends at L = ℓ + 4, so it is exact.
    """
    bessel, kernel = plane_wave_terms(baseline, frequency, lmax, mode)
    return (bessel @ kernel.view(np.float64)).view(np.complex128)


def plane_wave_terms(
    baseline: Baseline, frequency: Floats, lmax: int, mode: Mode = "tensor"
) -> tuple[Floats, Complexes]:
    """Return j_L, of shape (frequency, L), and i^L K, of shape (L, mode)."""
    kernel = _kernel(baseline, lmax, mode)
    x = 2 * np.pi * frequency * np.linalg.norm(baseline.separation) / SPEED_OF_LIGHT
    return _bessel(len(kernel), x), kernel


def _bessel(count: int, x: Floats) -> Floats:
    """Return j_L(x). Above x = L a recurrence is safe, which SciPy would repeat for each L."""
    table, large = np.empty((x.size, count)), x >= count
    table[~large] = spherical_jn(np.arange(count), x[~large, np.newaxis])
    x = x[large]
    columns = [np.sin(x) / x]
    columns.append((columns[0] - np.cos(x)) / x)
    for degree in range(1, count - 1):
        columns.append((2 * degree + 1) * columns[-1] / x - columns[-2])
    table[large] = np.transpose(columns)
    return table


class Overlap:
    """A baseline's overlap for one mode, at some rising frequencies whose bins have this `width`.

    `known` holds γ_ℓm, up to any ℓ.
    """

    def __init__(
        self,
        pair: Baseline,
        frequency: Floats,
        known: Complexes | None = None,
        width: float = 0.0,
        mode: Mode = "tensor",
    ) -> None:
        self.pair, self.frequency, self.width, self.mode = pair, frequency, width, mode
        self._known = np.empty((frequency.size, 0), complex) if known is None else known
        self._bessel: dict[int, Floats] = {}
        self._others: dict[Mode, Overlap] = {}

    def of(self, mode: Mode) -> "Overlap":
        if mode != self.mode and mode not in self._others:
            self._others[mode] = Overlap(self.pair, self.frequency, None, self.width, mode)
        return self._others.get(mode, self)

    def with_sky(self, sky: Complexes, lmax: int) -> Complexes:
        """Return g_m = Σ_ℓ γ_ℓm P_ℓm, for a sky up to `lmax`, as (mode) or (frequency, mode)."""
        count = sky.shape[-1]
        if count > self._known.shape[1]:
            if sky.ndim == 1:  # summing over ℓ first is far less work
                if lmax not in self._bessel:
                    self._bessel[lmax] = plane_wave_terms(
                        self.pair, self.frequency, lmax, self.mode
                    )[0]
                seen = _kernel_with_sky(self.pair, lmax, self.mode, sky.tobytes())
                return (self._bessel[lmax] @ seen).view(np.complex128)
            self._known = overlap(self.pair, self.frequency, lmax, self.mode)
        return response(self._known[:, :count], sky)


@lru_cache(maxsize=32)
def _kernel_with_sky(baseline: Baseline, lmax: int, mode: Mode, coefficients: bytes) -> Floats:
    sky = np.frombuffer(coefficients, np.complex128)
    return response(_kernel(baseline, lmax, mode)[:, : sky.size], sky).view(np.float64)


def highest_order(baseline: Baseline, frequency: float) -> tuple[int, int]:
    """Return the |m| and the ℓ above which γ_ℓm has under a millionth of its power.

    With x = 2πf|b|/c, j_L(x) falls steeply from L = x. For m, only b's equatorial part counts.
    """
    lengths = np.hypot(*baseline.separation[:2]), np.linalg.norm(baseline.separation)
    x = 2 * np.pi * frequency * np.array(lengths) / SPEED_OF_LIGHT
    order, degree = np.ceil(x + 3 * np.cbrt(x) + ANTENNA_DEGREE)
    return int(order), int(degree)


def sidereal_orders(baseline: Baseline, frequency: float) -> int:
    """Return M(f) = ⌈x + 6 x^⅓ + 6⌉, for x = 2πf b⊥/c. Above it, any g_m is below 1e-8."""
    x = 2 * np.pi * frequency * np.hypot(*baseline.separation[:2]) / SPEED_OF_LIGHT
    return int(np.ceil(x + 6 * np.cbrt(x) + 6))


def isotropic_overlap(baseline: Baseline, frequency: Floats) -> Floats:
    """Return 5 γ₀₀ / √(4π), which is 1 for two aligned right-angled detectors at one site."""
    return 5 * overlap(baseline, frequency, 0)[:, 0].real / np.sqrt(4 * np.pi)


@lru_cache(maxsize=64)
def _kernel(baseline: Baseline, lmax: int, mode: Mode) -> Complexes:
    """Return i^L K, where K_{L,ℓm} = (2L+1) ∫ A P_L(n̂·b̂) Y_ℓm dΩ for the antenna product A."""
    highest = lmax + ANTENNA_DEGREE
    rule = SphereRule.of_degree(next_fast_len(2 * highest + 1, real=True) - 1)
    # At one site only L = 0 counts, as j_L(0) = 0 for the rest, and P₀ needs no axis.
    axis = baseline.separation / (np.linalg.norm(baseline.separation) or 1.0)
    antenna, cosine = antenna_product(baseline, rule.directions, mode), rule.directions @ axis
    degrees = np.arange(highest + 1)
    polynomials = np.moveaxis(legvander(cosine, highest), -1, 0)
    factors = np.array([1, 1j, -1, -1j])[degrees % 4] * (2 * degrees + 1) * PHASES[mode]
    integrals = rule.analyse(antenna * polynomials, lmax).conj()
    return np.ascontiguousarray(factors[:, np.newaxis] * integrals)


def part(values: Complexes, odd: bool) -> Floats:
    """Return the part of a CSD that harmonics of this parity give."""
    return values.imag if odd else values.real


class SeenHarmonics:
    """Some real harmonics, all of one parity, on even steps of the sidereal day."""

    def __init__(
        self, pair: Baseline, kinds: Sequence[Mode], lmax: int, chosen: Ints, odd: bool, steps: int
    ) -> None:
        self._pair, self._lmax = pair, lmax
        # Only the circular antenna product is odd in n̂.
        self._degrees = {kind: slice(odd ^ (kind == "circular"), None, 2) for kind in kinds}
        kernel = np.concatenate(
            [
                plane_wave_terms(pair, np.empty(0), lmax, kind)[1][own]
                for kind, own in self._degrees.items()
            ]
        )
        m, waves = modes(lmax)[1], day_waves(lmax, steps)
        basis = real_basis(lmax)[:, chosen]
        #: k, of shape (step, L, harmonic).
        self.on_day = np.array([part((kernel * wave) @ basis, odd) for wave in waves[m + lmax].T])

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
        bessel = plane_wave_terms(self._pair, frequency, self._lmax)[0]
        return {kind: bessel[:, own] for kind, own in self._degrees.items()}

    def project(self, series: Floats) -> Floats:
        """Return Σ_φ Σ_L k_La series, of shape (harmonic, column), from (step, L, column)."""
        return np.asarray((self._rows @ self._by_order(series))[self._places])

    def _by_order(self, series: Floats) -> Floats:
        steps, count, columns = series.shape
        by_order = self._waves @ series.reshape(steps, -1)
        return by_order.reshape(self._lmax + 1, 2 * count, columns)
