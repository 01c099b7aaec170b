"""A point source's response, with no cut in ℓ.

    g(f, φ) = √(4π) A(φ) exp(2πi f τ(φ)),      τ = n̂·b / c

As the Earth turns, the antenna product A is a wave of order up to 4, and the delay τ of order 1.
"""

from functools import cached_property, lru_cache

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.physics.coordinates import unit_vector
from stochpe.physics.detectors import SPEED_OF_LIGHT, Baseline
from stochpe.physics.moments import day_steps, day_sums, day_waves
from stochpe.physics.polarisation import Mode
from stochpe.physics.rings import as_series
from stochpe.response.overlap import ANTENNA_DEGREE, PHASES, antenna_product, geometry

#: The highest order in |g|², which has no phase.
POWER_ORDERS = 2 * ANTENNA_DEGREE
#: The sidereal angles whose A and τ fix them at all others.
ANGLES = np.linspace(0, 2 * np.pi, 2 * ANTENNA_DEGREE + 1, endpoint=False)


class Transit:
    """A direction's passage over a baseline, through one sidereal day."""

    def __init__(self, baseline: Baseline, ra: float, dec: float, mode: Mode = "tensor") -> None:
        direction = unit_vector(ra - ANGLES, dec)
        delay = direction @ geometry(baseline)[2] / SPEED_OF_LIGHT
        self._steady_delay, self._phase = delay.mean(), PHASES[mode]
        antenna = np.sqrt(4 * np.pi) * antenna_product(baseline, direction, mode)
        self._track = np.array([antenna, delay - self._steady_delay])

    def on_day(self, frequency: Floats, steps: int) -> Complexes:
        """Return g, of shape (frequency, step). There is an even number of steps."""
        antenna, steady, fringes = self._factors(frequency, steps)
        fringes = np.concatenate([fringes, fringes.conj()], axis=1)
        fringes *= antenna
        fringes *= steady[:, np.newaxis]
        return fringes

    def match(self, frequency: Floats, data: Complexes, weight: Floats) -> tuple[Floats, Floats]:
        """Return Re Σ conj(g) data and Σ |g|² weight, without forming g. Each has its own steps."""
        antenna, steady, fringes = self._factors(frequency, data.shape[1])
        half = fringes.shape[1]
        score = (fringes * data[:, half:]) @ antenna[half:]
        np.multiply(np.conjugate(fringes, out=fringes), data[:, :half], out=fringes)
        score += fringes @ antenna[:half]
        power = (self._track[0] @ interpolation(weight.shape[1])) ** 2
        return (steady.conj() * score).real, weight @ power

    def _factors(self, frequency: Floats, steps: int) -> tuple[Floats, Complexes, Complexes]:
        """Return A(φ), the phase factor that does not turn, and the one that does.

        The last is for half a day, as in the other half it is the conjugate.
        """
        antenna, delay = self._track @ interpolation(steps)
        fringes = unit_phase(np.multiply.outer(np.pi * frequency, delay[: steps // 2]))
        return antenna, self._phase * np.exp(2j * np.pi * self._steady_delay * frequency), fringes


def unit_phase(half: Floats) -> Complexes:
    """Return exp(2i half) = (1 − t² + 2it) / (1 + t²), where t = tan(half).

    That costs far less than a sine and a cosine.
    """
    tangent = np.tan(half)
    ratio = tangent * tangent
    np.divide(2, np.add(ratio, 1, out=ratio), out=ratio)
    phase = np.empty(ratio.shape, dtype=np.complex128)
    np.subtract(ratio, 1, out=phase.real)
    np.multiply(ratio, tangent, out=phase.imag)
    return phase


@lru_cache(maxsize=256)
def interpolation(steps: int) -> Floats:
    """Return the matrix that takes a wave of order up to 4 from `ANGLES` to this many steps."""
    known = day_waves(ANTENNA_DEGREE, ANGLES.size)
    return (known.conj().T @ day_waves(ANTENNA_DEGREE, steps)).real / ANGLES.size


class RingResponse:
    """A baseline's response to sources at these declinations, and at right ascension 0."""

    def __init__(self, baseline: Baseline, dec: Floats, mode: Mode = "tensor") -> None:
        self._baseline, self._dec = baseline, dec[:, np.newaxis]
        direction = unit_vector(-ANGLES, self._dec)
        self._antenna = antenna_product(baseline, direction, mode)
        self._phase = PHASES[mode]
        self._delay = direction @ geometry(baseline)[2] / SPEED_OF_LIGHT

    def by_order(self, frequency: Floats, orders: int) -> Complexes:
        """Return g_m, of shape (ring, frequency, m)."""
        to_steps = interpolation(steps := day_steps(orders))
        delay = (self._delay @ to_steps)[:, np.newaxis]
        g = unit_phase(np.pi * frequency[:, np.newaxis] * delay)
        g *= (self._antenna @ to_steps)[:, np.newaxis] * (self._phase * np.sqrt(4 * np.pi) / steps)
        return day_sums(g.reshape(-1, steps), orders).reshape(len(g), frequency.size, -1)

    @cached_property
    def power(self) -> Complexes:
        """Times conj(W_k), the series of F = 4π Σ w A². Its shape is (ring, k)."""
        return self._times_antenna(self._antenna)

    @cached_property
    def asymmetry(self) -> Complexes:
        """The same for the real and imaginary parts of 4π Σ w A B, as (part, ring, k).

        B = ½ (F₁⁺ + iF₁ˣ)(F₂⁺ + iF₂ˣ), so that ½ (F₁⁺F₂⁺ − F₁ˣF₂ˣ) at the angle ψ is Re B e^(−4iψ).
        """
        north = unit_vector(-ANGLES, self._dec + np.pi / 2)
        basis = north + 1j * unit_vector(np.pi / 2 - ANGLES, 0.0)
        one, two = (np.sum(basis @ d * basis, axis=-1) for d in geometry(self._baseline)[:2])
        return np.array([self._times_antenna(part(one * two) / 2) for part in (np.real, np.imag)])

    def _times_antenna(self, values: Floats) -> Complexes:
        to_steps = interpolation(steps := day_steps(POWER_ORDERS))
        product = 4 * np.pi * (self._antenna @ to_steps) * (values @ to_steps)
        return as_series(day_sums(product, POWER_ORDERS).conj() / steps)
