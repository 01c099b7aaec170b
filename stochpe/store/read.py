"""Opening a store. Nothing bulky is read until it is asked for, and every read is checked.

The check that stores which are used together hold different data.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from html import escape
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import xarray as xr
from numpy.typing import NDArray
from scipy.special import chdtr

from stochpe.arrays import Complexes, Floats
from stochpe.diagnostics.inputs import about_skipped, stored_caveats, undated_stores
from stochpe.diagnostics.register import Caveat
from stochpe.display import duration_text, table_html
from stochpe.errors import StochpeError
from stochpe.io import sealed
from stochpe.io.ownership import partial_folder
from stochpe.io.text import PathLike
from stochpe.physics import moments
from stochpe.physics.detectors import names_baseline
from stochpe.physics.grid import Band
from stochpe.physics.harmonics import mode_count
from stochpe.physics.intervals import overlapping
from stochpe.physics.moments import Reach, Sums
from stochpe.store import schema
from stochpe.store.schema import Products, Record

#: Keeps a block of the Fisher matrix near 32 MB.
_FREQUENCIES_PER_FISHER_BLOCK = 512
_NUMBERS_AT_ONCE = 2**20


class StoredBaseline:
    """One group of a store."""

    def __init__(self, root: Path, name: str, seal: sealed.Seal) -> None:
        self.root, self._seal = root, seal
        attributes = sealed.root_attributes(root / name)
        try:
            record = Record.model_validate(attributes)
        except pydantic.ValidationError:
            raise sealed.DamagedError(root, f"the attributes of {name} are not valid") from None
        caveats = stored_caveats(attributes, record.grid.step)
        self.record = record.model_copy(update={"caveats": caveats})

    @cached_property
    def _arrays(self) -> xr.Dataset:
        name = self.record.baseline
        return sealed.open_group(self.root, name, self._seal, create_default_indexes=False)

    def __getstate__(self) -> dict[str, object]:
        """A worker opens the arrays for itself."""
        return {name: value for name, value in vars(self).items() if name != "_arrays"}

    def read(self, bins: slice, lmax: int, reach: Reach | None = None) -> Products:
        """Read these bins, and only the chunks that `lmax` and `reach` need.

        The moments go as far as `lmax` needs, unless `reach` is given. The overlap ends at the
        store's own ℓmax, if that is lower.
        """
        reach = reach or Reach.of(lmax)
        orf = self._arrays["orf"].variable[bins, : mode_count(lmax)].values
        sums = Sums._make(
            [
                self._read_moment("data_moment", bins, reach.orders),
                self._read_moment("weight_moment", bins, -(-reach.lags // 2)),
                *(self.read_one(name, bins) for name in Sums._fields[2:]),
            ]
        )
        return Products(self.record.grid.frequencies[bins], orf, sums.up_to(reach))

    def read_all(self, chunk: slice) -> Products:
        """Read all that one of `schema.frequency_chunks` holds."""
        return self.read(chunk, self.record.lmax, Reach.of(self.record.orders_at(chunk.start)))

    def verify(self) -> None:
        """Read every array through, so that any damage is found."""
        for chunk in schema.frequency_chunks(self.record.grid.count):
            for name in self._arrays.data_vars:
                self.read_one(str(name), chunk)

    def _read_moment(self, name: str, bins: slice, orders: int) -> Complexes:
        if orders <= self.record.lmax:
            return self.read_one(name, bins)
        full = self._arrays[f"full_{name}"].variable
        orders = min(orders, self.record.orders_at(bins.stop - 1))
        first = full.shape[1] // 2 - orders if name == "data_moment" else 0
        return full[bins, first : first + 2 * orders + 1].values

    def read_one(self, name: str, bins: slice = slice(None)) -> NDArray:
        return self._arrays[name].variable[bins].values

    def chunks(self, band: Band | None, lmax: int, orders: int = 0) -> list[slice]:
        """Split the band's bins into runs of whole chunks, as long as is handy at these sizes."""
        bins = self.record.grid.bins_in(band)
        columns = mode_count(lmax) + 4 * max(self.record.lmax, orders) + 4
        per_chunk = schema.FREQUENCIES_PER_CHUNK * columns
        step = schema.FREQUENCIES_PER_CHUNK * max(_NUMBERS_AT_ONCE // per_chunk, 1)
        starts = range(bins.start // step * step, bins.stop, step)
        return [slice(max(start, bins.start), min(start + step, bins.stop)) for start in starts]

    def covers(self, band: Band | None) -> bool:
        return bool(self.chunks(band, 0))


class Store(Mapping[str, xr.Dataset]):
    """A store, as a mapping from each baseline's name to a lazy `xarray.Dataset`.

    Beside the stored arrays, each Dataset has `dirty_map(frequency, mode)` and
    `fisher(frequency, mode, mode2)`, computed when they are asked for.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().resolve()
        self._attributes = _checked_attributes(self.path)
        self._groups = {
            name: StoredBaseline(self.path, name, identity_of(self))
            for name in self._attributes["baselines"]
        }

    def __getitem__(self, baseline: str) -> xr.Dataset:
        for name, group in self._groups.items():
            if names_baseline(str(baseline), group.record.pair):
                return _with_derived(
                    sealed.open_group(self.path, name, identity_of(self), chunks={})
                )
        raise KeyError(f"{self.path} has no baseline {baseline}, only {', '.join(self)}")

    def __contains__(self, baseline: object) -> bool:
        return any(names_baseline(str(baseline), one.record.pair) for one in self._groups.values())

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        lines = [
            f"  {name}: lmax {_resolution(group.record)}, {group.record.grid}"
            for name, group in self._groups.items()
        ]
        return "\n".join([f"<stochpe.Store {self.path}>", *lines])

    def _repr_html_(self) -> str:
        records = [group.record for group in self._groups.values()]
        rows = [
            [
                r.baseline,
                _resolution(r),
                str(r.grid),
                duration_text(r.live_time),
                f"{r.sidereal_coverage:.0%}",
            ]
            for r in records
        ]
        header = ["Baseline", "lmax", "Band", "Live time", "Sidereal coverage"]
        return f"<p><b>stochpe.Store</b> {escape(str(self.path))}</p>{table_html(header, rows)}"


def _resolution(record: Record) -> str:
    return f"{record.lmax}" + " and full resolution" * record.full_resolution


Stores = PathLike | Iterable[PathLike]


def open_store(path: PathLike) -> Store:
    """Open a store lazily. One that is unfinished or damaged is refused."""
    return Store(path)


def open_stores(stores: Stores) -> list[Store]:
    paths = [stores] if isinstance(stores, str | os.PathLike) else list(stores)
    if not paths:
        raise StochpeError("No store is given. Name at least one.")
    return [Store(path) for given in paths for path in _epochs_in(given) or [Path(given)]]


def _epochs_in(path: PathLike) -> list[Path]:
    """Return the stores in a folder of epochs, or nothing for any other path."""
    attributes = sealed.root_attributes(root := Path(path).expanduser())
    if attributes.get("format") != schema.EPOCHS_FORMAT:
        return []
    sealed.check_version(root, attributes, schema.EPOCHS_VERSION)
    return [root / name for name in attributes["stores"]]


def groups_of(store: Store) -> list[StoredBaseline]:
    return list(store._groups.values())


def unreadable_of(stores: Iterable[Store]) -> dict[str, str]:
    return {
        path: cause for store in stores for path, cause in store._attributes["unreadable"].items()
    }


def caveats_in(store: Store) -> list[Caveat]:
    """Return all the doubts about a store's data."""
    records = [group.record for group in groups_of(store)]
    return [*schema.named_caveats(records), *about_skipped(unreadable_of([store]))]


def identity_of(store: Store) -> sealed.Seal:
    """Return something that differs between any two stores with different contents."""
    return store._attributes["seal"]


def is_store(path: PathLike) -> bool:
    """Say whether a path is meant as a store, sound or not."""
    root = Path(path).expanduser()
    if sealed.root_attributes(root).get("format") in (schema.FORMAT, schema.EPOCHS_FORMAT):
        return True
    return any(root.glob("*/data_moment")) or (not root.exists() and partial_folder(root).is_dir())


def _checked_attributes(root: Path) -> dict[str, Any]:
    attributes = sealed.root_attributes(root)
    if attributes.get("format") == schema.FORMAT:
        sealed.check_version(root, attributes, schema.FORMAT_VERSION)
        sealed.check_seal(root, attributes)
        sealed_groups = {key.partition("/")[0] for key in attributes["seal"]}
        if set(attributes.get("baselines", ())) != sealed_groups:
            raise sealed.DamagedError(root, "its list of baselines has changed")
        return attributes
    if epochs := _epochs_in(root):
        raise StochpeError(f"{root} is a folder of epochs. Name one of them, such as {epochs[0]}.")
    if not root.exists():
        if partial_folder(root).is_dir():
            raise StochpeError(
                f"The store {root} is not finished. Wait for the run that is making it, or, if "
                "that has stopped, give the same command again."
            )
        raise StochpeError(f"There is no store {root}. Check the path.")
    if is_store(root):
        raise sealed.DamagedError(root, "it has no mark of completion")
    raise StochpeError(f"{root} is not a store. Make one from it with stochpe precompute.")


def _with_derived(data: xr.Dataset) -> xr.Dataset:
    import dask.array as da

    orf, orders = data["orf"].data, data["m"].values
    m = da.from_array(orders, chunks=(orf.chunks[1],))
    # All are chunked alike. Dask's own aligning would warn of the count of the Fisher blocks.
    options = {"dtype": orf.dtype, "meta": orf._meta, "concatenate": True, "align_arrays": False}
    dirty_map = da.blockwise(
        moments.dirty_map, "fa", orf, "fa", m, "a", data["data_moment"].data, "fk", **options
    )
    orf, weights = (
        array.rechunk({0: _FREQUENCIES_PER_FISHER_BLOCK})
        for array in (orf, data["weight_moment"].data)
    )
    fisher = da.blockwise(
        moments.fisher, "fab", orf, "fa", m, "a", orf, "fb", m, "b", weights, "fk", **options
    )
    derived = {
        name: (variable.dims, array, {"long_name": variable.meaning})
        for (name, variable), array in zip(schema.DERIVED.items(), (dirty_map, fisher), strict=True)
    }
    return data.assign(derived).assign_coords(mode2=data["mode"].values)


#: Two estimates of one spectrum share data if their χ² is below this part of its mean, and could
#: not be so low by chance.
_SUSPICIOUS_CHI_SQUARE, _CHANCE = 0.5, 1e-9


def check_independent(
    groups: Sequence[StoredBaseline], band: Band | None = None
) -> dict[str, list[Caveat]]:
    """Refuse stores that share data, and return each baseline's doubt if they might."""
    unchecked: dict[str, dict[str, None]] = {}
    for one, other in combinations(groups, 2):
        if one.record.baseline != other.record.baseline:
            continue
        if one.record.detectors != other.record.detectors:
            raise StochpeError(
                f"{one.root} and {other.root} place the detectors of {one.record.baseline} "
                "differently. Give different detectors different names."
            )
        if not _share_a_band(one.record, other.record, band):
            continue
        if reason := _shared_data(one, other):
            raise StochpeError(
                f"{one.root} and {other.root} share {one.record.baseline} data, which would count "
                f"twice: {reason}. Use only one, or remake them from separate data."
            )
        if not (one.record.dated and other.record.dated):
            roots = unchecked.setdefault(one.record.baseline, {})
            roots |= dict.fromkeys([str(one.root), str(other.root)])
    return {name: [undated_stores(list(roots))] for name, roots in unchecked.items()}


def _share_a_band(a: Record, b: Record, band: Band | None) -> bool:
    low = max(*(grid.start - grid.step / 2 for grid in (a.grid, b.grid)), band[0] if band else 0)
    high = min(
        *(grid.end + grid.step / 2 for grid in (a.grid, b.grid)), band[1] if band else np.inf
    )
    return high - low >= (-1e-9 if band and band[0] == band[1] else 1e-9)


def _shared_data(one: StoredBaseline, other: StoredBaseline) -> str | None:
    a, b = one.record, other.record
    times = np.reshape(a.observed, (-1, 2))
    if (shared := overlapping(times, np.array(b.observed))).any():
        return f"their times overlap in the stretch that starts at GPS {times[shared][0, 0]:.0f}"
    if set(a.fingerprints) & set(b.fingerprints):
        return "some of their folded segments or spectra are the same"
    if not (a.dated and b.dated) and _agree_too_well(one, other):
        return "their spectra agree far better than independent noise would allow"
    return None


def _agree_too_well(one: StoredBaseline, other: StoredBaseline) -> bool:
    """Catch one data set in two forms, such as folded and unfolded, where no dates can."""
    (f_a, mean_a, variance_a), (f_b, mean_b, variance_b) = _mean_csd(one), _mean_csd(other)
    _, a, b = np.intersect1d(f_a.round(6), f_b.round(6), return_indices=True)
    chi_square = np.sum((mean_a[a] - mean_b[b]) ** 2 / (variance_a[a] + variance_b[b]))
    return bool(
        chi_square < _SUSPICIOUS_CHI_SQUARE * a.size and chdtr(a.size, chi_square) < _CHANCE
    )


def _mean_csd(group: StoredBaseline) -> tuple[Floats, Floats, Floats]:
    """Return the frequencies with data, and there the mean of Re C and its variance."""
    weight = group.read_one("weight_moment")[:, 0].real
    weighted = group.read_one("data_moment")[:, group.record.lmax].real
    has_data = weight > 0
    weight = weight[has_data]
    return group.read_one("frequency")[has_data], weighted[has_data] / weight, 0.5 / weight
