"""The beam: how alike two directions look. That depends on the weights, and not on the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.physics.detectors import Baseline
from stochpe.physics.moments import day_steps, day_weights, inner
from stochpe.physics.polarisation import Shares, mixed
from stochpe.response.overlap import Overlap, antenna_degree, longest_delay

#: The W_k that are needed to compare directions within a beam or two of each other.
BEAM_LAGS = 24
#: The finest bands span this part of their frequency, and this part of a fringe.
_RATIO = 0.02
_FRINGE = 0.05
#: Bands are then joined, while no two directions' correlation changes by more than this.
_ERROR = 3e-3
#: The pixels whose corners `snr_between_pixels` tries.
_TRIED_PIXELS = 40
_GOLDEN = 0.618034
_PAIRS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Weights:
    """A baseline's Σ u² W_k in narrow bands, each of which stands at its own mean frequency."""

    pair: Baseline
    frequency: Floats
    moment: Complexes
    #: The source's polarisation, at any frequencies.
    shares: Callable[[Floats], Shares] = lambda _: {"tensor": 1.0}

    @property
    def total(self) -> Floats:
        return self.moment[:, 0].real


class WeightsInBands:
    """Gathers `Weights` from runs of bins."""

    def __init__(self, pair: Baseline, bins: Floats, lags: int) -> None:
        self._pair = pair
        self._lowest = bins[0]
        count = self._band_of(bins[-1:])[0] + 1
        self._moment = np.zeros((count, lags + 1), np.complex128)
        self._weight = np.zeros(count)
        self._weighted_frequency = np.zeros(count)

    def add(self, frequency: Floats, factor: Floats, moment: Complexes) -> None:
        bands, starts = np.unique(self._band_of(frequency), return_index=True)
        moment = moment[:, : self._moment.shape[1]] * factor[:, np.newaxis]
        self._moment[bands, : moment.shape[1]] += np.add.reduceat(moment, starts)
        weight = abs(moment[:, 0])
        self._weight[bands] += np.add.reduceat(weight, starts)
        self._weighted_frequency[bands] += np.add.reduceat(weight * frequency, starts)

    def finish(self) -> Weights:
        """Return the widest bands that keep Σ W₀ exp(2πi f Δτ), for every difference of delays."""
        finest = self._joined(1)
        longest = 2 * longest_delay(self._pair)
        delays = np.linspace(0, longest, int(4 * longest * finest.frequency.max(initial=0)) + 2)

        def beam(weights: Weights) -> Complexes:
            return np.exp(2j * np.pi * np.outer(delays, weights.frequency)) @ weights.total

        exact = beam(finest)
        for count in (6, 4, 3, 2):
            wider = self._joined(count)
            if abs(beam(wider) - exact).max() <= _ERROR * exact[0].real:
                return wider
        return finest

    def _band_of(self, frequency: Floats) -> Ints:
        fringes = (frequency - self._lowest) * longest_delay(self._pair)
        return (np.log(frequency / self._lowest) / _RATIO + fringes / _FRINGE).astype(np.int64)

    def _joined(self, count: int) -> Weights:
        """Return the bands joined in runs of `count`, less those that have no weight."""
        starts = np.arange(0, self._weight.size, count)
        weight = np.add.reduceat(self._weight, starts)
        weighted_frequency = np.add.reduceat(self._weighted_frequency, starts)
        moment = np.add.reduceat(self._moment, starts)
        used = weight > 0
        return Weights(self._pair, weighted_frequency[used] / weight[used], moment[used])


def wavenumber(baselines: Sequence[Weights]) -> float:
    """Return how fast a map can turn, in radians a radian. It leans towards the fastest parts."""
    by_band = []
    for weights in baselines:
        fringes = 2 * np.pi * weights.frequency * longest_delay(weights.pair)
        by_band.append(fringes + antenna_degree(weights.pair, weights.frequency.max(initial=0)))
    totals = abs(np.concatenate([weights.total for weights in baselines]))
    return float(np.average(np.concatenate(by_band) ** 6, weights=totals / totals.max()) ** (1 / 6))


def products(baselines: Sequence[Weights], source: Floats, tried: Floats) -> Floats:
    """Return ⟨g, Wg⟩, ⟨g, Wg'⟩ and ⟨g', Wg'⟩, for pairs of nearby directions.

    Parameters
    ----------
    source, tried : (2, n_pair) arrays of right ascensions and declinations, in radians
        The directions of g and of g'.

    Returns
    -------
    (3, n_pair) array
    """
    steps = day_steps(BEAM_LAGS)
    total = np.zeros((3, source.shape[1]))
    for weights in baselines:
        weight = day_weights(weights.moment[:, : BEAM_LAGS + 1], steps).ravel()
        for first in range(0, source.shape[1], _PAIRS_AT_ONCE):
            pairs = slice(first, first + _PAIRS_AT_ONCE)
            g = _on_day(weights, source[:, pairs], steps)
            other = _on_day(weights, tried[:, pairs], steps)
            weighed = weight * g
            total[0, pairs] += inner(g, weighed)
            total[1, pairs] += inner(other, weighed)
            total[2, pairs] += inner(other, weight * other)
    return total


def _on_day(weights: Weights, directions: Floats, steps: int) -> Complexes:
    """Return g, with a row for each direction that runs over the bands and their steps."""
    overlap = Overlap(weights.pair, weights.frequency)
    shares = weights.shares(weights.frequency)
    g = mixed(shares, lambda mode: overlap.of(mode).towards(*directions).on_day(steps))
    return g.reshape(len(g), -1)


def snr_between_pixels(baselines: Sequence[Weights], nside: int) -> float:
    """Return the least part of its SNR that a source at a corner keeps, in the best pixel by it."""
    import healpy

    places = np.arange(_TRIED_PIXELS) * _GOLDEN % 1
    pixels = np.unique((places * 12 * nside**2).astype(int))
    corners = np.array(healpy.vec2ang(healpy.boundaries(nside, pixels)[..., 1]))
    four_nearest, _ = healpy.get_interp_weights(nside, *corners)
    centres = np.array(healpy.pix2ang(nside, four_nearest))
    source = _as_ra_and_dec(np.broadcast_to(corners[:, np.newaxis], centres.shape))
    tried = _as_ra_and_dec(centres)

    of_source, cross, of_tried = products(baselines, source, tried).reshape(3, 4, -1)
    correlation = cross / np.sqrt(abs(of_source)) / np.sqrt(abs(of_tried))
    is_well_seen = of_source[0] > 0.1 * of_source.max()
    return float(correlation.max(axis=0)[is_well_seen].min().clip(0, 1))


def _as_ra_and_dec(angles: Floats) -> Floats:
    colatitude, longitude = angles
    return np.array([longitude.ravel(), np.pi / 2 - colatitude.ravel()])
