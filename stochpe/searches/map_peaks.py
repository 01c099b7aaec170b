"""The peak of an SNR map in harmonics, and its p-value."""

from collections.abc import Iterator

import numpy as np

from stochpe.arrays import Complexes, Floats, Singles
from stochpe.physics.harmonics import legendre, lmax_of, modes
from stochpe.physics.real_harmonics import Coefficients, real_basis
from stochpe.physics.rings import at_angles
from stochpe.searches.peaks import DRAWS_AT_ONCE, Draws, Peak, SkySearch

_NUMBERS_AT_ONCE = 2**21


def map_peak(
    sky: Coefficients, vectors: Floats, start: tuple[float, float], draws: Draws, scatter: float
) -> Peak:
    """Find a sky's peak, and judge it.

    The sky's spread is along the last of the `vectors`. `start` is its loudest pixel, and `scatter`
    that of the SNR in noise.
    """
    lmax, random = lmax_of(sky.mean.size), np.random.default_rng(draws.seed)

    def field(dec: Floats, ra: Floats) -> tuple[Floats, Floats]:
        table, step = _legendre(lmax, dec), max(_NUMBERS_AT_ONCE // (dec.size * ra.size), 1)
        variance = np.zeros((dec.size, ra.size))
        for first in range(0, sky.spread.shape[1], step):
            values = at_angles(_series(sky.spread[:, first : first + step], table), ra)
            variance += np.einsum("cij,cij->ij", values, values)
        return at_angles(_series(sky.mean[:, np.newaxis], table)[0], ra), variance

    # The variance has twice the map's degree.
    search = SkySearch(field, 2 * lmax)

    def noise() -> Iterator[Singles]:
        table = _legendre(lmax, search.dec)
        step = int(np.clip(_NUMBERS_AT_ONCE // (search.dec.size * (lmax + 1)), 1, DRAWS_AT_ONCE))
        axes = vectors[:, -sky.spread.shape[1] :]
        for first in range(0, draws.draws, step):
            white = random.standard_normal((sky.mean.size, min(step, draws.draws - first)))
            # Each vector enters twice, so its sign, which differs between processors, cancels.
            drawn = sky.spread @ (axes.T @ white)
            yield _series(drawn / search.unit, table).astype(np.complex64)

    peak = search.judge(search.locate(*start), noise(), scatter)
    if lmax == 0:  # the map is the same everywhere
        peak["ra_deg"] = peak["dec_deg"] = None
    return peak


def _legendre(lmax: int, dec: Floats) -> Floats:
    """Return Y_ℓm at right ascension 0. A declination may run over a pole."""
    side = np.where(np.cos(dec) < 0, -1, 1)[:, np.newaxis]
    return legendre(lmax, np.arctan2(abs(np.cos(dec)), np.sin(dec))) * side ** abs(modes(lmax)[1])


def _series(real: Floats, table: Floats) -> Complexes:
    """Return the skies of these columns of real coefficients, as (column, ring, m)."""
    lmax = lmax_of(len(real))
    sky, (_, m) = np.ascontiguousarray(real_basis(lmax) @ real), modes(lmax)
    by_order = [
        ((1 + (order > 0)) * table[:, m == order] @ sky[m == order].view(float)).view(complex)
        for order in range(lmax + 1)
    ]
    return np.ascontiguousarray(np.transpose(by_order))
