"""Opening stores, and checking that those which are used together hold different data.

Nothing bulky is read until it is asked for, and every read is checked against the store's seal.
A user gets a `Store`, of xarray Datasets. An analysis reads its `StoredBaseline`s, as plain arrays.
"""

import math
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
from stochpe.io.writing import root_attributes
from stochpe.physics import moments
from stochpe.physics.detectors import names_baseline
from stochpe.physics.grid import Band
from stochpe.physics.harmonics import mode_count
from stochpe.physics.intervals import around, overlapping, touching
from stochpe.physics.moments import HighestOrders, Sums
from stochpe.store import schema
from stochpe.store.made_spectra import baselines_in, sources_in
from stochpe.store.schema import Products, Record

#: A store, a folder of epochs, or several of either.
Stores = PathLike | Iterable[PathLike]

#: Keeps a block of the Fisher matrix near 32 MB.
_FREQUENCIES_PER_FISHER_BLOCK = 512
#: An analysis reads about this many numbers at a time, if that is more than one chunk.
_NUMBERS_AT_ONCE = 2**20
#: Two estimates of one spectrum share data if their χ² is below this part of its mean, and would
#: be so low by chance less often than this.
_SUSPICIOUS_CHI_SQUARE = 0.5
_CHANCE = 1e-9
#: Bins overlap if this part of their widths does, as neighbours share an edge.
_INSIDE = 1 - 1e-5


def open_store(path: PathLike) -> "Store":
    """Open a store lazily.

    Parameters
    ----------
    path : str or path
        A store, as `precompute`, `merge` or `inject` wrote it.

    Returns
    -------
    Store
        A mapping from each baseline's name to its `xarray.Dataset`.

    Raises
    ------
    StochpeError
        If there is no store there, or it is unfinished, damaged or of a newer format. Damage
        inside a chunk is found when that chunk is read; `info` reads them all.
    """
    return Store(path)


class Store(Mapping[str, xr.Dataset]):
    """A store, as a read-only mapping from each baseline's name to a lazy `xarray.Dataset`.

    A baseline may be named in any of its spellings, such as "H1L1" or "hl". A store can be given
    wherever its path can.

    Parameters
    ----------
    path : str or path
        As for `open_store`.

    Attributes
    ----------
    path : pathlib.Path
        Its absolute path.

    Notes
    -----
    Each Dataset is backed by Dask, and has the variables below. The sums are over segments, with
    C the CSD in 1/Hz, w its weight in Hz², and φ the sidereal angle. The mode (ℓ, m) is at index
    ℓ(ℓ + 1) + m, and `frequency` is in Hz.

    ===================================  ========================================================
    ``orf(frequency, mode)``             γ_ℓm, the overlap's harmonics at φ = 0
    ``data_moment(frequency, order)``    Σ w C exp(−imφ), for m = −ℓmax … ℓmax
    ``weight_moment(frequency, lag)``    Σ w exp(ikφ), for k = 0 … 2ℓmax
    ``data_power(frequency)``            ``Σ w |C|²``
    ``log_weight(frequency)``            Σ ln w, with no correction for overlaps
    ``cell_count(frequency)``            The number of segments that have weight
    ``dirty_map(frequency, mode)``       Σ conj(γ_ℓm) w C, computed when it is asked for
    ``fisher(frequency, mode, mode2)``   Σ conj(γ_ℓm) w γ_ℓ'm', likewise
    ===================================  ========================================================

    Its `attrs` say what went in. docs/store.md lists them, and what full resolution adds.

    Examples
    --------
    ::

        store = stochpe.open_store("o3.zarr")
        dirty_map = store["H1L1"]["dirty_map"].sel(frequency=slice(20, 100)).compute()
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().resolve()
        self._attributes = _checked_attributes(self.path)
        self._groups = {
            name: StoredBaseline(self.path, name, self._attributes["seal"])
            for name in self._attributes["baselines"]
        }

    def __getitem__(self, baseline: str) -> xr.Dataset:
        name = self._name_of(baseline)
        if name is None:
            raise KeyError(f"{self.path} has no baseline {baseline}, only {', '.join(self)}")
        arrays = sealed.open_group(self.path, name, self._attributes["seal"], chunks={})
        return _with_derived(arrays)

    def __contains__(self, baseline: object) -> bool:
        return self._name_of(baseline) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        lines = [
            f"  {name}: lmax {_lmax_text(group.record)}, {group.record.grid}"
            for name, group in self._groups.items()
        ]
        return "\n".join([f"<stochpe.Store {self.path}>", *lines])

    def _repr_html_(self) -> str:
        records = [group.record for group in self._groups.values()]
        header = ["Baseline", "lmax", "Band", "Live time", "Sidereal coverage"]
        rows = [
            [
                record.baseline,
                _lmax_text(record),
                str(record.grid),
                duration_text(record.live_time),
                f"{record.sidereal_coverage:.0%}",
            ]
            for record in records
        ]
        return f"<p><b>stochpe.Store</b> {escape(str(self.path))}</p>{table_html(header, rows)}"

    def _name_of(self, baseline: object) -> str | None:
        for name, group in self._groups.items():
            if names_baseline(str(baseline), group.record.pair):
                return name
        return None


def _lmax_text(record: Record) -> str:
    return f"{record.lmax} and full resolution" if record.full_resolution else str(record.lmax)


def _checked_attributes(root: Path) -> dict[str, Any]:
    """Return the attributes of a sound store, or refuse and say what the path is instead."""
    attributes = root_attributes(root)
    if attributes.get("format") == schema.FORMAT:
        sealed.check_version(root, attributes, schema.FORMAT_VERSION)
        sealed.check_seal(root, attributes)
        sealed_groups = {key.partition("/")[0] for key in attributes["seal"]}
        if set(attributes.get("baselines", ())) != sealed_groups:
            raise sealed.DamagedError(root, "its list of baselines has changed")
        return attributes
    epochs = _epochs_in(root)
    if epochs:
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
    """Add the dirty map and the Fisher matrix, as Dask arrays."""
    import dask.array as da

    orf = data["orf"].data
    m = da.from_array(data["m"].values, chunks=(orf.chunks[1],))
    # All are chunked alike. Dask's own aligning would warn of the count of the Fisher blocks.
    options = {"dtype": orf.dtype, "meta": orf._meta, "concatenate": True, "align_arrays": False}
    # The axes are f for frequency, a and b for modes, and k for a moment's orders or lags.
    data_moment = data["data_moment"].data
    dirty_map = da.blockwise(
        moments.dirty_map, "fa", orf, "fa", m, "a", data_moment, "fk", **options
    )

    orf = orf.rechunk({0: _FREQUENCIES_PER_FISHER_BLOCK})
    weights = data["weight_moment"].data.rechunk({0: _FREQUENCIES_PER_FISHER_BLOCK})
    fisher = da.blockwise(
        moments.fisher, "fab", orf, "fa", m, "a", orf, "fb", m, "b", weights, "fk", **options
    )
    arrays = {"dirty_map": dirty_map, "fisher": fisher}
    derived = {
        name: (variable.dims, arrays[name], {"long_name": variable.meaning})
        for name, variable in schema.DERIVED.items()
    }
    return data.assign(derived).assign_coords(mode2=data["mode"].values)


# What the commands ask of stores. These are no methods, so that `Store` shows only what is public.


def open_stores(stores: Stores) -> list[Store]:
    """Open one store or several. A folder of epochs stands for all of its stores."""
    given = [stores] if isinstance(stores, str | os.PathLike) else list(stores)
    if not given:
        raise StochpeError("No store is given. Name at least one.")
    opened = []
    for path in given:
        opened += [Store(root) for root in _epochs_in(path) or [Path(path)]]
    return opened


def _epochs_in(path: PathLike) -> list[Path]:
    """Return the stores in a folder of epochs, or nothing for any other path."""
    root = Path(path).expanduser()
    attributes = root_attributes(root)
    if attributes.get("format") != schema.EPOCHS_FORMAT:
        return []
    sealed.check_version(root, attributes, schema.EPOCHS_VERSION)
    return [root / name for name in attributes["stores"]]


def folder_of_epochs(store: Path) -> Path | None:
    """Return the folder of epochs of which a store is one, if there is any."""
    return store.parent if store in _epochs_in(store.parent) else None


def is_store(path: PathLike) -> bool:
    """Say whether a path is meant as a store, sound or not."""
    root = Path(path).expanduser()
    if root_attributes(root).get("format") in (schema.FORMAT, schema.EPOCHS_FORMAT):
        return True
    return any(root.glob("*/data_moment")) or (not root.exists() and partial_folder(root).is_dir())


def groups_of(store: Store) -> list["StoredBaseline"]:
    return list(store._groups.values())


def unreadable_of(stores: Iterable[Store]) -> dict[str, str]:
    """Return the input files that were left out of these stores, and why."""
    unreadable: dict[str, str] = {}
    for store in stores:
        unreadable |= store._attributes["unreadable"]
    return unreadable


def caveats_in(store: Store) -> list[Caveat]:
    """Return all the warnings about a store's data."""
    records = [group.record for group in groups_of(store)]
    return [*schema.named_caveats(records), *about_skipped(unreadable_of([store]))]


def identity_of(store: Store) -> sealed.Seal:
    """Return something that differs between any two stores with different contents."""
    return store._attributes["seal"]


class StoredBaseline:
    """One baseline's group in a store. It can be pickled, and sent to a worker."""

    def __init__(self, root: Path, name: str, seal: sealed.Seal) -> None:
        self.root = root
        self._seal = seal
        attributes = root_attributes(root / name)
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

    @property
    def chunk_stamps(self) -> sealed.Seal:
        """The checksums of its numbers, which do not depend on where it is or came from."""
        inside = f"{self.record.baseline}/"
        return {
            key: stamp
            for key, stamp in self._seal.items()
            if key.startswith(inside) and not key.endswith("zarr.json")
        }

    def __getstate__(self) -> dict[str, object]:
        """A worker opens the arrays for itself."""
        return {name: value for name, value in vars(self).items() if name != "_arrays"}

    def read(self, bins: slice, lmax: int, reach: HighestOrders | None = None) -> Products:
        """Read these bins, and only the chunks that `lmax` and `reach` need.

        The moments go as far as `lmax` needs, unless `reach` is given. The overlap ends at the
        store's own ℓmax, if that is lower.
        """
        reach = reach or HighestOrders.of(lmax)
        orf = self._arrays["orf"].variable[bins, : mode_count(lmax)].values
        sums = Sums(
            data_moment=self._read_moment("data_moment", bins, reach.orders),
            weight_moment=self._read_moment("weight_moment", bins, math.ceil(reach.lags / 2)),
            data_power=self.read_one("data_power", bins),
            log_weight=self.read_one("log_weight", bins),
            cell_count=self.read_one("cell_count", bins),
        )
        return Products(self.record.grid.frequencies[bins], orf, sums.up_to(reach))

    def read_all(self, chunk: slice) -> Products:
        """Read all that one of `schema.frequency_chunks` holds."""
        return self.read(
            chunk, self.record.lmax, HighestOrders.of(self.record.orders_at(chunk.start))
        )

    def read_one(self, name: str, bins: slice = slice(None)) -> NDArray:
        """Read one of the arrays."""
        return self._arrays[name].variable[bins].values

    def _read_moment(self, name: str, bins: slice, orders: int) -> Complexes:
        """Read at least what signals of these orders need, as far as the store holds it."""
        if orders <= self.record.lmax:
            return self.read_one(name, bins)
        full = self._arrays[f"full_{name}"].variable
        orders = min(orders, self.record.orders_at(bins.stop - 1))
        # D_m has m = 0 in its middle column, and W_k has k = 0 in its first.
        first = full.shape[1] // 2 - orders if name == "data_moment" else 0
        return full[bins, first : first + 2 * orders + 1].values

    def verify(self) -> None:
        """Read every array through, so that any damage is found."""
        for chunk in schema.frequency_chunks(self.record.grid.count):
            for name in self._arrays.data_vars:
                self.read_one(str(name), chunk)

    def chunks(self, band: Band | None, lmax: int, orders: int = 0) -> list[slice]:
        """Split the band's bins into runs of whole chunks, as long as is handy at these sizes."""
        bins = self.record.grid.bins_in(band)
        numbers_per_bin = mode_count(lmax) + 4 * max(self.record.lmax, orders) + 4
        numbers_per_chunk = schema.FREQUENCIES_PER_CHUNK * numbers_per_bin
        step = schema.FREQUENCIES_PER_CHUNK * max(_NUMBERS_AT_ONCE // numbers_per_chunk, 1)
        starts = range(bins.start // step * step, bins.stop, step)
        return [slice(max(start, bins.start), min(start + step, bins.stop)) for start in starts]

    def covers(self, band: Band | None) -> bool:
        return bool(self.chunks(band, 0))


# Data that is given twice


def check_independent(
    groups: Sequence[StoredBaseline], band: Band | None = None
) -> dict[str, list[Caveat]]:
    """Refuse stores that share data. Return a warning for each baseline whose stores might."""
    undated: dict[str, list[str]] = {}
    # A spectrum that adds up several baselines is held under the name of one.
    held = {group: baselines_in(group.record) for group in groups}
    for first, second in combinations(groups, 2):
        name = first.record.baseline
        in_both = held[first] & held[second]
        is_same_name = second.record.baseline == name
        if not (is_same_name or in_both):
            continue
        if is_same_name and first.record.detectors != second.record.detectors:
            raise StochpeError(
                f"{first.root} and {second.root} place the detectors of {name} "
                "differently. Give different detectors different names."
            )
        if not _share_frequencies(first.record, second.record, band):
            continue
        evidence = _evidence_of_shared_data(first, second)
        if evidence and _have_data_at_one_frequency(first, second):
            shared = name if is_same_name else min(in_both)
            raise StochpeError(
                f"{first.root} and {second.root} share {shared} data, which would count "
                f"twice: {evidence}. Use only one, or remake them from separate data."
            )
        if not (first.record.dated and second.record.dated):
            undated.setdefault(name, []).extend([str(first.root), str(second.root)])
    return {name: [undated_stores(list(dict.fromkeys(roots)))] for name, roots in undated.items()}


def _share_frequencies(first: Record, second: Record, band: Band | None) -> bool:
    low, high = band or (0.0, np.inf)
    is_one_frequency = low == high
    for grid in (first.grid, second.grid):
        low = max(low, grid.start - grid.step / 2)
        high = min(high, grid.end + grid.step / 2)
    return high - low >= (-1e-9 if is_one_frequency else 1e-9)


def _have_data_at_one_frequency(first: StoredBaseline, second: StoredBaseline) -> bool:
    """A store that lies in a gap of another's band shares nothing with it."""

    def bins_with_data(group: StoredBaseline) -> Floats:
        grid = group.record.grid
        return around(grid.frequencies[group.read_one("cell_count") > 0], grid.step * _INSIDE)

    return bool(touching(bins_with_data(first), bins_with_data(second)).any())


def _evidence_of_shared_data(first: StoredBaseline, second: StoredBaseline) -> str | None:
    intervals = np.reshape(first.record.observed, (-1, 2))
    shared = overlapping(intervals, np.array(second.record.observed))
    if shared.any():
        start = intervals[shared][0, 0]
        return f"their times overlap in the stretch that starts at GPS {start:.0f}"
    if set(first.record.fingerprints) & set(second.record.fingerprints):
        return "some of their folded segments or spectra are the same"
    if not sources_in(first.record).isdisjoint(sources_in(second.record)):
        return "one was read from a file that stochpe spectrum made of that data"
    if not (first.record.dated and second.record.dated) and _agree_too_well(first, second):
        return "their spectra agree far better than independent noise would allow"
    return None


def _agree_too_well(first: StoredBaseline, second: StoredBaseline) -> bool:
    """Catch one data set in two forms, such as folded and unfolded, where no dates can."""
    frequency_1, mean_1, variance_1 = _mean_csd(first)
    frequency_2, mean_2, variance_2 = _mean_csd(second)
    common, in_1, in_2 = np.intersect1d(
        frequency_1.round(6), frequency_2.round(6), return_indices=True
    )
    chi_square = np.sum((mean_1[in_1] - mean_2[in_2]) ** 2 / (variance_1[in_1] + variance_2[in_2]))
    is_low = chi_square < _SUSPICIOUS_CHI_SQUARE * common.size
    return bool(is_low and chdtr(common.size, chi_square) < _CHANCE)


def _mean_csd(group: StoredBaseline) -> tuple[Floats, Floats, Floats]:
    """Return the frequencies with data, and there the mean of Re C and its variance."""
    weight = group.read_one("weight_moment")[:, 0].real
    weighted_csd = group.read_one("data_moment")[:, group.record.lmax].real
    has_data = weight > 0
    weight = weight[has_data]
    return group.read_one("frequency")[has_data], weighted_csd[has_data] / weight, 0.5 / weight
