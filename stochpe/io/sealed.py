"""Zarr directories in which a missing, cut, altered or exchanged chunk is an error.

Zarr itself reads a missing chunk as its fill value. Here every chunk is written and ends in a
CRC-32C, and the root's attributes, written last, hold a seal: the size and checksum of every file.

Writing uncompressed chunks with the very bytes that Zarr gives them, at a third of its cost.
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
    spans = list(map(range, array.cdata_shape))
    for axis, (part, size, step) in enumerate(zip(block, array.shape, array.chunks, strict=False)):
        start, stop, _ = part.indices(size)
        spans[axis] = range(start // step, -(-stop // step))
    return {key: _stamp_on_disk(root, key) for key in _chunk_keys(array_key, spans)}


def _chunk_keys(array_key: str, spans: Iterable[range]) -> list[str]:
    return ["/".join([array_key, "c", *map(str, index)]) for index in product(*spans)]


def _stamp_on_disk(root: Path, key: str) -> str:
    """Return a file's size and checksum. A chunk carries its own in its last four bytes."""
    with open(os.path.join(root, key), "rb", buffering=0) as stream:
        if key.endswith(_METADATA):
            return _stamp_of(key, stream.read())
        size = stream.seek(0, os.SEEK_END)
        return stamp(size, os.pread(stream.fileno(), 4, max(size - 4, 0)))


def _stamp_of(key: str, data: bytes | memoryview) -> str:
    is_chunk = not key.endswith(_METADATA)
    return stamp(len(data), bytes(data[-4:]) if is_chunk else zlib.crc32(data).to_bytes(4, "big"))


def stamp(size: int, checksum: bytes) -> str:
    return f"{size}:{checksum.hex()}"


def chunk_checksum(content: NDArray) -> bytes:
    """Return the four bytes with which a chunk of this content ends."""
    return google_crc32c.value(content).to_bytes(4, "little")


def size_in(stamped: str) -> int:
    return int(stamped.partition(":")[0])


def broken_files(root: Path, seal: Seal) -> list[str]:
    """Return the sealed files that are missing, or whose size or recorded checksum has changed."""

    def is_broken(key: str) -> bool:
        try:
            return _stamp_on_disk(root, key) != seal[key]
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return True

    return list(filter(is_broken, seal))


def close_seal(root: Path, chunks: Seal, attributes: Mapping[str, Any]) -> None:
    """Mark a directory complete, once it holds every chunk that its arrays declare."""
    seal = dict(chunks)
    missing = broken_files(root, chunks)
    for file in sorted(root.glob("*/**/zarr.json")):
        key = file.relative_to(root).as_posix()
        seal[key] = _stamp_on_disk(root, key)
        node = zarr.open(LocalStore(file.parent, read_only=True), mode="r", zarr_format=3)
        if isinstance(node, zarr.Array):
            declared = _chunk_keys(key.removesuffix("/zarr.json"), map(range, node.cdata_shape))
            missing += [key for key in declared if key not in chunks]
    if missing:
        raise StochpeError(
            f"The output lacks {_some(missing)}. Run the same command again to redo those parts."
        )
    for file in root.glob("*/**/*"):  # temporary files of workers that were killed
        if file.is_file() and file.relative_to(root).as_posix() not in seal:
            file.unlink()
    root_attributes = {**attributes, "seal": dict(sorted(seal.items()))}
    zarr.open_group(LocalStore(root), mode="r+", zarr_format=3).attrs.put(root_attributes)


def root_attributes(root: Path) -> dict[str, Any]:
    """Return the attributes of a format-3 directory's root, or none if they cannot be read."""
    try:
        return dict(json.loads((root / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def check_version(root: Path, attributes: Mapping[str, Any], newest: int) -> None:
    version = attributes.get("format_version")
    if version not in range(1, newest + 1):
        raise StochpeError(
            f"{root} has format version {version}, and this stochpe reads up to version {newest}. "
            "Upgrade stochpe."
        )


def check_seal(root: Path, attributes: Mapping[str, Any]) -> None:
    if "seal" not in attributes:
        raise DamagedError(root, "it was never finished")
    if broken := broken_files(root, attributes["seal"]):
        raise DamagedError(root, f"it has lost or changed {_some(broken)}")


def _some(keys: list[str]) -> str:
    return ", ".join(keys[:3]) + (f" and {len(keys) - 3} more files" if len(keys) > 3 else "")


class _StrictStore(LocalStore):
    """A read-only directory that refuses a missing chunk, and one that differs from the seal."""

    def __init__(self, root: Path, seal: Seal) -> None:
        super().__init__(root, read_only=True)
        self.seal = seal

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        if key in self.seal and size_in(self.seal[key]) < _SMALL_BYTES:
            return self.get_sync(key, prototype=prototype, byte_range=byte_range)
        return self._checked(key, await super().get(key, prototype, byte_range), byte_range)

    def get_sync(self, key: str, *, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        data = super().get_sync(key, prototype=prototype, byte_range=byte_range)
        return self._checked(key, data, byte_range)

    def _checked(self, key: str, data: Buffer | None, byte_range: Any) -> Buffer | None:
        if data is None and key in self.seal:
            raise DamagedError(self.root, f"{key} is missing")
        if data is None and not key.endswith(_METADATA):
            raise DamagedError(
                self.root,
                f"the chunk {key} is missing, or was left out for want of write_empty_chunks=True",
            )
        if data is not None and key in self.seal and byte_range is None:
            content = data.as_numpy_array()
            if _stamp_of(key, content.data) != self.seal[key] or not _crc_holds(key, content):
                raise DamagedError(self.root, f"{key} has changed")
        return data


def _crc_holds(key: str, content: NDArray) -> bool:
    return key.endswith(_METADATA) or chunk_checksum(content[:-4]) == bytes(content[-4:])


def open_group(root: Path, group: str | None, seal: Seal, **options: Any) -> xr.Dataset:
    """Open one group lazily, with every read checked against the seal, which may be empty.

    `options` are those of `xarray.open_dataset`.
    """
    store = _StrictStore(root, {k: v for k, v in seal.items() if k.startswith(group or "")})
    return xr.open_dataset(
        store,  # type: ignore[arg-type]
        engine="zarr",
        group=group,
        consolidated=False,
        cache=False,
        decode_times=False,
        decode_timedelta=False,
        **options,
    )


def write_plain(root: Path, array_key: str, first_row: int, values: NDArray) -> Seal:
    """Write the chunks that begin at this row, and return their part of the seal.

    The array is one from `sealed.create_array`, with no compression and a fill value of zero.
    """
    declared = json.loads((root / array_key / "zarr.json").read_bytes())
    shape = declared["chunk_grid"]["configuration"]["chunk_shape"]
    chunk, seal = np.empty(shape, np.dtype(declared["data_type"]).newbyteorder("<")), {}
    counts = (-(-size // step) for size, step in zip(values.shape, shape, strict=True))
    for index in product(*map(range, counts)):
        own = values[tuple(slice(n * k, (n + 1) * k) for n, k in zip(index, shape, strict=True))]
        if own.shape != chunk.shape:
            chunk.fill(0)
        chunk[tuple(map(slice, own.shape))] = own
        content = chunk.reshape(-1).view(np.uint8)
        checksum = chunk_checksum(content)
        key = "/".join(map(str, [array_key, "c", first_row // shape[0] + index[0], *index[1:]]))
        (root / key).parent.mkdir(parents=True, exist_ok=True)
        with whole_file(root / key) as path, path.open("wb") as file:
            file.writelines([content.data, checksum])
        seal[key] = stamp(content.size + len(checksum), checksum)
    return seal
