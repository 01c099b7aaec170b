"""How alike two directions look. That depends on the weights alone, and not on the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from stochpe.arrays import Complexes, Floats, Ints
from stochpe.physics.coordinates import unit_vector
from stochpe.physics.detectors import SPEED_OF_LIGHT, Baseline
from stochpe.physics.moments import day_steps, day_weights
from stochpe.physics.polarisation import Shares
from stochpe.response.overlap import ANTENNA_DEGREE, PHASES, antenna_product

#: The W_k that are needed to compare directions within a beam or two of each other.
BEAM_LAGS = 24
#: The finest bands span this part of their frequency, and this part of a fringe.
_RATIO, _FRINGE = 0.02, 0.05
#: Bands are then joined, while no two directions' correlation changes by more than this.
_ERROR = 3e-3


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
        self._pair, self._lowest = pair, bins[0]
        count = self._band_of(bins[-1:])[0] + 1
        self._moment = np.zeros((count, lags + 1), np.complex128)
        self._size, self._with_frequency = np.zeros((2, count))

    def add(self, frequency: Floats, factor: Floats, moment: Complexes) -> None:
        bands, starts = np.unique(self._band_of(frequency), return_index=True)
        moment = moment[:, : self._moment.shape[1]] * factor[:, np.newaxis]
        self._moment[bands, : moment.shape[1]] += np.add.reduceat(moment, starts)
        size = abs(moment[:, 0])
        self._size[bands] += np.add.reduceat(size, starts)
        self._with_frequency[bands] += np.add.reduceat(size * frequency, starts)

    def finish(self) -> Weights:
        """Return the widest bands that keep Σ W₀ exp(2πi f Δτ), for every difference of delays."""
        finest = self._joined(1)
        longest = 2 * self._pair.light_time
        delays = np.linspace(0, longest, int(4 * longest * finest.frequency.max(initial=0)) + 2)

        def beam(weights: Weights) -> Complexes:
            return np.exp(2j * np.pi * np.outer(delays, weights.frequency)) @ weights.total

        exact = beam(finest)
        wider = map(self._joined, (6, 4, 3, 2))
        return next(
            (one for one in wider if abs(beam(one) - exact).max() <= _ERROR * exact[0].real), finest
        )

    def _band_of(self, frequency: Floats) -> Ints:
        fringes = (frequency - self._lowest) * self._pair.light_time
        return (np.log(frequency / self._lowest) / _RATIO + fringes / _FRINGE).astype(np.int64)

    def _joined(self, count: int) -> Weights:
        starts = np.arange(0, self._size.size, count)
        size, with_frequency = np.add.reduceat([self._size, self._with_frequency], starts, axis=1)
        moment = np.add.reduceat(self._moment, starts)[size > 0]
        return Weights(self._pair, with_frequency[size > 0] / size[size > 0], moment)


def wavenumber(weights: Sequence[Weights]) -> float:
    """Return how fast a map can turn, in radians a radian. It leans towards the fastest parts."""
    each = [2 * np.pi * one.frequency * one.pair.light_time + ANTENNA_DEGREE for one in weights]
    shares = abs(np.concatenate([one.total for one in weights]))
    return float(np.average(np.concatenate(each) ** 6, weights=shares / shares.max()) ** (1 / 6))


def products(weights: Sequence[Weights], source: Floats, tried: Floats) -> Floats:
    """Return ⟨g, g⟩, ⟨g, g'⟩ and ⟨g', g'⟩ for nearby directions, given as (ra or dec, pair)."""
    steps = day_steps(BEAM_LAGS)
    ra, dec = np.stack([source, tried], axis=1)[..., np.newaxis]
    direction = unit_vector(ra - 2 * np.pi * np.arange(steps) / steps, dec)
    total = np.zeros((3, source.shape[1]))
    for one in weights:
        weight = 4 * np.pi * day_weights(one.moment[:, : BEAM_LAGS + 1], steps)
        shares = one.shares(one.frequency)
        antennae = {mode: antenna_product(one.pair, direction, mode) for mode in shares}
        gap = 2 * np.pi * (direction[0] - direction[1]) @ one.pair.separation / SPEED_OF_LIGHT
        for first, second in product(shares, repeat=2):
            weighed = weight * np.reshape(shares[first] * shares[second], (-1, 1))
            if first == second:
                total[::2] += antennae[first] ** 2 @ weighed.sum(axis=0)
            both, turn = (
                antennae[first][0] * antennae[second][1],
                np.angle(PHASES[first] / PHASES[second]),
            )
            for frequency, own in zip(one.frequency, weighed, strict=True):
                total[1] += (both * np.cos(frequency * gap + turn)) @ own
    return total


def snr_between_pixels(weights: Sequence[Weights], nside: int) -> float:
    """Return the least part of its SNR that a source at a corner keeps, in the best pixel by it."""
    import healpy

    pixels = np.unique((np.arange(40) * 0.618034 % 1 * 12 * nside**2).astype(int))
    corners = np.array(healpy.vec2ang(healpy.boundaries(nside, pixels)[..., 1]))
    nearest = np.array(healpy.pix2ang(nside, healpy.get_interp_weights(nside, *corners)[0]))
    source, tried = (
        np.array([phi.ravel(), np.pi / 2 - theta.ravel()])
        for theta, phi in np.broadcast_arrays(corners[:, np.newaxis], nearest)
    )
    own, cross, other = products(weights, source, tried).reshape(3, 4, -1)
    kept = np.max(cross / np.sqrt(abs(own)) / np.sqrt(abs(other)), axis=0)
    return float(kept[own[0] > 0.1 * own.max()].min().clip(0, 1))
