"""A point source's strain power Y = √(4π) s Δf, in every bin and in some directions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochpe.arrays import Bools, Complexes, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.likelihood.knots import Band, light_time
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.moments import Reach, Sums
from stochpe.physics.overlap import sidereal_orders
from stochpe.physics.point import POWER_ORDERS
from stochpe.physics.rings import Ring, RingResponse, around, as_series
from stochpe.searches.radiometer.strain_limits import for_whole_window, h0_limit
from stochpe.store.schema import frequency_chunks
from stochpe.store.selection import NO_OVERLAP, BaselineData

_TOLERANCE = 1e-11
#: A direction whose F is below this part of W₀ is not seen at all.
_BLIND = 1e-13


class Directions:
    """A run of the directions that some rings hold."""

    def __init__(self, rings: Sequence[Ring], run: slice = slice(None)) -> None:
        ends = np.cumsum([0, *(ring.size for ring in rings)]).tolist()
        start, stop, _ = run.indices(ends[-1])
        self._pieces = [
            (ring, slice(max(start - first, 0), stop - first))
            for ring, first in zip(rings, ends, strict=False)
            if first < stop and first + ring.size > start
        ]
        self._dec = np.array([ring.dec for ring, _ in self._pieces])
        each = [ring.ra[own] for ring, own in self._pieces]
        self._ring = np.repeat(np.arange(len(each)), list(map(len, each)))
        self.ra, self.dec = np.concatenate(each), self._dec[self._ring]
        self.size = self.ra.size

    def score(self, pair: Baseline, band: Band, moment: Complexes) -> Floats:
        """Return x(row, direction), from D_m at the band's bins, or from many at its only bin."""
        g = RingResponse(pair, self._dec).by_order(band.knots, moment.shape[1] // 2).conj()
        lagrange = None if band.is_exact else band.lagrange(band.bins).T.copy()
        found = []
        for own_g, (ring, own) in zip(g, self._pieces, strict=True):
            if lagrange is None:
                product = own_g * moment
            else:
                product = (lagrange @ np.ascontiguousarray(own_g).view(float)).view(complex)
                product *= moment
            found.append(around(as_series(product), ring.size, ring.first)[:, own])
        return np.concatenate(found, axis=1)

    def power(self, pair: Baseline, weight_moment: Complexes, polarised: bool = False) -> Floats:
        """Return F, and if `polarised` both parts of 4π Σ w A B too, as (part, row, direction)."""
        response = RingResponse(pair, self._dec)
        series = np.array([response.power, *(response.asymmetry if polarised else ())])
        waves = series[:, self._ring] * np.exp(1j * np.outer(self.ra, range(POWER_ORDERS + 1)))
        moment = np.ascontiguousarray(weight_moment[:, : POWER_ORDERS + 1])
        return moment.view(float) @ np.ascontiguousarray(waves).view(float).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Search:
    """What is sought, and in what. It is all that a worker needs."""

    data: Sequence[BaselineData]
    grid: Grid
    rings: Sequence[Ring]
    neighbours: int
    spread: float
    circular: bool
    #: Each baseline's calibration error, and the correlation of neighbouring bins.
    calibration: Mapping[str, float]
    correlation: float

    @cached_property
    def half_widths(self) -> Ints:
        """How many bins on each side are combined with each."""
        spread = self.spread * self.grid.frequencies / self.grid.step
        return self.neighbours + np.ceil(spread - 1e-9).astype(np.int64)

    @property
    def blocks(self) -> list[slice]:
        return frequency_chunks(self.grid.count)

    def combined(self, values: Floats | Bools) -> Floats:
        """Add up a value of every bin, as the strain power is."""
        whole = slice(0, self.grid.count)
        return self.windows(whole, whole) @ values

    def windows(self, centres: slice, held: slice, of_pairs: bool = False) -> sparse.csr_array:
        """Return the matrix that adds up the `held` bins, or their pairs, about each centre."""
        middle, half = np.arange(centres.start, centres.stop), self.half_widths[centres]
        low = np.maximum(middle - half, held.start) - held.start
        count = np.minimum(middle + half + 1, held.stop) - held.start - of_pairs - low
        ends = np.append(0, np.cumsum(count))
        columns = np.arange(ends[-1]) + np.repeat(low - ends[:-1], count)
        shape = (middle.size, held.stop - held.start - of_pairs)
        return sparse.csr_array((np.ones(columns.size), columns, ends), shape)


def common_grid(data: Sequence[BaselineData]) -> Grid:
    """Return the bins of all the data's bands."""
    step, edges = data[0].record.grid.step, np.array([one.describe()["band"] for one in data])
    for one, places in zip(data, (edges - edges.min()) / step, strict=True):
        if abs(one.record.grid.step / step - 1) > 1e-9 or abs(places - places.round()).max() > 1e-6:
            raise StochpeError(
                f"{one.label} has other frequency bins than the rest ({one.record.grid}, beside "
                f"{data[0].record.grid}), so they cannot be combined bin by bin. Search them apart."
            )
    return Grid(float(edges.min()), step, round(np.ptp(edges) / step) + 1)


class Part(NamedTuple):
    """One baseline's data in some of a block's rows."""

    pair: Baseline
    band: Band
    rows: Ints
    sums: Sums


class Estimates(NamedTuple):
    """Each is (bin, direction), and NaN where there is no data, or too little for a limit."""

    strain_power: Floats
    sigma: Floats
    snr: Floats
    h0_upper_limit_95: Floats


class Block:
    """The data of a run of bins, with a margin for combining them."""

    def __init__(self, search: Search, bins: slice, for_noise: bool = False) -> None:
        self.search, self.bins, grid = search, bins, search.grid
        margin = int(search.half_widths[bins].max()) * (3 if for_noise else 1)
        self.held = slice(max(bins.start - margin, 0), min(bins.stop + margin, grid.count))
        self.size = self.held.stop - self.held.start
        self.own = slice(bins.start - self.held.start, bins.stop - self.held.start)
        self._all_lags = for_noise and len(search.rings) > 1
        self.parts = list(self._read(grid.part(self.held)))

    def _read(self, grid: Grid) -> Iterator[Part]:
        def reach_of(pair: Baseline, frequency: float) -> Reach:
            orders = sidereal_orders(pair, frequency)
            return Reach(orders, 2 * orders if self._all_lags else POWER_ORDERS)

        edges = (grid.start - grid.step / 2, grid.end + grid.step / 2)
        for one in self.search.data:
            for frequency, _, sums in one.chunks(NO_OVERLAP, reach_of, edges):
                rows = np.rint((frequency - grid.start) / grid.step).astype(np.int64)
                band = Band(frequency, light_time([one]), _TOLERANCE)
                yield Part(one.record.pair, band, rows, sums)

    def powers(self, towards: Directions, polarised: bool) -> tuple[Floats, Floats | None]:
        """Return `Directions.power` of all baselines, and their calibration's error times F."""
        total, weight = np.zeros((1 + 2 * polarised, self.size, towards.size)), np.zeros(self.size)
        errors: dict[str, Floats] = {}
        for part in self.parts:
            total[:, part.rows] += (
                own := towards.power(part.pair, part.sums.weight_moment, polarised)
            )
            weight[part.rows] += abs(part.sums.weight_moment[:, 0])
            if width := self.search.calibration[name := part.pair.name]:
                errors.setdefault(name, np.zeros(total.shape[1:]))[part.rows] += width * own[0]
        total[0][total[0] <= _BLIND * weight[:, np.newaxis]] = np.inf
        return total, np.linalg.norm(list(errors.values()), axis=0) if errors else None

    def estimate(self, towards: Directions) -> tuple[Estimates, Floats]:
        """Also return each bin's highest SNR on its own, or 0 if that is more."""
        search = self.search
        x = np.zeros((self.size, towards.size))
        for part in self.parts:
            x[part.rows] += towards.score(part.pair, part.band, part.sums.data_moment)
        (fisher, *uneven), error = self.powers(towards, not search.circular)
        unit = np.sqrt(4 * np.pi) * search.grid.step
        power, sigma = unit * x / fisher, unit / np.sqrt(2 * fisher)
        seen, means = sigma > 0, [one / fisher for one in (*uneven, error) if one is not None]
        alone = np.max((x * sigma)[self.own] * (2 / unit), axis=1, initial=0)

        if search.half_widths[self.bins].any():
            add = search.windows(self.bins, self.held)
            pairs = search.windows(self.bins, self.held, of_pairs=True) @ (sigma[1:] * sigma[:-1])
            power, sigma = add @ power, np.sqrt(add @ sigma**2 + 2 * search.correlation * pairs)
            count = np.maximum(add @ seen.astype(float), 1)
            seen, means = seen[self.own], [add @ one / count for one in means]
            summed = count / (2 * search.half_widths[self.bins, np.newaxis] + 1)
        else:
            power, sigma, seen = power[self.own], sigma[self.own], seen[self.own]
            means, summed = [one[self.own] for one in means], None

        power[~seen] = sigma[~seen] = np.nan
        snr, limit, means = power / sigma, np.full(power.shape, np.nan), [m[seen] for m in means]
        limit[seen] = h0_limit(
            snr[seen],
            sigma[seen],
            np.sqrt(means[0] ** 2 + means[1] ** 2) if uneven else None,
            None if error is None else means[-1],
        )
        if summed is not None:
            limit = for_whole_window(limit, summed)
        return Estimates(power, sigma, snr, limit), alone
