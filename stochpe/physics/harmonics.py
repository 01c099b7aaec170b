"""Spherical harmonics: their values, and the transforms and rotations of a sky.

The Y_ℓm are complex, with the Condon–Shortley phase. An array of coefficients holds all m, and
(ℓ, m) sits at index ℓ(ℓ+1) + m, so those of a lower ℓmax are a prefix. θ is the colatitude and φ
the longitude, in radians.

A real sky also has real coefficients r, in the same order: see `real_basis`.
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

#: Pixels times modes, which bounds the memory of `on_pixels`.
_HARMONICS_AT_ONCE = 2**21


def mode_count(lmax: int) -> int:
    return (lmax + 1) ** 2


def lmax_of(count: int) -> int:
    """Return the ℓmax of `count` coefficients."""
    return math.isqrt(count) - 1


@cache
def modes(lmax: int) -> tuple[Ints, Ints]:
    """Return ℓ and m at each index, as two read-only (n_mode,) arrays."""
    degrees = np.arange(lmax + 1)
    ell = np.repeat(degrees, 2 * degrees + 1)
    m = np.arange(ell.size) - ell * (ell + 1)
    ell.flags.writeable = False
    m.flags.writeable = False
    return ell, m


def per_degree(values: Floats) -> Floats:
    """Return the mean over m at each ℓ: an (ℓmax + 1,) array from an (n_mode,) one."""
    ell, _ = modes(lmax_of(values.size))
    return np.bincount(ell, values) / np.bincount(ell)


def legendre(lmax: int, theta: Floats | float) -> Floats:
    """Return Y_ℓm(θ, 0), which is real, as a (..., n_mode) array for θ of shape (...)."""
    ell, m = modes(lmax)
    table = sph_legendre_p_all(lmax, lmax, theta)[0]
    return np.moveaxis(table[ell, m], 0, -1)


def harmonics(lmax: int, theta: Floats | float, phi: Floats | float) -> Complexes:
    """Return Y_ℓm(θ, φ) = Y_ℓm(θ, 0) exp(imφ).

    Parameters
    ----------
    lmax : int
    theta, phi : arrays that broadcast together, in radians

    Returns
    -------
    (..., n_mode) complex array
    """
    _, m = modes(lmax)
    return np.asarray(legendre(lmax, theta) * np.exp(1j * np.multiply.outer(phi, m)))


@dataclass(frozen=True, eq=False)
class SphereRule:
    """A quadrature rule on the sphere: rings at colatitudes θ, each with the same uniform φ.

    ∫ f dΩ = (2π / n_phi) Σ_jk ring_weight_j f(θ_j, φ_k)
    """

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
        northern_cosines = (np.cos(self.theta) + 1) / 2
        theta = np.arccos(np.concatenate([northern_cosines, -northern_cosines]))
        return SphereRule(theta, np.tile(self.ring_weight / 2, 2), self.phi)

    @property
    def directions(self) -> Floats:
        """The nodes as unit vectors, of shape (n_theta, n_phi, 3)."""
        return unit_vector(self.phi, np.pi / 2 - self.theta[:, np.newaxis])

    def analyse(self, values: Floats, lmax: int) -> Complexes:
        """Return P_ℓm = ∫ P conj(Y_ℓm) dΩ, of a real P.

        Parameters
        ----------
        values : (..., n_theta, n_phi) array
            P at the nodes.
        lmax : int

        Returns
        -------
        (..., n_mode) complex array
        """
        ell, m = modes(lmax)
        skies = values.reshape(-1, *values.shape[-2:])
        over_phi = np.fft.rfft(skies)[..., : lmax + 1]
        # The sum over θ is one real matrix product for each m ≥ 0.
        by_order = np.ascontiguousarray(over_phi.T).view(np.float64)
        over_theta = (self._weighted_legendre(lmax) @ by_order).view(np.complex128)
        coefficients = over_theta[abs(m), ell]
        # A real P has P_ℓ,−m = (−1)^m conj(P_ℓm).
        negative = m < 0
        coefficients[negative] = (-1.0) ** m[negative, np.newaxis] * coefficients[negative].conj()
        return coefficients.T.reshape(*values.shape[:-2], -1)

    def analyse_product(self, of_theta: Floats, of_phi: Floats, lmax: int) -> Complexes:
        """Return P_ℓm of P(θ, φ) = f(θ) g(φ), at far less cost than `analyse`.

        Parameters
        ----------
        of_theta : (n_theta,) array
        of_phi : (n_phi,) array
        lmax : int

        Returns
        -------
        (n_mode,) complex array
        """
        ell, m = modes(lmax)
        # Y_ℓ,−m(θ, 0) = (−1)^m Y_ℓm(θ, 0).
        over_phi = np.fft.fft(of_phi)[m] * np.where(m < 0, (-1.0) ** m, 1)
        over_theta = self._weighted_legendre(lmax) @ of_theta
        return over_theta[abs(m), ell] * over_phi

    @lru_cache(maxsize=2)  # noqa: B019  (it holds on to two rules at most)
    def _weighted_legendre(self, lmax: int) -> Floats:
        """Return Y_ℓm(θ, 0) times each node's weight, with the axes (m ≥ 0, ℓ, θ)."""
        table = sph_legendre_p_all(lmax, lmax, self.theta)[0, :, : lmax + 1].swapaxes(0, 1)
        node_weight = self.ring_weight * 2 * np.pi / self.phi.size
        return np.ascontiguousarray(table * node_weight)


def rotate(coefficients: Complexes, axes: Floats) -> Complexes:
    """Return the equatorial P_ℓm of a sky, given its P_ℓm in a tilted system.

    Parameters
    ----------
    coefficients : (n_mode,) complex array
    axes : (3, 3) array
        The system's x, y and z axes, as rows of equatorial components.

    Returns
    -------
    (n_mode,) complex array
    """
    degrees = range(lmax_of(coefficients.size) + 1)
    multipoles = [coefficients[ell**2 : mode_count(ell)] for ell in degrees]
    return np.concatenate([_rotate_multipole(multipole, axes) for multipole in multipoles])


def rotation_matrix(lmax: int, axes: Floats) -> sparse.csr_array:
    """Return the matrix that does what `rotate` does, for a rotation that many skies share."""
    blocks = [_rotate_multipole(np.eye(2 * ell + 1), axes).T for ell in range(lmax + 1)]
    return sparse.csr_array(sparse.block_diag(blocks))


def _rotate_multipole(multipole: Complexes | Floats, axes: Floats) -> Complexes:
    """Turn the coefficients of one ℓ, which run along the last axis.

    They turn by exp(−iα J_z) exp(−iβ J_y) exp(−iγ J_z), for the system's Euler angles. J_y is J_x
    turned by 90° about z, and J_x has real eigenvectors V, so this is

        exp(−im(α + π/2)) V exp(−imβ) Vᵀ exp(−im(γ − π/2))
    """
    alpha = np.arctan2(axes[2, 1], axes[2, 0])
    beta = np.arctan2(np.hypot(axes[2, 0], axes[2, 1]), axes[2, 2])
    # As β tends to 0, α and γ are lost in rounding, but their sum is not.
    gamma = np.arctan2(axes[0, 1] - axes[1, 0], axes[0, 0] + axes[1, 1]) - alpha

    ell = multipole.shape[-1] // 2
    m = np.arange(-ell, ell + 1)
    vectors = _eigenvectors_of_j_x(ell)
    turned = multipole * np.exp(-1j * m * (gamma - np.pi / 2))
    turned = (np.exp(-1j * m * beta) * (turned @ vectors)) @ vectors.T
    return np.asarray(turned * np.exp(-1j * m * (alpha + np.pi / 2)))


@cache
def _eigenvectors_of_j_x(ell: int) -> Floats:
    """Return them as columns, for the eigenvalues −ℓ … ℓ.

    ⟨ℓ, m+1| J_x |ℓ, m⟩ = ½ √(ℓ(ℓ+1) − m(m+1))
    """
    m = np.arange(-ell, ell)
    off_diagonal = np.sqrt(ell * (ell + 1) - m * (m + 1)) / 2
    _, vectors = eigh_tridiagonal(np.zeros(2 * ell + 1), off_diagonal)
    return vectors


class Coefficients(NamedTuple):
    """A sky's real coefficients r, with their errors."""

    #: Of shape (n_mode,).
    mean: Floats
    #: With a row for each mode. The covariance is this times its transpose.
    spread: Floats


@cache
def real_basis(lmax: int) -> sparse.csr_array:
    """Return the unitary U for which Ω_ℓm = U r is a real sky whenever r is real.

        Ω_ℓ0 = r_ℓ0,      Ω_ℓm = (r_ℓm + i r_ℓ,−m) / √2,      Ω_ℓ,−m = (−1)^m conj(Ω_ℓm)

    for m > 0. So |r| = |Ω|.

    Returns
    -------
    (n_mode, n_mode) sparse complex array
    """
    _, m = modes(lmax)
    index = np.arange(m.size)
    index_of_minus_m = index - 2 * m
    sign = (-1.0) ** m
    from_m = np.select([m > 0, m < 0], [np.sqrt(0.5), -1j * sign * np.sqrt(0.5)], 1)
    from_minus_m = np.select([m > 0, m < 0], [1j * np.sqrt(0.5), sign * np.sqrt(0.5)], 0)
    entries = np.concatenate([from_m, from_minus_m])
    rows = np.tile(index, 2)
    columns = np.concatenate([index, index_of_minus_m])
    return sparse.csr_array((entries, (rows, columns)))


def real_coefficients(sky: Complexes) -> Floats:
    """Return r = Re(U† Ω_ℓm): the (n_mode,) real coefficients of a sky's real part."""
    return (sky.conj() @ real_basis(lmax_of(sky.size))).real


def complex_coefficients(real: Floats) -> Complexes:
    """Return Ω_ℓm = U r, for r with the modes along its first axis."""
    return np.asarray(real_basis(lmax_of(len(real))) @ real)


def real_sky_on_pixels(sky: Complexes, nside: int) -> Floats:
    """Return Re Σ Ω_ℓm Y_ℓm at the centres of HEALPix pixels.

    Parameters
    ----------
    sky : (n_mode,) complex array
    nside : int

    Returns
    -------
    (12 nside²,) array, in ring order
    """
    import healpy

    lmax = lmax_of(sky.size)
    ell, m = modes(lmax)
    real_part = complex_coefficients(real_coefficients(sky))
    # healpy holds only m ≥ 0, in an order of its own.
    held = m >= 0
    alm = np.zeros(healpy.Alm.getsize(lmax), np.complex128)
    alm[healpy.Alm.getidx(lmax, ell[held], m[held])] = real_part[held]
    return np.asarray(healpy.alm2map(alm, nside))


def on_pixels(skies: Sequence[Coefficients], nside: int) -> Floats:
    """Return each sky's value and sigma at the centres of HEALPix pixels.

    With the real harmonics R = Y U at a pixel, the value is R·mean, and sigma is |R spread|.

    Parameters
    ----------
    skies : of one ℓmax
    nside : int

    Returns
    -------
    (2 n_sky, 12 nside²) array, in ring order
        The first sky's value, then its sigma, then the next sky's.
    """
    import healpy

    lmax = lmax_of(skies[0].mean.size)
    theta, phi = healpy.pix2ang(nside, np.arange(12 * nside**2))
    pixels_at_once = max(_HARMONICS_AT_ONCE // mode_count(lmax), 1)
    maps = np.empty((2 * len(skies), theta.size))
    for first in range(0, theta.size, pixels_at_once):
        pixels = slice(first, first + pixels_at_once)
        real_harmonics = (harmonics(lmax, theta[pixels], phi[pixels]) @ real_basis(lmax)).real
        for number, sky in enumerate(skies):
            maps[2 * number, pixels] = real_harmonics @ sky.mean
            maps[2 * number + 1, pixels] = np.linalg.norm(real_harmonics @ sky.spread, axis=1)
    return maps
