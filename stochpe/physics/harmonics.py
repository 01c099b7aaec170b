"""Complex spherical harmonics with the Condon–Shortley phase.

Coefficients hold all m, and (ℓ, m) sits at index ℓ(ℓ+1) + m, so those of a lower ℓmax are a prefix.

Real skies, as real coefficients r. With Ω_ℓm = (r_ℓm + i r_ℓ,−m) / √2 for m > 0, |r| = |Ω|.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.special import roots_legendre, sph_legendre_p_all

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.physics.coordinates import unit_vector


def mode_count(lmax: int) -> int:
    return (lmax + 1) ** 2


def lmax_of(count: int) -> int:
    """Return the ℓmax of `count` coefficients."""
    return math.isqrt(count) - 1


@cache
def modes(lmax: int) -> tuple[Ints, Ints]:
    """Return ℓ and m at each index."""
    degrees = np.arange(lmax + 1)
    ell = np.repeat(degrees, 2 * degrees + 1)
    m = np.arange(ell.size) - ell * (ell + 1)
    ell.flags.writeable = m.flags.writeable = False
    return ell, m


def legendre(lmax: int, theta: Floats | float) -> Floats:
    """Return Y_ℓm(θ, 0), with the modes along the last axis."""
    ell, m = modes(lmax)
    return np.moveaxis(sph_legendre_p_all(lmax, lmax, theta)[0][ell, m], 0, -1)


def harmonics(lmax: int, theta: Floats | float, phi: Floats | float) -> Complexes:
    """Return Y_ℓm(θ, φ), with the modes along the last axis."""
    _, m = modes(lmax)
    return np.asarray(legendre(lmax, theta) * np.exp(1j * np.multiply.outer(phi, m)))


@dataclass(frozen=True, eq=False)
class SphereRule:
    """A quadrature rule on the sphere: rings at colatitudes θ, each with the same uniform φ."""

    theta: Floats
    ring_weight: Floats
    phi: Floats

    @classmethod
    @cache
    def of_degree(cls, degree: int) -> "SphereRule":
        """Return the Gauss–Legendre rule that is exact for polynomials in n̂ up to `degree`."""
        cos_theta, weight = roots_legendre(degree // 2 + 1)
        phi = np.linspace(0, 2 * np.pi, degree + 1, endpoint=False)
        return cls(np.arccos(cos_theta), weight, phi)

    def split_at_equator(self) -> "SphereRule":
        """Return the rule applied to each hemisphere, for a sky with a kink along the equator."""
        north = (np.cos(self.theta) + 1) / 2
        theta = np.arccos(np.concatenate([north, -north]))
        return SphereRule(theta, np.tile(self.ring_weight / 2, 2), self.phi)

    @property
    def directions(self) -> Floats:
        """The nodes as unit vectors, of shape (θ, φ, 3)."""
        return unit_vector(self.phi, np.pi / 2 - self.theta[:, np.newaxis])

    def analyse(self, values: Floats, lmax: int) -> Complexes:
        """Return ∫ P conj(Y_ℓm) dΩ, of shape (..., mode), for P of shape (..., θ, φ)."""
        ell, m = modes(lmax)
        rings = np.fft.rfft(values.reshape(-1, *values.shape[-2:]))[..., : lmax + 1]
        # One real matrix product for each m ≥ 0. A real P gives the others by symmetry.
        by_order = np.ascontiguousarray(rings.T).view(np.float64)
        sums = (self._weighted_legendre(lmax) @ by_order).view(np.complex128)[abs(m), ell]
        sums[m < 0] = (-1.0) ** m[m < 0, np.newaxis] * sums[m < 0].conj()
        return sums.T.reshape(*values.shape[:-2], -1)

    def analyse_product(self, of_theta: Floats, of_phi: Floats, lmax: int) -> Complexes:
        """Return the same for P = of_theta × of_phi, at far less cost."""
        ell, m = modes(lmax)
        waves = np.fft.fft(of_phi)[m] * np.where(m < 0, (-1.0) ** m, 1)
        return (self._weighted_legendre(lmax) @ of_theta)[abs(m), ell] * waves

    @lru_cache(maxsize=2)  # noqa: B019  (it holds on to two rules at most)
    def _weighted_legendre(self, lmax: int) -> Floats:
        """Return Y_ℓm(θ, 0) times each node's weight, of shape (m ≥ 0, ℓ, θ)."""
        table = sph_legendre_p_all(lmax, lmax, self.theta)[0, :, : lmax + 1].swapaxes(0, 1)
        return np.ascontiguousarray(table * (self.ring_weight * 2 * np.pi / self.phi.size))


def rotate(coefficients: Complexes, axes: Floats) -> Complexes:
    """Return the equatorial P_ℓm of a sky, given its P_ℓm in a tilted system with these axes.

    Each ℓ turns by exp(−iα J_z) exp(−iβ J_y) exp(−iγ J_z), for the system's Euler angles.
    J_y is J_x turned by 90° about z.
    """
    alpha, beta = np.arctan2(axes[2, 1], axes[2, 0]), np.arccos(axes[2, 2])
    gamma = np.arctan2(axes[1, 2], -axes[0, 2])
    turned = []
    for ell in range(lmax_of(coefficients.size) + 1):
        m, about_x = np.arange(-ell, ell + 1), _eigenvectors_of_j_x(ell)
        own = coefficients[ell**2 : mode_count(ell)] * np.exp(-1j * m * (gamma - np.pi / 2))
        own = about_x @ (np.exp(-1j * m * beta) * (own @ about_x))
        turned.append(own * np.exp(-1j * m * (alpha + np.pi / 2)))
    return np.concatenate(turned)


@cache
def _eigenvectors_of_j_x(ell: int) -> Floats:
    """Return them as columns, for the eigenvalues −ℓ … ℓ."""
    m = np.arange(-ell, ell)
    return eigh_tridiagonal(np.zeros(2 * ell + 1), np.sqrt(ell * (ell + 1) - m * (m + 1)) / 2)[1]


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
