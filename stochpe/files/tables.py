"""Columns of numbers, as scripts, editors and spreadsheets save them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from stochpe.arrays import Bools, Floats, Ints
from stochpe.errors import StochpeError
from stochpe.files.text import PathLike, read_text

_MAX_BYTES = 400_000_000
_COMMENT_MARKS = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])[\"']?\s*[,;\t]")
_FIRST_NUMBER = re.compile(r"[\s\"'\[(,;|]*([+-]?\.?\d|[+-]?(inf|nan)\b)", re.IGNORECASE)
_BRACKETED_PAIR = re.compile(r"\[([^\]]*)\]")
_NUMBER_THEN_SEPARATOR = re.compile(r"[\w.+\-,]+?[\"']? *([;\t|])")
_QUOTED = re.compile(r"\"([^\"]*)\"")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """The leading numbers of each row of a file, and the lines that they came from."""

    path: str
    values: Floats
    lines: Ints

    def require(self, holds: Bools | np.bool_, problem: str) -> None:
        """Refuse, naming the first row for which `holds` is false."""
        if not holds.all():
            row = int(np.argmin(holds))
            numbers = ", ".join(f"{value:.12g}" for value in self.values[row])
            raise StochpeError(f"{self.path}, line {self.lines[row]} ({numbers}): {problem}")


def read_table(
    path: PathLike, what: str, columns: tuple[str, ...], max_rows: int, *, notes: bool = False
) -> Table:
    """Read the named columns. With `notes`, anything may follow them on a row."""
    return parse_table(read_text(path, what, _MAX_BYTES), str(path), columns, max_rows, notes=notes)


def parse_table(
    text: str, path: str, columns: tuple[str, ...], max_rows: int, *, notes: bool = False
) -> Table:
    """Parse rows of numbers. Comments, blank rows and titles above the first row are passed over.

    Any other row that does not parse is refused, so a typo never drops a row silently.
    """
    width = len(columns)
    rows: list[list[str]] = []
    lines: list[int] = []

    def refuse(number: int, line: str, problem: str) -> NoReturn:
        raise StochpeError(
            f"{path}, line {number} ({line[:60]!r}): {problem}. Each row should hold "
            f"{', '.join(columns)}; start a comment with #."
        )

    for number, line in content_lines(text):
        fields = split_fields(line)
        if not rows and _is_title(line, fields, width):
            continue
        if len(fields) < width or (len(fields) > width and not notes):
            refuse(number, line, f"it has {len(fields)} values, not {width}")
        for field in fields[:width]:
            if not is_number(field):
                refuse(number, line, f"{field[:30]!r} is not a number")
        if notes and _may_hold_decimal_commas(line, fields, width):
            refuse(number, line, "its commas may be decimal marks, so write numbers with points")
        rows.append(fields[:width])
        lines.append(number)
        if len(rows) > max_rows:
            raise StochpeError(f"{path} has more than the limit of {max_rows:,} rows. Shorten it.")
    if not rows:
        raise StochpeError(f"{path} has no rows of numbers. Expected {', '.join(columns)}.")
    return Table(path, _to_numbers(rows, lines, path), np.array(lines))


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
    line = line.lstrip(" \t,;|")
    if pair := _BRACKETED_PAIR.match(line.lstrip('"')):
        return [*split_fields(pair[1]), line[pair.end() :]]
    if separator := _NUMBER_THEN_SEPARATOR.match(line.lstrip("\"'")):
        fields = re.split(r",?\s*\t\s*" if separator[1] == "\t" else "[;|]", line)
        if is_number(fields[0].strip(" \"'")):
            return _trimmed(fields)
    line = _QUOTED.sub(lambda quoted: quoted[1].replace(",", "\0"), line)
    return [field.replace("\0", ",") for field in _trimmed(re.split(r"\s*[,;]\s*|\s+", line))]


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


def _is_title(line: str, fields: list[str], width: int) -> bool:
    """Tell a title from a first row, even one whose first cell is mistyped or is no number."""
    later = [field for field in fields[1 : width + 1] if is_number(field)]
    has_measurement = any(re.search(r"[.,eE]|\d{6}", field) for field in later)
    fills_columns = len(fields) >= width > 1 and all(map(is_number, fields[1:width]))
    return not (_FIRST_NUMBER.match(line) or has_measurement or fills_columns)


def _may_hold_decimal_commas(line: str, fields: list[str], width: int) -> bool:
    """Spot "59,5 60,5" and "59,5,60,5", which would be read as other numbers and a note."""
    spills = len(fields) > width and all(field.isdigit() for field in fields[: width + 1])
    return spills and bool(re.match(r"(\d+[ ,]+)?\d+,\d", line))


def _to_numbers(rows: list[list[str]], lines: list[int], path: str) -> Floats:
    """Convert the fields, taking commas as decimal marks only where they can be nothing else."""
    commas = [(n, f) for n, row in zip(lines, rows, strict=True) for f in row if "," in f]
    if commas:
        has_points = any("." in field for row in rows for field in row)
        if has_points or all(_COULD_BE_THOUSANDS.fullmatch(field) for _, field in commas):
            raise StochpeError(
                f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
                "thousands. Write numbers with a decimal point and no grouping."
            )
        rows = [[field.replace(",", ".") for field in row] for row in rows]
    return np.array([[float(field) for field in row] for row in rows])
