"""The columns and header of a FITS table."""

import warnings
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError
from stochpe.files.text import read_head

FITS_MARK = b"SIMPLE  ="
#: HEALPix's own programs write a map with this many pixels a row.
_ROW_LENGTHS = (1, 1024)


@dataclass(frozen=True, eq=False)
class FitsTable:
    """The first table of a file. Missing integers are NaN."""

    #: Those that hold real numbers, by their names in upper case, and the names of all of them.
    columns: dict[str, Floats]
    names: list[str]
    header: Mapping[str, object]
    #: How many tables the file has.
    tables: int

    @property
    def holds_harmonics(self) -> bool:
        """Whether it is as healpy's `write_alm` and HEALPix's own programs write them."""
        return len(self.names) >= 3 and [name[:4] for name in self.names[:3]] == [
            "INDE",
            "REAL",
            "IMAG",
        ]


def _require_nside(header: Mapping[str, object], column: str) -> None:
    if "NSIDE" not in header:
        raise StochpeError(
            f"Its column {column} has several values a row, and no NSIDE says if they are one map "
            "or several. Save one map with healpy.write_map."
        )


def is_fits(file: Path) -> bool:
    return read_head(file, "file", len(FITS_MARK)) == FITS_MARK


def read_fits(file: Path) -> FitsTable:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(file, memmap=False) as parts:
            tables = [one for one in parts if type(one) in (fits.BinTableHDU, fits.TableHDU)]
            if not tables:
                images = any(one.header.get("NAXIS") for one in parts)
                raise StochpeError(
                    f"It holds {'an image' if images else 'no data'}, and no HEALPix table. "
                    "Resample the sky to HEALPix, and save it with healpy.write_map."
                )
            table, columns = tables[0], {}
            names = [str(name).upper() for name in table.columns.names]
            for number, name in enumerate(names):
                rows = table.data.field(number)
                if (values := np.ravel(rows)).dtype.kind in "fiub":
                    if values.size // max(len(rows), 1) not in _ROW_LENGTHS and len(rows) > 1:
                        _require_nside(table.header, name)
                    blank = table.header.get(f"TNULL{number + 1}")
                    columns[name] = np.where(values == blank, np.nan, values).astype(np.float64)
            return FitsTable(
                columns, names, dict(parts[0].header) | dict(table.header), len(tables)
            )
    except (
        *(OSError, ValueError, TypeError, LookupError, EOFError, AttributeError, AssertionError),
        *(zlib.error, fits.VerifyError),
    ) as error:
        raise StochpeError(f"It cannot be read as FITS: {error}. Check the file.") from None
