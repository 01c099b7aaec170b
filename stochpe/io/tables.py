"""Tables of numbers, as scripts, editors, spreadsheets, NumPy and FITS writers save them.

`table_text` turns a file of any of those kinds into text, so that each reader has one form to
parse. The rest splits that text into comments, titles, rows and fields. `parse_list` builds on it
for lists whose columns have a fixed order, and `stochpe.io.columns` for tables read by title.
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
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochpe.arrays import Bools, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.io.settings import context
from stochpe.io.text import (
    UNPACKING_ERRORS,
    ZIP_MARK,
    PathLike,
    as_text,
    open_unpacked,
    read_bytes,
    read_head,
)

MAX_TABLE_BYTES = 400_000_000
#: Titles and comments are looked for in this many characters at the top of a text.
MAX_HEADING_LENGTH = 100_000
FITS_MARK = b"SIMPLE  ="
NUMPY_MARK = b"\x93NUMPY"

#: An array with a side longer than this has its rows along that side.
_MOST_COLUMNS = 8
#: Each of an array's numbers takes some 25 bytes as text.
_MOST_NUMBERS = MAX_TABLE_BYTES // 25
#: A FITS column has one value a row, or 1024 as HEALPix's own programs write a map.
_FITS_ROW_LENGTHS = (1, 1024)

_OTHER_FORMS = {
    "XML or HTML": re.compile(r"\s*<(\?xml|!|\w.*</)", re.DOTALL),
    "JSON": re.compile(r"\s*(\{\s*\"|\[\s*[\[{])"),
}
_COMMENT_MARKS = ("#", "%", "//")
#: A first cell such as #N/A or #DIV/0!, which must not pass for a comment.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])[\"']?\s*[,;\t]")
_BEGINS_WITH_NUMBER = re.compile(r"[\s\"'\[(,;|]*([+-]?\.?\d|[+-]?(inf|nan)\b)", re.IGNORECASE)
#: Bare words and numbers, between spaces alone or tabs alone.
_PLAIN_ROW = re.compile(r"[\w.+-]+(?:(?: +[\w.+-]+)*|(?:\t[\w.+-]+)*)", re.ASCII)
_BRACKETED_PAIR = re.compile(r"\[([^\]]*)\]")
_NUMBER_THEN_SEPARATOR = re.compile(r"[\w.+\-,]+?[\"']? *([;\t|])")
_QUOTED = re.compile(r"\"([^\"]*)\"")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
#: Intervals among a row's notes: "59.5-60.5 Hz", and "[59.5, 60.5] Hz".
_DASHED_RANGE = re.compile(r"(\d[\d.]*) *(?:-|–|to) *(\d[\d.]*)(?: *Hz)?")
_LATER_PAIR = re.compile(r"[\[(] *(\d[\d.]*)[ ,;]+(\d[\d.]*) *[\])]( *Hz)?")
#: A title's brackets and quotes, within which nothing separates.
_GROUPED = re.compile(r"\[.*?\]|\((?:[^()]|\([^()]*\))*\)|\".*?\"|\$.*?\$")
_UNIT = r"(?:\[[^\]]*\]|\([^ ,;|\t]*\))(?:[\s,;|]|$)"
#: What joins a title to its unit, as in "f [Hz]", "f / Hz" and "f in Hz".
_JOINT = re.compile(rf" +(?={_UNIT})| */ *| in (?=[kmM]?Hz)")
#: A title on a line of its own, as in "Column 1: frequency".
_NUMBERED_TITLE = re.compile(r"col(?:umn)?\.? *\d+ *[:=)-] *(.+)", re.IGNORECASE)


@dataclass(frozen=True)
class NumberRows:
    """The leading numbers of each row of a file, and the lines that they came from."""

    path: str
    #: Of shape (row, column).
    values: Floats
    #: Each row's line in the file, from 1.
    lines: Ints
    #: For each row of a list, the numbers that stand on their own among its notes.
    further: Sequence[list[float]] = ()

    def require(self, holds: Bools | np.bool_, problem: str) -> None:
        """Refuse, naming the first row for which `holds` is false."""
        if not holds.all():
            row = int(np.argmin(holds))
            numbers = ", ".join(f"{value:.12g}" for value in self.values[row])
            raise StochpeError(f"{self.path}, line {self.lines[row]} ({numbers}): {problem}")


def table_text(path: PathLike, what: str, max_bytes: int = MAX_TABLE_BYTES) -> str:
    """Return a table as text, whether it is text, `.npy`, `.npz` or FITS, and compressed or not."""
    data = read_bytes(path, what, max_bytes)
    with context(f"The {what} {path}"):
        if data.startswith(FITS_MARK):
            return _columns_as_text(read_fits(Path(path).expanduser()).columns)
        if data.startswith(NUMPY_MARK):
            return _array_as_text(load_array(data))
        if data.startswith(ZIP_MARK):
            return _archive_as_text(data, max_bytes)
    return as_text(data, path, what)


def parse_list(text: str, path: str, columns: tuple[str, ...], max_rows: int) -> NumberRows:
    """Parse rows that begin with the numbers that `columns` names, and may go on with notes.

    Comments, blank rows and titles above the first row are passed over. Any other row that does
    not parse is refused, so a typo never drops a row silently.
    """
    expected = ", ".join(columns)
    refuse_other_forms(text, path, expected)
    width = len(columns)
    rows: list[list[str]] = []
    lines: list[int] = []
    further: list[list[float]] = []
    for number, line in content_lines(text):
        fields = split_fields(line)
        if not rows and is_title(line, fields, width):
            continue
        if problem := _problem_in_row(line, fields, width):
            raise bad_row(path, number, line, problem, expected)
        rows.append(fields[:width])
        lines.append(number)
        further.append(_further_numbers(line, fields[:width]))
        if len(rows) > max_rows:
            raise too_long(path, max_rows)
    if not rows:
        raise no_rows(path, expected)
    return NumberRows(path, to_numbers(rows, lines, path), np.array(lines), further)


def _problem_in_row(line: str, fields: list[str], width: int) -> str | None:
    if len(fields) < width:
        return f"it has {len(fields)} values, not {width}"
    for field in fields[:width]:
        if not is_number(field):
            return f"{field[:30]!r} is not a number"
    # "59,5 60,5" and "59,5,60,5" would be read as other numbers and a note.
    spills = len(fields) > width and all(field.isdigit() for field in fields[: width + 1])
    is_gps = len(fields[width - 1]) >= 9
    if spills and not is_gps and re.match(r"(\d+[ ,]+)?\d+,\d", line):
        return "its commas may be decimal marks, so write numbers with points"
    return None


def _further_numbers(line: str, leading: list[str]) -> list[float]:
    """Return the numbers after a row's leading fields that are no part of a phrase, as 60 Hz is.

    A flag that is off counts as 0.
    """
    notes = line
    for field in leading:
        notes = notes.partition(field)[2]

    numbers: list[str] = []
    for pair in _LATER_PAIR.finditer(notes):
        follows_words = re.search(r"[^\W\d]", notes[: pair.start()].replace("Hz", ""))
        is_citation = follows_words and not pair[3] and "." not in pair[0]  # as in "see [1, 2]"
        if not is_citation:
            numbers += pair.group(1, 2)
    notes = _LATER_PAIR.sub("", notes)
    notes = re.sub(r'^"|^\] *(Hz)?', "", notes)  # what closes the leading fields
    notes = _QUOTED.sub(lambda quoted: quoted[1].replace(",", "."), notes)

    separator = _sure_separator(line.lstrip(" \t,;|")) or r"[,;|\t]"
    for field in _trimmed(re.split(separator, notes)):
        words = field.split()
        opening_numbers = list(takewhile(is_number, words))
        if dashed := _DASHED_RANGE.fullmatch(field):
            numbers += dashed.groups()
        elif field.lower() in ("false", "no", "off"):
            numbers.append("0")
        elif len(opening_numbers) > 1 or len(words) == 1:
            numbers += opening_numbers
    return [float(number.replace(",", ".")) for number in numbers if is_number(number)]


# Refusals. `expected` says what each row should hold.


def refuse_other_forms(text: str, path: str, expected: str) -> None:
    for form, beginning in _OTHER_FORMS.items():
        if beginning.match(text):
            raise StochpeError(
                f"{path} is {form}, not a table of numbers. Export it as plain text, with "
                f"{expected} on each row."
            )


def bad_row(path: str, number: int, line: str, problem: str, expected: str) -> StochpeError:
    return StochpeError(
        f"{path}, line {number} ({line[:60]!r}): {problem}. Each row should hold {expected}; "
        "start a comment with #."
    )


def no_rows(path: str, expected: str) -> StochpeError:
    return StochpeError(f"{path} has no rows of numbers. Expected {expected}.")


def too_long(path: str, max_rows: int) -> StochpeError:
    return StochpeError(f"{path} has more than the limit of {max_rows:,} rows. Shorten it.")


# Rows and their fields


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number, from 1, and the text of each line that is neither blank nor a comment."""
    for number, line in enumerate(text.split("\n"), start=1):
        bare = line.strip(" \t,;|\"'\f")
        if _SPREADSHEET_ERROR.match(bare):
            yield number, line.strip()
        elif bare and not bare.startswith(_COMMENT_MARKS) and not bare.lower().startswith("sep="):
            yield number, line.partition("#")[0].strip()


def first_row(text: str) -> list[float]:
    """Return the numbers with which the first row of numbers begins, which tell its layout."""
    for _, line in content_lines(text):
        numbers = list(takewhile(is_number, split_fields(line)))
        if numbers:
            return [float(number.replace(",", ".")) for number in numbers]
    return []


def split_fields(line: str) -> list[str]:
    """Split a row at the semicolons, tabs, bars, commas or spaces that separate its numbers."""
    if _PLAIN_ROW.fullmatch(line):  # as nearly all are, in a long file
        return line.split()
    line = line.lstrip(" \t,;|")
    if pair := _BRACKETED_PAIR.match(line.lstrip('"')):
        return [*split_fields(pair[1]), line[pair.end() :]]
    if separator := _sure_separator(line):
        return _trimmed(re.split(separator, line))
    # A comma within quotes separates nothing, so it is hidden during the split.
    line = _QUOTED.sub(lambda quoted: quoted[1].replace(",", "\0"), line)
    fields = _trimmed(re.split(r"\s*[,;]\s*|\s+", line))
    return [field.replace("\0", ",") for field in fields]


def _sure_separator(line: str) -> str | None:
    """Return the pattern of a row's separator, unless that is a comma or a space."""
    match = _NUMBER_THEN_SEPARATOR.match(line.lstrip("\"'"))
    if not match:
        return None
    separator = r",?\s*\t\s*" if match[1] == "\t" else "[;|]"
    first_field = re.split(separator, line)[0].strip(" \"'")
    return separator if is_number(first_field) else None


def _trimmed(fields: list[str]) -> list[str]:
    """Remove the fields' quotes and padding, and any empty fields at the end."""
    fields = [field.strip(" \t\"'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_number(field: str) -> bool:
    """Say whether a field is a number, with a decimal point or comma. Python's 1_000 is none."""
    try:
        float(field.replace(",", "."))
    except ValueError:
        return False
    return "_" not in field


def to_numbers(rows: list[list[str]], lines: list[int], path: str) -> Floats:
    """Convert the fields, taking commas as decimal marks only where they can be nothing else."""
    with_commas = [
        (line, field)
        for line, row in zip(lines, rows, strict=True)
        for field in row
        if "," in field
    ]
    if with_commas:
        line, example = with_commas[0]
        if any("." in field for row in rows for field in row):
            raise StochpeError(
                f"{path}, line {line}: {example!r} has a comma, which may mark decimals or "
                "thousands, and other numbers have a point. Write all with a decimal point and no "
                "grouping."
            )
        if all(_COULD_BE_THOUSANDS.fullmatch(field) for _, field in with_commas):
            raise StochpeError(
                f"{path}, line {line}: the comma in {example!r} may mark decimals or thousands. "
                "Write numbers with a decimal point and no grouping."
            )
        rows = [[field.replace(",", ".") for field in row] for row in rows]
    return np.array([[float(field) for field in row] for row in rows])


# Titles


def is_title(line: str, fields: list[str], width: int) -> bool:
    """Tell a title from a first row, even one whose first field is mistyped or is no number."""
    later_numbers = [field for field in fields[1 : width + 1] if is_number(field)]
    has_measurement = any(re.search(r"[.,eE]|\d{6}", field) for field in later_numbers)
    fills_columns = len(fields) >= width > 1 and all(map(is_number, fields[1:width]))
    return not (_BEGINS_WITH_NUMBER.match(line) or has_measurement or fills_columns)


def lines_above(text: str) -> list[str]:
    """Return the comments and titles that come before the first row of numbers."""
    top = text[:MAX_HEADING_LENGTH]
    lines = top.split("\n")
    for number, line in content_lines(top):
        if not is_title(line, split_fields(line), 1):
            lines = lines[: number - 1]
            break
    return [line.lstrip("#%/ \t").rstrip() for line in lines]


def title_rows(text: str, width: int) -> Iterator[list[str]]:
    """Yield each way to read `width` titles from what is above the numbers, the nearest first."""
    above = lines_above(text)
    numbered = [match[1] for match in map(_NUMBERED_TITLE.match, above) if match]
    if len(numbered) == width:
        yield numbered
    for line in reversed(above):
        for separator in (r"[,;|\t]+", r"\s{2,}", r"\s+"):
            titles = split_titles(line, separator)
            if len(titles) == width:
                yield titles
                break


def split_titles(line: str, separator: str) -> list[str]:
    """Split a line of titles at a pattern. A unit, or a "log10", stays with its title."""
    line = re.sub(r"^(columns?|fields)\s*[:=]", "", line, flags=re.IGNORECASE)
    line = re.sub(r"\b(log_?10|log|ln) (?=\w)", r"\1_", line, flags=re.IGNORECASE)

    # Separators are looked for in a copy, in which whatever must stay whole is written over.
    masked = _GROUPED.sub(lambda group: "x" * len(group[0]), line)
    for joint in _JOINT.finditer(line):
        masked = masked[: joint.start()] + "x" * len(joint[0]) + masked[joint.end() :]
    pieces = []
    start = 0
    for cut in re.finditer(separator, masked):
        pieces.append(line[start : cut.start()])
        start = cut.end()
    pieces.append(line[start:])

    titles = [piece.strip(" \t\"'") for piece in pieces]
    return [re.sub(r"^\d+:", "", title) for title in titles if title]  # as in "1:l 2:TT"


def plain_title(title: str) -> str:
    """Return a title in lower case, with no units and no LaTeX."""
    title = re.sub(r"\[.*?\]| \(.*?\)", "", title)
    return re.sub(r"\\(math)?rm|\\text|[\\${}\"']", "", title).strip().lower()


# FITS


@dataclass(frozen=True, eq=False)
class FitsTable:
    """The first table of a FITS file."""

    #: The columns that hold real numbers, by their names in upper case. Missing integers are NaN.
    columns: dict[str, Floats]
    #: The names of all its columns.
    names: list[str]
    #: Its own cards, over those of the file's primary header.
    header: Mapping[str, object]
    #: How many tables the file has.
    table_count: int

    @property
    def holds_harmonics(self) -> bool:
        """Whether it is as healpy's `write_alm` and HEALPix's own programs write them."""
        return [name[:4] for name in self.names[:3]] == ["INDE", "REAL", "IMAG"]


def is_fits(file: Path) -> bool:
    return read_head(file, "file", len(FITS_MARK)) == FITS_MARK


def read_fits(file: Path) -> FitsTable:
    from astropy.io import fits

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            open_unpacked(file, MAX_TABLE_BYTES) as content,
            fits.open(content, memmap=False) as hdus,
        ):
            tables = [hdu for hdu in hdus if type(hdu) in (fits.BinTableHDU, fits.TableHDU)]
            if not tables:
                has_image = any(hdu.header.get("NAXIS") for hdu in hdus)
                raise StochpeError(
                    f"It holds {'an image' if has_image else 'no data'}, and no HEALPix table. "
                    "Resample the sky to HEALPix, and save it with healpy.write_map."
                )
            names = [str(name).upper() for name in tables[0].columns.names]
            columns = _real_columns(tables[0], names)
            header = dict(hdus[0].header) | dict(tables[0].header)
            return FitsTable(columns, names, header, len(tables))
    except (
        OSError,
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        AttributeError,
        AssertionError,
        fits.VerifyError,
        *UNPACKING_ERRORS,
    ) as error:
        raise StochpeError(f"It cannot be read as FITS: {error}. Check the file.") from None


def _real_columns(hdu: Any, names: list[str]) -> dict[str, Floats]:
    """Return those columns of one of Astropy's tables that hold real numbers, each flattened."""
    columns = {}
    for number, name in enumerate(names):
        rows = hdu.data.field(number)
        values = np.ravel(rows)
        if not is_real(values):
            continue
        has_wide_rows = len(rows) > 1 and values.size // len(rows) not in _FITS_ROW_LENGTHS
        if has_wide_rows and "NSIDE" not in hdu.header:
            raise StochpeError(
                f"Its column {name} has several values a row, and no NSIDE says if they are one "
                "map or several. Save one map with healpy.write_map."
            )
        missing = values == hdu.header.get(f"TNULL{number + 1}")
        columns[name] = np.where(missing, np.nan, values).astype(np.float64)
    return columns


# NumPy's arrays


def load_array(data: bytes) -> NDArray:
    """Return the array in the bytes of a `.npy` file. Nothing is unpickled."""
    try:
        return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))
    except (OSError, ValueError, TypeError, EOFError, MemoryError) as error:
        raise StochpeError(f"It cannot be read: {error}. Save plain arrays of numbers.") from None


def is_real(array: NDArray) -> bool:
    """Say whether an array holds floats, integers or truths."""
    return array.dtype.kind in "fiub"


def _archive_as_text(data: bytes, max_bytes: int) -> str:
    """Take a `.npz` file's only array, or else those of the commonest length as columns."""
    arrays = _arrays_in_archive(data, max_bytes)
    if not arrays:
        raise StochpeError("It is an archive or a workbook. Save the table alone, as text.")
    if len(arrays) == 1:
        return _array_as_text(*arrays.values())
    vectors = {name: array.ravel() for name, array in arrays.items() if array.size in array.shape}
    lengths = Counter(vector.size for vector in vectors.values())
    row_count = max(lengths, key=lambda length: (lengths[length], length), default=0)
    for name, array in arrays.items():
        if name not in vectors and row_count in array.shape:
            raise StochpeError(f"Its {name} holds several columns. Save each under its own name.")
    columns = {name: vector for name, vector in vectors.items() if vector.size == row_count}
    return _columns_as_text(columns)


def _arrays_in_archive(data: bytes, max_bytes: int) -> dict[str, NDArray]:
    """Return a `.npz` file's arrays by name. Single numbers and pickles are passed over."""
    arrays = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if sum(member.file_size for member in members) > max_bytes:
                raise StochpeError(f"It unpacks to over the limit of {max_bytes / 1e6:g} MB.")
            for member in members:
                content = archive.read(member)
                is_pickle = b"'|O'" in content[:1024]
                if not is_pickle:
                    arrays[member.filename.removesuffix(".npy")] = load_array(content)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise StochpeError(f"It cannot be read: {error}. Check the file.") from None
    return {name: array for name, array in arrays.items() if array.ndim}


def _array_as_text(array: NDArray) -> str:
    if array.dtype.names:
        return _columns_as_text({name: array[name].ravel() for name in array.dtype.names})
    if array.ndim not in (1, 2) or not is_real(array):
        raise StochpeError(f"It holds {array.dtype} of shape {array.shape}, and no real table.")
    if array.ndim == 1:
        array = array[:, np.newaxis]
    row_count, width = array.shape
    if 1 < row_count < width <= _MOST_COLUMNS:
        raise StochpeError(
            f"Its shape is {array.shape}, so either side may be the columns. Save it as text."
        )
    is_on_its_side = width > max(row_count, _MOST_COLUMNS)
    return _rows_as_text(array.T if is_on_its_side else array)


def _columns_as_text(named: Mapping[str, NDArray]) -> str:
    """Write arrays side by side, under their names. A complex one makes two columns."""
    columns: dict[str, NDArray] = {}
    for name, values in named.items():
        title = " ".join(name.split())
        if values.dtype.kind == "c":
            columns[f"real {title}"] = values.real
            columns[f"imaginary {title}"] = values.imag
        elif is_real(values):
            columns[title] = values
    if len({column.size for column in columns.values()}) != 1:
        raise StochpeError("It holds no columns of numbers that have one length.")
    titles = "\t".join(columns)
    rows = _rows_as_text(np.column_stack(list(columns.values())))
    return f"# {titles}\n{rows}"


def _rows_as_text(values: NDArray) -> str:
    if values.size > _MOST_NUMBERS:
        raise StochpeError(f"It holds more than the limit of {_MOST_NUMBERS:,} numbers.")
    rows = values.astype(np.float64).tolist()
    return "\n".join("\t".join(map(repr, row)) for row in rows)
