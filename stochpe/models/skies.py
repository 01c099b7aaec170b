"""Skies: how a background's power P(n̂) per steradian is spread over directions.

Each function returns P_ℓm = ∫ P conj(Y_ℓm) dΩ in equatorial coordinates, for all m, with (ℓ, m) at
index ℓ(ℓ+1) + m. A sky that has no power above some ℓ may stop there. Its scale is free, as the
model divides by P₀₀, and leaves the amplitude to ε.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from scipy.special import erfcx, eval_legendre, roots_legendre

from stochpe.arrays import Complexes, Floats
from stochpe.diagnostics.files import about_overdensity
from stochpe.diagnostics.register import Remarks
from stochpe.errors import StochpeError
from stochpe.io.sky_files import TabulatedSky, read_map, read_mask
from stochpe.physics.coordinates import AXES, angles, unit_vector
from stochpe.physics.harmonics import SphereRule, harmonics, modes, rotate

#: Beyond ℓmax, the degree to which a function on the sky is resolved: features down to about 1°.
_RESOLVED_DEGREE = 256
#: A multipole that is below this part of the largest is only rounding error.
_ROUNDING = 3e-14
#: The direction of the Sun's motion through the CMB, from its Galactic longitude and latitude.
_CMB_DIRECTION = unit_vector(*np.radians([264.0, 48.3])) @ AXES["galactic"]
_CMB_RA, _CMB_DEC = np.degrees(angles(_CMB_DIRECTION))


def isotropic(lmax: int) -> Complexes:
    """Return a sky that is the same in every direction: P = constant.

    Parameters
    ----------
    lmax : int
        It has no effect, as only ℓ = 0 has power.

    Returns
    -------
    (1,) complex array
        P₀₀ = 1.
    """
    return np.ones(1, dtype=np.complex128)


def point(lmax: int, ra_deg: float, dec_deg: float) -> Complexes:
    """Return a point source: P = δ(n̂ − n̂₀), so P_ℓm = conj(Y_ℓm(n̂₀)).

    Parameters
    ----------
    lmax : int
    ra_deg, dec_deg : float, in degrees
        The right ascension and the declination of n̂₀.

    Returns
    -------
    ((lmax + 1)²,) complex array
        P_ℓm, at index ℓ(ℓ+1) + m.
    """
    check_declination(dec_deg)
    return harmonics(lmax, np.radians(90 - dec_deg), np.radians(ra_deg)).conj()


def dipole(lmax: int, strength: float, ra_deg: float, dec_deg: float) -> Complexes:
    """Return a dipole on an isotropic sky: P ∝ 1 + strength n̂·n̂₀.

    Parameters
    ----------
    lmax : int
    strength : float
        The power is nowhere negative if it lies from −1 to 1.
    ra_deg, dec_deg : float, in degrees
        The right ascension and the declination of n̂₀.

    Returns
    -------
    (4,) complex array
        P_ℓm up to ℓ = 1, at index ℓ(ℓ+1) + m. It is P₀₀ alone if `lmax` is 0.
    """
    profile = np.array([1.0, strength / 3])
    return _about_axis(profile[: lmax + 1], ra_deg, dec_deg)


def kinematic_dipole(
    lmax: int,
    frequency: Floats,
    spectrum: Callable[[Floats], Floats],
    beta: float = 1.23e-3,
    ra_deg: float = float(_CMB_RA),
    dec_deg: float = float(_CMB_DEC),
) -> Complexes:
    """Return a background that is isotropic in its own frame, seen at velocity β towards n̂₀.

    To all orders in β, Ω(f, n̂) = D⁴ Ω'(f/D), with the Doppler factor D = √(1 − β²) / (1 − β n̂·n̂₀).
    The sky is P(f, n̂) ∝ Ω(f, n̂) / Ω'(f).

    Parameters
    ----------
    lmax : int
    frequency : (n_frequency,) array, in Hz
    spectrum : function of frequency
        Ω', in the background's own frame, up to a factor.
    beta : float
        The speed over that of light. By default it is the Sun's, through the CMB.
    ra_deg, dec_deg : float, in degrees
        The right ascension and the declination of n̂₀. By default they are the CMB dipole's.

    Returns
    -------
    (n_frequency, n_mode) complex array
        P_ℓm, at index ℓ(ℓ+1) + m. It stops at `lmax`, or at the last ℓ above rounding error.
    """
    if not abs(beta) <= 0.5:
        raise StochpeError(f"beta is {beta:g}, but must lie from -0.5 to 0.5. It is v/c.")
    cosine, weights = _legendre_rule(lmax)
    doppler = np.sqrt(1 - beta**2) / (1 - beta * cosine)
    shifted = frequency[:, np.newaxis] / doppler
    boosted = doppler**4 * spectrum(shifted.ravel()).reshape(shifted.shape)
    at_rest = spectrum(frequency)[:, np.newaxis]
    brightness = np.divide(boosted, at_rest, out=np.ones_like(boosted), where=at_rest != 0)
    profile = brightness @ weights

    # Each ℓ is about β times the one before, so most hold only rounding error.
    size = abs(profile).max(axis=0)
    is_rounding = size <= _ROUNDING * size.max()
    highest_ell = lmax - np.argmin(is_rounding[::-1])
    return _about_axis(profile[:, : highest_ell + 1], ra_deg, dec_deg)


@lru_cache(maxsize=64)
def galactic_plane(lmax: int, width_deg: float = 10.0, contrast: float = 5.0) -> Complexes:
    """Return a mock Galactic plane: P = exp(−b² / 2σ²) contrast^(½ cos l).

    Here l and b are the Galactic longitude and latitude.

    Parameters
    ----------
    lmax : int
    width_deg : float, in degrees
        The full width at half maximum, σ √(8 ln 2). It is at least 1.
    contrast : float
        How many times as bright the centre is as the anticentre.

    Returns
    -------
    ((lmax + 1)²,) complex array
        Equatorial P_ℓm, at index ℓ(ℓ+1) + m.
    """
    if width_deg < 1 or contrast <= 0:
        raise StochpeError("The plane needs a width_deg of 1 or more, and a positive contrast.")
    sigma = np.radians(width_deg) / np.sqrt(8 * np.log(2))
    rule = _galactic_rule(lmax)
    latitude = np.pi / 2 - rule.theta
    across = np.exp(-(latitude**2) / (2 * sigma**2))
    along = contrast ** (np.cos(rule.phi) / 2)
    return rotate(rule.analyse_product(across, along, lmax), AXES["galactic"])


@lru_cache(maxsize=64)
def pulsar_disc(
    lmax: int,
    radial_scale_kpc: float = 7.5,
    scale_height_kpc: float = 0.5,
    sun_radius_kpc: float = 8.5,
) -> Complexes:
    """Return the Galaxy's millisecond pulsars: P ∝ ∫ ρ dr, along each line of sight from the Sun.

    Their density is ρ = exp(−R² / 2σ_R²) exp(−|z| / z₀), at radius R and height z. Along a line of
    sight ρ ∝ exp(−a r² − b r), whose integral is ½ √(π/a) erfcx(b / 2√a).

    Parameters
    ----------
    lmax : int
    radial_scale_kpc : float, in kpc
        σ_R.
    scale_height_kpc : float, in kpc
        z₀.
    sun_radius_kpc : float, in kpc
        The Sun's distance from the Galactic centre.

    Returns
    -------
    ((lmax + 1)²,) complex array
        Equatorial P_ℓm, at index ℓ(ℓ+1) + m.
    """
    if min(radial_scale_kpc, scale_height_kpc) <= 0 or sun_radius_kpc < 0:
        raise StochpeError("The disc's scales must be positive. They are in kpc.")
    rule = _galactic_rule(lmax)
    longitude = rule.phi
    latitude = np.pi / 2 - rule.theta[:, np.newaxis]
    root_a = np.cos(latitude) / (np.sqrt(2) * radial_scale_kpc)
    inward = sun_radius_kpc * np.cos(latitude) * np.cos(longitude) / radial_scale_kpc**2
    b = np.abs(np.sin(latitude)) / scale_height_kpc - inward
    brightness = erfcx(b / (2 * root_a)) / root_a
    return rotate(rule.analyse(brightness, lmax), AXES["galactic"])


def from_brightness(brightness: Callable[[Floats, Floats], Floats], lmax: int) -> Complexes:
    """Return P_ℓm = ∫ P conj(Y_ℓm) dΩ of any sky that has no feature below about 1°.

    Parameters
    ----------
    brightness : function of (ra, dec), in radians
        P, per steradian. It may return leading axes of its own, such as frequency.
    lmax : int

    Returns
    -------
    (..., (lmax + 1)²) complex array
        P_ℓm, at index ℓ(ℓ+1) + m.
    """
    rule = SphereRule.of_degree(lmax + _RESOLVED_DEGREE)
    ra, dec = angles(rule.directions)
    values = np.asarray(brightness(ra, dec), dtype=np.float64)
    shape = np.broadcast_shapes(values.shape, ra.shape)
    return rule.analyse(np.broadcast_to(values, shape), lmax)


@dataclass(frozen=True, eq=False)
class Contrast(TabulatedSky):
    """A sky that follows a survey: P = 1 + strength × δ, for a map δ of over-density.

    Its `coefficients` are those of δ, which is zero where the survey does not see.
    """

    #: The lowest and the highest δ.
    extremes: tuple[float, float] = (0.0, 0.0)
    #: The part of the sky that is masked.
    masked: float = 0.0

    def __call__(self, lmax: int, strength: float = 1.0) -> Complexes:
        uniform, delta = self.parts(lmax)
        return uniform + strength * delta

    @lru_cache(maxsize=8)  # noqa: B019  (it holds on to a few small arrays)
    def parts(self, lmax: int) -> Complexes:
        """Return P_ℓm of 1 and of δ, of shape (2, mode)."""
        delta = super().__call__(lmax)
        uniform = np.zeros_like(delta)
        uniform[0] = np.sqrt(4 * np.pi)
        return np.array([uniform, delta])

    def shares(self, strength: float) -> Floats:
        """Return how much of each part makes a sky whose P̄₀₀ is 1."""
        monopole = math.sqrt(4 * math.pi) + strength * self.coefficients[0].real
        if not monopole > 0:
            raise StochpeError(
                f"At a strength of {strength:g}, the sky of {self.file} has no positive total "
                "power, and epsilon is that total. Narrow the prior, or check the map's mean."
            )
        return np.array([1 / monopole, strength / monopole])


def read_contrast(
    file: Path,
    ordering: str | None = None,
    coordinates: str | None = None,
    field: int | str | None = None,
    mask: Path | None = None,
) -> Contrast:
    """Read the sky P = 1 + strength × δ from a survey's map.

    Parameters
    ----------
    file : path
        A HEALPix map of δ = density / its mean − 1. Pixels with no data are masked.
    ordering : "ring" or "nested", optional
    coordinates : "equatorial", "galactic" or "ecliptic", optional
        Each is needed if the file has no header that states it.
    field : int or str, optional
        The number, from 0, or the title of the column of δ.
    mask : path, optional
        A map that is 1 where the survey sees, and 0 where it does not. It multiplies δ.

    Returns
    -------
    Contrast
        A function of `lmax` and `strength`, which returns equatorial P_ℓm.
    """
    remarks = Remarks()
    delta = read_map(file, ordering, coordinates, field, remarks, gaps=True)
    weight = np.isfinite(delta.pixels).astype(np.float64)
    if mask is not None:
        settings = {"ordering": ordering, "coordinates": coordinates}
        confirmed = [key for key, value in settings.items() if value is not None]
        weight *= read_mask(mask, delta, confirmed, remarks)
    pixels = np.nan_to_num(delta.pixels)
    seen = pixels[weight > 0]
    if not seen.size or not np.ptp(seen):
        raise StochpeError(f"{file} is masked or the same everywhere, so it has no contrast.")
    remarks.note(about_overdensity(file, seen))
    pixels *= weight
    return Contrast(
        file,
        coefficients=delta._replace(pixels=pixels).harmonics(),
        coordinates=delta.coordinates,
        resolved=delta.resolved,
        caveats=tuple(remarks.caveats),
        extremes=(float(pixels.min()), float(pixels.max())),
        masked=float(1 - weight.mean()),
    )


def check_declination(dec_deg: float) -> None:
    if abs(dec_deg) > 90:
        raise StochpeError(f"dec_deg is {dec_deg:g}, but a declination lies from -90 to 90.")


def _about_axis(profile: Floats, ra_deg: float, dec_deg: float) -> Complexes:
    """Return P_ℓm of a sky that depends on μ = n̂·n̂₀ alone, from ∫ P P_ℓ(μ) dμ at each ℓ."""
    lmax = profile.shape[-1] - 1
    ell, _ = modes(lmax)
    return profile[..., ell] * point(lmax, ra_deg, dec_deg)


@cache
def _legendre_rule(lmax: int) -> tuple[Floats, Floats]:
    """Return nodes μ, and the weights that give ∫ P P_ℓ(μ) dμ, of shape (node, ℓ)."""
    cosine, weight = roots_legendre(lmax + 12)
    polynomials = eval_legendre(np.arange(lmax + 1), cosine[:, np.newaxis])
    return cosine, weight[:, np.newaxis] * polynomials


@cache
def _galactic_rule(lmax: int) -> SphereRule:
    """Return a quadrature that is split at the plane, where a disc's |z| has a kink."""
    return SphereRule.of_degree(lmax + _RESOLVED_DEGREE).split_at_equator()
