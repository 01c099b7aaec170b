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
from stochpe.io.tables import Table, is_number, plain_title, table_text
from stochpe.io.text import PathLike

#: A column's title, or its number from 0.
ColumnChoice = str | int | None

FREQUENCY = re.compile(r"(?!.*mask)(([a-z]+[ _])?freq|(f|nu|ν|[km]?hz)($|[ _(/])|f[km]?hz$)")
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
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9}
#: A factor that a title mentions, as in "C [1e-6]" or "h^2 Omega".
SCALE = re.compile(
    r"\b1e[+-]?\d+|10(?:\^|\*\*)\S*\d|10⁻\w+|(?<![a-z\d])h_?0?(?:\^2|\*\*2|²|2(?![\w.]))"
)
_TRUTHS = {"true": "1", "false": "0"}
#: Untitled text with fewer rows than this, and more columns, may have been saved on its side.
_FEW = 8
#: More words than this make a comment, and no title.
_MOST_WORDS = 4
_MOST_LINES_ABOVE = 100


@dataclass(frozen=True)
class Columns:
    table: Table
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
        return _unwrapped(self.titles[column])[1]

    def named(self, pattern: re.Pattern[str] | str) -> list[int]:
        return [n for n in range(self.width) if re.match(pattern, self.name(n))]

    def numbers(self, column: int) -> Floats:
        """Return a column, with any logarithm undone."""
        if column in self.words:
            line, cell = self.words[column]
            raise StochpeError(
                f"{self.path}, line {line}: {cell[:30]!r} is not a number. Correct it, or start a "
                "comment with #."
            )
        values = self.table.values[:, column]
        logarithm, _ = _unwrapped(self.titles[column])
        if logarithm == "log":
            raise StochpeError(
                f"{self.path}: the title '{self.titles[column]}' does not say which logarithm it "
                "is. Write log10 or ln."
            )
        with np.errstate(over="ignore"):
            if logarithm == "ln":
                return np.exp(values)
            return 10**values if logarithm else values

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
        titled = [n for n in free if re.fullmatch(usual, self.name(n))]
        on_their_own = [n for n in free if not _BESIDE.search(self.name(n))]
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
        taken = {*taken, *self.named("index$|unnamed")}
        return [n for n in range(self.width) if n not in taken and not self._is_text(n)]

    def listed(self, columns: Collection[int]) -> str:
        return ", ".join(f"{n} ({self.titles[n]})" if self.titles[n] else str(n) for n in columns)

    def along_frequency(self) -> tuple["Columns", int, Floats]:
        """Return it in order of frequency, with the number of that column, and its values in Hz."""
        # A comment such as "# against frequency" has as many words as two columns have titles.
        titled = [n for n in self.named(FREQUENCY) if not n or self._reaches_one_hertz(n)]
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
        order = np.arange(hertz.size)[:: -1 if hertz[0] > hertz[-1] else 1]
        order = order[np.argsort(hertz[order], kind="stable")]
        table = Table(self.path, self.table.values[order], self.table.lines[order])
        return replace(self, table=table), column, hertz[order]

    def _hertz(self, column: int) -> Floats:
        if column not in self.named(FREQUENCY):
            return self.numbers(column)
        return self.numbers(column) * unit_in_hertz(self.titles[column], self.path)

    def _reaches_one_hertz(self, column: int) -> bool:
        return not self._is_text(column) and bool((self._hertz(column) >= 1).any())

    def _is_text(self, column: int) -> bool:
        return column in self.words and bool(np.isnan(self.table.values[:, column]).all())

    def _find(self, chosen: str | int, key: str) -> int:
        if type(chosen) is int and 0 <= chosen < self.width:
            return chosen
        if isinstance(chosen, str):
            for spelt in (str, plain_title, lambda title: re.sub(r"[\W_]", "", plain_title(title))):
                found = [
                    n for n, one in enumerate(self.titles) if one and spelt(one) == spelt(chosen)
                ]
                if len(found) == 1:
                    return found[0]
        hint = suggest(chosen, self.titles) if isinstance(chosen, str) and any(self.titles) else ""
        raise StochpeError(
            f"{self.path}: {key} is {chosen!r}, but must be the title or the number of one of its "
            f"columns: {self.listed(range(self.width))}. {hint}".strip()
        )


def unit_in_hertz(title: str, path: str) -> float:
    """Return the size of the unit that a frequency's title states."""
    if re.search(r"rad[/ ]|[a-z] ?/ ?\(?(?!1 ?Hz)(\d|f)|mhz|MHZ", title) or SCALE.search(
        title.lower()
    ):
        raise StochpeError(
            f"{path}: its frequencies are titled '{title}'. Give them in Hz, and title them so."
        )
    prefix = re.search(r"(?:(?<![A-Za-z])|(?<=^f))([kKMGmuµn])H?h?[zZ]\b", title)
    return _PREFIXES[prefix[1]] if prefix else 1.0


def _unwrapped(title: str) -> tuple[str, str]:
    """Split "log10(f/Hz)" into "log10" and "f/hz"."""
    bracketed = re.sub(r"^([^\[ ]*(?:log|ln|lg)[_{}\d]*) ?\[(.*)\]", r"\1(\2)", title.lower())
    plain = plain_title(re.sub(r"(log[_{}\d]*|ln|lg) \(", r"\1(", bracketed))
    if not (found := _LOGARITHM.fullmatch(plain)):
        return "", plain
    return found[1], re.sub(r"^\((.*)\)$", r"\1", found[2].strip())


def read_columns(
    path: PathLike, what: str, expected: str, max_rows: int, axis: re.Pattern[str] = FREQUENCY
) -> Columns:
    """Read a table. `expected` says what its rows hold, and `axis` matches its first's title."""
    return parse_columns(table_text(path, what), str(path), expected, max_rows, axis)


def parse_columns(
    text: str, path: str, expected: str, max_rows: int, axis: re.Pattern[str] = FREQUENCY
) -> Columns:
    tables.refuse_other_forms(text, path, (expected,))
    rows, lines = _split_rows(text, path, expected, max_rows)
    values, words = _to_numbers(rows, lines, path)
    titles = find_titles(text, values, axis)
    table = Table(path, values, np.array(lines))
    if not any(titles) and not words and _is_on_its_side(values):
        table = Table(path, values.T, np.full(len(values.T), lines[0]))
        titles = find_titles(text, table.values, axis)
    return Columns(table, titles, "\n".join(tables.lines_above(text)), words)


def split_cells(line: str) -> list[str]:
    has_decimal_commas = re.fullmatch(r"[-+\deE,]+( +[-+\deE,]+)+", line) and not re.search(
        r", | ,|,$", line
    )
    cells = line.split() if has_decimal_commas else tables.split_fields(line)
    return [_TRUTHS.get(cell.lower(), cell) if cell.isalpha() else cell for cell in cells]


def _split_rows(
    text: str, path: str, expected: str, max_rows: int
) -> tuple[list[list[str]], list[int]]:
    """The first row's last number sets the width. Words may follow that on any row."""
    rows: list[list[str]] = []
    lines: list[int] = []
    width = 0
    for number, line in tables.content_lines(text):
        cells = split_cells(line)
        if not rows:
            if tables.is_title(line, cells, max(len(cells), 1)):
                continue
            words = list(takewhile(lambda cell: not is_number(cell), reversed(cells)))
            width = len(cells) - len(words) or len(cells)
        if len(cells) < width or (len(cells) > width and is_number(cells[width])):
            raise StochpeError(
                f"{path}, line {number} ({line[:60]!r}): it has {len(cells)} values, but line "
                f"{lines[0]} has {width} numbers. Each row should hold {expected}; start a comment "
                "with #."
            )
        rows.append(cells[:width])
        lines.append(number)
        if len(rows) > max_rows:
            raise tables.too_long(path, max_rows)
    if not rows:
        raise StochpeError(f"{path} has no rows of numbers. Expected {expected}.")
    return rows, lines


def _to_numbers(
    rows: list[list[str]], lines: list[int], path: str
) -> tuple[Floats, dict[int, tuple[int, str]]]:
    """A cell that is no number is NaN, and is refused only if its column is used."""
    words: dict[int, tuple[int, str]] = {}
    for line, row in zip(lines, rows, strict=True):
        for column, cell in enumerate(row):
            if not is_number(cell):
                words.setdefault(column, (line, cell))
                row[column] = "nan"
    return tables.to_numbers(rows, lines, path), words


def _is_on_its_side(values: Floats) -> bool:
    """Spot what `numpy.savetxt(path, (f, omega))` writes."""
    steps = np.diff(values[0])
    is_wide = 1 < len(values) < _FEW < values.shape[1]
    return bool(is_wide and ((steps > 0).all() or (steps < 0).all()))


def find_titles(text: str, values: Floats, axis: re.Pattern[str]) -> list[str]:
    """Return the row of titles that names the axis, or else the nearest that is as wide."""

    def names_axis(titles: list[str]) -> bool:
        are_units = "-" in titles
        return not are_units and any(axis.match(_unwrapped(title)[1]) for title in titles)

    width = values.shape[1]
    candidates = list(tables.title_rows(text, width))
    if (values[:, 0] == values[0, 0] + np.arange(len(values))).all() and values[0, 0] in (0, 1):
        # pandas and R give the rows' numbers no title.
        shorter = filter(names_axis, tables.title_rows(text, width - 1))
        candidates += [["index", *titles] for titles in shorter]
    for line in reversed(tables.lines_above(text)):
        # Titles of several words, or titles of further columns that hold words.
        first, *rest = tables.split_titles(line, r"[,;|\s]+") or [""]
        if names_axis([first]) and len(rest) >= width:
            separated = tables.split_titles(line, r"[,;|\t]+")
            if len(separated) > width:
                candidates.append(separated[:width])
            elif width == 2 and len(rest) <= _MOST_WORDS:
                candidates.append([first, " ".join(rest)])
    uncommented = [line for _, line in tables.content_lines(text[:100_000])][:_MOST_LINES_ABOVE]
    sure = list(tables.title_rows("\n".join(uncommented), width))
    candidates = [one for one in candidates if one in sure or _are_titles(one, axis)]
    found = next(filter(names_axis, candidates), candidates[0] if candidates else [""] * width)
    return _with_units(found, text)


def _are_titles(words: list[str], axis: re.Pattern[str]) -> bool:
    """Say whether a comment's words are titles, and not such prose as "kHz detector"."""
    names = [_unwrapped(word)[1] for word in words]
    has_axis = any(axis.match(name) and not re.fullmatch("[km]?hz", name) for name in names)
    return has_axis or any(re.match(_QUANTITY, name) or "(" in name for name in names[1:])


def _with_units(titles: list[str], text: str) -> list[str]:
    """Join the titles to a row of units, such as "[kHz] [1]", that is just above the numbers."""
    last = next((line for line in reversed(tables.lines_above(text)) if line), "")
    units = re.split(r"[,;|\s]+", last)
    if len(units) != len(titles) or not re.fullmatch(r"[\[(]?[kKMGmuµn]Hz[\])]?", units[0]):
        return titles
    if not any(titles) or units == titles:
        return titles
    return [f"{title} [{unit.strip('[]()')}]" for title, unit in zip(titles, units, strict=True)]
