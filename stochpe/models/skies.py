"""Skies. Each returns equatorial P_ℓm = ∫ P conj(Y_ℓm) dΩ, up to a factor that P̄₀₀ = 1 sets.

A sky that follows a survey: P = 1 + strength × δ, for a map δ of over-density.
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
_ROUNDING = 3e-14
_CMB_RA, _CMB_DEC = np.degrees(angles(unit_vector(*np.radians([264.0, 48.3])) @ AXES["galactic"]))


def isotropic(lmax: int) -> Complexes:
    return np.ones(1, dtype=np.complex128)


def point(lmax: int, ra_deg: float, dec_deg: float) -> Complexes:
    """P = δ(n̂ − n̂₀), so P_ℓm = conj(Y_ℓm(n̂₀))."""
    check_declination(dec_deg)
    return harmonics(lmax, np.radians(90 - dec_deg), np.radians(ra_deg)).conj()


def check_declination(dec_deg: float) -> None:
    if abs(dec_deg) > 90:
        raise StochpeError(f"dec_deg is {dec_deg:g}, but a declination lies from -90 to 90.")


def dipole(lmax: int, strength: float, ra_deg: float, dec_deg: float) -> Complexes:
    """P = 1 + strength n̂·n̂₀."""
    return _about_axis(np.array([1.0, strength / 3])[: lmax + 1], ra_deg, dec_deg)


def kinematic_dipole(
    lmax: int,
    frequency: Floats,
    spectrum: Callable[[Floats], Floats],
    beta: float = 1.23e-3,
    ra_deg: float = float(_CMB_RA),
    dec_deg: float = float(_CMB_DEC),
) -> Complexes:
    """A background that is isotropic in its own frame, seen at velocity β towards n̂₀.

    Ω(f, n̂) = D⁴ Ω'(f/D), with D = √(1 − β²) / (1 − β n̂·n̂₀), to all orders in β.
    """
    if not abs(beta) <= 0.5:
        raise StochpeError(f"beta is {beta:g}, but must lie from -0.5 to 0.5. It is v/c.")
    cosine, polynomials = _legendre_rule(lmax)
    doppler = np.sqrt(1 - beta**2) / (1 - beta * cosine)
    shifted = frequency[:, np.newaxis] / doppler
    boosted = doppler**4 * spectrum(shifted.ravel()).reshape(shifted.shape)
    at_rest = spectrum(frequency)[:, np.newaxis]
    brightness = np.divide(boosted, at_rest, out=np.ones_like(boosted), where=at_rest != 0)
    profile = brightness @ polynomials
    # Each ℓ is about β times the one before, so most hold only rounding error.
    rounding = abs(profile).max(axis=0) <= _ROUNDING * abs(profile).max()
    return _about_axis(profile[:, : lmax + 1 - np.argmin(rounding[::-1])], ra_deg, dec_deg)


@cache
def _legendre_rule(lmax: int) -> tuple[Floats, Floats]:
    """Return nodes μ, and the weights that give ∫ P P_ℓ(μ) dμ, of shape (node, ℓ)."""
    cosine, weight = roots_legendre(lmax + 12)
    polynomials = eval_legendre(np.arange(lmax + 1), cosine[:, np.newaxis])
    return cosine, weight[:, np.newaxis] * polynomials


@lru_cache(maxsize=64)
def galactic_plane(lmax: int, width_deg: float = 10.0, contrast: float = 5.0) -> Complexes:
    """A mock Galactic plane: P = exp(−b² / 2σ²) contrast^(½ cos l).

    `width_deg` is the full width at half maximum, and the centre is `contrast` times as bright as
    the anticentre.
    """
    if width_deg < 1 or contrast <= 0:
        raise StochpeError("The plane needs a width_deg of 1 or more, and a positive contrast.")
    sigma = np.radians(width_deg) / np.sqrt(8 * np.log(2))
    rule = _galactic_rule(lmax)
    across = np.exp(-((np.pi / 2 - rule.theta) ** 2) / (2 * sigma**2))
    along = contrast ** (np.cos(rule.phi) / 2)
    return rotate(rule.analyse_product(across, along, lmax), AXES["galactic"])


@lru_cache(maxsize=64)
def pulsar_disc(
    lmax: int,
    radial_scale_kpc: float = 7.5,
    scale_height_kpc: float = 0.5,
    sun_radius_kpc: float = 8.5,
) -> Complexes:
    """The millisecond pulsars: P = ∫ ρ dr from the Sun, with ρ = exp(−R² / 2σ_R²) exp(−|z| / z₀).

    Along a line of sight ρ ∝ exp(−a r² − b r), whose integral is ½ √(π/a) erfcx(b / 2√a).
    """
    if min(radial_scale_kpc, scale_height_kpc) <= 0 or sun_radius_kpc < 0:
        raise StochpeError("The disc's scales must be positive. They are in kpc.")

    def brightness(longitude: Floats, latitude: Floats) -> Floats:
        root_a = np.cos(latitude) / (np.sqrt(2) * radial_scale_kpc)
        inward = sun_radius_kpc * np.cos(latitude) * np.cos(longitude) / radial_scale_kpc**2
        b = np.abs(np.sin(latitude)) / scale_height_kpc - inward
        return erfcx(b / (2 * root_a)) / root_a

    rule = _galactic_rule(lmax)
    values = brightness(rule.phi, np.pi / 2 - rule.theta[:, np.newaxis])
    return rotate(rule.analyse(values, lmax), AXES["galactic"])


def from_brightness(brightness: Callable[[Floats, Floats], Floats], lmax: int) -> Complexes:
    """Project power per steradian, a function of right ascension and declination in radians."""
    rule = SphereRule.of_degree(lmax + _RESOLVED_DEGREE)
    ra, dec = angles(rule.directions)
    values = np.asarray(brightness(ra, dec), dtype=np.float64)
    return rule.analyse(np.broadcast_to(values, np.broadcast_shapes(values.shape, ra.shape)), lmax)


@cache
def _galactic_rule(lmax: int) -> SphereRule:
    return SphereRule.of_degree(lmax + _RESOLVED_DEGREE).split_at_equator()


def _about_axis(profile: Floats, ra_deg: float, dec_deg: float) -> Complexes:
    """Return P_ℓm of a sky that depends on μ = n̂·n̂₀ alone, from ∫ P P_ℓ(μ) dμ at each ℓ."""
    lmax = profile.shape[-1] - 1
    return profile[..., modes(lmax)[0]] * point(lmax, ra_deg, dec_deg)


@dataclass(frozen=True, eq=False)
class Contrast(TabulatedSky):
    """Its coefficients are those of δ, which is zero where the survey does not see."""

    #: The lowest and the highest δ, and the part of the sky that is masked.
    extremes: tuple[float, float] = (0.0, 0.0)
    masked: float = 0.0

    def __call__(self, lmax: int, strength: float = 1.0) -> Complexes:
        uniform, delta = self.parts(lmax)
        return uniform + strength * delta

    @lru_cache(maxsize=8)  # noqa: B019  (it holds on to a few small arrays)
    def parts(self, lmax: int) -> Complexes:
        """Return P_ℓm of 1 and of δ."""
        delta = super().__call__(lmax)
        return np.array([np.sqrt(4 * np.pi) * (np.arange(delta.size) == 0), delta])

    def shares(self, strength: float) -> Floats:
        """Return how much of each part makes a sky whose P̄₀₀ is 1."""
        if not (total := math.sqrt(4 * math.pi) + strength * self.coefficients[0].real) > 0:
            raise StochpeError(
                f"At a strength of {strength:g}, the sky of {self.file} has no positive total "
                "power, and epsilon is that total. Narrow the prior, or check the map's mean."
            )
        return np.array([1 / total, strength / total])


def read_contrast(
    file: Path,
    ordering: str | None = None,
    coordinates: str | None = None,
    field: int | str | None = None,
    mask: Path | None = None,
) -> Contrast:
    """Read a map of δ. `mask` is a map that is 1 where the survey sees, and 0 where it does not."""
    remarks = Remarks()
    delta = read_map(file, ordering, coordinates, field, remarks, gaps=True)
    weight = 1.0 * np.isfinite(delta.pixels)
    if mask is not None:
        settings = {"ordering": ordering, "coordinates": coordinates}
        confirmed = [key for key, value in settings.items() if value is not None]
        weight *= read_mask(mask, delta, confirmed, remarks)
    pixels = np.nan_to_num(delta.pixels)
    if not (seen := pixels[weight > 0]).size or not np.ptp(seen):
        raise StochpeError(f"{file} is masked or the same everywhere, so it has no contrast.")
    remarks.note(about_overdensity(file, seen))
    pixels *= weight
    return Contrast(
        file,
        delta._replace(pixels=pixels).harmonics(),
        delta.coordinates,
        delta.resolved,
        tuple(remarks.caveats),
        (float(pixels.min()), float(pixels.max())),
        float(1 - weight.mean()),
    )
