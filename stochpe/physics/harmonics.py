"""Complex spherical harmonics with the Condon–Shortley phase.

Coefficients hold all m, and (ℓ, m) sits at index ℓ(ℓ+1) + m, so those of a lower ℓmax are a prefix.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import roots_legendre, sph_legendre_p_all

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.physics.coordinates import angles, unit_vector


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


@dataclass(frozen=True)
class SphereRule:
    """A quadrature rule on the sphere: rings at colatitudes θ, each with the same uniform φ."""

    theta: Floats
    ring_weight: Floats
    phi: Floats

    @classmethod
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
        _, m = modes(lmax)
        rings = np.fft.fft(values, axis=-1)[..., m] * (2 * np.pi / self.phi.size)
        return np.einsum("...tk,t,tk->...k", rings, self.ring_weight, legendre(lmax, self.theta))


def rotate(coefficients: Complexes, axes: Floats) -> Complexes:
    """Return the equatorial P_ℓm of a real sky, given its P_ℓm in a system with these axes."""
    lmax = lmax_of(coefficients.size)
    rule = SphereRule.of_degree(2 * lmax)
    longitude, latitude = angles(rule.directions @ axes.T)
    rings = zip(np.pi / 2 - latitude, longitude, strict=True)
    values = [(harmonics(lmax, theta, phi) @ coefficients).real for theta, phi in rings]
    return rule.analyse(np.array(values), lmax)
