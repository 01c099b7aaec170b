"""A point source's strain power Y = √(4π) s Δf, in every bin and in some directions.

The chance that noise gives so loud a bin anywhere, among trials that are correlated.

Nearby pixels, and sums of bins that overlap, pass a level together. So the expected number of
clusters above a level z is N Φ(−z) ⟨1/S⟩, for N trials, where S counts those that pass z along with
a given one. Noise can be drawn on the condition that a random trial passes, which measures ⟨1/S⟩ as
well at 10σ as at 2σ (Owen, Maximov and Chertkov, arXiv:1710.06965).

A narrowband search, a block of bins at a time, and the Zarr that an all-sky one fills.

The sources that can be named, at their J2000 positions.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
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
from stochpe.io.writing import check_space
from stochpe.likelihood.compression import Band, light_time
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.moments import Reach, Sums, weight_matrix
from stochpe.physics.rings import Ring, around, as_series
from stochpe.response.overlap import highest_order, sidereal_orders
from stochpe.response.point import POWER_ORDERS, RingResponse
from stochpe.searches.injection import weight_root
from stochpe.searches.limits import for_whole_window, h0_limit
from stochpe.searches.peaks import Draws
from stochpe.store.schema import FREQUENCIES_PER_CHUNK, Variable, frequency_chunks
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


_LEVELS = np.array([0, 1, *np.arange(1.5, 6.1, 0.5), 7, 8, 10, 14, 20, 40])
#: The draws that share one bin's weights.
_DRAWS_A_BIN = 10
_NUMBERS_AT_ONCE = 2**21
_LEAST = 1e-300


class Sample(NamedTuple):
    """The mean of 1/S at each level, in one bin, which stands for this many."""

    bins: float
    shares: Floats


def sample_block(block: Block, draws: float, random: np.random.Generator) -> list[Sample]:
    """Draw noise in bins that are evenly spread over those of a block that have data."""
    search, sky = block.search, Directions(block.search.rings)
    middle = search.rings[len(search.rings) // 2]._replace(size=1)
    sigma = block.powers(Directions([middle]), polarised=False)[0][0, :, 0] ** -0.5
    rows = np.flatnonzero(sigma[block.own]) + block.own.start
    count = max(int(np.ceil(draws / _DRAWS_A_BIN)), 2) * bool(rows.size)
    chosen = rows[((np.arange(count) + random.random()) * rows.size / max(count, 1)).astype(int)]
    return [Sample(rows.size / count, _shares(block, sky, row, sigma, random)) for row in chosen]


def _shares(
    block: Block, sky: Directions, row: int, sigma: Floats, random: np.random.Generator
) -> Floats:
    """Return ⟨1/S⟩ about one bin. Its neighbours are given the same pattern on the sky."""
    first, half = block.held.start, int(block.search.half_widths[block.held.start + row])
    centres = slice(max(row - 2 * half, 0), min(row + 2 * half + 1, block.size))
    bins = slice(max(row - 3 * half, 0), min(row + 3 * half + 1, block.size))
    about, held = (slice(first + one.start, first + one.stop) for one in (centres, bins))
    add = block.search.windows(about, held).toarray() * sigma[bins]
    add, own = add[sigma[centres] > 0], np.count_nonzero(sigma[centres.start : row])
    add /= np.linalg.norm(add, axis=1, keepdims=True)

    found: list[Floats] = []
    step = max(_NUMBERS_AT_ONCE // (add.shape[1] * sky.size), 1)
    for start in range(0, _DRAWS_A_BIN, step):
        pixels = random.integers(sky.size, size=min(step, _DRAWS_A_BIN - start))
        noise, beams = _noise(block, sky, row, pixels, add.shape[1], random)
        for maps, beam, pixel in zip(add @ noise, beams, pixels, strict=True):
            along = np.outer(add @ add[own], beam)
            rest = maps - along * maps[own, pixel]
            above = -ndtri_exp(log_ndtr(-_LEVELS) - random.exponential())
            passing = (
                np.count_nonzero(rest + z * along > at)
                for z, at in zip(above, _LEVELS, strict=True)
            )
            found.append(1 / np.maximum(list(passing), 1))
    return np.mean(found, axis=0)


def _noise(
    block: Block,
    sky: Directions,
    row: int,
    pixels: Ints,
    count: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Return `count` SNR maps for each of these pixels, and the sky's correlation with it."""
    if sky.size == 1:
        return random.standard_normal((pixels.size, count, 1)), np.ones((pixels.size, 1))
    x, fisher = np.zeros((pixels.size, count + 1, sky.size)), np.zeros(sky.size)
    for pair, band, rows, sums in block.parts:
        for place in np.flatnonzero(rows == row):
            frequency = band.bins[place : place + 1]
            orders = highest_order(pair, frequency[0])[0]
            weight = sums.weight_moment[place : place + 1]
            lags = weight[:, : 2 * orders + 1]
            white = random.standard_normal((pixels.size, count, 2 * lags.size)).view(complex)
            g = RingResponse(pair, sky.dec[pixels]).by_order(frequency, orders)
            g *= np.exp(
                -1j * np.multiply.outer(sky.ra[pixels, np.newaxis], range(-orders, orders + 1))
            )
            moment = np.concatenate(
                [white @ weight_root(lags[0]).T, g @ weight_matrix(lags)[0].T.copy()], axis=1
            )
            alone = Band(frequency, band.delay, band.tolerance)
            x += sky.score(pair, alone, moment.reshape(-1, lags.size)).reshape(x.shape)
            fisher += sky.power(pair, weight)[0, 0]
    over_sigma = np.maximum(fisher, 1e-10 * fisher.max()) ** -0.5
    x *= over_sigma
    return x[:, :-1], x[:, -1] * over_sigma[pixels, np.newaxis]


class Trials:
    """Turns an SNR into a p-value. With no samples, all trials count as independent."""

    def __init__(self, search: Search, bins: int, samples: Sequence[Sample], tails: float) -> None:
        """`tails` are the degrees of freedom of the Student's t that a bin's SNR follows."""
        self._tails, self.count = tails, bins * sum(ring.size for ring in search.rings)
        exact = self.count == bins and not search.half_widths.any()
        self._independent, shares = float(self.count), np.ones(_LEVELS.size)
        self._error = np.zeros(_LEVELS.size) if exact else None
        if samples:
            weights, each = map(np.array, zip(*samples, strict=True))
            weights = weights / weights.sum()
            shares = weights @ each
            scatter = weights**2 @ (each / shares - 1) ** 2
            self._error = np.sqrt(scatter / max(1 - weights @ weights, 0.5))
            self._independent = max(bins / (4 * search.half_widths.mean() + 1), 1)
        self._log_share = PchipInterpolator(_LEVELS, np.log(shares))

    def p_value(self, snr: Floats) -> tuple[Floats, Floats | None]:
        """Return the p-values, and their sampling errors unless they are only upper bounds."""
        tails = self._tails
        chance = ndtr(-snr) if tails > 1e7 else stdtr(tails, -snr * np.sqrt(tails / (tails - 2)))
        z = (-ndtri(chance)).clip(_LEVELS[0], _LEVELS[-1])
        clusters = self.count * chance * np.exp(self._log_share(z))
        each = np.minimum(clusters / self._independent, 1 - 1e-16)
        p = np.maximum(-np.expm1(self._independent * np.log1p(-each)), _LEAST)
        if self._error is None:
            return p, None
        slope = (1 - each) ** (self._independent - 1)
        return p, slope * clusters * np.interp(z, _LEVELS, self._error)

    def snr_at(self, p_value: float) -> float:
        snr = np.geomspace(1000, 0.1, 4000)
        return float(np.interp(np.log(p_value), np.log(self.p_value(snr)[0]), snr))


FORMAT, FORMAT_VERSION = "stochpe-all-sky", 1
_PIXELS_PER_CHUNK = 256
_BOTH = ("frequency", "pixel")
#: The fields of `Estimates`. Strain powers are too small for single precision.
VARIABLES = {
    "strain_power": Variable(_BOTH, "float64", "the estimate of the strain power"),
    "sigma": Variable(_BOTH, "float64", "its standard deviation"),
    "snr": Variable(_BOTH, "float32", "their ratio"),
    "h0_upper_limit_95": Variable(_BOTH, "float32", "the 95% limit on the strain amplitude"),
}


class Loudest(NamedTuple):
    """Each bin's loudest direction."""

    pixel: Ints
    #: The fields of `Estimates`, as (field, bin).
    values: Floats
    #: The highest SNR of each bin on its own, in any direction.
    alone: Floats
    samples: Sequence[Sample]
    seal: sealed.Seal

    @classmethod
    def joined(cls, blocks: Sequence["Loudest"]) -> "Loudest":
        return cls(
            np.concatenate([one.pixel for one in blocks]),
            np.concatenate([one.values for one in blocks], axis=1),
            np.concatenate([one.alone for one in blocks]),
            [sample for one in blocks for sample in one.samples],
            {key: stamp for one in blocks for key, stamp in one.seal.items()},
        )

    @property
    def estimates(self) -> Estimates:
        return Estimates._make(self.values)


def _runs(search: Search) -> list[slice]:
    pixels = sum(ring.size for ring in search.rings)
    return [slice(at, at + _PIXELS_PER_CHUNK) for at in range(0, pixels, _PIXELS_PER_CHUNK)]


def search_block(search: Search, bins: slice, draws: Draws, root: Path | None) -> Loudest:
    """Search one of `search.blocks`, and write it to `root` if that is given."""
    is_correlated = len(search.rings) > 1 or bool(search.half_widths.any())
    block = Block(search, bins, for_noise := is_correlated and draws.draws > 0)
    rows = np.arange(bins.stop - bins.start)
    pixel, values = np.zeros(rows.size, np.int64), np.full((len(VARIABLES), rows.size), np.nan)
    highest, alone = np.full(rows.size, -np.inf), np.zeros(rows.size)
    seal: sealed.Seal = {}
    for run in _runs(search):
        found, own = block.estimate(Directions(search.rings, run))
        alone = np.maximum(alone, own)
        best = np.fmax(found.snr, -np.inf).argmax(axis=1)
        louder = found.snr[rows, best] > highest
        highest[louder], pixel[louder] = found.snr[rows, best][louder], best[louder] + run.start
        values[:, louder] = [one[rows, best][louder] for one in found]
        if root:
            for name, array in zip(VARIABLES, found, strict=True):
                seal |= sealed.write_block(root, name, (bins, run), array)
    samples = []
    if for_noise:
        random = np.random.default_rng([draws.seed, bins.start])
        samples = sample_block(block, draws.draws * rows.size / search.grid.count, random)
    return Loudest(pixel, values, alone, samples, seal)


def snr_map(search: Search, bin: int) -> Floats:
    block = Block(search, slice(bin, bin + 1))
    return block.estimate(Directions(search.rings))[0].snr[0]


def declare(root: Path, search: Search) -> sealed.Seal:
    """Create the arrays, and write their axes."""
    sky = Directions(search.rings)
    sizes = {"frequency": search.grid.count, "pixel": sky.size}
    each = sum(np.dtype(variable.dtype).itemsize for variable in VARIABLES.values())
    check_space(root.parent, each * search.grid.count * sky.size, "nside")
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
    group, size = zarr.open_group(root, mode="r+", zarr_format=3), {"frequency": flagged.size}
    sealed.create_array(group, "instrumental", size, {}, "bool", {})
    seal = seal | sealed.write_rows(root, "instrumental", slice(None), flagged)
    sealed.close_seal(root, seal, {"format": FORMAT, "format_version": FORMAT_VERSION, **summary})


class Target(NamedTuple):
    name: str
    ra_deg: float
    dec_deg: float


def _at(name: str, ra: str, dec: str) -> Target:
    hours, degrees = (
        sum(abs(float(part)) / 60**n for n, part in enumerate(one.split())) for one in (ra, dec)
    )
    return Target(name, 15 * hours, -degrees if dec.startswith("-") else degrees)


_CENTRE = _at("Galactic centre", "17 45 40.04", "-29 00 28.1")  # that of Sgr A*
#: docs/radiometer.md says where these come from.
_TARGETS = {
    "Sco X-1": _at("Sco X-1", "16 19 55.07", "-15 38 24.8"),
    "SN 1987A": _at("SN 1987A", "05 35 28.03", "-69 16 11.8"),
    "Galactic centre": _CENTRE,
}
_OTHER_NAMES = {"Scorpius X-1": _TARGETS["Sco X-1"]} | dict.fromkeys(
    ["Galactic center", "GC", "Sgr A*"], _CENTRE
)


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
