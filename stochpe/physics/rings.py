"""Functions around rings of declination.

Turning a source by α in right ascension multiplies g_m by exp(−imα). Along a ring, x and F are
therefore *series*: coefficients c_m, on the last axis, that stand for Re Σ_{m≥0} c_m exp(imα).
"""

import math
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

    first_pixels, sizes, *_ = healpy.ringinfo(nside, np.arange(1, 4 * nside))
    colatitude, first_ra = healpy.pix2ang(nside, first_pixels)
    dec = np.pi / 2 - colatitude
    return list(map(Ring, dec.tolist(), first_ra.tolist(), sizes.tolist()))


def around(series: Complexes | Singles, size: int, first: float = 0.0) -> Floats:
    """Return a series' values at the right ascensions of a `Ring`, by one FFT.

    Parameters
    ----------
    series : (..., n_order) array
    size : int
        The number of directions in the ring.
    first : float, in radians
        The first one's right ascension.

    Returns
    -------
    (..., size) array
    """
    orders = np.arange(series.shape[-1])
    turn = np.exp(1j * first * orders)
    if 2 * orders[-1] < size:
        # The real transform counts each m > 0 twice.
        halved_turn = turn / np.where(orders > 0, 2, 1)
        halved = np.multiply(series, halved_turn.astype(series.dtype), order="C")
        return fft.irfft(halved, size, norm="forward")

    # On so small a ring, orders that differ by `size` are the same wave.
    laps = math.ceil(orders.size / size)
    by_lap = np.zeros((*series.shape[:-1], laps, size), series.dtype)
    padded = by_lap.reshape(*series.shape[:-1], -1)
    np.multiply(series, turn.astype(series.dtype), out=padded[..., : orders.size])
    return fft.ifft(by_lap.sum(axis=-2), norm="forward").real


def at_angles(series: Complexes, ra: Floats) -> Floats:
    """Return a series' values at any right ascensions, in radians."""
    waves = np.exp(1j * np.outer(np.arange(series.shape[-1]), ra))
    return (series @ waves).real


def as_series(product: Complexes) -> Complexes:
    """Turn conj(g_m) D_m into x's series, in place, by joining each negative m to its opposite."""
    orders = product.shape[-1] // 2
    negative = product[..., :orders][..., ::-1]
    product[..., orders + 1 :] += negative.conj()
    return product[..., orders:]
