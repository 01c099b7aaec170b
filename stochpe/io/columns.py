"""A table of some quantity against frequency or ℓ, read by its titles.

Its rows and columns may be in any order, among any others. A title that says that a column is a
logarithm, or is in other units, is obeyed or refused.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, suggest
from stochpe.io import tables
from stochpe.io.tables import NumberRows, is_number, plain_title, table_text
from stochpe.io.text import PathLike

#: A column's title, or its number from 0.
ColumnChoice = str | int | None

#: The titles of the two axes.
FREQUENCY = re.compile(r"(?!.*mask)(([a-z]+[ _])?freq|(f|nu|ν|[km]?hz)($|[ _(/])|f[km]?hz$)")
ELL = re.compile(r"(l|ells?|ℓ|multipoles?|degree)$")
#: A factor that a title mentions, as in "C [1e-6]" or "h^2 Omega".
SCALE = re.compile(
    r"\b1e[+-]?\d+|10(?:\^|\*\*)\S*\d|10⁻\w+|(?<![a-z\d])h_?0?(?:\^2|\*\*2|²|2(?![\w.]))"
)
#: Titles are looked for in this many lines at the top of a text.
MOST_LINES_ABOVE = 100

#: The titles of columns that go beside a quantity, and are never the quantity itself.
_BESIDE = re.compile(
    r"(?<![a-z])(sig(ma)?|σ|std(ev)?|err(or)?s?|unc\w*|var(iance)?|delta|low(er)?|upp?(er)?|high|"
    r"min|max|mask|flag)(?![a-z])"
)
#: What tells the titles of columns from a comment that has as many words.
_QUANTITY = (
    r"(?:freq\w*|f|nu|omega\w*|ω|[ap]sd|strain|sigma|c_?(?:l|ell|ℓ)|[sh]_?[hcn]|[chmy])(?![a-z])"
)
#: The "log" of "log spaced" is none, and nor is the "ln" of "LNGS".
_LOGARITHM = re.compile(
    rf"(log_?10|lg|ln|log)_?(\(.*\)|{_QUANTITY}.*|(?<=10)(?!_?(?:spac|scal|grid|bin|sampl|uni)).+)"
)
_NO_FREQUENCY = re.compile(r"(k|z|t|period|time|redshift|wavenumber|wavelength)([(/].*)?")
#: Radians a second, a ratio such as f/f0, or a unit that may be either mHz or MHz.
_NOT_IN_HERTZ = re.compile(r"rad[/ ]|[a-z] ?/ ?\(?(?!1 ?Hz)(\d|f)|mhz|MHZ")
_PREFIXED_HERTZ = re.compile(r"(?:(?<![A-Za-z])|(?<=^f))([kKMGmuµn])H?h?[zZ]\b")
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9}
_TRUTHS = {"true": "1", "false": "0"}
#: Untitled text with fewer rows than this, and more columns, may have been saved on its side.
_FEW_ROWS = 8
#: More words than this make a comment, and no title.
_MOST_WORDS = 4


@dataclass(frozen=True)
class Columns:
    """A table's numbers, with what its file says of them. Columns are numbered from 0."""

    table: NumberRows
    #: As they are written, or empty if the file has none.
    titles: list[str]
    #: All that stands above the numbers.
    heading: str
    #: For each column that has a cell which is no number, the first one's line and text.
    words: Mapping[int, tuple[int, str]]

    @property
    def path(self) -> str:
        return self.table.path

    @property
    def width(self) -> int:
        return self.table.values.shape[1]

    def name(self, column: int) -> str:
        """Return what a column holds: its plain title, less any "log10"."""
        return _quantity_in(self.titles[column])

    def named(self, pattern: re.Pattern[str] | str) -> list[int]:
        """Return the columns whose names begin with a pattern."""
        return [column for column in range(self.width) if re.match(pattern, self.name(column))]

    def listed(self, columns: Collection[int]) -> str:
        """Return some columns' numbers and titles, for a message."""
        return ", ".join(
            f"{column} ({self.titles[column]})" if self.titles[column] else str(column)
            for column in columns
        )

    def numbers(self, column: int) -> Floats:
        """Return a column, with any logarithm undone."""
        if column in self.words:
            line, cell = self.words[column]
            raise StochpeError(
                f"{self.path}, line {line}: {cell[:30]!r} is not a number. Correct it, or start a "
                "comment with #."
            )
        values = self.table.values[:, column]
        logarithm, _ = _split_logarithm(self.titles[column])
        if not logarithm:
            return values
        if logarithm == "log":
            raise StochpeError(
                f"{self.path}: the title '{self.titles[column]}' does not say which logarithm it "
                "is. Write log10 or ln."
            )
        with np.errstate(over="ignore"):
            return np.exp(values) if logarithm == "ln" else 10**values

    def along_frequency(self) -> tuple["Columns", int, Floats]:
        """Return it in order of frequency, with the number of that column, and its values in Hz."""
        # A comment such as "# against frequency" has as many words as two columns have titles.
        # So a later column is the frequency only if its values might be.
        titled = [
            column
            for column in self.named(FREQUENCY)
            if column == 0 or self._reaches_one_hertz(column)
        ]
        if not titled and _NO_FREQUENCY.fullmatch(self.name(0)):
            raise StochpeError(
                f"{self.path}: its first column is titled '{self.titles[0]}', but must be the "
                "frequency in Hz. Convert it."
            )
        column = titled[0] if titled else 0
        hertz = self._hertz(column)
        self.table.require(np.isfinite(hertz), "the frequency must be a finite number of Hz.")
        self.table.require(
            hertz >= 0, "a frequency cannot be negative. If it is a logarithm, title it log10(f)."
        )

        # Rows that share a frequency make a step, whose two sides must not change places.
        order = np.arange(hertz.size)
        if hertz[0] > hertz[-1]:
            order = order[::-1]
        order = order[np.argsort(hertz[order], kind="stable")]
        table = NumberRows(self.path, self.table.values[order], self.table.lines[order])
        return replace(self, table=table), column, hertz[order]

    def choose(
        self, chosen: ColumnChoice, taken: Collection[int], usual: str, key: str = "column"
    ) -> int:
        """Return the column that the setting `key` names, or else the only one that can be meant.

        `taken` are those in use already, and `usual` is the pattern of the quantity's own title.
        """
        free = self.candidates(taken)
        if chosen is not None:
            column = self._find(chosen, key)
            if column in taken:
                raise StochpeError(
                    f"{self.path}: {key} is {chosen!r}, but columns count from 0, and the values "
                    f"are in {self.listed(free)}."
                )
            return column
        titled = [column for column in free if re.fullmatch(usual, self.name(column))]
        on_their_own = [column for column in free if not _BESIDE.search(self.name(column))]
        for candidates in (free, titled, on_their_own):
            if len(candidates) == 1:
                return candidates[0]
        if not free:
            raise StochpeError(f"{self.path} has too few columns of numbers: it has {self.width}.")
        raise StochpeError(
            f"{self.path} has several columns that may be meant: {self.listed(free)}. Set {key} "
            "to the title or the number of one, counted from 0."
        )

    def candidates(self, taken: Collection[int]) -> list[int]:
        """Return the columns of numbers that are not taken, and do not just number the rows."""
        excluded = {*taken, *self.named("index$|unnamed")}
        return [
            column
            for column in range(self.width)
            if column not in excluded and not self._is_text(column)
        ]

    def _find(self, chosen: str | int, key: str) -> int:
        """Return the column of a number, or of a title, which is matched ever more loosely."""
        if type(chosen) is int and 0 <= chosen < self.width:
            return chosen
        hint = ""
        if isinstance(chosen, str) and any(self.titles):
            for spelling in (str, plain_title, _letters_of):
                matches = [
                    column
                    for column, title in enumerate(self.titles)
                    if title and spelling(title) == spelling(chosen)
                ]
                if len(matches) == 1:
                    return matches[0]
            hint = suggest(chosen, self.titles)
        raise StochpeError(
            f"{self.path}: {key} is {chosen!r}, but must be the title or the number of one of its "
            f"columns: {self.listed(range(self.width))}. {hint}".strip()
        )

    def _hertz(self, column: int) -> Floats:
        if column not in self.named(FREQUENCY):
            return self.numbers(column)
        return self.numbers(column) * unit_in_hertz(self.titles[column], self.path)

    def _reaches_one_hertz(self, column: int) -> bool:
        return not self._is_text(column) and bool((self._hertz(column) >= 1).any())

    def _is_text(self, column: int) -> bool:
        return column in self.words and bool(np.isnan(self.table.values[:, column]).all())


def read_columns(
    path: PathLike, what: str, expected: str, max_rows: int, axis: re.Pattern[str] = FREQUENCY
) -> Columns:
    """Read a table from a file of any kind that `table_text` takes.

    For messages, `what` names the file's role and `expected` says what its rows hold. `axis`
    matches the title of the column along which it runs, and so picks out the row of titles.
    """
    return parse_columns(table_text(path, what), str(path), expected, max_rows, axis)


def parse_columns(
    text: str, path: str, expected: str, max_rows: int, axis: re.Pattern[str] = FREQUENCY
) -> Columns:
    """The same, from the file's text."""
    tables.refuse_other_forms(text, path, expected)
    rows, lines = _split_rows(text, path, expected, max_rows)
    values, words = _to_numbers(rows, lines, path)
    titles = _find_titles(text, values, axis)
    if not any(titles) and not words and _is_on_its_side(values):
        values = values.T
        lines = [lines[0]] * len(values)
        titles = _find_titles(text, values, axis)
    heading = "\n".join(tables.lines_above(text))
    return Columns(NumberRows(path, values, np.array(lines)), titles, heading, words)


# The numbers


def _split_rows(
    text: str, path: str, expected: str, max_rows: int
) -> tuple[list[list[str]], list[int]]:
    """Return each row's cells, and its line.

    The first row's last number sets the width. Words may follow that on any row.
    """
    rows: list[list[str]] = []
    lines: list[int] = []
    width = 0
    content = iter(tables.content_lines(text))
    for number, line in content:
        cells = split_cells(line)
        if not rows:
            first_line = line
            if tables.is_title(line, cells, max(len(cells), 1)):
                continue
            closing_words = list(takewhile(lambda cell: not is_number(cell), reversed(cells)))
            width = len(cells) - len(closing_words) or len(cells)
        if len(cells) < width or (len(cells) > width and is_number(cells[width])):
            _, following = next(content, (0, ""))
            if len(rows) == 1 and len(split_cells(following)) == len(cells):  # the first is odd
                problem = f"it has {width} numbers, but the next rows have {len(cells)} values"
                raise tables.bad_row(path, lines[0], first_line, problem, expected)
            problem = f"it has {len(cells)} values, but line {lines[0]} has {width} numbers"
            raise tables.bad_row(path, number, line, problem, expected)
        rows.append(cells[:width])
        lines.append(number)
        if len(rows) > max_rows:
            raise tables.too_long(path, max_rows)
    if not rows:
        raise tables.no_rows(path, expected)
    return rows, lines


def split_cells(line: str) -> list[str]:
    """Split a row, which may have decimal commas between spaces. True and false become 1 and 0."""
    has_no_points = re.fullmatch(r"[-+\deE,]+( +[-+\deE,]+)+", line)
    has_decimal_commas = has_no_points and not re.search(r", | ,|,$", line)
    cells = line.split() if has_decimal_commas else tables.split_fields(line)
    return [_TRUTHS.get(cell.lower(), cell) if cell.isalpha() else cell for cell in cells]


def _to_numbers(
    rows: list[list[str]], lines: list[int], path: str
) -> tuple[Floats, dict[int, tuple[int, str]]]:
    """Return the values and `Columns.words`. A word is NaN, and is refused only if it is used."""
    words: dict[int, tuple[int, str]] = {}
    for line, row in zip(lines, rows, strict=True):
        for column, cell in enumerate(row):
            if not is_number(cell):
                words.setdefault(column, (line, cell))
                row[column] = "nan"
    return tables.to_numbers(rows, lines, path), words


def _is_on_its_side(values: Floats) -> bool:
    """Spot what `numpy.savetxt(path, (f, omega))` writes."""
    row_count, width = values.shape
    steps = np.diff(values[0])
    first_row_is_axis = (steps > 0).all() or (steps < 0).all()
    return bool(1 < row_count < _FEW_ROWS < width and first_row_is_axis)


# The titles


def _find_titles(text: str, values: Floats, axis: re.Pattern[str]) -> list[str]:
    """Return the row of titles that names the axis, or else the nearest that is as wide."""
    width = values.shape[1]
    candidates = list(tables.title_rows(text, width))
    if _numbers_the_rows(values[:, 0]):  # pandas and R give that column no title
        for titles in tables.title_rows(text, width - 1):
            if _names_axis(titles, axis):
                candidates.append(["index", *titles])
    candidates += _overlong_titles(text, width, axis)

    # A line that is no comment must be titles. A comment may be prose.
    top_lines = [line for _, line in tables.content_lines(text[: tables.MAX_HEADING_LENGTH])]
    uncommented = list(tables.title_rows("\n".join(top_lines[:MOST_LINES_ABOVE]), width))
    candidates = [
        titles for titles in candidates if titles in uncommented or _are_titles(titles, axis)
    ]
    if not candidates:
        return [""] * width
    best = next((titles for titles in candidates if _names_axis(titles, axis)), candidates[0])
    return _with_units(best, text)


def _numbers_the_rows(column: Floats) -> bool:
    return column[0] in (0, 1) and bool((column == column[0] + np.arange(column.size)).all())


def _overlong_titles(text: str, width: int, axis: re.Pattern[str]) -> list[list[str]]:
    """Read the lines that begin with the axis's title, and have more words than there are columns.

    They may hold a title of several words, or the titles of further columns that hold words.
    """
    candidates = []
    for line in reversed(tables.lines_above(text)):
        words = tables.split_titles(line, r"[,;|\s]+")
        if len(words) <= width or not _names_axis(words[:1], axis):
            continue
        separated = tables.split_titles(line, r"[,;|\t]+")
        if len(separated) > width:
            candidates.append(separated[:width])
        elif width == 2 and len(words[1:]) <= _MOST_WORDS:
            candidates.append([words[0], " ".join(words[1:])])
    return candidates


def _names_axis(titles: list[str], axis: re.Pattern[str]) -> bool:
    are_units = "-" in titles  # as in "Hz  -"
    return not are_units and any(axis.match(_quantity_in(title)) for title in titles)


def _are_titles(words: list[str], axis: re.Pattern[str]) -> bool:
    """Say whether a comment's words are titles, and not such prose as "kHz detector"."""
    names = [_quantity_in(word) for word in words]
    has_axis = any(axis.match(name) and not re.fullmatch("[km]?hz", name) for name in names)
    return has_axis or any(re.match(_QUANTITY, name) or "(" in name for name in names[1:])


def _with_units(titles: list[str], text: str) -> list[str]:
    """Join the titles to a row of units, such as "[kHz] [1]", that is just above the numbers."""
    last_line = next((line for line in reversed(tables.lines_above(text)) if line), "")
    units = re.split(r"[,;|\s]+", last_line)
    if len(units) != len(titles) or not re.fullmatch(r"[\[(]?[kKMGmuµn]Hz[\])]?", units[0]):
        return titles
    if not any(titles) or units == titles:
        return titles
    return [f"{title} [{unit.strip('[]()')}]" for title, unit in zip(titles, units, strict=True)]


def unit_in_hertz(title: str, path: str) -> float:
    """Return the size of the unit that a frequency's title states."""
    if _NOT_IN_HERTZ.search(title) or SCALE.search(title.lower()):
        raise StochpeError(
            f"{path}: its frequencies are titled '{title}'. Give them in Hz, and title them so."
        )
    prefixed = _PREFIXED_HERTZ.search(title)
    return _PREFIXES[prefixed[1]] if prefixed else 1.0


def _split_logarithm(title: str) -> tuple[str, str]:
    """Split "log10(f/Hz)" into "log10" and "f/hz". The first is empty if it is no logarithm."""
    # `plain_title` would take the argument of "log10 [f]" or "log10 (f)" for a unit.
    title = re.sub(r"^([^\[ ]*(?:log|ln|lg)[_{}\d]*) ?\[(.*)\]", r"\1(\2)", title.lower())
    title = re.sub(r"(log[_{}\d]*|ln|lg) \(", r"\1(", title)
    plain = plain_title(title)
    match = _LOGARITHM.fullmatch(plain)
    if not match:
        return "", plain
    argument = re.sub(r"^\((.*)\)$", r"\1", match[2].strip())
    return match[1], argument


def _quantity_in(title: str) -> str:
    return _split_logarithm(title)[1]


def _letters_of(title: str) -> str:
    return re.sub(r"[\W_]", "", plain_title(title))
