"""The highest SNR anywhere on the sky, and the chance that noise gives one as high.

The data and every draw of noise go through one and the same search, so the p-value is that of a
Monte Carlo test, and does not depend on the pixels at which a map is shown.

The peak of an SNR map in harmonics, and its p-value.
"""

import secrets
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypedDict

import numpy as np
import pydantic
from numpy.polynomial.chebyshev import chebvander
from scipy.fft import next_fast_len

from stochpe.arrays import Complexes, Floats, Singles
from stochpe.io.settings import Settings
from stochpe.limits import MAX_DRAWS
from stochpe.physics.coordinates import angles, unit_vector
from stochpe.physics.harmonics import Coefficients, legendre, lmax_of, modes, real_basis
from stochpe.physics.rings import around, at_angles

#: Given declinations and right ascensions, it returns a score and its variance, as (dec, ra).
Field = Callable[[Floats, Floats], tuple[Floats, Floats]]

#: The grid's step, in radians of the field's phase, and its fewest rings.
_STEP, _FEWEST_RINGS = 1.25, 32
#: The field is interpolated, from this patch of the grid, about the tops of this many rings.
_PATCH, _CANDIDATES = np.arange(-4, 5), 16
_FINE = np.linspace(-1, 1, 17)
_TO_FINE = chebvander(_FINE / 4, 8) @ np.linalg.inv(chebvander(_PATCH / 4, 8))
#: Where the variance is below this part of its largest, an interpolated SNR is not to be trusted.
_BLIND = 2e-3
_NUMBERS_AT_ONCE = 2**21
#: No batch of noise has more draws than the default, so more draws take no more memory.
DRAWS_AT_ONCE = 1000


class Draws(Settings):
    """How much noise is drawn, and from what seed."""

    draws: int = pydantic.Field(ge=0, le=MAX_DRAWS)
    seed: int = pydantic.Field(ge=0)

    @classmethod
    def chosen(cls, draws: int, seed: int | None) -> "Draws":
        return cls.of({"draws": draws, "seed": secrets.randbits(31) if seed is None else seed})


class Located(NamedTuple):
    snr: float
    ra_deg: float
    dec_deg: float


class Peak(TypedDict):
    """A flat map has no direction, and there is no p-value if no noise was drawn."""

    ra_deg: float | None
    dec_deg: float | None
    snr: float
    p_value: float | None
    p_value_error: float | None


class SkySearch:
    """A search of a field that turns by no more than `wavenumber` radians in a radian of sky."""

    def __init__(self, field: Field, wavenumber: float) -> None:
        rings = next_fast_len(max(int(np.pi * wavenumber / _STEP), _FEWEST_RINGS), real=True)
        self._field, self._step = field, np.pi / rings
        self.dec = (np.arange(rings) + 0.5) * self._step - np.pi / 2
        score, variance = field(self.dec, self._step * np.arange(2 * rings))
        #: Noise is to be given in this unit, in which single precision holds it.
        self.unit = float(np.sqrt(variance.max()))
        self._variance = (variance / variance.max()).astype(np.float32)
        self._over_sigma = np.maximum(self._variance, _BLIND) ** -0.5
        self._snr, *self._place = self._highest(score[np.newaxis] / self.unit)[:, 0]

    def locate(self, ra_deg: float, dec_deg: float) -> Located:
        """Return the exact peak, which is no lower than the field in this direction."""
        return max(self._climb(*start) for start in (self._place, np.radians([ra_deg, dec_deg])))

    def judge(self, found: Located, noise: Iterable[Singles], scatter: float = 1.0) -> Peak:
        """Set it against batches of series, as (draw, ring, m), whose SNRs scatter by 1."""
        rows, tops = max(_NUMBERS_AT_ONCE // self._variance.size, 1), [np.empty(0)]
        for batch in noise:
            tops += [
                self._highest(around(batch[first : first + rows], 2 * self.dec.size))[0]
                for first in range(0, len(batch), rows)
            ]
            del batch  # before the next is made
        louder = scatter * np.concatenate(tops) >= self._snr
        above, count = int(louder.sum()) + 1, louder.size + 1
        error = float(np.sqrt(above * (count + 1 - above) / (count + 2)) / (count + 1))
        return {
            "ra_deg": found.ra_deg,
            "dec_deg": found.dec_deg,
            "snr": found.snr,
            "p_value": above / count if louder.size else None,
            "p_value_error": error if louder.size else None,
        }

    def _highest(self, score: Floats) -> Floats:
        """Return each map's highest SNR, with its right ascension and declination."""
        count, rings, size = score.shape
        snr, each = score * self._over_sigma, np.arange(count)[:, np.newaxis]
        column = snr.argmax(axis=2)
        tops = np.take_along_axis(snr, column[..., np.newaxis], axis=2)[..., 0]
        ring = np.argpartition(-tops, _CANDIDATES, axis=1)[:, :_CANDIDATES]
        column = column[each, ring]

        # A patch that runs over a pole goes on down the other side.
        rows = (ring[..., np.newaxis, np.newaxis] + _PATCH[:, np.newaxis]) % size
        columns = (column[..., np.newaxis, np.newaxis] + _PATCH + rings * (rows >= rings)) % size
        rows = np.minimum(rows, size - 1 - rows)
        fine, variance = (
            (_TO_FINE @ patches @ _TO_FINE.T).reshape(count, -1)
            for patches in (
                score[each[..., np.newaxis, np.newaxis], rows, columns],
                self._variance[rows, columns],
            )
        )
        fine /= np.sqrt(np.maximum(variance, _BLIND))
        which, up, along = np.unravel_index(fine.argmax(axis=1), (_CANDIDATES, *[_FINE.size] * 2))
        ra = (column[each[:, 0], which] + _FINE[along]) * self._step
        dec = self.dec[ring[each[:, 0], which]] + _FINE[up] * self._step
        return np.array([fine.max(axis=1), ra, dec])

    def _climb(self, ra: float, dec: float) -> Located:
        """Follow the exact field up, on patches that shrink about their highest point."""
        step, best = self._step / 4, -np.inf
        at_start = self._field(np.array([dec]), np.array([ra]))[1].item()
        least = np.clip(at_start / 2, 1e-12 * self.unit**2, _BLIND * self.unit**2)
        for _ in range(40):
            decs = dec + step * _PATCH
            ras = ra + step * _PATCH / max(abs(np.cos(dec)), 2 * step)
            score, variance = self._field(decs, ras)
            snr = score / np.sqrt(np.maximum(variance, least))
            row, column = np.unravel_index(snr.argmax(), snr.shape)
            at_edge = _PATCH[-1] in abs(_PATCH[[row, column]])
            if not (at_edge and snr.max() > best + 1e-6 * abs(snr.max())):
                step /= 4
            ra, dec, best = ras[column], decs[row], float(snr.max())
            if step < 1e-4 * self._step:
                break
        ra_deg, dec_deg = np.degrees(angles(unit_vector(ra, dec))).tolist()
        return Located(best, ra_deg, dec_deg)


_MAP_NUMBERS_AT_ONCE = 2**21


def map_peak(
    sky: Coefficients, vectors: Floats, start: tuple[float, float], draws: Draws, scatter: float
) -> Peak:
    """Find a sky's peak, and judge it.

    The sky's spread is along the last of the `vectors`. `start` is its loudest pixel, and `scatter`
    that of the SNR in noise.
    """
    lmax, random = lmax_of(sky.mean.size), np.random.default_rng(draws.seed)

    def field(dec: Floats, ra: Floats) -> tuple[Floats, Floats]:
        table, step = _legendre(lmax, dec), max(_MAP_NUMBERS_AT_ONCE // (dec.size * ra.size), 1)
        variance = np.zeros((dec.size, ra.size))
        for first in range(0, sky.spread.shape[1], step):
            values = at_angles(_series(sky.spread[:, first : first + step], table), ra)
            variance += np.einsum("cij,cij->ij", values, values)
        return at_angles(_series(sky.mean[:, np.newaxis], table)[0], ra), variance

    # The variance has twice the map's degree.
    search = SkySearch(field, 2 * lmax)

    def noise() -> Iterator[Singles]:
        table = _legendre(lmax, search.dec)
        step = int(
            np.clip(_MAP_NUMBERS_AT_ONCE // (search.dec.size * (lmax + 1)), 1, DRAWS_AT_ONCE)
        )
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
