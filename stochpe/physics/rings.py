"""A point source all around rings of declination.

Turning a source by α in right ascension multiplies g_m by exp(−imα). Along a ring, x and F are
therefore *series*: coefficients c_m, on the last axis, that stand for Re Σ_{m≥0} c_m exp(imα).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from stochpe.arrays import Complexes, Floats, Singles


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
