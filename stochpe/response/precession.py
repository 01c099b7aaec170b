"""A J2000 sky, as it lies on the equator and equinox of the data's date.

The overlap turns about the Earth's axis of that date. So a model that is precessed is turned on its
way into a response, and all that stays outside one, its parameters and its maps, is in J2000.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from stochpe.arrays import Complexes
from stochpe.physics.coordinates import precession
from stochpe.physics.harmonics import lmax_of, real_basis, rotation_matrix


def sky_of_date(sky: Complexes, equinox: float | None) -> Complexes:
    """Return a J2000 sky's P_ℓm in the frame of a date.

    Parameters
    ----------
    sky : (n_mode,) or (n_row, n_mode) array
    equinox : float, or None to leave the sky as it is
        The date, as a Julian year.
    """
    if equinox is None:
        return sky
    return np.ascontiguousarray((_to_date(lmax_of(sky.shape[-1]), equinox) @ sky.T).T)


@lru_cache(maxsize=8)
def real_to_j2000(lmax: int, equinox: float) -> sparse.csr_array:
    """Return the orthogonal matrix that takes a date's real coefficients to those of J2000."""
    basis = real_basis(lmax)
    to_date = basis.conj().T @ _to_date(lmax, equinox) @ basis
    return sparse.csr_array(to_date.real.T)


@lru_cache(maxsize=16)
def _to_date(lmax: int, equinox: float) -> sparse.csr_array:
    return rotation_matrix(lmax, precession(equinox))
