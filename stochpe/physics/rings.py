"""A point source all around rings of declination.

Turning a source by α in right ascension multiplies g_m by exp(−imα). Along a ring, x and F are
therefore *series*: coefficients c_m, on the last axis, that stand for Re Σ_{m≥0} c_m exp(imα).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from stochpe.arrays import Complexes, Floats, Singles
from stochpe.physics.coordinates import unit_vector
from stochpe.physics.day import day_steps, day_sums
from stochpe.physics.detectors import SPEED_OF_LIGHT, Baseline
from stochpe.physics.point import ANGLES, POWER_ORDERS, interpolation, unit_phase
from stochpe.physics.polarisation import PHASES, Mode, antenna_product, geometry


class Ring(NamedTuple):
    """Directions that are evenly spread in right ascension, from `first` on. Angles are radians."""

    dec: float
    first: float
    size: int

    @property
    def ra(self) -> Floats:
        return self.first + 2 * np.pi * np.arange(self.size) / self.size


def healpix_rings(nside: int) -> list[Ring]:
    """Return the pixels' centres, in ring order."""
    import healpy

    starts, sizes, *_ = healpy.ringinfo(nside, np.arange(1, 4 * nside))
    theta, phi = healpy.pix2ang(nside, starts)
    return list(map(Ring, (np.pi / 2 - theta).tolist(), phi.tolist(), sizes.tolist()))


def around(series: Complexes | Singles, size: int, first: float = 0.0) -> Floats:
    """Return a series' values at the right ascensions of a `Ring`."""
    orders = np.arange(series.shape[-1])
    turn = np.exp(1j * first * orders)
    if 2 * orders[-1] < size:
        halved = np.multiply(series, (turn / (1 + (orders > 0))).astype(series.dtype), order="C")
        return fft.irfft(halved, size, norm="forward")
    wrapped = np.zeros((*series.shape[:-1], -(-orders.size // size), size), series.dtype)
    flat = wrapped.reshape(*series.shape[:-1], -1)
    np.multiply(series, turn.astype(series.dtype), out=flat[..., : orders.size])
    return fft.ifft(wrapped.sum(axis=-2), norm="forward").real


def at_angles(series: Complexes, ra: Floats) -> Floats:
    """Return a series' values at any right ascensions."""
    return (series @ np.exp(1j * np.outer(np.arange(series.shape[-1]), ra))).real


def as_series(product: Complexes) -> Complexes:
    """Turn conj(g_m) D_m into x's series, in place, by joining each negative m to its opposite."""
    orders = product.shape[-1] // 2
    product[..., orders + 1 :] += product[..., :orders][..., ::-1].conj()
    return product[..., orders:]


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
