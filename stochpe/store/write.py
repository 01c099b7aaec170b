"""Writing a store: declare it, fill each chunk of frequencies from anywhere, then finish it.

`write_store` takes all three steps in one process. `precompute` fills the chunks on its workers.
Each step that writes chunks returns their part of the seal, which `finish` closes.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from stochpe.io import sealed
from stochpe.io.ownership import workspace
from stochpe.io.text import PathLike
from stochpe.io.writing import check_space
from stochpe.log import progress
from stochpe.physics.harmonics import mode_count, modes
from stochpe.physics.moments import HighestOrders
from stochpe.store import schema
from stochpe.store.schema import Products, Record, Variable
from stochpe.version import __version__

#: The most columns that a chunk may have, along each dimension that is split.
_WIDEST_CHUNK = {
    "mode": schema.MODES_PER_CHUNK,
    "full_order": schema.FULL_COLUMNS_PER_CHUNK,
    "full_lag": schema.FULL_COLUMNS_PER_CHUNK,
}


def write_store(
    out: PathLike,
    records: Sequence[Record],
    products: Callable[[Record, slice], Products],
    unreadable: Mapping[str, str],
    force: bool,
    call: Mapping[str, object] | None = None,
) -> None:
    """Write a whole store from this process. `products` gives a baseline's chunk of bins."""
    chunks = [
        (record, bins) for record in records for bins in schema.frequency_chunks(record.grid.count)
    ]
    with workspace(out, {"command": "write a store"}, force, call) as folder:
        root = folder / "output"
        check_space(folder, sum(map(bytes_needed, records)))
        zarr.open_group(root, mode="w", zarr_format=3)
        seal: sealed.Seal = {}
        for record in records:
            seal |= declare(root, record)
        with progress("Writing the store", len(chunks)) as advance:
            for record, bins in chunks:
                seal |= write_chunk(root, record, bins, products(record, bins))
                advance()
        finish_store(root, records, seal, unreadable)


def bytes_needed(record: Record, variables: Mapping[str, Variable] | None = None) -> int:
    """Return the size on disk of a baseline's arrays, which by default are a store's."""
    total = 0
    for chunk in schema.frequency_chunks(record.grid.count):
        sizes = _dimension_sizes(record, record.orders_at(chunk.start))
        sizes["frequency"] = chunk.stop - chunk.start
        for variable in (variables or _variables(record)).values():
            numbers = math.prod(sizes[dim] for dim in variable.dims)
            total += numbers * np.dtype(variable.dtype).itemsize
    return total


def declare(
    root: Path,
    record: Record,
    variables: Mapping[str, Variable] | None = None,
    frequencies_per_chunk: int = schema.FREQUENCIES_PER_CHUNK,
) -> sealed.Seal:
    """Create a baseline's group, write its axes, and declare its arrays."""
    store = zarr.open_group(root, mode="a", zarr_format=3)
    group = store.create_group(record.baseline, overwrite=True)
    variables = variables or _variables(record)
    sizes = _dimension_sizes(record, record.highest_order)

    chunks = {"frequency": frequencies_per_chunk}
    for dim, widest in _WIDEST_CHUNK.items():
        # Even chunks along the columns leave the least padding in the last.
        chunk_count = math.ceil(sizes[dim] / widest)
        chunks[dim] = math.ceil(sizes[dim] / chunk_count)
    for name, variable in variables.items():
        attributes = {"coordinates": "ell m"} if "mode" in variable.dims else {}
        _create_array(group, name, variable, sizes, chunks, attributes)

    ell, m = modes(record.lmax)
    axes = {
        "frequency": record.grid.frequencies,
        "mode": np.arange(ell.size),
        "ell": ell,
        "m": m,
        "order": np.arange(-record.lmax, record.lmax + 1),
        "lag": np.arange(2 * record.lmax + 1),
        "full_order": np.arange(-record.highest_order, record.highest_order + 1),
        "full_lag": np.arange(2 * record.highest_order + 1),
    }
    used_dims = {dim for variable in variables.values() for dim in variable.dims}
    seal: sealed.Seal = {}
    for name, variable in schema.AXES.items():
        if variable.dims[0] in used_dims:
            attributes = {"units": "Hz"} if name == "frequency" else {}
            _create_array(group, name, variable, sizes, {}, attributes)
            seal |= sealed.write_rows(root, f"{record.baseline}/{name}", slice(None), axes[name])
    return seal


def _variables(record: Record) -> Mapping[str, Variable]:
    return schema.DATA | schema.FULL if record.full_resolution else schema.DATA


def _dimension_sizes(record: Record, full_orders: int) -> dict[str, int]:
    """Return each dimension's length, for full moments that go to |m| = `full_orders`."""
    return {
        "frequency": record.grid.count,
        "mode": mode_count(record.lmax),
        "mode2": mode_count(record.lmax),
        "order": 2 * record.lmax + 1,
        "lag": 2 * record.lmax + 1,
        "full_order": 2 * full_orders + 1,
        "full_lag": 2 * full_orders + 1,
    }


def _create_array(
    group: zarr.Group,
    name: str,
    variable: Variable,
    sizes: Mapping[str, int],
    chunks: Mapping[str, int],
    attributes: Mapping[str, str],
) -> None:
    shape = {dim: sizes[dim] for dim in variable.dims}
    described = {"long_name": variable.meaning, **attributes}
    sealed.create_array(group, name, shape, chunks, variable.dtype, described, name in schema.FULL)


def write_chunk(root: Path, record: Record, bins: slice, products: Products) -> sealed.Seal:
    """Write one of `schema.frequency_chunks`, given all that it holds. No two share a file."""
    seal: sealed.Seal = {}
    sums = products.sums.up_to(HighestOrders.of(record.lmax))
    arrays = {"orf": products.orf, **sums._asdict()}
    for name in schema.DATA:
        seal |= sealed.write_plain(root, f"{record.baseline}/{name}", bins.start, arrays[name])
    if record.full_resolution:
        full = products.sums.up_to(HighestOrders.of(record.highest_order))
        arrays = {
            "full_data_moment": full.data_moment,
            "full_weight_moment": full.weight_moment,
            "highest_order": np.full(len(products.frequency), record.orders_at(bins.start)),
        }
        for name in schema.FULL:
            seal |= sealed.write_rows(root, f"{record.baseline}/{name}", bins, arrays[name])
    return seal


def finish_store(
    root: Path, records: Sequence[Record], seal: sealed.Seal, unreadable: Mapping[str, str]
) -> None:
    """Finish a store, with the oldest version of the format that can hold it."""
    version = 2 if any(record.full_resolution for record in records) else 1
    finish(root, attributes_of(records), seal, unreadable, schema.FORMAT, version)


def attributes_of(records: Iterable[Record]) -> dict[str, dict[str, Any]]:
    """Return the attributes of each baseline's group."""
    attributes = {}
    for record in records:
        left_out = None if record.full_resolution else {"full_resolution"}
        attributes[record.baseline] = record.model_dump(mode="json", exclude=left_out)
    return attributes


def finish(
    root: Path,
    groups: Mapping[str, Mapping[str, Any]],
    seal: sealed.Seal,
    unreadable: Mapping[str, str],
    format_name: str,
    format_version: int,
) -> None:
    """Write each group's attributes, then the root's, which mark the directory complete."""
    for name, attributes in groups.items():
        zarr.open_group(root, path=name, mode="r+", zarr_format=3).attrs.put(dict(attributes))
    root_attributes = {
        "format": format_name,
        "format_version": format_version,
        "stochpe_version": __version__,
        "conventions": schema.CONVENTIONS,
        "baselines": list(groups),
        "unreadable": dict(sorted(unreadable.items())),
    }
    sealed.close_seal(root, seal, root_attributes)


def mark_epochs(folder: Path, stores: Sequence[str]) -> None:
    """Mark a folder as one of epochs, which stands for the stores in it with these names."""
    zarr.open_group(folder, mode="a", zarr_format=3).attrs.update(
        format=schema.EPOCHS_FORMAT, format_version=schema.EPOCHS_VERSION, stores=stores
    )
