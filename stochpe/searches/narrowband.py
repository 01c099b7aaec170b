"""The narrowband radiometer: a point source's strain power Y = √(4π) s Δf, in every bin.

A search takes a block of bins at a time, in one direction or in every pixel. An all-sky one fills a
Zarr as it goes.

Its trials are correlated: nearby pixels, and sums of bins that overlap, pass a level together. So
the expected number of clusters above a level z is N Φ(−z) ⟨1/S⟩, for N trials, where S counts those
that pass z along with a given one. Noise can be drawn on the condition that a random trial passes,
which measures ⟨1/S⟩ as well at 10σ as at 2σ (Owen, Maximov and Chertkov, arXiv:1710.06965).
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, stdtr

from stochpe.arrays import Bools, Complexes, Floats, Ints
from stochpe.errors import StochpeError, suggest
from stochpe.io import sealed
from stochpe.io.ownership import ALL_SKY_FORMAT
from stochpe.io.writing import check_space
from stochpe.likelihood.compression import Subband, fringe_delay, real_times
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.moments import HighestOrders, Sums, weight_matrix
from stochpe.physics.rings import Ring, around, as_series
from stochpe.response.overlap import Overlap, highest_order, point_reach
from stochpe.searches.injection import weight_root
from stochpe.searches.limits import for_whole_window, h0_limit
from stochpe.searches.peaks import Draws
from stochpe.store.schema import FREQUENCIES_PER_CHUNK, Variable, frequency_chunks
from stochpe.store.selection import NO_OVERLAP, BaselineData

FORMAT_VERSION = 1
_BOTH = ("frequency", "pixel")
#: The fields of `Estimates`. Strain powers are too small for single precision.
VARIABLES = {
    "strain_power": Variable(_BOTH, "float64", "the estimate of the strain power"),
    "sigma": Variable(_BOTH, "float64", "its standard deviation"),
    "snr": Variable(_BOTH, "float32", "their ratio"),
    "h0_upper_limit_95": Variable(_BOTH, "float32", "the 95% limit on the strain amplitude"),
}
_PIXELS_PER_CHUNK = 256
_TOLERANCE = 1e-11
#: A direction whose F is below this part of W₀ is not seen at all.
_BLIND = 1e-13
#: The z at which ⟨1/S⟩ is measured.
_LEVELS = np.array([0, 1, *np.arange(1.5, 6.1, 0.5), 7, 8, 10, 14, 20, 40])
#: The draws that share one bin's weights.
_DRAWS_A_BIN = 10
_NUMBERS_AT_ONCE = 2**21
_LEAST_P_VALUE = 1e-300


class Target(NamedTuple):
    name: str
    ra_deg: float
    dec_deg: float


def _sexagesimal(text: str) -> float:
    size = sum(abs(float(part)) / 60**place for place, part in enumerate(text.split()))
    return -size if text.startswith("-") else size


#: The sources that can be named, at their J2000 positions. docs/radiometer.md gives their sources.
_TARGETS = {
    name: Target(name, 15 * _sexagesimal(ra), _sexagesimal(dec))
    for name, ra, dec in [
        ("Sco X-1", "16 19 55.07", "-15 38 24.8"),
        ("SN 1987A", "05 35 28.03", "-69 16 11.8"),
        ("Galactic centre", "17 45 40.04", "-29 00 28.1"),  # that of Sgr A*
    ]
}
_OTHER_NAMES = {
    "Scorpius X-1": _TARGETS["Sco X-1"],
    "Galactic center": _TARGETS["Galactic centre"],
    "GC": _TARGETS["Galactic centre"],
    "Sgr A*": _TARGETS["Galactic centre"],
}


def find_target(name: str) -> Target:
    """Return the target of this name, whatever its case, spaces and hyphens."""

    def plain(text: str) -> str:
        return re.sub(r"[\W_]", "", text.lower())

    for known, target in (_TARGETS | _OTHER_NAMES).items():
        if plain(known) == plain(name):
            return target
    raise StochpeError(
        f"There is no target {name!r}. {suggest(name, _TARGETS)} Any other takes --direction."
    )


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


def common_grid(data: Sequence[BaselineData]) -> Grid:
    """Return the bins of all the data's bands."""
    step = data[0].record.grid.step
    edges = np.array([baseline.describe()["band"] for baseline in data])
    for baseline, places in zip(data, (edges - edges.min()) / step, strict=True):
        grid = baseline.record.grid
        if abs(grid.step / step - 1) > 1e-9 or abs(places - places.round()).max() > 1e-6:
            raise StochpeError(
                f"{baseline.label} has other frequency bins than the rest ({grid}, beside "
                f"{data[0].record.grid}), so they cannot be combined bin by bin. Search them apart."
            )
    return Grid(float(edges.min()), step, round(np.ptp(edges) / step) + 1)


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


class _Chunk(NamedTuple):
    """One baseline's data in some of a block's rows."""

    pair: Baseline
    subband: Subband
    rows: Ints
    sums: Sums


class _Sensitivity(NamedTuple):
    """All baselines' sums of weights, each as (bin, direction)."""

    #: F, which is infinite where nothing is seen, so that its sigma is 0.
    fisher: Floats
    #: Over F: both parts of 4π Σ w A B if they were asked for, and the calibration's error if any.
    asymmetry: Floats | None
    calibration: Floats | None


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
        self.chunks = list(self._read(search.grid.part(self.held)))

    def estimate(self, towards: Directions) -> tuple[Estimates, Floats]:
        """Also return each bin's highest SNR on its own, or 0 if that is more."""
        search = self.search
        x = np.zeros((self.size, towards.size))
        for chunk in self.chunks:
            x[chunk.rows] += towards.score(chunk.pair, chunk.subband, chunk.sums.data_moment)
        fisher, asymmetry, calibration = self.sensitivity(towards, not search.circular)
        unit = np.sqrt(4 * np.pi) * search.grid.step
        power = unit * x / fisher
        sigma = unit / np.sqrt(2 * fisher)
        has_data = sigma > 0
        is_seen = has_data[self.own]
        alone = np.max((x * sigma)[self.own] * (2 / unit), axis=1, initial=0)

        is_combined = search.half_widths[self.bins].any()
        if is_combined:
            window = search.windows(self.bins, self.held)
            pairs = search.windows(self.bins, self.held, of_pairs=True) @ (sigma[1:] * sigma[:-1])
            power = window @ power
            sigma = np.sqrt(window @ sigma**2 + 2 * search.correlation * pairs)
            count = np.maximum(window @ has_data.astype(float), 1)
        else:
            power = power[self.own]
            sigma = sigma[self.own]

        def mean_in_window(values: Floats) -> Floats:
            return (window @ values / count if is_combined else values[self.own])[is_seen]

        if asymmetry is not None:
            asymmetry = np.sqrt(
                mean_in_window(asymmetry[0]) ** 2 + mean_in_window(asymmetry[1]) ** 2
            )
        if calibration is not None:
            calibration = mean_in_window(calibration)
        power[~is_seen] = sigma[~is_seen] = np.nan
        snr = power / sigma
        limit = np.full(power.shape, np.nan)
        limit[is_seen] = h0_limit(snr[is_seen], sigma[is_seen], asymmetry, calibration)
        if is_combined:
            width = 2 * search.half_widths[self.bins, np.newaxis] + 1
            limit = for_whole_window(limit, count / width)
        return Estimates(power, sigma, snr, limit), alone

    def sensitivity(self, towards: Directions, with_asymmetry: bool) -> _Sensitivity:
        shape = (self.size, towards.size)
        fisher = np.zeros(shape)
        asymmetry = np.zeros((2, *shape)) if with_asymmetry else None
        weight = np.zeros(self.size)
        errors: dict[str, Floats] = {}
        for pair, subband, rows, sums in self.chunks:
            response = Overlap(pair, subband.bins).towards(towards.ra, towards.dec)
            power = response.power(sums.weight_moment)
            fisher[rows] += power
            weight[rows] += abs(sums.weight_moment[:, 0])
            if asymmetry is not None:
                asymmetry[:, rows] += response.asymmetry(sums.weight_moment)
            if error := self.search.calibration[pair.name]:
                errors.setdefault(pair.name, np.zeros(shape))[rows] += error * power
        fisher[fisher <= _BLIND * weight[:, np.newaxis]] = np.inf
        if asymmetry is not None:
            asymmetry /= fisher
        calibration = np.linalg.norm(list(errors.values()), axis=0) / fisher if errors else None
        return _Sensitivity(fisher, asymmetry, calibration)

    def _read(self, grid: Grid) -> Iterator[_Chunk]:
        def reach_of(pair: Baseline, frequency: float) -> HighestOrders:
            reach = point_reach(pair, frequency)
            return HighestOrders.of(reach.orders) if self._needs_all_lags else reach

        edges = (grid.start - grid.step / 2, grid.end + grid.step / 2)
        for baseline in self.search.data:
            for frequency, _, sums in baseline.chunks(NO_OVERLAP, reach_of, edges):
                rows = np.rint((frequency - grid.start) / grid.step).astype(np.int64)
                subband = Subband(frequency, fringe_delay([baseline]), _TOLERANCE)
                yield _Chunk(baseline.record.pair, subband, rows, sums)


class ClusterSample(NamedTuple):
    """The mean of 1/S at each level, in one bin, which stands for this many."""

    bins: float
    shares: Floats


class Loudest(NamedTuple):
    """Each bin's loudest direction."""

    pixel: Ints
    #: The fields of `Estimates`, as (field, bin).
    values: Floats
    #: The highest SNR of each bin on its own, in any direction.
    alone: Floats
    samples: Sequence[ClusterSample]
    seal: sealed.Seal

    @classmethod
    def joined(cls, blocks: Sequence["Loudest"]) -> "Loudest":
        return cls(
            np.concatenate([block.pixel for block in blocks]),
            np.concatenate([block.values for block in blocks], axis=1),
            np.concatenate([block.alone for block in blocks]),
            [sample for block in blocks for sample in block.samples],
            {key: stamp for block in blocks for key, stamp in block.seal.items()},
        )

    @property
    def estimates(self) -> Estimates:
        return Estimates._make(self.values)


def search_block(search: Search, bins: slice, draws: Draws, root: Path | None) -> Loudest:
    """Search one of `search.blocks`, and write it to `root` if that is given."""
    is_correlated = len(search.rings) > 1 or bool(search.half_widths.any())
    for_noise = is_correlated and draws.draws > 0
    block = BinBlock(search, bins, for_noise)
    rows = np.arange(bins.stop - bins.start)
    pixel = np.zeros(rows.size, np.int64)
    values = np.full((len(VARIABLES), rows.size), np.nan)
    highest = np.full(rows.size, -np.inf)
    alone = np.zeros(rows.size)
    seal: sealed.Seal = {}
    for first in range(0, search.pixel_count, _PIXELS_PER_CHUNK):
        pixels = slice(first, first + _PIXELS_PER_CHUNK)
        estimates, alone_here = block.estimate(Directions(search.rings, pixels))
        alone = np.maximum(alone, alone_here)
        best = np.fmax(estimates.snr, -np.inf).argmax(axis=1)
        at_best = Estimates._make(array[rows, best] for array in estimates)
        is_louder = at_best.snr > highest
        highest[is_louder] = at_best.snr[is_louder]
        pixel[is_louder] = first + best[is_louder]
        values[:, is_louder] = np.array(at_best)[:, is_louder]
        if root:
            for name, array in zip(VARIABLES, estimates, strict=True):
                seal |= sealed.write_block(root, name, (bins, pixels), array)
    samples = []
    if for_noise:
        random = np.random.default_rng([draws.seed, bins.start])
        samples = _sample_clusters(block, draws.draws * rows.size / search.grid.count, random)
    return Loudest(pixel, values, alone, samples, seal)


def snr_map(search: Search, bin: int) -> Floats:
    estimates, _ = BinBlock(search, slice(bin, bin + 1)).estimate(Directions(search.rings))
    return estimates.snr[0]


class Trials:
    """Turns an SNR into a p-value. With no samples, all trials count as independent."""

    def __init__(
        self, search: Search, bins: int, samples: Sequence[ClusterSample], tails: float
    ) -> None:
        """`tails` are the degrees of freedom of the Student's t that a bin's SNR follows."""
        self.count = bins * search.pixel_count
        self._tails = tails
        self._independent = float(self.count)
        are_independent = self.count == bins and not search.half_widths.any()
        self._error = np.zeros(_LEVELS.size) if are_independent else None
        shares = np.ones(_LEVELS.size)
        if samples:
            weights = np.array([sample.bins for sample in samples])
            weights /= weights.sum()
            by_sample = np.array([sample.shares for sample in samples])
            shares = weights @ by_sample
            scatter = weights**2 @ (by_sample / shares - 1) ** 2
            self._error = np.sqrt(scatter / max(1 - weights @ weights, 0.5))
            self._independent = max(bins / (4 * search.half_widths.mean() + 1), 1)
        self._log_share = PchipInterpolator(_LEVELS, np.log(shares))

    def p_value(self, snr: Floats) -> tuple[Floats, Floats | None]:
        """Return the p-values, and their sampling errors unless they are only upper bounds."""
        tails = self._tails
        chance = ndtr(-snr) if tails > 1e7 else stdtr(tails, -snr * np.sqrt(tails / (tails - 2)))
        z = (-ndtri(chance)).clip(_LEVELS[0], _LEVELS[-1])
        clusters = self.count * chance * np.exp(self._log_share(z))
        in_each = np.minimum(clusters / self._independent, 1 - 1e-16)
        p = np.maximum(-np.expm1(self._independent * np.log1p(-in_each)), _LEAST_P_VALUE)
        if self._error is None:
            return p, None
        slope = (1 - in_each) ** (self._independent - 1)
        return p, slope * clusters * np.interp(z, _LEVELS, self._error)

    def snr_at(self, p_value: float) -> float:
        snr = np.geomspace(1000, 0.1, 4000)
        return float(np.interp(np.log(p_value), np.log(self.p_value(snr)[0]), snr))


def _sample_clusters(
    block: BinBlock, draws: float, random: np.random.Generator
) -> list[ClusterSample]:
    """Draw noise in bins that are evenly spread over those of a block that have data."""
    rings = block.search.rings
    on_equator = Directions([rings[len(rings) // 2]._replace(size=1)])
    sigma = block.sensitivity(on_equator, with_asymmetry=False).fisher[:, 0] ** -0.5
    rows = np.flatnonzero(sigma[block.own]) + block.own.start
    if not rows.size:
        return []
    count = max(math.ceil(draws / _DRAWS_A_BIN), 2)
    chosen = rows[((np.arange(count) + random.random()) * rows.size / count).astype(int)]
    sky = Directions(rings)
    return [
        ClusterSample(rows.size / count, _mean_share(block, sky, row, sigma, random))
        for row in chosen
    ]


def _mean_share(
    block: BinBlock, sky: Directions, row: int, sigma: Floats, random: np.random.Generator
) -> Floats:
    """Return ⟨1/S⟩ about one bin. Its neighbours are given the same pattern on the sky."""
    first = block.held.start
    half_width = int(block.search.half_widths[first + row])
    centres = slice(max(row - 2 * half_width, 0), min(row + 2 * half_width + 1, block.size))
    bins = slice(max(row - 3 * half_width, 0), min(row + 3 * half_width + 1, block.size))
    window = block.search.windows(
        slice(first + centres.start, first + centres.stop),
        slice(first + bins.start, first + bins.stop),
    )
    # Each row of this takes the bins' SNRs to that of one combined bin.
    combine = (window.toarray() * sigma[bins])[sigma[centres] > 0]
    combine /= np.linalg.norm(combine, axis=1, keepdims=True)
    middle = np.count_nonzero(sigma[centres.start : row])

    shares = []
    step = max(_NUMBERS_AT_ONCE // (combine.shape[1] * sky.size), 1)
    for start in range(0, _DRAWS_A_BIN, step):
        pixels = random.integers(sky.size, size=min(step, _DRAWS_A_BIN - start))
        noise, beams = _noise_maps(block, sky, row, pixels, combine.shape[1], random)
        for maps, beam, pixel in zip(combine @ noise, beams, pixels, strict=True):
            correlation = np.outer(combine @ combine[middle], beam)
            independent_part = maps - correlation * maps[middle, pixel]
            snr_above_level = -ndtri_exp(log_ndtr(-_LEVELS) - random.exponential())
            passing = [
                np.count_nonzero(independent_part + snr * correlation > level)
                for snr, level in zip(snr_above_level, _LEVELS, strict=True)
            ]
            shares.append(1 / np.maximum(passing, 1))
    return np.mean(shares, axis=0)


def _noise_maps(
    block: BinBlock,
    sky: Directions,
    row: int,
    pixels: Ints,
    count: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return `count` SNR maps for each of these pixels, and the sky's correlation with it."""
    if sky.size == 1:
        return random.standard_normal((pixels.size, count, 1)), np.ones((pixels.size, 1))
    x = np.zeros((pixels.size, count + 1, sky.size))
    fisher = np.zeros(sky.size)
    for pair, subband, rows, sums in block.chunks:
        for place in np.flatnonzero(rows == row):
            overlap = Overlap(pair, subband.bins[place : place + 1])
            orders, _ = highest_order(pair, overlap.frequency[0])
            weight = sums.weight_moment[place : place + 1]
            lags = weight[:, : 2 * orders + 1]
            white = random.standard_normal((pixels.size, count, 2 * lags.size)).view(complex)
            noise = white @ weight_root(lags[0]).T
            g = overlap.towards(sky.ra[pixels], sky.dec[pixels]).by_order(orders)
            signal = g @ weight_matrix(lags)[0].T.copy()
            moments = np.concatenate([noise, signal], axis=1).reshape(-1, lags.size)
            x += sky.score(pair, replace(subband, bins=overlap.frequency), moments).reshape(x.shape)
            fisher += overlap.towards(sky.ra, sky.dec).power(weight)[0]
    over_sigma = np.maximum(fisher, 1e-10 * fisher.max()) ** -0.5
    x *= over_sigma
    return x[:, :-1], x[:, -1] * over_sigma[pixels, np.newaxis]


def declare(root: Path, search: Search) -> sealed.Seal:
    """Create an all-sky search's arrays, and write their axes."""
    sky = Directions(search.rings)
    sizes = {"frequency": search.grid.count, "pixel": sky.size}
    bytes_each = sum(np.dtype(variable.dtype).itemsize for variable in VARIABLES.values())
    check_space(root.parent, bytes_each * search.grid.count * sky.size, "nside")
    group = zarr.open_group(root, mode="w", zarr_format=3)
    chunks = {"frequency": FREQUENCIES_PER_CHUNK, "pixel": _PIXELS_PER_CHUNK}
    for name, variable in VARIABLES.items():
        described = {"long_name": variable.meaning, "coordinates": "ra_deg dec_deg"}
        sealed.create_array(group, name, sizes, chunks, variable.dtype, described, fill=np.nan)
    axes = {
        "frequency": search.grid.frequencies,
        "pixel": np.arange(sky.size),
        "ra_deg": np.degrees(sky.ra),
        "dec_deg": np.degrees(sky.dec),
    }
    seal: sealed.Seal = {}
    for name, values in axes.items():
        size = {name if name in sizes else "pixel": values.size}
        sealed.create_array(group, name, size, {}, values.dtype.name, {})
        seal |= sealed.write_rows(root, name, slice(None), values)
    return seal


def finish(root: Path, seal: sealed.Seal, flagged: Bools, summary: Mapping[str, object]) -> None:
    """Add the flags of lines, and mark the Zarr as whole."""
    group = zarr.open_group(root, mode="r+", zarr_format=3)
    sealed.create_array(group, "instrumental", {"frequency": flagged.size}, {}, "bool", {})
    seal = seal | sealed.write_rows(root, "instrumental", slice(None), flagged)
    sealed.close_seal(
        root, seal, {"format": ALL_SKY_FORMAT, "format_version": FORMAT_VERSION, **summary}
    )
