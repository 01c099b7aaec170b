"""Real skies, as real coefficients r. With Ω_ℓm = (r_ℓm + i r_ℓ,−m) / √2 for m > 0, |r| = |Ω|."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochpe.arrays import Complexes, Floats
from stochpe.physics.harmonics import harmonics, lmax_of, mode_count, modes

_HARMONICS_AT_ONCE = 2**21


class Coefficients(NamedTuple):
    """A sky in real harmonics, whose covariance is `spread` times its transpose."""

    mean: Floats
    spread: Floats


@cache
def real_basis(lmax: int) -> sparse.csr_array:
    """Return the unitary U for which Ω_ℓm = U r is a real sky whenever r is real."""
    _, m = modes(lmax)
    index, sign = np.arange(m.size), (-1.0) ** m
    own = np.select([m > 0, m < 0], [np.sqrt(0.5), -1j * sign * np.sqrt(0.5)], 1)
    mirrored = np.select([m > 0, m < 0], [1j * np.sqrt(0.5), sign * np.sqrt(0.5)], 0)
    entries = np.concatenate([own, mirrored])
    return sparse.csr_array((entries, (np.tile(index, 2), np.concatenate([index, index - 2 * m]))))


def real_coefficients(sky: Complexes) -> Floats:
    """Return r of a real sky."""
    return (sky.conj() @ real_basis(lmax_of(sky.size))).real


def complex_coefficients(real: Floats) -> Complexes:
    return np.asarray(real_basis(lmax_of(len(real))) @ real)


def per_degree(values: Floats) -> Floats:
    """Return the mean over m at each ℓ."""
    ell, _ = modes(lmax_of(values.size))
    return np.bincount(ell, values) / np.bincount(ell)


def real_sky_on_pixels(sky: Complexes, nside: int) -> Floats:
    """Return the real part of Σ Ω_ℓm Y_ℓm at the centres of HEALPix pixels, in ring order."""
    import healpy

    lmax = lmax_of(sky.size)
    (ell, m), real = modes(lmax), complex_coefficients(real_coefficients(sky))
    packed = np.zeros(healpy.Alm.getsize(lmax), np.complex128)
    packed[healpy.Alm.getidx(lmax, ell[m >= 0], m[m >= 0])] = real[m >= 0]
    return np.asarray(healpy.alm2map(packed, nside))


def on_pixels(skies: Sequence[Coefficients], nside: int) -> Floats:
    """Return each sky's value and sigma at the centres of HEALPix pixels, in ring order."""
    import healpy

    lmax = lmax_of(skies[0].mean.size)
    theta, phi = healpy.pix2ang(nside, np.arange(12 * nside**2))
    step, basis = max(_HARMONICS_AT_ONCE // mode_count(lmax), 1), real_basis(lmax)
    pieces = []
    for first in range(0, theta.size, step):
        real = (
            harmonics(lmax, theta[first : first + step], phi[first : first + step]) @ basis
        ).real
        pieces.append(
            [
                one
                for mean, spread in skies
                for one in (real @ mean, np.linalg.norm(real @ spread, axis=1))
            ]
        )
    return np.concatenate(pieces, axis=1)
