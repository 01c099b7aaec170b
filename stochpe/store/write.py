"""Writing a store: declare it, fill each chunk of frequencies from anywhere, then finish it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from stochpe.io import sealed
from stochpe.io.ownership import workspace
from stochpe.io.sealed import write_plain
from stochpe.io.text import PathLike
from stochpe.io.writing import check_space, discard
from stochpe.log import progress
from stochpe.physics.harmonics import mode_count, modes
from stochpe.physics.moments import Reach
from stochpe.store import schema
from stochpe.store.schema import Products, Record, Variable
from stochpe.version import __version__


def sizes_of(record: Record, bin: int | None = None) -> dict[str, int]:
    """Return the dimensions' lengths. With a `bin`, the full moments' are those that it holds."""
    count, orders = mode_count(record.lmax), 2 * record.lmax + 1
    full = 2 * record.orders_at(record.grid.count - 1 if bin is None else bin) + 1
    sizes = {"frequency": record.grid.count, "mode": count, "mode2": count}
    return sizes | {"order": orders, "lag": orders, "full_order": full, "full_lag": full}


def _variables(record: Record) -> Mapping[str, Variable]:
    return schema.DATA | schema.FULL if record.full_resolution else schema.DATA


def bytes_needed(record: Record, variables: Mapping[str, Variable] | None = None) -> int:
    total = 0
    for chunk in schema.frequency_chunks(record.grid.count):
        sizes = sizes_of(record, chunk.start) | {"frequency": chunk.stop - chunk.start}
        total += sum(
            math.prod(sizes[dim] for dim in variable.dims) * np.dtype(variable.dtype).itemsize
            for variable in (variables or _variables(record)).values()
        )
    return total


def declare(
    root: Path,
    record: Record,
    variables: Mapping[str, Variable] | None = None,
    frequencies_per_chunk: int = schema.FREQUENCIES_PER_CHUNK,
) -> sealed.Seal:
    """Create a baseline's group, write its axes, and declare its arrays."""
    group = zarr.open_group(root, mode="a", zarr_format=3).create_group(
        record.baseline, overwrite=True
    )
    sizes, variables = sizes_of(record), variables or _variables(record)
    widest = dict.fromkeys(["full_order", "full_lag"], schema.FULL_COLUMNS_PER_CHUNK)
    # Even chunks along the columns leave the least padding in the last.
    chunks = {"frequency": frequencies_per_chunk} | {
        dim: math.ceil(sizes[dim] / math.ceil(sizes[dim] / most))
        for dim, most in (widest | {"mode": schema.MODES_PER_CHUNK}).items()
    }
    for name, variable in variables.items():
        labels = {"coordinates": "ell m"} if "mode" in variable.dims else {}
        _create(group, name, variable, sizes, chunks, labels)

    ell, m = modes(record.lmax)
    axes = {
        "frequency": record.grid.frequencies,
        "mode": np.arange(ell.size),
        "ell": ell,
        "m": m,
        "order": np.arange(-record.lmax, record.lmax + 1),
        "lag": np.arange(2 * record.lmax + 1),
        "full_order": np.arange(sizes["full_order"]) - sizes["full_order"] // 2,
        "full_lag": np.arange(sizes["full_lag"]),
    }
    used = {dim for variable in variables.values() for dim in variable.dims}
    seal: sealed.Seal = {}
    for name, variable in schema.AXES.items():
        if variable.dims[0] in used:
            _create(
                group, name, variable, sizes, {}, {"units": "Hz"} if name == "frequency" else {}
            )
            seal |= sealed.write_rows(root, f"{record.baseline}/{name}", slice(None), axes[name])
    return seal


def _create(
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
    sums = products.sums.up_to(Reach.of(record.lmax))
    arrays: dict[str, NDArray] = dict(zip(schema.DATA, (products.orf, *sums), strict=True))
    if record.full_resolution:
        full = products.sums.up_to(Reach.of(record.orders_at(record.grid.count - 1)))
        held = np.full(len(products.frequency), record.orders_at(bins.start))
        arrays |= zip(schema.FULL, (full.data_moment, full.weight_moment, held), strict=True)
    seal: sealed.Seal = {}
    for name, values in arrays.items():
        key = f"{record.baseline}/{name}"
        if name in schema.FULL:
            seal |= sealed.write_rows(root, key, bins, values)
        else:
            seal |= write_plain(root, key, bins.start, values)
    return seal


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
    attributes = {
        "format": format_name,
        "format_version": format_version,
        "stochpe_version": __version__,
        "conventions": schema.CONVENTIONS,
        "baselines": list(groups),
        "unreadable": dict(sorted(unreadable.items())),
    }
    sealed.close_seal(root, seal, attributes)


def attributes_of(records: Iterable[Record]) -> dict[str, dict[str, Any]]:
    return {
        one.baseline: one.model_dump(
            mode="json", exclude=None if one.full_resolution else {"full_resolution"}
        )
        for one in records
    }


def finish_store(
    root: Path, records: Sequence[Record], seal: sealed.Seal, unreadable: Mapping[str, str]
) -> None:
    version = 2 if any(record.full_resolution for record in records) else 1
    finish(root, attributes_of(records), seal, unreadable, schema.FORMAT, version)


def mark_epochs(folder: Path, stores: Sequence[str]) -> None:
    zarr.open_group(folder, mode="a", zarr_format=3).attrs.update(
        format=schema.EPOCHS_FORMAT, format_version=schema.EPOCHS_VERSION, stores=stores
    )


def write_store(
    out: PathLike,
    records: Sequence[Record],
    products: Callable[[Record, slice], Products],
    unreadable: Mapping[str, str],
    force: bool,
) -> None:
    """Write a whole store from this process, one chunk at a time."""
    chunks = [(one, bins) for one in records for bins in schema.frequency_chunks(one.grid.count)]
    with workspace(out, {"command": "write a store"}, force) as folder:
        discard(root := folder / "output", folder)  # what a dead run left may fill the disk
        check_space(folder, sum(map(bytes_needed, records)))
        zarr.open_group(root, mode="w", zarr_format=3)
        seal = {key: stamp for one in records for key, stamp in declare(root, one).items()}
        with progress("Writing the store", len(chunks)) as advance:
            for record, bins in chunks:
                seal |= write_chunk(root, record, bins, products(record, bins))
                advance()
        finish_store(root, records, seal, unreadable)
