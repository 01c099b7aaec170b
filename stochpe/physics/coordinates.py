"""Directions on the sky, and the rotations between J2000 coordinate systems."""

import numpy as np

from stochpe.arrays import Floats

#: The annual precession of the equinox in right ascension (m) and declination (n), in arcseconds.
_PRECESSION_RATES = (46.124, 20.043)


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


def precessed(ra: float, dec: float, year: float) -> tuple[float, float]:
    """Return a J2000 direction on the equator and equinox of a year, to first order in the time.

        Δα = (m + n sin α tan δ) T,      Δδ = n T cos α,      T = year − 2000

    Parameters
    ----------
    ra, dec : float, in radians
    year : float

    Returns
    -------
    ra, dec : float, in radians
    """
    m_t, n_t = np.radians(np.array(_PRECESSION_RATES) / 3600) * (year - 2000)
    return ra + m_t + n_t * np.sin(ra) * np.tan(dec), dec + n_t * np.cos(ra)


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
