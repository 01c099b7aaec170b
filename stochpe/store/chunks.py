"""Writing uncompressed chunks with the very bytes that Zarr gives them, at a third of its cost."""

import json
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stochpe.files.sealed import Seal, chunk_checksum, stamp
from stochpe.files.writing import whole_file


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
