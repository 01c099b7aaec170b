"""Directions on the sky, the rotations between J2000 coordinate systems, and precession."""

from functools import lru_cache

import numpy as np

from stochpe.arrays import Floats


def unit_vector(longitude: Floats | float, latitude: Floats | float) -> Floats:
    """Return n̂ = (cos b cos l, cos b sin l, sin b), at longitude l and latitude b.

    Parameters
    ----------
    longitude, latitude : arrays that broadcast together, in radians

    Returns
    -------
    (..., 3) array
    """
    x = np.cos(latitude) * np.cos(longitude)
    y = np.cos(latitude) * np.sin(longitude)
    z = np.sin(latitude)
    return np.stack(np.broadcast_arrays(x, y, z), axis=-1)


def angles(direction: Floats) -> tuple[Floats, Floats]:
    """Return the angles of unit vectors: the inverse of `unit_vector`.

    Parameters
    ----------
    direction : (..., 3) array

    Returns
    -------
    longitude, latitude : (...) arrays, in radians
        The longitude is in [0, 2π).
    """
    x, y, z = np.moveaxis(direction, -1, 0)
    longitude = np.arctan2(y, x) % (2 * np.pi)
    latitude = np.arctan2(z, np.hypot(x, y))
    return longitude, latitude


@lru_cache(maxsize=16)
def precession(year: float) -> Floats:
    """Return the rotation from J2000 to the mean equator and equinox of a date, by IAU 2006.

    That is the frame in which the Earth turns by the mean sidereal time. Nutation and aberration,
    each of up to 20″, are left out.

    Parameters
    ----------
    year : float
        The date, as a Julian year.

    Returns
    -------
    (3, 3) array
        `direction @ precession(year)` is a J2000 unit vector in the frame of that date.
    """
    import erfa

    _, matrix, _ = erfa.bp06(*erfa.epj2jd(year))
    return np.asarray(matrix.T)


def precessed(ra: Floats | float, dec: Floats | float, year: float) -> tuple[Floats, Floats]:
    """Return J2000 directions on the mean equator and equinox of a Julian year.

    Parameters
    ----------
    ra, dec : arrays that broadcast together, in radians
    year : float

    Returns
    -------
    ra, dec : arrays, in radians
    """
    return angles(unit_vector(ra, dec) @ precession(year))


def unprecessed(ra: Floats | float, dec: Floats | float, year: float) -> tuple[Floats, Floats]:
    """Return directions of a Julian year in J2000: the inverse of `precessed`."""
    return angles(unit_vector(ra, dec) @ precession(year).T)


def _axes(pole_ra_deg: float, pole_dec_deg: float, celestial_pole_longitude_deg: float) -> Floats:
    """Return a system's x, y and z axes, as rows of equatorial components.

    A system is fixed by where its pole is, and by the longitude that the celestial pole has in it.
    """
    ra, dec, longitude = np.radians([pole_ra_deg, pole_dec_deg, celestial_pole_longitude_deg])
    pole = unit_vector(ra, dec)
    # Two directions on the system's equator: below the celestial pole, and 90° further on.
    north = unit_vector(ra, dec + np.pi / 2)
    beside = np.cross(pole, north)
    x_axis = np.cos(longitude) * north - np.sin(longitude) * beside
    y_axis = np.sin(longitude) * north + np.cos(longitude) * beside
    return np.array([x_axis, y_axis, pole])


#: `direction @ AXES[name]` turns that system's vectors into equatorial ones.
AXES = {
    "equatorial": np.eye(3),
    "galactic": _axes(192.85948, 27.12825, 122.93192),
    "ecliptic": _axes(270.0, 90.0 - 23.4392911, 90.0),
}
