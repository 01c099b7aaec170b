"""The part of some stores that an analysis uses: its baselines, band and notches.

Stores as epochs: stretches of time, each with its own shot noise.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Protocol, TypedDict

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.diagnostics.inputs import about_skipped
from stochpe.diagnostics.models import caveats_of
from stochpe.diagnostics.register import Caveat
from stochpe.errors import StochpeError
from stochpe.io.exclusions import FileLists, about_notches, as_file_list, by_baseline, notched_bins
from stochpe.io.settings import Settings
from stochpe.log import logger
from stochpe.models.components import Signal
from stochpe.models.model import Model, check_extent, random_signals
from stochpe.models.random_skies import YEAR, ShotNoise
from stochpe.physics.detectors import Baseline, names_baseline
from stochpe.physics.grid import Band, check_band
from stochpe.physics.harmonics import mode_count
from stochpe.physics.intervals import overlapping, union
from stochpe.physics.moments import Reach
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
ReachOf = Callable[[Baseline, float], Reach]
#: As an ℓmax, it reads none of the overlap's modes.
NO_OVERLAP = -1


class Provenance(TypedDict, total=False):
    """What a result says about one baseline's data. Data that is in no store has only its name."""

    store: str
    baseline: str
    band: list[float]
    bins_notched_here: int
    live_time: float | None
    injections: list[Injection]
    assumptions: list[str]


class BaselineData(Protocol):
    @property
    def record(self) -> Record: ...

    @property
    def label(self) -> str: ...

    @property
    def origin(self) -> str:
        """What it has in common with the other baselines of its store."""

    @property
    def caveats(self) -> Sequence[Caveat]:
        """The doubts that are not in its record, as they concern its store or its selection."""

    def frequencies(self) -> Floats:
        """Return those that have data."""

    def chunks(
        self, lmax: int, reach_of: ReachOf | None = None, band: Band | None = None
    ) -> Iterator[Products]:
        """Yield the products at the frequencies that have data, or at those within `band`.

        The overlap goes to `lmax`, if the store's does, and so by default do the moments.
        """

    def describe(self) -> Provenance: ...


class _Choice(Settings):
    baselines: str | list[str] | None = None
    band: Band | None = None


@dataclass(frozen=True, eq=False)
class _Chosen:
    stored: StoredBaseline
    band: Band | None
    notched: Bools
    #: Those of the notch lists that were given here.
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

    def frequencies(self) -> Floats:
        bins = self.record.grid.bins_in(self.band)
        keep = (self.stored.read_one("cell_count", bins) > 0) & ~self.notched[bins]
        return self.record.grid.frequencies[bins][keep]

    def chunks(
        self, lmax: int, reach_of: ReachOf | None = None, band: Band | None = None
    ) -> Iterator[Products]:
        (low, high), (lower, higher) = (one or (0.0, np.inf) for one in (self.band, band))
        band, grid = (max(low, lower), min(high, higher)), self.record.grid

        def reach(frequency: float) -> Reach:
            return reach_of(self.record.pair, frequency) if reach_of else Reach.of(lmax)

        for bins in self.stored.chunks(band, lmax, reach(min(band[1], grid.end)).orders):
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
            "band": [grid.start, grid.end],
            "bins_notched_here": int(self.notched[bins].sum()),
            "live_time": self.record.live_time,
            "injections": self.record.injections,
            "assumptions": [*self.record.assumptions, *self.assumptions],
        }


@dataclass(frozen=True, eq=False)
class InMemory:
    """Products that were made in this process, such as a store's with a signal added."""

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
        (frequency, orf, sums), (low, high) = self.products, band or (0.0, np.inf)
        if (rows := np.flatnonzero((frequency >= low) & (frequency <= high))).size:
            bins = slice(rows[0], rows[-1] + 1)
            reach = reach_of(self.record.pair, frequency[rows[-1]]) if reach_of else Reach.of(lmax)
            yield Products(
                frequency[bins], orf[bins, : mode_count(lmax)], sums.at(bins).up_to(reach)
            )

    def describe(self) -> Provenance:
        return {"baseline": self.record.baseline}


def select_data(
    stores: Stores,
    *,
    baselines: str | list[str] | None = None,
    band: Band | None = None,
    notch: FileLists = None,
) -> list[BaselineData]:
    """Choose by `baselines`, `band` and `notch`, and refuse stores that share data."""
    chosen = _Choice.of({"baselines": baselines, "band": band})
    check_band(chosen.band)
    opened = open_stores(stores)
    groups = [group for store in opened for group in groups_of(store)]
    excluded = by_baseline([group.record.pair for group in groups], as_file_list(notch))
    if chosen.baselines is not None:
        groups = _named(groups, chosen.baselines)
    in_band = [group for group in groups if group.covers(chosen.band)]
    if not in_band:
        raise StochpeError(f"The data covers {groups[0].record.grid}, outside the band. Widen it.")
    unchecked = check_independent(in_band, chosen.band)
    skipped = {store.path: about_skipped(unreadable_of([store])) for store in opened}
    for text in dict.fromkeys(t for one in excluded.values() for t in one.remarks.assumptions):
        logger.info("Assumed: %s", text)

    def choose(group: StoredBaseline) -> _Chosen:
        name, own = group.record.baseline, excluded[group.record.baseline]
        doubts = unchecked.get(name, []) + about_notches(group.record.grid, own.notches)
        doubts = [one.concerning(name) for one in doubts]
        return _Chosen(
            stored=group,
            band=chosen.band,
            notched=notched_bins(group.record.grid, own.notches),
            assumptions=own.remarks.assumptions,
            caveats=[*skipped[group.root], *doubts, *own.remarks.caveats],
        )

    return list(map(choose, in_band))


def standing_caveats(data: Sequence[BaselineData], model: Model | None) -> list[Caveat]:
    """Return the doubts about the data and the model's files, which are known before any sum."""
    recorded = named_caveats(one.record for one in data)
    others = [caveat for one in data for caveat in one.caveats]
    return list(dict.fromkeys([*recorded, *others, *(caveats_of(model) if model else [])]))


def _named(groups: list[StoredBaseline], baselines: str | list[str]) -> list[StoredBaseline]:
    names = baselines.replace(",", " ").split() if isinstance(baselines, str) else baselines
    for name in names or [""]:
        if not any(names_baseline(name, group.record.pair) for group in groups):
            present = ", ".join(dict.fromkeys(group.record.baseline for group in groups))
            raise StochpeError(f"The stores have no baseline '{name}'. Choose from: {present}.")
    return [g for g in groups if any(names_baseline(name, g.record.pair) for name in names)]


def settle_lmax(data: Sequence[BaselineData], wanted: int | None) -> int:
    """Return the ℓmax asked for or, by default, the highest that all the data has."""
    for one in sorted(data, key=lambda one: one.record.lmax):
        if not one.record.serves(wanted or 0):
            raise StochpeError(
                f"lmax is {wanted}, but {one.label} was made with lmax {one.record.lmax}. "
                f"Lower it, or precompute again with --lmax {wanted}."
            )
    return min(one.record.lmax for one in data) if wanted is None else wanted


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
    found: dict[str, list[BaselineData]] = {}
    for one in data:
        found.setdefault(one.record.baseline, []).append(one)
    return found


def has_full_resolution(data: Sequence[BaselineData]) -> bool:
    return all(one.record.full_resolution for one in data)


def joined(chunks: Sequence[Products]) -> Products:
    frequency, orf, sums = zip(*chunks, strict=True)
    whole_sums = sums[0]._make(map(np.concatenate, zip(*sums, strict=True)))
    return Products(np.concatenate(frequency), np.concatenate(orf), whole_sums)


def nothing_left() -> StochpeError:
    return StochpeError("No frequency with data is left. Widen the band, or use fewer notches.")


#: Of the power spectrum of mergers, Ω ∝ f^⅔.
_MERGERS_INDEX = 2 / 3 - 3


@dataclass(frozen=True, eq=False)
class Epoch:
    data: Sequence[BaselineData]

    @property
    def name(self) -> str:
        return self.data[0].origin

    @property
    def is_dated(self) -> bool:
        return all(one.record.dated for one in self.data)

    def by_baseline(self) -> dict[str, list[BaselineData]]:
        return by_name(self.data)

    def seconds(self) -> float:
        """Return the length T for which shot noise in the mean of its baselines goes as 1/T.

        With shares w of the weight, live times T and common times T_ab, 1/T = Σ w w T_ab / T_a T_b.
        """
        times = [np.array(one.record.observed) for one in self.data]
        either = np.array([[_length(np.concatenate([a, b])) for a in times] for b in times])
        own = either.diagonal()
        weight = np.array(list(map(_weight, self.data))) if np.ptp(either) else np.ones(own.size)
        shares = weight / weight.sum() / own
        return float(1 / (shares @ (np.add.outer(own, own) - either) @ shares))


def _length(intervals: Floats) -> float:
    return float(np.diff(union(intervals)).sum())


def _weight(data: BaselineData) -> float:
    chunks = data.chunks(NO_OVERLAP, lambda *_: Reach(0, 0))
    return sum(float(abs(s.weight_moment[:, 0]) @ f ** (2 * _MERGERS_INDEX)) for f, _, s in chunks)


def in_epochs(data: Sequence[BaselineData]) -> list[Epoch]:
    """Take each store as an epoch, and refuse any two that may have seen the same mergers."""
    stores: dict[str, list[BaselineData]] = {}
    for baseline in data:
        stores.setdefault(baseline.origin, []).append(baseline)
    epochs = list(map(Epoch, stores.values()))
    times = {
        one: union(np.array([t for d in one.data for t in d.record.observed])) for one in epochs
    }
    for one, other in combinations(epochs, 2):
        if (shared := overlapping(times[one], times[other])).any():
            problem = f"both hold the stretch that starts at GPS {times[one][shared][0, 0]:.0f}"
        elif not (one.is_dated and other.is_dated) and one.by_baseline().keys().isdisjoint(
            other.by_baseline()
        ):
            problem = "have different baselines and no dates, so they may be from one time"
        else:
            continue
        raise StochpeError(
            f"Each store is an epoch, and epochs cannot share data, but {one.name} and "
            f"{other.name} {problem}. Merge the stores of one time, or use precompute-epochs."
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
    if undated := [one.name for one in epochs if not one.is_dated]:
        raise StochpeError(
            f"Shot noise falls with an epoch's length, which {undated[0]} does not state. Give "
            "the sky epoch_days: the live time of each store, or one for all."
        )
    return np.array([one.seconds() for one in epochs]) / YEAR
