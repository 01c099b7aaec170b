"""The narrowband radiometer: a point source's strain power Y = √(4π) s Δf, in every bin.

A `BinBlock` gives the estimates of a run of bins, in any directions. `narrowband_blocks.py` takes
the blocks in turn, and `trials.py` gives the p-values.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochpe.arrays import Bools, Complexes, Floats, Ints
from stochpe.likelihood.calibration import Calibration
from stochpe.likelihood.compression import Subband, fringe_delay, real_times
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.moments import HighestOrders, Sums
from stochpe.physics.rings import Ring, around, as_series, healpix_rings
from stochpe.response.overlap import Overlap, point_reach
from stochpe.searches.limits import for_whole_window, h0_limit
from stochpe.searches.nesting import Nest, StrainPower, weighted_mean
from stochpe.searches.targets import Target, angles_of
from stochpe.store.schema import FREQUENCIES_PER_CHUNK
from stochpe.store.selection import NO_OVERLAP, BaselineData

_TOLERANCE = 1e-11
#: A direction whose F is below this part of W₀ is not seen at all.
_BLIND = 1e-13


@dataclass(frozen=True, eq=False)
class Search:
    """What is sought, and in what. It is all that a worker needs."""

    nests: Sequence[Nest]
    #: Either some targets, or the resolution at which the whole sky is searched.
    targets: Sequence[Target]
    nside: int | None
    neighbours: int
    spread: float
    circular: bool
    calibration: Calibration

    @property
    def data(self) -> list[BaselineData]:
        return [baseline for nest in self.nests for baseline in nest.data]

    @property
    def grid(self) -> Grid:
        return self.nests[0].wide

    @cached_property
    def rings(self) -> list[Ring]:
        """Every direction that is searched. A target is a ring of one."""
        if self.nside:
            return healpix_rings(self.nside)
        return [Ring(dec, ra, 1) for ra, dec in angles_of(self.targets).T.tolist()]

    @property
    def skies(self) -> list[list[Ring]]:
        """The sets of directions that have results of their own: each target, or the whole sky."""
        return [self.rings] if self.nside else [[ring] for ring in self.rings]

    @cached_property
    def half_widths(self) -> Ints:
        """How many bins on each side are combined with each."""
        spread = self.spread * self.grid.frequencies / self.grid.step
        return self.neighbours + np.ceil(spread - 1e-9).astype(np.int64)

    @property
    def block_size(self) -> int:
        """The bins of a block, which has about as many of the narrowest as a store's chunk has."""
        return FREQUENCIES_PER_CHUNK // self.nests[-1].ratio

    @property
    def blocks(self) -> list[slice]:
        starts = range(0, self.grid.count, self.block_size)
        return [slice(start, min(start + self.block_size, self.grid.count)) for start in starts]

    @property
    def pixel_count(self) -> int:
        return sum(ring.size for ring in self.rings)

    def combined(self, values: Floats | Bools) -> Floats:
        """Add up a value of every bin, as the strain power is."""
        whole = slice(0, self.grid.count)
        return self.windows(whole, whole) @ values

    def windows(self, centres: slice, held: slice, of_pairs: bool = False) -> sparse.csr_array:
        """Return the matrix that adds up the `held` bins, or their pairs, about each centre."""
        middle = np.arange(centres.start, centres.stop)
        half_width = self.half_widths[centres]
        start = np.maximum(middle - half_width, held.start) - held.start
        stop = np.minimum(middle + half_width + 1, held.stop) - held.start - of_pairs
        row_starts = np.append(0, np.cumsum(stop - start))
        columns = np.arange(row_starts[-1]) + np.repeat(start - row_starts[:-1], stop - start)
        shape = (middle.size, held.stop - held.start - of_pairs)
        return sparse.csr_array((np.ones(columns.size), columns, row_starts), shape)


class Directions:
    """A run of the directions that some rings hold."""

    def __init__(self, rings: Sequence[Ring], run: slice = slice(None)) -> None:
        firsts = np.cumsum([0, *(ring.size for ring in rings)]).tolist()
        start, stop, _ = run.indices(firsts[-1])
        #: Each ring that has any of them, and which of its own they are.
        self._arcs = [
            (ring, slice(max(start - first, 0), stop - first))
            for ring, first in zip(rings, firsts, strict=False)
            if first < stop and first + ring.size > start
        ]
        self._ring_dec = np.array([ring.dec for ring, _ in self._arcs])
        ra_by_ring = [ring.ra[arc] for ring, arc in self._arcs]
        self.ra = np.concatenate(ra_by_ring)
        self.dec = np.repeat(self._ring_dec, [ra.size for ra in ra_by_ring])
        self.size = self.ra.size

    def score(self, pair: Baseline, subband: Subband, moment: Complexes) -> Floats:
        """Return x(row, direction), from D_m at the sub-band's bins, or many at its only bin."""
        response = Overlap(pair, subband.knots).towards(0.0, self._ring_dec)
        conjugates = response.by_order(moment.shape[1] // 2).conj()
        to_bins = None if subband.is_exact else subband.lagrange(subband.bins).T.copy()
        by_ring = []
        for conjugate, (ring, arc) in zip(conjugates, self._arcs, strict=True):
            if to_bins is None:
                product = conjugate * moment
            else:
                product = real_times(to_bins, conjugate)
                product *= moment
            by_ring.append(around(as_series(product), ring.size, ring.first)[:, arc])
        return np.concatenate(by_ring, axis=1)


class Estimates(NamedTuple):
    """Each is (bin, direction), and NaN where there is no data, or too little for a limit."""

    strain_power: Floats
    sigma: Floats
    snr: Floats
    h0_upper_limit_95: Floats


class Chunk(NamedTuple):
    """One baseline's data in some of a block's rows, which are bins of its own width."""

    pair: Baseline
    #: The name of its calibration factor.
    factor: str
    subband: Subband
    rows: Ints
    sums: Sums


class BinBlock:
    """The data of a run of bins, with a margin for combining them."""

    def __init__(self, search: Search, bins: slice, for_noise: bool = False) -> None:
        self.search = search
        self.bins = bins
        margin = int(search.half_widths[bins].max()) * (3 if for_noise else 1)
        #: The bins with their margin, and the place of the former among those.
        self.held = slice(max(bins.start - margin, 0), min(bins.stop + margin, search.grid.count))
        self.own = slice(bins.start - self.held.start, bins.stop - self.held.start)
        self.size = self.held.stop - self.held.start
        self._needs_all_lags = for_noise and len(search.rings) > 1
        self.chunks = {nest: list(self._read(nest)) for nest in search.nests}

    def estimate(self, towards: Directions) -> tuple[Estimates, Floats]:
        """Also return the highest SNR of any one stored bin in each, as (nest, bin, direction)."""
        search = self.search
        single, alone = self.strain_power(towards)
        has_data = single.sigma > 0
        is_seen = has_data[self.own]

        is_combined = search.half_widths[self.bins].any()
        if is_combined:
            window = search.windows(self.bins, self.held)
            pairs = search.windows(self.bins, self.held, of_pairs=True)
            power = window @ single.power
            sigma = np.sqrt(window @ single.sigma**2 + 2 * (pairs @ single.covariance))
            count = np.maximum(window @ has_data.astype(float), 1)
        else:
            power = single.power[self.own]
            sigma = single.sigma[self.own]

        def mean_in_window(values: Floats) -> Floats:
            return (window @ values / count if is_combined else values[self.own])[is_seen]

        asymmetry = None
        if single.asymmetry is not None:
            real, imaginary = map(mean_in_window, single.asymmetry)
            asymmetry = np.sqrt(real**2 + imaginary**2)
        # The factors are independent, so their errors on the estimate add in quadrature.
        errors = [
            search.calibration[factor] * mean_in_window(share)
            for factor, share in single.shares.items()
        ]
        calibration = np.linalg.norm(errors, axis=0) if errors else None

        power[~is_seen] = sigma[~is_seen] = np.nan
        snr = power / sigma
        limit = np.full(power.shape, np.nan)
        limit[is_seen] = h0_limit(snr[is_seen], sigma[is_seen], asymmetry, calibration)
        if is_combined:
            width = 2 * search.half_widths[self.bins, np.newaxis] + 1
            limit = for_whole_window(limit, count / width)
        return Estimates(power, sigma, snr, limit), alone[:, self.own]

    def strain_power(self, towards: Directions) -> tuple[StrainPower, Floats]:
        """Return the estimates of the bins that are held, and the SNRs that `estimate` does."""
        estimates = []
        alone = []
        for nest in self.search.nests:
            narrow, snr = self._in_own_bins(nest, towards)
            estimates.append(nest.summed(narrow))
            alone.append(snr if nest.ratio == 1 else nest.within(snr).max(axis=-1))
        return weighted_mean(estimates), np.array(alone)

    def _in_own_bins(self, nest: Nest, towards: Directions) -> tuple[StrainPower, Floats]:
        """Return Y = √(4π) Δf x / F with its sigma, from all of a nest's baselines, and the SNR."""
        shape = (nest.count_in(self.held), towards.size)
        x = np.zeros(shape)
        fisher = np.zeros(shape)
        weight = np.zeros(shape[0])
        asymmetry = None if self.search.circular else np.zeros((2, *shape))
        shares: dict[str, Floats] = {}
        for pair, factor, subband, rows, sums in self.chunks[nest]:
            x[rows] += towards.score(pair, subband, sums.data_moment)
            response = Overlap(pair, subband.bins).towards(towards.ra, towards.dec)
            power = response.power(sums.weight_moment)
            fisher[rows] += power
            weight[rows] += abs(sums.weight_moment[:, 0])
            if asymmetry is not None:
                asymmetry[:, rows] += response.asymmetry(sums.weight_moment)
            if self.search.calibration[factor]:
                shares.setdefault(factor, np.zeros(shape))[rows] += power

        fisher[fisher <= _BLIND * weight[:, np.newaxis]] = np.inf
        if asymmetry is not None:
            asymmetry /= fisher
        for share in shares.values():
            share /= fisher
        unit = np.sqrt(4 * np.pi) * nest.step
        sigma = unit / np.sqrt(2 * fisher)
        covariance = nest.correlation * sigma[1:] * sigma[:-1]
        snr = x * sigma * (2 / unit)
        return StrainPower(unit * x / fisher, sigma, covariance, asymmetry, shares), snr

    def _read(self, nest: Nest) -> Iterator[Chunk]:
        def reach_of(pair: Baseline, frequency: float) -> HighestOrders:
            reach = point_reach(pair, frequency)
            return HighestOrders.of(reach.orders) if self._needs_all_lags else reach

        for baseline in nest.data:
            factor = self.search.calibration.factor_of(baseline)
            for frequency, _, sums in baseline.chunks(
                NO_OVERLAP, reach_of, nest.band_of(self.held)
            ):
                rows = nest.rows_of(frequency, self.held)
                subband = Subband(frequency, fringe_delay([baseline]), _TOLERANCE)
                yield Chunk(baseline.record.pair, factor, subband, rows, sums)


def snr_map(search: Search, bin: int) -> Floats:
    estimates, _ = BinBlock(search, slice(bin, bin + 1)).estimate(Directions(search.rings))
    return estimates.snr[0]
