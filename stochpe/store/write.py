"""Writing a store: declare it, fill each chunk of frequencies from anywhere, then finish it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from stochpe.files import sealed
from stochpe.files.text import PathLike
from stochpe.files.workspace import workspace
from stochpe.files.writing import check_space
from stochpe.log import progress
from stochpe.physics.harmonics import mode_count, modes
from stochpe.store import schema
from stochpe.store.schema import Products, Record, Variable
from stochpe.version import __version__


def sizes_of(record: Record) -> dict[str, int]:
    count, orders = mode_count(record.lmax), 2 * record.lmax + 1
    frequency = record.grid.count
    return {"frequency": frequency, "mode": count, "mode2": count, "order": orders, "lag": orders}


def bytes_needed(record: Record, variables: Mapping[str, Variable] = schema.DATA) -> int:
    sizes = sizes_of(record)
    return sum(
        math.prod(sizes[dim] for dim in variable.dims) * np.dtype(variable.dtype).itemsize
        for variable in variables.values()
    )


def declare(
    root: Path,
    record: Record,
    variables: Mapping[str, Variable] = schema.DATA,
    frequencies_per_chunk: int = schema.FREQUENCIES_PER_CHUNK,
) -> sealed.Seal:
    """Create a baseline's group, write its axes, and declare its arrays."""
    group = zarr.open_group(root, mode="a", zarr_format=3).create_group(
        record.baseline, overwrite=True
    )
    sizes = sizes_of(record)
    # Even chunks along the modes leave the least padding in the last.
    per_chunk = math.ceil(sizes["mode"] / math.ceil(sizes["mode"] / schema.MODES_PER_CHUNK))
    chunks = {"frequency": frequencies_per_chunk, "mode": per_chunk}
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
    sealed.create_array(group, name, shape, chunks, variable.dtype, described)


def write_chunk(root: Path, baseline: str, bins: slice, products: Products) -> sealed.Seal:
    """Write one of `schema.frequency_chunks`. No two chunks share a file."""
    seal: sealed.Seal = {}
    for name, values in zip(schema.DATA, (products.orf, *products.sums), strict=True):
        seal |= sealed.write_rows(root, f"{baseline}/{name}", bins, values)
    return seal


def finish(
    root: Path,
    groups: Mapping[str, Mapping[str, Any]],
    seal: sealed.Seal,
    unreadable: Mapping[str, str],
    format_name: str = schema.FORMAT,
    format_version: int = schema.FORMAT_VERSION,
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
    return {record.baseline: record.model_dump(mode="json") for record in records}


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
        check_space(folder, sum(map(bytes_needed, records)))
        root = folder / "output"
        zarr.open_group(root, mode="w", zarr_format=3)
        seal = {key: stamp for one in records for key, stamp in declare(root, one).items()}
        with progress("Writing the store", len(chunks)) as advance:
            for record, bins in chunks:
                seal |= write_chunk(root, record.baseline, bins, products(record, bins))
                advance()
        finish(root, attributes_of(records), seal, unreadable)
