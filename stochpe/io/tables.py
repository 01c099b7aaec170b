"""Rows of numbers and the titles above them, as scripts, editors and spreadsheets save them.

The columns and header of a FITS table.

Tables that NumPy or a FITS writer saved. They become text, which every reader takes.
"""

import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from stochpe.arrays import Bools, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.io.settings import context
from stochpe.io.text import ZIP_MARK, PathLike, as_text, read_bytes, read_head

MAX_TABLE_BYTES = 400_000_000
_COMMENT_MARKS = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])[\"']?\s*[,;\t]")
_FIRST_NUMBER = re.compile(r"[\s\"'\[(,;|]*([+-]?\.?\d|[+-]?(inf|nan)\b)", re.IGNORECASE)
_PLAIN_ROW = re.compile(r"[\w.+-]+(?:(?: +[\w.+-]+)*|(?:\t[\w.+-]+)*)", re.ASCII)
_BRACKETED_PAIR = re.compile(r"\[([^\]]*)\]")
_NUMBER_THEN_SEPARATOR = re.compile(r"[\w.+\-,]+?[\"']? *([;\t|])")
_QUOTED = re.compile(r"\"([^\"]*)\"")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_RANGE = re.compile(r"(\d[\d.]*) *(?:-|–|to) *(\d[\d.]*)(?: *Hz)?")
_LATER_PAIR = re.compile(r"[\[(] *(\d[\d.]*)[ ,;]+(\d[\d.]*) *[\])]( *Hz)?")
#: A title's brackets and quotes, within which nothing separates.
_GROUPED = re.compile(r"\[.*?\]|\((?:[^()]|\([^()]*\))*\)|\".*?\"|\$.*?\$")
_NUMBERED_TITLE = re.compile(r"col(?:umn)?\.? *\d+ *[:=)-] *(.+)", re.IGNORECASE)
_OTHER_FORMS = {
    "XML or HTML": re.compile(r"\s*<(\?xml|!|\w.*</)", re.DOTALL),
    "JSON": re.compile(r"\s*(\{\s*\"|\[\s*[\[{])"),
}


@dataclass(frozen=True)
class Table:
    """The leading numbers of each row of a file, and the lines that they came from."""

    path: str
    values: Floats
    lines: Ints
    #: For each row of a list, the numbers that stand on their own among its notes.
    further: Sequence[list[float]] = ()

    def require(self, holds: Bools | np.bool_, problem: str) -> None:
        """Refuse, naming the first row for which `holds` is false."""
        if not holds.all():
            row = int(np.argmin(holds))
            numbers = ", ".join(f"{value:.12g}" for value in self.values[row])
            raise StochpeError(f"{self.path}, line {self.lines[row]} ({numbers}): {problem}")


def parse_list(text: str, path: str, columns: tuple[str, ...], max_rows: int) -> Table:
    """Parse rows that begin with these numbers, and may go on with notes.

    Comments, blank rows and titles above the first row are passed over. Any other row that does
    not parse is refused, so a typo never drops a row silently.
    """
    refuse_other_forms(text, path, columns)
    width = len(columns)
    rows: list[list[str]] = []
    further: list[list[float]] = []
    lines: list[int] = []

    def refuse(number: int, line: str, problem: str) -> NoReturn:
        raise StochpeError(
            f"{path}, line {number} ({line[:60]!r}): {problem}. Each row should hold "
            f"{', '.join(columns)}; start a comment with #."
        )

    for number, line in content_lines(text):
        fields = split_fields(line)
        if not rows and is_title(line, fields, width):
            continue
        if len(fields) < width:
            refuse(number, line, f"it has {len(fields)} values, not {width}")
        for cell in fields[:width]:
            if not is_number(cell):
                refuse(number, line, f"{cell[:30]!r} is not a number")
        if _may_hold_decimal_commas(line, fields, width):
            refuse(number, line, "its commas may be decimal marks, so write numbers with points")
        rows.append(fields[:width])
        lines.append(number)
        further.append(_further_numbers(line, fields[:width]))
        if len(rows) > max_rows:
            raise too_long(path, max_rows)
    if not rows:
        raise StochpeError(f"{path} has no rows of numbers. Expected {', '.join(columns)}.")
    return Table(path, to_numbers(rows, lines, path), np.array(lines), further)


def too_long(path: str, max_rows: int) -> StochpeError:
    return StochpeError(f"{path} has more than the limit of {max_rows:,} rows. Shorten it.")


def refuse_other_forms(text: str, path: str, columns: tuple[str, ...]) -> None:
    for form, beginning in _OTHER_FORMS.items():
        if beginning.match(text):
            raise StochpeError(
                f"{path} is {form}, not a table of numbers. Export it as plain text, with "
                f"{', '.join(columns)} on each row."
            )


def first_row(text: str) -> list[float]:
    """Return the numbers with which the first row of numbers begins, which tell its layout."""
    for _, line in content_lines(text):
        if numbers := list(takewhile(is_number, split_fields(line))):
            return [float(cell.replace(",", ".")) for cell in numbers]
    return []


def lines_above(text: str) -> list[str]:
    """Return the comments and titles that come before the first row of numbers."""
    lines = text[:100_000].split("\n")
    for number, line in content_lines("\n".join(lines)):
        if not is_title(line, split_fields(line), 1):
            lines = lines[: number - 1]
            break
    return [line.lstrip("#%/ \t").rstrip() for line in lines]


def title_rows(text: str, width: int) -> Iterator[list[str]]:
    """Yield each way to read `width` titles from what is above the numbers, the nearest first."""
    above = lines_above(text)
    numbered = [found[1] for line in above if (found := _NUMBERED_TITLE.match(line))]
    if len(numbered) == width:
        yield numbered
    for line in reversed(above):
        for separator in (r"[,;|\t]+", r"\s{2,}", r"\s+"):
            if len(titles := split_titles(line, separator)) == width:
                yield titles
                break


def split_titles(line: str, separator: str) -> list[str]:
    """Split a line of titles. A unit, or a "log10", stays with its title."""
    line = re.sub(r"^(columns?|fields)\s*[:=]", "", line, flags=re.IGNORECASE)
    line = re.sub(r"\b(log_?10|log|ln) (?=\w)", r"\1_", line, flags=re.IGNORECASE)
    hidden = _GROUPED.sub(lambda group: "x" * len(group[0]), line)
    unit = r"(?:\[[^\]]*\]|\([^ ,;|\t]*\))(?:[\s,;|]|$)"
    joints = rf" +(?={unit})| */ *| in (?=[kmM]?Hz)"
    for joint in re.finditer(joints, line):
        hidden = hidden[: joint.start()] + "x" * len(joint[0]) + hidden[joint.end() :]
    cuts = [0, *(end for cut in re.finditer(separator, hidden) for end in cut.span()), len(line)]
    titles = [
        line[start:end].strip(" \t\"'") for start, end in zip(cuts[::2], cuts[1::2], strict=True)
    ]
    return [re.sub(r"^\d+:", "", title) for title in titles if title]


def plain_title(title: str) -> str:
    """Return a title in lower case, with no units and no LaTeX."""
    title = re.sub(r"\[.*?\]| \(.*?\)", "", title)
    return re.sub(r"\\(math)?rm|\\text|[\\${}\"']", "", title).strip().lower()


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that is neither blank nor a comment."""
    for number, line in enumerate(text.split("\n"), start=1):
        bare = line.strip(" \t,;|\"'\f")
        if _SPREADSHEET_ERROR.match(bare):
            yield number, line.strip()
        elif bare and not bare.startswith(_COMMENT_MARKS) and not bare.lower().startswith("sep="):
            yield number, line.partition("#")[0].strip()


def split_fields(line: str) -> list[str]:
    """Split a row at the semicolons, tabs, bars, commas or spaces that separate its numbers."""
    if _PLAIN_ROW.fullmatch(line):  # as nearly all are, in a long file
        return line.split()
    line = line.lstrip(" \t,;|")
    if pair := _BRACKETED_PAIR.match(line.lstrip('"')):
        return [*split_fields(pair[1]), line[pair.end() :]]
    if separator := _plain_separator(line):
        return _trimmed(re.split(separator, line))
    line = _QUOTED.sub(lambda quoted: quoted[1].replace(",", "\0"), line)
    return [field.replace("\0", ",") for field in _trimmed(re.split(r"\s*[,;]\s*|\s+", line))]


def _plain_separator(line: str) -> str | None:
    """Return the pattern of a row's separator, unless that is a comma or a space."""
    if found := _NUMBER_THEN_SEPARATOR.match(line.lstrip("\"'")):
        separator = r",?\s*\t\s*" if found[1] == "\t" else "[;|]"
        if is_number(re.split(separator, line)[0].strip(" \"'")):
            return separator
    return None


def _further_numbers(line: str, leading: list[str]) -> list[float]:
    """Return the numbers after a row's leading cells that are no part of a phrase, as 60 Hz is.

    A flag that is off counts as 0.
    """
    separator, rest = _plain_separator(line.lstrip(" \t,;|")), line
    for cell in leading:
        rest = rest.partition(cell)[2]
    found: list[str] = []
    for pair in _LATER_PAIR.finditer(rest):
        follows_words = re.search(r"[^\W\d]", rest[: pair.start()].replace("Hz", ""))
        if pair[3] or "." in pair[0] or not follows_words:  # and not a citation, as in "see [1, 2]"
            found += pair.group(1, 2)
    rest = re.sub(r'^"|^\] *(Hz)?', "", _LATER_PAIR.sub("", rest))
    rest = _QUOTED.sub(lambda quoted: quoted[1].replace(",", "."), rest)
    for cell in _trimmed(re.split(separator or r"[,;|\t]", rest)):
        numbers = list(takewhile(is_number, words := cell.split()))
        if dashed := _RANGE.fullmatch(cell):
            found += dashed.groups()
        elif cell.lower() in ("false", "no", "off"):
            found.append("0")
        elif len(numbers) > 1 or len(words) == 1:
            found += numbers
    return [float(cell.replace(",", ".")) for cell in found if is_number(cell)]


def is_number(field: str) -> bool:
    try:
        float(field.replace(",", "."))
    except ValueError:
        return False
    return "_" not in field


def _trimmed(fields: list[str]) -> list[str]:
    fields = [field.strip(" \t\"'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_title(line: str, fields: list[str], width: int) -> bool:
    """Tell a title from a first row, even one whose first cell is mistyped or is no number."""
    later = [field for field in fields[1 : width + 1] if is_number(field)]
    has_measurement = any(re.search(r"[.,eE]|\d{6}", field) for field in later)
    fills_columns = len(fields) >= width > 1 and all(map(is_number, fields[1:width]))
    return not (_FIRST_NUMBER.match(line) or has_measurement or fills_columns)


def _may_hold_decimal_commas(line: str, fields: list[str], width: int) -> bool:
    """Spot "59,5 60,5" and "59,5,60,5", which would be read as other numbers and a note."""
    spills = len(fields) > width and all(field.isdigit() for field in fields[: width + 1])
    is_gps = len(fields[width - 1]) >= 9
    return spills and not is_gps and bool(re.match(r"(\d+[ ,]+)?\d+,\d", line))


def to_numbers(rows: list[list[str]], lines: list[int], path: str) -> Floats:
    """Convert the fields, taking commas as decimal marks only where they can be nothing else."""
    commas = [(n, f) for n, row in zip(lines, rows, strict=True) for f in row if "," in f]
    if commas:
        if any("." in field for row in rows for field in row):
            raise StochpeError(
                f"{path}, line {commas[0][0]}: {commas[0][1]!r} has a comma, which may mark "
                "decimals or thousands, and other numbers have a point. Write all with a decimal "
                "point and no grouping."
            )
        if all(_COULD_BE_THOUSANDS.fullmatch(field) for _, field in commas):
            raise StochpeError(
                f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
                "thousands. Write numbers with a decimal point and no grouping."
            )
        rows = [[field.replace(",", ".") for field in row] for row in rows]
    return np.array([[float(field) for field in row] for row in rows])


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
