"""Tables that NumPy or a FITS writer saved. They become text, which every reader takes."""

import io
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stochpe.errors import StochpeError
from stochpe.files.fits import FITS_MARK, read_fits
from stochpe.files.settings import context
from stochpe.files.tables import MAX_TABLE_BYTES
from stochpe.files.text import ZIP_MARK, PathLike, as_text, read_bytes

NUMPY_MARK = b"\x93NUMPY"
#: An array with a side longer than this has its rows along that side.
_MOST_COLUMNS = 8
#: Each of these takes some 25 bytes as text.
_MOST_NUMBERS = MAX_TABLE_BYTES // 25


def table_text(path: PathLike, what: str, max_bytes: int = MAX_TABLE_BYTES) -> str:
    """Return a table as text, whether it is text, `.npy`, `.npz` or FITS, and compressed or not."""
    data = read_bytes(path, what, max_bytes)
    with context(f"The {what} {path}"):
        if data.startswith(FITS_MARK):
            return _titled(read_fits(Path(path).expanduser()).columns)
        if data.startswith(NUMPY_MARK):
            return _from_array(load_array(data))
        if data.startswith(ZIP_MARK):
            return _from_archive(data, max_bytes)
    return as_text(data, path, what)


def load_array(data: bytes) -> NDArray:
    try:
        return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))
    except (OSError, ValueError, TypeError, EOFError, MemoryError) as error:
        raise StochpeError(f"It cannot be read: {error}. Save plain arrays of numbers.") from None


def _from_archive(data: bytes, max_bytes: int) -> str:
    """Take the arrays of the commonest length. Single numbers and pickles are passed over."""
    arrays = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [one for one in archive.infolist() if one.filename.endswith(".npy")]
            if sum(one.file_size for one in members) > max_bytes:
                raise StochpeError(f"It unpacks to over the limit of {max_bytes / 1e6:g} MB.")
            for member in members:
                content = archive.read(member)
                if b"'|O'" not in content[:1024]:
                    arrays[member.filename.removesuffix(".npy")] = load_array(content)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise StochpeError(f"It cannot be read: {error}. Check the file.") from None
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if not arrays:
        raise StochpeError("It is an archive or a workbook. Save the table alone, as text.")
    if len(arrays) == 1:
        return _from_array(*arrays.values())
    columns = {name: one.ravel() for name, one in arrays.items() if one.size in one.shape}
    lengths = Counter(column.size for column in columns.values())
    rows = max(lengths, key=lambda length: (lengths[length], length), default=0)
    if wider := [name for name in arrays if name not in columns and rows in arrays[name].shape]:
        raise StochpeError(f"Its {wider[0]} holds several columns. Save each under its own name.")
    return _titled({name: column for name, column in columns.items() if column.size == rows})


def _from_array(array: NDArray) -> str:
    if array.dtype.names:
        return _titled({name: array[name].ravel() for name in array.dtype.names})
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
        raise StochpeError(f"It holds {array.dtype} of shape {array.shape}, and no real table.")
    array = array[:, np.newaxis] if array.ndim == 1 else array
    rows, columns = array.shape
    if 1 < rows < columns <= _MOST_COLUMNS:
        raise StochpeError(
            f"Its shape is {array.shape}, so either side may be the columns. Save it as text."
        )
    return _rows(array.T if columns > max(rows, _MOST_COLUMNS) else array)


def _titled(named: Mapping[str, NDArray]) -> str:
    columns: dict[str, NDArray] = {}
    for name, values in named.items():
        title = " ".join(name.split())
        if values.dtype.kind == "c":
            columns |= {f"real {title}": values.real, f"imaginary {title}": values.imag}
        elif values.dtype.kind in "fiub":
            columns[title] = values
    if len({column.size for column in columns.values()}) != 1:
        raise StochpeError("It holds no columns of numbers that have one length.")
    return "# " + "\t".join(columns) + "\n" + _rows(np.column_stack(list(columns.values())))


def _rows(values: NDArray) -> str:
    if values.size > _MOST_NUMBERS:
        raise StochpeError(f"It holds more than the limit of {_MOST_NUMBERS:,} numbers.")
    rows = ("\t".join(map(repr, row)) for row in values.astype(np.float64).tolist())
    return "\n".join(rows)
