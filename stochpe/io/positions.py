"""Lists of named positions on the sky, as astronomers type them.

    Terzan 5    17:48:02.3    -24:46:37
    NGC 6397    17 40 44.6    -53 40 41
    Sco X-1     16h19m55.07s  -15°38′24.8″
    Crab        83.633        22.015

A row of titles, if there is one, says which columns are which. Without one, a row's position is
told from its name by its form, and a row that could be read in two ways is refused.
"""

import csv
import re
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from stochpe.errors import StochpeError
from stochpe.io import tables
from stochpe.io.settings import context
from stochpe.io.text import PathLike, decode, read_text

_EXPECTED = "a name, a right ascension and a declination"
_BYTES_A_ROW = 4000

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LAST_PART = r"\d\d?(?:\.\d*)?"
_SIGN = r"(?:[+-]\s*)?"
_IN_UNITS = (
    rf"{_NUMBER} ?(?:h|deg|d|°)"
    rf"(?: ?{_LAST_PART} ?[m'](?: ?{_LAST_PART}(?: ?(?:s|\"|''))?)?)?"
)
#: An angle whose marks say what it is, and one that is three numbers between spaces.
_MARKED = rf"\d{{1,3}}: ?(?:\d\d?: ?)?{_LAST_PART}|{_IN_UNITS}"
_SPACED = rf"\d{{1,3}}\s+\d\d?\s+{_LAST_PART}"
_ANGLE = re.compile(rf"{_SIGN}(?:{_MARKED}|\d{{1,3}}\s+(?:\d\d?\s+)?{_LAST_PART}|{_NUMBER})")
_BARE = re.compile(rf"{_SIGN}{_NUMBER}")
#: Every place at which a sexagesimal position starts, though they overlap.
_SEXAGESIMAL_PAIR = re.compile(
    rf"(?<![^\s(])(?=({_MARKED}|{_SPACED})\s+({_SIGN}(?:{_MARKED}|{_SPACED}))(?![^\s)]))"
)
_WORD = re.compile(rf"{_SIGN}(?:{_MARKED})(?![^\s)])|\"[^\"]*\"|[^\s()]+")
_PLAIN_MARKS = str.maketrans("–—‐‑ʰᵐˢº˚′’″”“", '----hms°°\'\'"""')
#: As 02s.3 stands for 02.3s.
_UNIT_OVER_POINT = re.compile(r"(?<=\d)([s\"])(\.\d+)")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d+[s\"°]?$)")
_RULE = re.compile(r"[-=+|:,`\s]+")

_UNITS = {
    "radians": "rad(?:ians?)?",
    "degrees": "deg(?:rees?)?|°|(?<=j)d",
    "hours": "h|hrs?|hours?|hourangle",
    "sexagesimal": "h+m+s+|d+m+s+|sexagesimal|str",
}
_QUALIFIERS = rf"(?:j|2000|0|icrs|fk[45]|b?1950|in|decimal|{'|'.join(_UNITS.values())})*"
_RA_TITLE = re.compile(rf"(?:ra|rightascension|alpha|α)({_QUALIFIERS})")
_DEC_TITLE = re.compile(rf"(?:declination|delta|decl|dec|de|δ)({_QUALIFIERS})")
_NAME_TITLE = re.compile(r".*name|target|source|object|cluster|pulsar|psr[jb]?|mainid")
#: What joins the words of one title, where spaces also separate the titles.
_WITHIN_TITLE = re.compile(
    r"(?<=right) +| +(?=[jb](?:2000|1950)|icrs\b|in |deg|hours|radians)|(?<= in) +"
    r"|(?:(?<=source)|(?<=target)|(?<=object)|(?<=pulsar)) (?=name)",
    re.IGNORECASE,
)
_PROSE = {"and", "of", "the", "are", "is", "from", "for", "with", "at", "then"}
_UNIT_IN_WORDS = re.compile(
    r"\b(?:ra|ascensions?|positions|angles|coordinates)\b[^,;.\n]*\b(hours|radians)\b",
    re.IGNORECASE,
)
#: What ECSV says of a column.
_DECLARED_UNIT = re.compile(r"name: *([^,]+), *unit: *(\w+)")
_OTHER_FRAME = re.compile(
    r"(?:galactic|ecliptic)[ _]*(?:coord|lon|lat|l\b)|\b(?:[ge]lon|[ge]lat|gl|gb)\b"
    r"|\bl(?:_deg)?\b.{1,12}\bb(?:_deg)?\b|b1950(?![+-])|fk4",
    re.IGNORECASE,
)


class Position(NamedTuple):
    """One row of a list. Its name is empty if the row has none."""

    name: str
    ra_deg: float
    dec_deg: float


class PositionList(NamedTuple):
    positions: list[Position]
    #: Whether all the right ascensions are bare numbers, with nothing to say that they are degrees.
    is_unit_assumed: bool


def read_positions(path: PathLike, what: str, max_rows: int) -> PositionList:
    """Read a text file of equatorial positions. `what` names its role, for messages."""
    text = _plain(read_text(path, what, max_rows * _BYTES_A_ROW))
    tables.refuse_other_forms(text, str(path), _EXPECTED)
    rows = [row for row in tables.content_lines(text) if not _RULE.fullmatch(row[1])]
    with context(path):
        heading = _read_heading(text, rows)
    rows = [(number, line) for number, line in rows if number > heading.last_line]
    if not rows:
        raise tables.no_rows(str(path), _EXPECTED)
    if len(rows) > max_rows:
        raise tables.too_long(str(path), max_rows)

    positions = []
    is_unit_assumed = not heading.ra_unit
    for number, line in rows:
        try:
            name, ra, dec = heading.columns.pick(line) if heading.columns else _find_fields(line)
            positions.append(Position(" ".join(name.split()), *_degrees(ra, dec)))
            _check_unit(ra, heading.ra_unit)
        except StochpeError as problem:
            raise tables.bad_row(str(path), number, line, str(problem), _EXPECTED) from None
        is_unit_assumed &= bool(_BARE.fullmatch(ra))
    return PositionList(positions, is_unit_assumed)


def parse_position(text: str) -> tuple[float, float]:
    """Return the right ascension and declination, in degrees, of text that holds only those."""
    try:
        name, ra, dec = _find_fields(_plain(decode(text.encode(errors="replace"))))
        if name:
            raise StochpeError(f"{name!r} is no part of a position")
        return _degrees(ra, dec)
    except StochpeError as problem:
        raise StochpeError(f"The position {text[:60]!r} cannot be read: {problem}.") from None


def _plain(text: str) -> str:
    return _UNIT_OVER_POINT.sub(r"\2\1", text.translate(_PLAIN_MARKS))


# Angles


def _degrees(ra: str, dec: str) -> tuple[float, float]:
    """Convert a position. A right ascension is in hours if it has parts and no mark of degrees."""
    ra_parts = _parts_of(ra)
    dec_parts = _parts_of(dec)
    if "h" in dec:
        raise StochpeError(f"the declination {dec!r} is in hours")
    if ra.count(":") == 1 and len(dec_parts) == 3:
        raise StochpeError(f"{ra!r} has only two parts, as if a spreadsheet had dropped its hours")

    in_hours = "h" in ra or (len(ra_parts) > 1 and not re.search("[d°]", ra))
    ra_deg = sum(ra_parts) * (15 if in_hours else 1)
    dec_deg = sum(dec_parts)
    if not 0 <= ra_deg <= 360:
        full_turn = "24 hours" if in_hours else "360 degrees"
        raise StochpeError(f"the right ascension {ra!r} must be from 0 to {full_turn}")
    if abs(dec_deg) > 90:
        raise StochpeError(f"the declination {dec!r} must be from -90 to 90 degrees")
    return ra_deg % 360, dec_deg


def _parts_of(angle: str) -> list[float]:
    """Return an angle's parts, each with the sign of the whole and in the unit of the first."""
    if not _ANGLE.fullmatch(angle):
        raise StochpeError(f"{angle[:30]!r} is not an angle")
    parts = [float(part) for part in re.findall(_NUMBER, angle)]
    if any(part >= 60 for part in parts[1:2]) or any(part > 60 for part in parts[2:]):
        raise StochpeError(f"the minutes and seconds of {angle!r} must be below 60")
    if any(part % 1 for part in parts[:-1]):
        raise StochpeError(f"only the last part of {angle!r} may have a fraction")
    sign = -1 if angle.startswith("-") else 1
    return [sign * part / 60**place for place, part in enumerate(parts)]


def _check_unit(ra: str, stated: str) -> None:
    """Refuse a right ascension whose form says one unit, while the file's heading says another."""
    if _BARE.fullmatch(ra) and stated in ("hours", "radians", "sexagesimal"):
        raise StochpeError(
            f"a bare number such as {ra} is taken as degrees, but the heading says {stated}. Give "
            "degrees and title them so, or hours as 17:48:02.3 or 17.8006h"
        )
    if stated == "degrees" and not _BARE.fullmatch(ra) and not re.search("[hd°]", ra):
        raise StochpeError(
            f"{ra!r} would be taken as hours, but the heading says degrees. Correct the heading, "
            "or mark the unit, as in 17h48m02s or 267d00m34s"
        )


# Rows


def _cells(line: str) -> list[str]:
    """Split a row at its tabs, semicolons, bars or commas. One that has none is a single cell."""
    unquoted = re.sub(r"(?<![\d'])\"[^\"]*\"", "", line)
    # The first to occur twice is the separator. One that occurs once may be a part of the name.
    separator = max("\t;|,", key=lambda mark: min(unquoted.count(mark), 2))
    if separator not in unquoted:
        return [line]
    try:
        [cells] = csv.reader([line], delimiter=separator, skipinitialspace=True)
    except csv.Error:
        raise StochpeError("it is too long") from None
    # A spreadsheet puts an apostrophe before text that looks like a number.
    return [_DECIMAL_COMMA.sub(".", cell.strip(" ,").removeprefix("'")) for cell in cells]


def _find_fields(line: str) -> tuple[str, str, str]:
    """Return the name, right ascension and declination of a row with no titles."""
    cells = _cells(line)
    text = "\t".join(cells)
    if pair := _sexagesimal_pair(text):
        before = text[: pair.start(1)].strip(" \t(")
        after = text[pair.end(2) :].strip(" \t)")
        return _name_among((before or after).split("\t")), pair[1], pair[2]

    words = [(word, number) for number, cell in enumerate(cells) for word in _WORD.findall(cell)]
    start, stop = _decimal_pair([word for word, _ in words], [number for _, number in words])
    by_cell = groupby(words[:start] or words[stop:], key=lambda word: word[1])
    name = _name_among([" ".join(word for word, _ in cell) for _, cell in by_cell])
    return name, words[start][0], words[start + 1][0]


def _sexagesimal_pair(text: str) -> re.Match[str] | None:
    pairs = list(_SEXAGESIMAL_PAIR.finditer(text))
    if len(pairs) > 1:  # a number beside the position can pass for a part of it
        pairs = [pair for pair in pairs if pair[2][0] in "+-" or not pair[2][-1].isdigit()]
        if len(pairs) != 1:
            raise StochpeError("its position can be read in two ways. Write it with colons")
    return pairs[0] if pairs else None


def _decimal_pair(words: Sequence[str], cell_of: Sequence[int]) -> tuple[int, int]:
    """Return where a position starts and stops among a row's words, which are in these cells."""
    kinds = "".join("a" if _ANGLE.fullmatch(word) else "w" for word in words)
    runs = [run.span() for run in re.finditer("aa+", kinds)]
    if not runs:
        raise StochpeError("it has no right ascension and declination side by side")
    (start, stop), *others = runs
    if stop - start == 2 and not others:
        return start, stop

    # One whole number more may end a name, as in "Terzan 5", or start one, as in "47 Tuc".
    if stop - start == 3 and not others:
        first, second, third = words[start:stop]
        ends_name = start == 0 or cell_of[start] == cell_of[start - 1]
        if first.isdigit() and ends_name and (stop == len(words) or not second.isdigit()):
            return start + 1, stop
        if third.isdigit() and start == 0 and stop < len(words) and not first.isdigit():
            return start, stop - 1
    raise StochpeError(
        "it is not clear which of its numbers are the position. Title the columns, as name, ra, dec"
    )


def _name_among(cells: Sequence[str]) -> str:
    """Return the first cell that is more than a number, which may only count the rows."""
    named = [cell for cell in cells if cell and not _BARE.fullmatch(cell)]
    return (named or [*cells, ""])[0].strip(' "')


class _Columns(NamedTuple):
    """Where a row of titles puts the fields, among `count` columns."""

    count: int  # type: ignore[assignment]
    name: int | None
    ra: int
    dec: int

    def pick(self, line: str) -> tuple[str, str, str]:
        """Return a row's name, right ascension and declination."""
        cells = _cells(line)
        if len(cells) == 1:
            cells = self._between_spaces(line)
        elif "\t" in line and len(cells) > self.count:  # tabs that only align the columns
            cells = [cell for cell in cells if cell]
        if len(cells) <= max(self.ra, self.dec) or any(cells[self.count :]):
            raise StochpeError(f"it has {len(cells)} values, under {self.count} titles")
        others = [cell for column, cell in enumerate(cells) if column not in (self.ra, self.dec)]
        has_name = self.name is not None and self.name < len(cells)
        name = cells[self.name or 0] if has_name else _name_among(others)
        return name.strip(' "'), cells[self.ra], cells[self.dec]

    def _between_spaces(self, line: str) -> list[str]:
        """Split a row whose name and angles may hold spaces too."""
        words = _WORD.findall(line)
        if len(words) > self.count and (pair := _sexagesimal_pair(line)):
            before = _WORD.findall(line[: pair.start(1)])
            words = [*before, pair[1], pair[2], *_WORD.findall(line[pair.end(2) :])]
        surplus = len(words) - self.count
        if surplus <= 0:
            return words
        start = self.name or 0
        name = words[start : start + surplus + 1]
        numbers = [word for word in name[1:] if _ANGLE.fullmatch(word)]
        if start in (self.ra, self.dec) or len(numbers) > 1 or not all(map(str.isdigit, numbers)):
            return words
        return [*words[:start], " ".join(name), *words[start + surplus + 1 :]]


# The heading


class _Heading(NamedTuple):
    """What stands above the first position."""

    columns: _Columns | None
    #: A key of `_UNITS`, or "" if none is stated.
    ra_unit: str
    #: The number of its last line that is no comment, or 0.
    last_line: int


def _read_heading(text: str, rows: Sequence[tuple[int, str]]) -> _Heading:
    """Find the titles, which may be a comment. Only lines above titles are passed over."""
    first_row = next((number for number, line in rows if _has_position(line)), None)
    lines = text.split("\n")[: None if first_row is None else first_row - 1]
    above = [(number, line) for number, line in rows if number <= len(lines)]
    heading = "\n".join(lines)
    in_words = _UNIT_IN_WORDS.search(heading)
    unit_in_words = in_words[1].lower() if in_words else ""

    uncommented = dict(above)
    comments = [
        (0, line.lstrip("#%/ \t"))
        for number, line in enumerate(lines, start=1)
        if number not in uncommented
    ]
    for number, line in [*above, *reversed(comments)]:
        titles = _titles(line)
        if columns := _columns_of(titles):
            below = [row for row in above if row[0] > number]
            found = _under_titles(titles, columns, number, [*below, *comments])
            return found._replace(ra_unit=found.ra_unit or unit_in_words)

    if frame := _OTHER_FRAME.search(heading):
        raise _other_frame(frame[0])
    return _Heading(None, unit_in_words, 0)


def _has_position(line: str) -> bool:
    """Say whether a line holds anything like a position, sound or not."""
    return bool(re.search(r"\d[\s,;|:h°d\"']+[+-]?\d", re.sub(r"[JB]?(2000|1950)(\.0)?", "", line)))


def _titles(line: str) -> list[str]:
    """Return a line's titles, in lower case and with only their letters and digits."""
    titles = _cells(line)
    if len(titles) == 1:
        titles = tables.split_titles(_WITHIN_TITLE.sub("_", line), r"\s+")
    return [re.sub(r"[^\w°]|_", "", title.lower()) for title in titles]


def _columns_of(titles: list[str]) -> _Columns | None:
    def best(pattern: re.Pattern[str]) -> int | None:
        fitting = [title for title in titles if pattern.fullmatch(title)]
        # These may be other things than a J2000 position, so any other column comes first.
        fitting.sort(key=lambda title: bool(re.search("1950|fk4|rad(?!eg)|alpha|delta", title)))
        return titles.index(fitting[0]) if fitting else None

    ra = best(_RA_TITLE)
    dec = best(_DEC_TITLE)
    if ra is None or dec is None or _PROSE.intersection(titles):
        return None
    return _Columns(len(titles), best(_NAME_TITLE), ra, dec)


def _under_titles(
    titles: list[str], columns: _Columns, number: int, others: Sequence[tuple[int, str]]
) -> _Heading:
    """Take the unit from the titles on this line, a row of units below, or ECSV's comments."""
    ra_title = titles[columns.ra]
    if frame := re.search("1950|fk4", ra_title):
        raise _other_frame(frame[0])
    stated = _RA_TITLE.sub(r"\1", ra_title, count=1)
    for line_number, line in others:
        words = [word for word in _titles(line) if word]
        if words and all(re.fullmatch(_QUALIFIERS, word) for word in words):
            stated += words[0]
            number = max(number, line_number)
        elif (declared := _DECLARED_UNIT.search(line)) and _titles(declared[1]) == [ra_title]:
            stated += declared[2]
    stated = re.sub("icrs|decimal|(?<=j)2000", "", stated)
    for unit in ("sexagesimal", "radians", "degrees", "hours"):
        if re.search(_UNITS[unit], stated):
            return _Heading(columns, unit, number)
    return _Heading(columns, "", number)


def _other_frame(words: str) -> StochpeError:
    return StochpeError(
        f"Its heading has {words!r}, but positions must be equatorial and J2000, not Galactic, "
        "ecliptic or B1950. Convert them, and title the columns name, ra and dec."
    )
