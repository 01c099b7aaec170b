"""Zarr directories in which a missing, cut, altered or exchanged chunk is an error.

Zarr itself reads a missing chunk as its fill value. Here every chunk is written and ends in a
CRC-32C, and the root's attributes, written last, hold a seal: the size and checksum of every file.
"""

import json
import os
import zlib
from collections.abc import Iterable, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from stochpe.errors import StochpeError
from stochpe.io.writing import whole_file
from stochpe.log import first_few

#: The stamp of each file, "SIZE:CHECKSUM", by its key, which is its path below the root.
Seal = dict[str, str]
_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")
#: A file below this size is read faster than it is handed to a thread.
_SMALL_BYTES = 2**17


class DamagedError(StochpeError):
    """A Zarr directory no longer holds what was written to it."""

    def __init__(self, root: Path, cause: str) -> None:
        super().__init__(root, cause)
        self.root = root
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.root} is damaged: {self.cause}. Restore it from a copy, or make it again."


# Writing


def create_array(
    group: zarr.Group,
    name: str,
    sizes: Mapping[str, int],
    chunks: Mapping[str, int],
    dtype: str,
    attributes: Mapping[str, Any],
    has_zeros: bool = False,
    fill: float = 0,
) -> None:
    """Declare an array whose dimensions are the keys of `sizes`. Of data, only zeros compress."""
    compressors = [BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle")] if has_zeros else []
    group.create_array(
        name,
        shape=tuple(sizes.values()),
        chunks=tuple(min(size, chunks.get(dim, size)) for dim, size in sizes.items()),
        dimension_names=tuple(sizes),
        dtype=dtype,
        fill_value=fill,
        compressors=[*compressors, Crc32cCodec()],
        attributes=dict(attributes),
        overwrite=True,
    )


def write_rows(root: Path, array_key: str, rows: slice, values: NDArray) -> Seal:
    """Write whole chunks along an array's first dimension, and return their part of the seal."""
    return write_block(root, array_key, (rows,), values)


def write_block(root: Path, array_key: str, block: tuple[slice, ...], values: NDArray) -> Seal:
    """The same, along its first few dimensions."""
    array = zarr.open_array(LocalStore(root), path=array_key, mode="r+", zarr_format=3)
    array.with_config({"write_empty_chunks": True})[block] = values
    spans = [range(chunk_count) for chunk_count in array.cdata_shape]
    for axis, part in enumerate(block):
        start, stop, _ = part.indices(array.shape[axis])
        spans[axis] = _chunks_spanned(start, stop, array.chunks[axis])
    keys = [_chunk_key(array_key, index) for index in product(*spans)]
    return {key: _stamp_on_disk(root, key) for key in keys}


def write_plain(root: Path, array_key: str, first_row: int, values: NDArray) -> Seal:
    """Write the chunks that begin at this row, and return their part of the seal.

    They get the very bytes that Zarr gives them, at a third of its cost. The array must be one
    from `create_array`, with no compression and a fill value of zero.
    """
    declared = json.loads((root / array_key / "zarr.json").read_bytes())
    shape = declared["chunk_grid"]["configuration"]["chunk_shape"]
    chunk = np.empty(shape, np.dtype(declared["data_type"]).newbyteorder("<"))
    first_chunk = first_row // shape[0]
    spans = [_chunks_spanned(0, size, step) for size, step in zip(values.shape, shape, strict=True)]
    seal = {}
    for index in product(*spans):
        region = [slice(n * step, (n + 1) * step) for n, step in zip(index, shape, strict=True)]
        part = values[tuple(region)]
        if part.shape != chunk.shape:  # a chunk at the array's edge is padded
            chunk.fill(0)
        chunk[tuple(slice(size) for size in part.shape)] = part
        content = chunk.reshape(-1).view(np.uint8)
        checksum = _chunk_checksum(content)

        key = _chunk_key(array_key, (first_chunk + index[0], *index[1:]))
        (root / key).parent.mkdir(parents=True, exist_ok=True)
        with whole_file(root / key) as path, path.open("wb") as file:
            file.writelines([content.data, checksum])
        seal[key] = _stamp(content.size + len(checksum), checksum)
    return seal


def close_seal(root: Path, chunks: Seal, attributes: Mapping[str, Any]) -> None:
    """Mark a directory complete, once it holds every chunk that its arrays declare."""
    seal = dict(chunks)
    missing = broken_files(root, chunks)
    for file in sorted(root.glob("*/**/zarr.json")):
        key = file.relative_to(root).as_posix()
        seal[key] = _stamp_on_disk(root, key)
        node = zarr.open(LocalStore(file.parent, read_only=True), mode="r", zarr_format=3)
        if isinstance(node, zarr.Array):
            array_key = key.removesuffix("/zarr.json")
            declared = [_chunk_key(array_key, index) for index in np.ndindex(node.cdata_shape)]
            missing += [chunk_key for chunk_key in declared if chunk_key not in chunks]
    if missing:
        raise StochpeError(
            f"The output lacks {first_few(missing, 3, 'more files')}. Run the same command again "
            "to redo those parts."
        )
    for file in root.glob("*/**/*"):  # temporary files of workers that were killed
        if file.is_file() and file.relative_to(root).as_posix() not in seal:
            file.unlink()
    group = zarr.open_group(LocalStore(root), mode="r+", zarr_format=3)
    group.attrs.put({**attributes, "seal": dict(sorted(seal.items()))})


def _chunks_spanned(start: int, stop: int, chunk_size: int) -> range:
    """Return the numbers of the chunks that hold the items from `start` to before `stop`."""
    return range(start // chunk_size, (stop + chunk_size - 1) // chunk_size)


def _chunk_key(array_key: str, index: Iterable[int]) -> str:
    return "/".join([array_key, "c", *map(str, index)])


# Reading


def open_group(root: Path, group: str | None, seal: Seal, **options: Any) -> xr.Dataset:
    """Open one group lazily, with every read checked against the seal, which may be empty.

    `options` are those of `xarray.open_dataset`.
    """
    group_seal = {key: stamp for key, stamp in seal.items() if key.startswith(group or "")}
    return xr.open_dataset(
        _StrictStore(root, group_seal),  # type: ignore[arg-type]
        engine="zarr",
        group=group,
        consolidated=False,
        cache=False,
        decode_times=False,
        decode_timedelta=False,
        **options,
    )


def check_version(root: Path, attributes: Mapping[str, Any], newest: int) -> None:
    """Refuse a directory whose format is later than the `newest` that can be read."""
    version = attributes.get("format_version")
    if version not in range(1, newest + 1):
        raise StochpeError(
            f"{root} has format version {version}, and this stochpe reads up to version {newest}. "
            "Upgrade stochpe."
        )


def check_seal(root: Path, attributes: Mapping[str, Any]) -> None:
    """Refuse a directory that has no seal, or that has `broken_files`."""
    if "seal" not in attributes:
        raise DamagedError(root, "it was never finished")
    if broken := broken_files(root, attributes["seal"]):
        raise DamagedError(root, f"it has lost or changed {first_few(broken, 3, 'more files')}")


def broken_files(root: Path, seal: Seal) -> list[str]:
    """Return the sealed files that are missing, or whose size or recorded checksum has changed."""

    def is_broken(key: str) -> bool:
        try:
            return _stamp_on_disk(root, key) != seal[key]
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return True

    return list(filter(is_broken, seal))


class _StrictStore(LocalStore):
    """A read-only directory that refuses a missing chunk, and one that differs from the seal."""

    def __init__(self, root: Path, seal: Seal) -> None:
        super().__init__(root, read_only=True)
        self.seal = seal

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        if key in self.seal and size_in(self.seal[key]) < _SMALL_BYTES:
            return self.get_sync(key, prototype=prototype, byte_range=byte_range)
        data = await super().get(key, prototype, byte_range)
        self._check(key, data, byte_range)
        return data

    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        data = super().get_sync(key, prototype=prototype, byte_range=byte_range)
        self._check(key, data, byte_range)
        return data

    def _check(self, key: str, data: Buffer | None, byte_range: Any) -> None:
        if data is None and key in self.seal:
            raise DamagedError(self.root, f"{key} is missing")
        if data is None and _is_chunk(key):
            raise DamagedError(
                self.root,
                f"the chunk {key} is missing, or was left out for want of write_empty_chunks=True",
            )
        if data is not None and key in self.seal and byte_range is None:
            content = data.as_numpy_array()
            if _stamp_of(key, content.data) != self.seal[key] or not _crc_holds(key, content):
                raise DamagedError(self.root, f"{key} has changed")


# Stamps. A chunk carries its own checksum in its last four bytes, and metadata has none.


def size_in(stamp: str) -> int:
    """Return the size in bytes of the file that has this stamp."""
    return int(stamp.partition(":")[0])


def _stamp(size: int, checksum: bytes) -> str:
    return f"{size}:{checksum.hex()}"


def _stamp_of(key: str, data: bytes | memoryview) -> str:
    checksum = bytes(data[-4:]) if _is_chunk(key) else zlib.crc32(data).to_bytes(4, "big")
    return _stamp(len(data), checksum)


def _stamp_on_disk(root: Path, key: str) -> str:
    with open(os.path.join(root, key), "rb", buffering=0) as stream:
        if not _is_chunk(key):
            return _stamp_of(key, stream.read())
        size = stream.seek(0, os.SEEK_END)
        return _stamp(size, os.pread(stream.fileno(), 4, max(size - 4, 0)))


def _is_chunk(key: str) -> bool:
    return not key.endswith(_METADATA)


def _chunk_checksum(content: NDArray) -> bytes:
    """Return the four bytes with which a chunk of this content ends."""
    return google_crc32c.value(content).to_bytes(4, "little")


def _crc_holds(key: str, content: NDArray) -> bool:
    return not _is_chunk(key) or _chunk_checksum(content[:-4]) == bytes(content[-4:])
