"""The highest SNR anywhere on the sky, and the chance that noise gives one as high.

The data and every draw of noise go through one and the same search, so the p-value is that of a
Monte Carlo test, and does not depend on the pixels at which a map is shown.

`SkySearch` takes any smooth map, and serves the radiometer too. `map_peak` applies it to a map in
spherical harmonics.
"""

import secrets
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypedDict

import numpy as np
import pydantic
from numpy.polynomial.chebyshev import chebvander
from scipy.fft import next_fast_len
from scipy.special import log_ndtr, ndtr, ndtri_exp

from stochpe.arrays import Complexes, Floats, Ints, Singles
from stochpe.io.settings import Settings
from stochpe.limits import MAX_DRAWS
from stochpe.physics.coordinates import angles, unit_vector
from stochpe.physics.harmonics import Coefficients, legendre, lmax_of, modes, real_basis
from stochpe.physics.rings import around, at_angles

#: Given declinations and right ascensions in radians, it returns a score and the score's variance,
#: each as (dec, ra). The SNR is the score over its sigma.
Field = Callable[[Floats, Floats], tuple[Floats, Floats]]

#: The step of the search's grid, in radians of the field's phase.
_PHASE_STEP = 1.25
_FEWEST_RINGS = 32
#: The field is interpolated about the highest points of this many rings.
_CANDIDATES = 16
#: In steps of the grid: the patch that it is interpolated from, and the points that it is found at.
_PATCH = np.arange(-4, 5)
_FINE = np.linspace(-1, 1, 17)
#: The polynomial interpolation from the first to the second.
_TO_FINE = chebvander(_FINE / 4, 8) @ np.linalg.inv(chebvander(_PATCH / 4, 8))
#: Where the variance is below this part of its largest, an interpolated SNR is not to be trusted.
_BLIND = 2e-3

_NUMBERS_AT_ONCE = 2**21
#: No batch of noise has more draws than the default, so more draws take no more memory.
DRAWS_AT_ONCE = 1000
#: No p-value is given as less than this.
LEAST_P_VALUE = 1e-300


class Draws(Settings):
    """How much noise is drawn, and from what seed."""

    draws: int = pydantic.Field(ge=0, le=MAX_DRAWS)
    seed: int = pydantic.Field(ge=0)

    @classmethod
    def chosen(cls, draws: int, seed: int | None) -> "Draws":
        """Check a user's options, and pick a seed if none is given."""
        if seed is None:
            seed = secrets.randbits(31)
        return cls.of({"draws": draws, "seed": seed})


class Located(NamedTuple):
    """A map's highest point."""

    snr: float
    ra_deg: float
    dec_deg: float


class Peak(TypedDict):
    """That point with its p-value, as a summary holds it.

    A flat map has no direction, and there is no p-value if no noise was drawn.
    """

    ra_deg: float | None
    dec_deg: float | None
    snr: float
    p_value: float | None
    p_value_error: float | None


class SkySearch:
    """A search for the peak of a map, on a grid of rings that is fine enough to interpolate.

    Parameters
    ----------
    field : callable
        The map, as a `Field`.
    wavenumber : float
        The most by which its phase turns in one radian of sky.
    """

    def __init__(self, field: Field, wavenumber: float) -> None:
        n_ring = max(int(np.pi * wavenumber / _PHASE_STEP), _FEWEST_RINGS)
        n_ring = next_fast_len(n_ring, real=True)
        self._field = field
        self._step = np.pi / n_ring
        #: The rings' declinations, in radians. Each has twice as many points as there are rings.
        self.dec = (np.arange(n_ring) + 0.5) * self._step - np.pi / 2

        score, variance = field(self.dec, self._step * np.arange(2 * n_ring))
        #: Noise is to be given in this unit, in which single precision holds it.
        self.unit = float(np.sqrt(variance.max()))
        self._variance = (variance / variance.max()).astype(np.float32)
        self._inverse_sigma = np.maximum(self._variance, _BLIND) ** -0.5

        snr, ra, dec = self._highest(score[np.newaxis] / self.unit)
        self._grid_snr = snr[0]
        self._grid_peak = (ra[0], dec[0])

    def locate(self, ra_deg: float, dec_deg: float) -> Located:
        """Return the exact peak, which is no lower than the field in this direction."""
        from_grid = self._climb(*self._grid_peak)
        from_given = self._climb(*np.radians([ra_deg, dec_deg]))
        return max(from_grid, from_given)

    def judge(self, peak: Located, noise: Iterable[Singles], scatter: float = 1.0) -> Peak:
        """Give the peak a p-value: (k + 1) / (n + 1), if k of n maps of noise have one as high.

        Parameters
        ----------
        peak : Located
        noise : iterable of (n_draw, n_ring, n_order) complex arrays
            Batches of scores along the rings `dec`, in units of `unit`, as the series of
            `physics/rings.py`. Their SNRs must scatter by 1.
        scatter : float
            That of the SNR in the data's own noise, by which the draws are scaled.
        """
        maps_at_once = max(_NUMBERS_AT_ONCE // self._variance.size, 1)
        noise_snrs = [np.empty(0)]
        for batch in noise:
            for first in range(0, len(batch), maps_at_once):
                scores = around(batch[first : first + maps_at_once], 2 * self.dec.size)
                snr, _, _ = self._highest(scores)
                noise_snrs.append(snr)
            del batch  # before the next is made

        # The data's SNR is that of the same search as the noise's, and not the exact peak's.
        is_louder = scatter * np.concatenate(noise_snrs) >= self._grid_snr
        p_value = None
        error = None
        if is_louder.size:
            # Both counts include the data itself.
            louder = int(is_louder.sum()) + 1
            total = is_louder.size + 1
            p_value = louder / total
            error = float(np.sqrt(louder * (total + 1 - louder) / (total + 2)) / (total + 1))
        return {
            "ra_deg": peak.ra_deg,
            "dec_deg": peak.dec_deg,
            "snr": peak.snr,
            "p_value": p_value,
            "p_value_error": error,
        }

    def _highest(self, score: Floats) -> tuple[Floats, Floats, Floats]:
        """Find the peak of each of some maps, between the points of the grid.

        Parameters
        ----------
        score : (n_map, n_ring, 2 n_ring) array, in units of `unit`

        Returns
        -------
        snr, ra, dec : (n_map,) arrays. The angles are in radians.
        """
        n_map = len(score)
        maps = np.arange(n_map)

        # The candidates are the highest points of the highest rings, as (map, candidate).
        snr = score * self._inverse_sigma
        best_column = snr.argmax(axis=2)
        best_snr = np.take_along_axis(snr, best_column[..., np.newaxis], axis=2)[..., 0]
        ring = np.argpartition(-best_snr, _CANDIDATES, axis=1)[:, :_CANDIDATES]
        column = np.take_along_axis(best_column, ring, axis=1)

        # The score and the variance are smooth where their ratio may not be.
        rows, columns = self._patches(ring, column)
        fine_snr = _interpolate(score[maps.reshape(-1, 1, 1, 1), rows, columns])
        fine_variance = _interpolate(self._variance[rows, columns])
        fine_snr /= np.sqrt(np.maximum(fine_variance, _BLIND))

        fine_shape = (_CANDIDATES, _FINE.size, _FINE.size)
        candidate, fine_row, fine_column = np.unravel_index(fine_snr.argmax(axis=1), fine_shape)
        ra = (column[maps, candidate] + _FINE[fine_column]) * self._step
        dec = self.dec[ring[maps, candidate]] + _FINE[fine_row] * self._step
        return fine_snr.max(axis=1), ra, dec

    def _patches(self, ring: Ints, column: Ints) -> tuple[Ints, Ints]:
        """Return the rows and columns of the square of the grid about each of these points."""
        n_ring = self.dec.size
        circle = 2 * n_ring
        rows = (ring[..., np.newaxis, np.newaxis] + _PATCH[:, np.newaxis]) % circle
        columns = column[..., np.newaxis, np.newaxis] + _PATCH
        # A patch that runs over a pole goes on down the other side, half a turn away.
        half_turn = np.where(rows >= n_ring, n_ring, 0)
        return np.minimum(rows, circle - 1 - rows), (columns + half_turn) % circle

    def _climb(self, ra: float, dec: float) -> Located:
        """Follow the exact field up, on patches that shrink about their highest point."""
        _, variance_at_start = self._field(np.array([dec]), np.array([ra]))
        least_variance = np.clip(
            variance_at_start.item() / 2, 1e-12 * self.unit**2, _BLIND * self.unit**2
        )
        step = self._step / 4
        best = -np.inf
        for _ in range(40):
            decs = dec + step * _PATCH
            ras = ra + step * _PATCH / max(abs(np.cos(dec)), 2 * step)
            score, variance = self._field(decs, ras)
            snr = score / np.sqrt(np.maximum(variance, least_variance))
            row, column = np.unravel_index(snr.argmax(), snr.shape)

            # While the SNR still rises at its edge, the patch moves on at the same size.
            is_at_edge = _PATCH[-1] in abs(_PATCH[[row, column]])
            has_risen = snr.max() > best + 1e-6 * abs(snr.max())
            if not (is_at_edge and has_risen):
                step /= 4
            ra, dec = ras[column], decs[row]
            best = float(snr.max())
            if step < 1e-4 * self._step:
                break
        ra_deg, dec_deg = np.degrees(angles(unit_vector(ra, dec))).tolist()
        return Located(best, ra_deg, dec_deg)


def chance_in_any(snr: Floats, correlation: Floats, draws: Draws) -> tuple[Floats, Floats]:
    """Return the chance that noise passes each SNR in any of N correlated trials, and its error.

    That is N Φ(−z) ⟨1/S⟩, where S counts the trials that pass z, in noise that is drawn on the
    condition that a random one does (Owen, Maximov and Chertkov, arXiv:1710.06965).

    Parameters
    ----------
    snr : (n_level,) array
    correlation : (N, N) array
    draws : Draws
    """
    n_trial = len(correlation)
    values, vectors = np.linalg.eigh(correlation)
    # Each vector enters twice, so its sign, which differs between processors, cancels.
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    random = np.random.default_rng(draws.seed)
    shares = np.empty((snr.size, draws.draws))
    for first in range(0, draws.draws, DRAWS_AT_ONCE):
        size = min(DRAWS_AT_ONCE, draws.draws - first)
        noise = random.standard_normal((size, n_trial)) @ root
        chosen = random.integers(n_trial, size=size)
        log_tail = -random.exponential(size=(size, 1))
        with_chosen = correlation[chosen]
        independent_part = noise - with_chosen * noise[np.arange(size), chosen, np.newaxis]
        for row, level in enumerate(snr):
            above_level = -ndtri_exp(log_ndtr(-level) + log_tail)
            passing = np.sum(independent_part + above_level * with_chosen > level, axis=1)
            shares[row, first : first + size] = 1 / np.maximum(passing, 1)
    passes = n_trial * ndtr(-snr)
    return passes * shares.mean(axis=1), passes * shares.std(axis=1) / np.sqrt(draws.draws)


def _interpolate(patches: Floats) -> Floats:
    """Take (map, candidate, row, column) to the fine points, with one flat row for each map."""
    return (_TO_FINE @ patches @ _TO_FINE.T).reshape(len(patches), -1)


def map_peak(
    sky: Coefficients, vectors: Floats, start: tuple[float, float], draws: Draws, scatter: float
) -> Peak:
    """Find the peak of a map in spherical harmonics, and give it a p-value.

    Parameters
    ----------
    sky : Coefficients
        The map, with its noise covariance.
    vectors : (n_mode, n_mode) array
        The eigenvectors of Γ. The sky's spread is along the last of them.
    start : pair of floats, in degrees
        The right ascension and declination of the loudest pixel.
    draws : Draws
    scatter : float
        That of the SNR in the data's own noise.
    """
    lmax = lmax_of(sky.mean.size)

    def field(dec: Floats, ra: Floats) -> tuple[Floats, Floats]:
        harmonics = _harmonics_on_rings(lmax, dec)
        [series] = _ring_series(sky.mean[:, np.newaxis], harmonics)
        variance = np.zeros((dec.size, ra.size))
        at_once = max(_NUMBERS_AT_ONCE // variance.size, 1)
        for first in range(0, sky.spread.shape[1], at_once):
            spread = at_angles(_ring_series(sky.spread[:, first : first + at_once], harmonics), ra)
            variance += np.einsum("cij,cij->ij", spread, spread)
        return at_angles(series, ra), variance

    search = SkySearch(field, 2 * lmax)  # the variance has twice the map's degree
    peak = search.judge(search.locate(*start), _draw_maps(sky, vectors, search, draws), scatter)
    if lmax == 0:  # the map is the same everywhere
        peak["ra_deg"] = None
        peak["dec_deg"] = None
    return peak


def _draw_maps(
    sky: Coefficients, vectors: Floats, search: SkySearch, draws: Draws
) -> Iterator[Singles]:
    """Yield batches of noise with the sky's covariance, in the form that `search` takes."""
    lmax = lmax_of(sky.mean.size)
    random = np.random.default_rng(draws.seed)
    harmonics = _harmonics_on_rings(lmax, search.dec)
    kept_vectors = vectors[:, -sky.spread.shape[1] :]
    at_once = int(np.clip(_NUMBERS_AT_ONCE // (search.dec.size * (lmax + 1)), 1, DRAWS_AT_ONCE))
    for first in range(0, draws.draws, at_once):
        white = random.standard_normal((sky.mean.size, min(at_once, draws.draws - first)))
        # Each vector enters twice, so its sign, which differs between processors, cancels.
        noise = sky.spread @ (kept_vectors.T @ white)
        yield _ring_series(noise / search.unit, harmonics).astype(np.complex64)


def _harmonics_on_rings(lmax: int, dec: Floats) -> Floats:
    """Return Y_ℓm at right ascension 0, as (ring, mode). A declination may run over a pole."""
    _, m = modes(lmax)
    colatitude = np.arctan2(abs(np.cos(dec)), np.sin(dec))
    side = np.where(np.cos(dec) < 0, -1, 1)[:, np.newaxis]
    return legendre(lmax, colatitude) * side ** abs(m)


def _ring_series(skies: Floats, harmonics: Floats) -> Complexes:
    """Turn skies in real harmonics into Fourier series along rings.

    A real sky is Re Σ_{m≥0} c_m exp(imφ), where c_m = Σ_ℓ Ω_ℓm Y_ℓm(θ, 0), doubled for m > 0.

    Parameters
    ----------
    skies : (n_mode, n_sky) array
    harmonics : (n_ring, n_mode) array
        From `_harmonics_on_rings`.

    Returns
    -------
    (n_sky, n_ring, lmax + 1) complex array
    """
    lmax = lmax_of(len(skies))
    _, m = modes(lmax)
    coefficients = np.ascontiguousarray(real_basis(lmax) @ skies)
    by_order = []
    for order in range(lmax + 1):
        factor = 2 if order > 0 else 1
        # The harmonics are real, so a real product serves both parts of the coefficients.
        parts = factor * harmonics[:, m == order] @ coefficients[m == order].view(float)
        by_order.append(parts.view(complex))
    return np.ascontiguousarray(np.transpose(by_order))
