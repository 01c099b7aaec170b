"""The data that an analysis uses: some baselines of some stores, in a band, less any notches.

`select_data` returns a list of `BaselineData`, with one entry for each baseline of each store.
Every search and likelihood reads its data through that protocol.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Protocol, TypedDict

import numpy as np
from numpy.typing import NDArray

from stochpe.arrays import Bools, Floats
from stochpe.diagnostics.inputs import about_skipped
from stochpe.diagnostics.models import caveats_of
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io.exclusions import (
    FileLists,
    about_notches,
    as_file_list,
    by_baseline,
    notched_bins,
    split_item,
)
from stochpe.io.settings import Settings
from stochpe.io.writing import digest
from stochpe.log import logger
from stochpe.models.components import Signal
from stochpe.models.model import Model, check_extent, random_signals
from stochpe.models.random_skies import ShotNoise
from stochpe.physics.dates import YEAR
from stochpe.physics.detectors import Baseline, names_baseline, names_detector_of
from stochpe.physics.grid import Band, check_band
from stochpe.physics.harmonics import mode_count
from stochpe.physics.intervals import overlapping, union
from stochpe.physics.moments import HighestOrders, Sums
from stochpe.store.read import (
    StoredBaseline,
    Stores,
    check_independent,
    groups_of,
    open_stores,
    unreadable_of,
)
from stochpe.store.schema import Injection, Products, Record, named_caveats

#: Returns how far a baseline's moments are needed, up to a frequency.
ReachOf = Callable[[Baseline, float], HighestOrders]
#: As an ℓmax, it reads none of the overlap's modes.
NO_OVERLAP = -1
_ALL_FREQUENCIES: Band = (0.0, np.inf)
#: Of the power spectrum of mergers, Ω ∝ f^⅔.
_MERGERS_INDEX = 2 / 3 - 3


class Provenance(TypedDict):
    """What was selected of one baseline's data."""

    #: For data that is in no store, its label.
    store: str
    baseline: str
    #: Of its numbers, and of which bins are used.
    digest: str
    band: list[float]
    frequency_resolution: float
    bins_used: int
    #: In the band. They were notched as the store was made, or its inputs lack them.
    bins_without_data: int
    bins_notched_here: int
    notch_files_here: list[str]
    live_time: float | None
    injections: list[Injection]
    assumptions: list[str]


class BaselineData(Protocol):
    """One baseline's data from one store, as an analysis reads it."""

    @property
    def record(self) -> Record: ...

    @property
    def label(self) -> str:
        """What a message calls it."""

    @property
    def origin(self) -> str:
        """What it has in common with the other baselines of its store."""

    @property
    def caveats(self) -> Sequence[Caveat]:
        """The warnings that are not in its record, as they concern its store or its selection."""

    def frequencies(self) -> Floats:
        """Return those that have data, in Hz."""

    def chunks(
        self, lmax: int, reach_of: ReachOf | None = None, band: Band | None = None
    ) -> Iterator[Products]:
        """Yield the products at the frequencies that have data, in rising order.

        Parameters
        ----------
        lmax : int
            The overlap goes to this ℓ, if the store's does, and so by default do the moments.
        reach_of : callable, optional
            Is given the baseline and a chunk's highest frequency, and says how far its moments go.
        band : (low, high) in Hz, optional
            Only the frequencies within it are read.
        """

    def describe(self) -> Provenance: ...


class _SelectionSettings(Settings):
    baselines: str | list[str] | None = None
    band: Band | None = None


def select_data(
    stores: Stores,
    *,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> list[BaselineData]:
    """Choose by `baselines`, `band` and `notch`, and refuse stores that share data."""
    settings = _SelectionSettings.of({"baselines": baselines, "band": band})
    check_band(settings.band)
    opened = open_stores(stores)
    groups = [group for store in opened for group in groups_of(store)]
    notch_items = as_file_list(notch)
    exclusions = by_baseline([group.record.pair for group in groups], notch_items)
    if settings.baselines is not None:
        groups = _groups_named(groups, settings.baselines)
    in_band = [group for group in groups if group.covers(settings.band)]
    if not in_band:
        raise StochpeError(f"The data covers {groups[0].record.grid}, outside the band. Widen it.")
    about_independence = check_independent(in_band, settings.band)
    skipped = {store.path: about_skipped(unreadable_of([store])) for store in opened}

    about_lists = Remarks()
    for excluded in exclusions.values():
        about_lists.add(excluded.remarks)
    for assumption in about_lists.assumptions:
        logger.info("Assumed: %s", assumption)

    selected: list[BaselineData] = []
    for group in in_band:
        name = group.record.baseline
        excluded = exclusions[name]
        unnamed = about_independence.get(name, []) + about_notches(
            group.record.grid, excluded.notches
        )
        named = [caveat.concerning(name) for caveat in unnamed]
        selected.append(
            _FromStore(
                stored=group,
                band=settings.band,
                notched=notched_bins(group.record.grid, excluded.notches),
                notch_files=files_for(group.record.pair, notch_items),
                assumptions=excluded.remarks.assumptions,
                caveats=[*skipped[group.root], *named, *excluded.remarks.caveats],
            )
        )
    return selected


def files_for(pair: Baseline, items: Iterable[str]) -> list[str]:
    """Return the paths in those of some items "[NAME=]PATH" that are meant for a baseline."""
    return [
        path
        for name, path in map(split_item, items)
        if not name or names_baseline(name, pair) or names_detector_of(name, pair)
    ]


def _groups_named(groups: list[StoredBaseline], baselines: str | list[str]) -> list[StoredBaseline]:
    names = baselines.replace(",", " ").split() if isinstance(baselines, str) else baselines
    for name in names or [""]:
        if not any(names_baseline(name, group.record.pair) for group in groups):
            present = ", ".join(dict.fromkeys(group.record.baseline for group in groups))
            raise StochpeError(f"The stores have no baseline '{name}'. Choose from: {present}.")
    return [
        group for group in groups if any(names_baseline(name, group.record.pair) for name in names)
    ]


@dataclass(frozen=True, eq=False)
class _FromStore:
    """A `BaselineData` that is read from disk, a few chunks at a time."""

    stored: StoredBaseline
    band: Band | None
    #: For each of the store's bins.
    notched: Bools
    #: The notch lists that were given here, and what was assumed of them.
    notch_files: Sequence[str]
    assumptions: Sequence[str]
    caveats: Sequence[Caveat]

    @property
    def record(self) -> Record:
        return self.stored.record

    @property
    def label(self) -> str:
        return f"{self.record.baseline} in {self.origin}"

    @property
    def origin(self) -> str:
        return str(self.stored.root)

    @cached_property
    def _with_data(self) -> Bools:
        """Which of the store's bins are in the band, and have data."""
        bins = self.record.grid.bins_in(self.band)
        with_data = np.zeros_like(self.notched)
        with_data[bins] = self.stored.read_one("cell_count", bins) > 0
        return with_data

    @property
    def _used(self) -> Bools:
        return self._with_data & ~self.notched

    def frequencies(self) -> Floats:
        return self.record.grid.frequencies[self._used]

    def chunks(
        self, lmax: int, reach_of: ReachOf | None = None, band: Band | None = None
    ) -> Iterator[Products]:
        selected = self.band or _ALL_FREQUENCIES
        asked = band or _ALL_FREQUENCIES
        low = max(selected[0], asked[0])
        high = min(selected[1], asked[1])
        grid = self.record.grid

        def reach(frequency: float) -> HighestOrders:
            return reach_of(self.record.pair, frequency) if reach_of else HighestOrders.of(lmax)

        most_orders = reach(min(high, grid.end)).orders
        for bins in self.stored.chunks((low, high), lmax, most_orders):
            frequency, orf, sums = self.stored.read(bins, lmax, reach(grid.part(bins).end))
            keep = (sums.cell_count > 0) & ~self.notched[bins]
            if keep.all():
                yield Products(frequency, orf, sums)
            elif keep.any():
                yield Products(frequency[keep], orf[keep], sums.at(keep))

    def describe(self) -> Provenance:
        bins = self.record.grid.bins_in(self.band)
        grid = self.record.grid.part(bins)
        return {
            "store": str(self.stored.root),
            "baseline": self.record.baseline,
            "digest": _digest_of(self.record, [self._used], self.stored.chunk_stamps),
            "band": [grid.start, grid.end],
            "frequency_resolution": grid.step,
            "bins_used": int(self._used.sum()),
            "bins_without_data": grid.count - int(self._with_data.sum()),
            "bins_notched_here": int(self.notched[bins].sum()),
            "notch_files_here": [
                os.path.abspath(os.path.expanduser(file)) for file in self.notch_files
            ],
            "live_time": self.record.live_time,
            "injections": self.record.injections,
            "assumptions": [*self.record.assumptions, *self.assumptions],
        }


@dataclass(frozen=True, eq=False)
class InMemory:
    """A `BaselineData` that was made in this process, such as a store's with a signal added."""

    record: Record
    products: Products
    label: str = "the simulated data"
    caveats: Sequence[Caveat] = ()

    @property
    def origin(self) -> str:
        return self.label

    def frequencies(self) -> Floats:
        return self.products.frequency

    def chunks(
        self, lmax: int, reach_of: ReachOf | None = None, band: Band | None = None
    ) -> Iterator[Products]:
        frequency, orf, sums = self.products
        low, high = band or _ALL_FREQUENCIES
        in_band = np.flatnonzero((frequency >= low) & (frequency <= high))
        if not in_band.size:
            return
        bins = slice(in_band[0], in_band[-1] + 1)
        reach = (
            reach_of(self.record.pair, frequency[in_band[-1]])
            if reach_of
            else HighestOrders.of(lmax)
        )
        yield Products(frequency[bins], orf[bins, : mode_count(lmax)], sums.at(bins).up_to(reach))

    def describe(self) -> Provenance:
        frequency, orf, sums = self.products
        step = self.record.grid.step
        return {
            "store": self.label,
            "baseline": self.record.baseline,
            "digest": _digest_of(self.record, [frequency, orf, *sums], {}),
            "band": frequency[[0, -1]].tolist(),
            "frequency_resolution": step,
            "bins_used": frequency.size,
            "bins_without_data": round(np.ptp(frequency) / step) + 1 - frequency.size,
            "bins_notched_here": 0,
            "notch_files_here": [],
            "live_time": self.record.live_time,
            "injections": self.record.injections,
            "assumptions": self.record.assumptions,
        }


def _digest_of(record: Record, arrays: Sequence[NDArray], stamps: Mapping[str, str]) -> str:
    """Return a digest of some arrays, of a store's checksums, and of what else an analysis reads.

    That is the sites, for exact points; the times, for shot noise and precession; and whether the
    data is an isotropic spectrum. No path, and nothing else of how it was made, plays a part.
    Results are compared by this across releases, so its recipe must not change.
    """
    checksums = [
        hashlib.sha256(array.tobytes()).hexdigest()
        for array in [*arrays, np.array(record.observed, dtype=np.float64).ravel()]
    ]
    sites = record.model_dump(include={"detectors"}, exclude_defaults=True)
    is_spectrum = any(origin["kind"] == "isotropic" for origin in record.origins)
    return digest([stamps, checksums, sites, record.grid.step, record.dated, is_spectrum])


# What analyses ask of their data


def standing_caveats(data: Sequence[BaselineData], model: Model | None) -> list[Caveat]:
    """Return the warnings about the data and the model's files, which are known before any sum."""
    caveats = named_caveats(baseline.record for baseline in data)
    caveats += [caveat for baseline in data for caveat in baseline.caveats]
    if model:
        caveats += caveats_of(model)
    return list(dict.fromkeys(caveats))


def settle_lmax(data: Sequence[BaselineData], wanted: int | None) -> int:
    """Return the ℓmax asked for or, by default, the highest that all the data has."""
    if wanted is None:
        return min(baseline.record.lmax for baseline in data)
    for baseline in sorted(data, key=lambda baseline: baseline.record.lmax):
        if not baseline.record.serves(wanted):
            raise StochpeError(
                f"lmax is {wanted}, but {baseline.label} was made with lmax "
                f"{baseline.record.lmax}. Lower it, or precompute again with --lmax {wanted}."
            )
    return wanted


def settle_model(data: Sequence[BaselineData], model: Model) -> int:
    """Return the ℓmax at which a model is cut, if its random skies can be fitted there."""
    lmax = settle_lmax(data, model.lmax)
    for signal in random_signals(model):
        check_extent(signal, lmax)
        if model.lmax is None and not signal.reaches(lmax):
            raise StochpeError(
                f"The data has lmax {lmax}, below all the power of {signal.sky_name}. Precompute "
                "with a higher --lmax."
            )
    return lmax


def by_name(data: Iterable[BaselineData]) -> dict[str, list[BaselineData]]:
    """Return each baseline's data, which may be in several stores."""
    grouped: dict[str, list[BaselineData]] = {}
    for baseline in data:
        grouped.setdefault(baseline.record.baseline, []).append(baseline)
    return grouped


def has_full_resolution(data: Sequence[BaselineData]) -> bool:
    return all(baseline.record.full_resolution for baseline in data)


def totals_only(data: BaselineData) -> Iterator[Products]:
    """Yield chunks with no overlap, and of the moments only D₀ = Σ wC and W₀ = Σ w."""
    return data.chunks(NO_OVERLAP, lambda pair, frequency: HighestOrders(0, 0))


def joined(chunks: Sequence[Products]) -> Products:
    """Join chunks end to end, in frequency."""
    frequency = np.concatenate([chunk.frequency for chunk in chunks])
    orf = np.concatenate([chunk.orf for chunk in chunks])
    return Products(frequency, orf, Sums.joined([chunk.sums for chunk in chunks]))


def nothing_left() -> StochpeError:
    return StochpeError("No frequency with data is left. Widen the band, or use fewer notches.")


# Stores as epochs


@dataclass(frozen=True, eq=False)
class Epoch:
    """The baselines of one store: a stretch of time, which has its own shot noise."""

    data: Sequence[BaselineData]

    @property
    def name(self) -> str:
        return self.data[0].origin

    @property
    def is_dated(self) -> bool:
        return all(baseline.record.dated for baseline in self.data)

    def by_baseline(self) -> dict[str, list[BaselineData]]:
        return by_name(self.data)

    def observed(self) -> Floats:
        """Return the GPS intervals in which any of its baselines is known to have data."""
        intervals = [interval for baseline in self.data for interval in baseline.record.observed]
        return union(np.array(intervals))

    def seconds(self) -> float:
        """Return the length T for which shot noise in the mean of its baselines goes as 1/T.

            1/T = Σ_ab w_a w_b T_ab / (T_a T_b)

        Here w_a is a baseline's share of the weight, T_a its live time, and T_ab the time in which
        both a and b have data.

        Returns
        -------
        float, in seconds. It is the live time, if all the baselines observed together.
        """
        observed = [np.array(baseline.record.observed) for baseline in self.data]
        in_either = np.array([[_seconds_in_either(a, b) for a in observed] for b in observed])
        live_time = in_either.diagonal()
        in_both = np.add.outer(live_time, live_time) - in_either
        if np.ptp(in_either):
            weight = np.array([_weight_for_mergers(baseline) for baseline in self.data])
        else:  # the weights then cancel, and need not be read
            weight = np.ones(live_time.size)
        shares = weight / weight.sum() / live_time
        return float(1 / (shares @ in_both @ shares))


def _seconds_in_either(intervals: Floats, other_intervals: Floats) -> float:
    return float(np.diff(union(np.concatenate([intervals, other_intervals]))).sum())


def _weight_for_mergers(data: BaselineData) -> float:
    return sum(
        float(abs(sums.weight_moment[:, 0]) @ frequency ** (2 * _MERGERS_INDEX))
        for frequency, _, sums in totals_only(data)
    )


def in_epochs(data: Sequence[BaselineData]) -> list[Epoch]:
    """Take each store as an epoch, and refuse any two that may have seen the same mergers."""
    by_store: dict[str, list[BaselineData]] = {}
    for baseline in data:
        by_store.setdefault(baseline.origin, []).append(baseline)
    epochs = [Epoch(baselines) for baselines in by_store.values()]
    observed = {epoch: epoch.observed() for epoch in epochs}
    for first, second in combinations(epochs, 2):
        shared = overlapping(observed[first], observed[second])
        both_dated = first.is_dated and second.is_dated
        if shared.any():
            start = observed[first][shared][0, 0]
            problem = f"both hold the stretch that starts at GPS {start:.0f}"
        elif not both_dated and first.by_baseline().keys().isdisjoint(second.by_baseline()):
            problem = "have different baselines and no dates, so they may be from one time"
        else:
            continue
        raise StochpeError(
            f"Each store is an epoch, and epochs cannot share data, but {first.name} and "
            f"{second.name} {problem}. Merge the stores of one time, or use precompute-epochs."
        )
    return epochs


def years_of(epochs: Sequence[Epoch], signal: Signal) -> Floats:
    """Return the epochs' lengths: those that a shot noise states, or else their own."""
    sky = signal.random_sky
    assert isinstance(sky, ShotNoise)
    if len(sky.epoch_days) in (1, len(epochs)):
        return np.broadcast_to(sky.epoch_days, len(epochs)) * 86400 / YEAR
    if sky.epoch_days:
        raise StochpeError(
            f"epoch_days has {len(sky.epoch_days)} lengths, for {len(epochs)} stores with data. "
            "Give one for each, in their order, or one for all."
        )
    for epoch in epochs:
        if not epoch.is_dated:
            raise StochpeError(
                f"Shot noise falls with an epoch's length, which {epoch.name} does not state. Give "
                "the sky epoch_days: the live time of each store, or one for all."
            )
    return np.array([epoch.seconds() for epoch in epochs]) / YEAR
