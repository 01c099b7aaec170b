"""The power in each pixel of a map, told apart from pixel numbers and marks for missing data."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.caveats import Remarks
from stochpe.errors import StochpeError
from stochpe.files.arrays import NUMPY_MARK, load_array
from stochpe.files.columns import ColumnChoice, read_columns
from stochpe.files.fits import FitsTable, is_fits, read_fits
from stochpe.files.settings import choose
from stochpe.files.text import read_bytes, read_head

_MAX_TEXT_PIXELS = 12 * 512**2
_MAX_PARTIAL_NSIDE = 2048
#: A map of nside 4096, in double precision.
_MAX_ARRAY_BYTES = 2**31
_ANGLE = re.compile(r"(ra|dec|theta|phi|g?lon|g?lat|longitude|latitude)(?![a-z])")
_INDEX_NAME = re.compile(r"(I|H|HEAL)?_?PI?X(EL)?(_?(ID|INDEX|NUM(BER)?))?|INDEX")
#: What tools write for a missing value: rows of nines, and the fills of NumPy and netCDF.
_NEGATIVE_MARKS = (-99.0, -99.9, -999.0, -999.9, -9999.0, -32768.0, -99999.0, -999999.0)
_SMALL_MARKS = (9999.0, 32767.0, 99999.0, 999999.0)
_LARGE_MARKS = (1e20, 1e30, 1.6375e30, 9.96921e36, 3.4028235e38)
_HARMONICS = 'It holds harmonics, not a map. Give it as kind = "harmonics".'


def read_pixels(
    file: Path, field: int | str | None, remarks: Remarks, gaps: bool
) -> tuple[Floats, Mapping[str, object]]:
    """Return a whole map in the file's own ordering, and its FITS header if it has one.

    With `gaps`, pixels that are missing or marked so are NaN. Otherwise they are refused.
    """
    header: Mapping[str, object] = {}
    if is_fits(file):
        table = read_fits(file)
        pixels, header = _from_fits(table, file, field, remarks, gaps), table.header
    elif (array := _one_array(file)) is not None and field is None:
        pixels = array
    else:
        pixels = _from_columns(file, field)
    nside = np.sqrt(pixels.size / 12)
    if pixels.ndim != 1 or not pixels.size or nside % 1:
        raise StochpeError(f"Its shape is {pixels.shape}, but a map has 12 nside^2 pixels.")
    if header.get("NSIDE", nside) != nside:
        raise StochpeError(
            f"Its header has NSIDE {header['NSIDE']}, but it holds {pixels.size:,} pixels. "
            "Save the whole sky, with 0 where there is no power."
        )
    if pixels[0] in (0, 1) and (np.diff(pixels) == 1).all():
        raise StochpeError("Its values are just the pixels' numbers. Give the column of power.")
    unseen = ~np.isfinite(pixels) | (pixels < -1e30)
    if unseen.any() and not gaps:
        raise StochpeError("Some pixels are unseen or not finite. Set them, to 0 if need be.")
    for mark in _marks(pixels[~unseen], header.get("BAD_DATA")):
        unseen |= np.isclose(pixels, mark, rtol=1e-6, atol=0)
        if unseen.any() and not gaps:
            raise StochpeError(
                f"{unseen.sum():,} of its pixels are {mark:g}, which marks missing data. Set them, "
                "to 0 if need be."
            )
    return np.where(unseen, np.nan, pixels), header


def _one_array(file: Path) -> Floats | None:
    """Return a `.npy` file that is just the pixels, which may be too many to read as a table."""
    if read_head(file, "map", len(NUMPY_MARK)) != NUMPY_MARK:
        return None
    array = load_array(read_bytes(file, "map", _MAX_ARRAY_BYTES))
    if array.dtype.kind == "c":
        raise StochpeError("It is complex, as harmonics are. Save those with healpy.write_alm.")
    return array.astype(np.float64) if array.ndim == 1 and array.dtype.kind in "fiub" else None


def _from_columns(file: Path, field: ColumnChoice) -> Floats:
    axis = re.compile(f"({_INDEX_NAME.pattern})$", re.IGNORECASE)
    columns = read_columns(file, "map", "a pixel's value", _MAX_TEXT_PIXELS, axis)
    values = columns.table.values
    lists_pixels = len(values) >= 12 and _numbers_pixels(values[:, 0])
    if columns.width == 4 and not values[0, :2].any() and not lists_pixels:
        raise StochpeError(_HARMONICS)
    numbering = [n for n in range(columns.width) if _numbers_pixels(values[:, n])]
    index = (columns.named(axis) or numbering)[:1] if columns.width > 1 else []
    if columns.width > 1 and not index and (field is None or columns.named(_ANGLE)):
        raise StochpeError(
            f"Of its {columns.width} columns, none lists every pixel's number once. Save the whole "
            "sky, with a column of those numbers, or alone in HEALPix's order."
        )
    pixels = columns.numbers(columns.choose(field, [*index, *columns.named(_ANGLE)], "", "field"))
    return _in_order(pixels, columns.numbers(index[0])) if index else pixels


def _from_fits(
    table: FitsTable, file: Path, field: int | str | None, remarks: Remarks, gaps: bool
) -> Floats:
    if table.holds_harmonics:
        raise StochpeError(_HARMONICS)
    if "UNIQ" in table.names or str(table.header.get("ORDERING")).upper() == "NUNIQ":
        raise StochpeError(
            "It is a multi-order map. Flatten it to one nside, as ligo-skymap-flatten does."
        )
    described = ", ".join(f"{number} ({name})" for number, name in enumerate(table.names))
    if str(table.header.get("PIXTYPE", "HEALPIX")).strip().upper() != "HEALPIX" or (
        "PIXTYPE" not in table.header and {"RA", "DEC"} <= set(table.names)
    ):
        raise StochpeError(f"It is no HEALPix map, but a table with the columns {described}.")
    index = _index_column(table)
    powers = [name for name in table.columns if name != index]
    if not powers:
        raise StochpeError(f"It has no column of power, only {described}.")
    if field is None:
        name = powers[0]
        if len(powers) > 1 or table.tables > 1:
            remarks.doubt(
                "sky-column",
                f"The sky is column {table.names.index(name)} ({name}) of the first table in "
                f"{file}, whose columns are {described}. Set field, to confirm it or to choose "
                "another.",
            )
    elif isinstance(field, str):
        name = choose(field, table.names, "column")
    elif type(field) is int and 0 <= field < len(table.names):
        name = table.names[field]
    else:
        raise StochpeError(f"field is {field!r}, but must be the number or name of: {described}.")
    if name not in powers:
        raise StochpeError(f"Its column {name} does not hold power. Its columns are {described}.")
    pixels = table.columns[name]
    if index is None:
        return pixels
    nside = table.header.get("NSIDE")
    if gaps and type(nside) is int and pixels.size < 12 * nside**2:
        return _in_place(pixels, table.columns[index], nside)
    return _in_order(pixels, table.columns[index])


def _index_column(table: FitsTable) -> str | None:
    """Find the pixels' numbers: by the header, by their name, or because each stands once."""
    explicit = (
        str(table.header.get("INDXSCHM")).strip().upper() == "EXPLICIT"
        or str(table.header.get("OBJECT")).strip().upper() == "PARTIAL"
    )
    if len(table.columns) < 2:
        return None
    for name, values in table.columns.items():
        if _numbers_pixels(values) or (_INDEX_NAME.fullmatch(name) and not (values % 1).any()):
            return name
    return next(iter(table.columns)) if explicit else None


def _numbers_pixels(values: Floats) -> bool:
    first = values.min(initial=np.inf)
    whole = first in (0, 1) and values.max() == first + values.size - 1
    return bool(whole and (np.diff(np.sort(values)) == 1).all())


def _in_order(pixels: Floats, numbers: Floats) -> Floats:
    if numbers.size != pixels.size or not _numbers_pixels(numbers):
        raise StochpeError(
            "Its column of pixel numbers does not list every pixel once, so some are unseen. "
            "Save the whole sky, with 0 where there is no power."
        )
    return pixels[np.argsort(numbers)]


def _in_place(pixels: Floats, numbers: Floats, nside: int) -> Floats:
    """Return the whole map of which these are some pixels."""
    if not 0 < nside <= _MAX_PARTIAL_NSIDE:
        raise StochpeError(f"Its nside is {nside}, above {_MAX_PARTIAL_NSIDE}. Degrade the map.")
    whole = np.full(12 * nside**2, np.nan)
    valid = (numbers % 1 == 0) & (numbers >= 0) & (numbers < whole.size)
    if not (valid.all() and np.unique(numbers).size == pixels.size):
        raise StochpeError("Its pixel numbers repeat, or do not fit its NSIDE. Check the file.")
    whole[numbers.astype(int)] = pixels
    return whole


def _marks(pixels: Floats, stated_mark: object) -> list[float]:
    """Return the values that stand for missing data."""
    lowest, highest = pixels.min(initial=np.inf), pixels.max(initial=-np.inf)
    marks = [stated_mark] if isinstance(stated_mark, int | float) and stated_mark else []
    # A mark stands apart from every other value.
    if not ((pixels > lowest) & (pixels < lowest / 10)).any():
        marks += [lowest] * bool(np.isclose(lowest, _NEGATIVE_MARKS, rtol=1e-6).any())
    for known, gap in [(_SMALL_MARKS, 0.1), (_LARGE_MARKS, 1e-6)]:
        if 0 < pixels.max(where=pixels < highest, initial=0) < gap * highest:
            marks += [highest] * bool(np.isclose(highest, known, rtol=1e-6).any())
    return marks
