"""Opening a store. Nothing bulky is read until it is asked for, and every read is checked."""

import os
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

import pydantic
import xarray as xr
from numpy.typing import NDArray

from stochpe.arrays import Complexes
from stochpe.caveats import Caveat
from stochpe.display import duration_text, table_html
from stochpe.errors import StochpeError
from stochpe.files import sealed
from stochpe.files.text import PathLike
from stochpe.files.workspace import partial_folder
from stochpe.physics import moments
from stochpe.physics.grid import Band
from stochpe.physics.harmonics import mode_count
from stochpe.physics.moments import Reach, Sums
from stochpe.physics.naming import names_baseline
from stochpe.quality import doubts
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
        caveats = doubts.recovered(attributes, record.grid.step)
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
    return [*schema.named_caveats(records), *doubts.about_skipped(unreadable_of([store]))]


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
