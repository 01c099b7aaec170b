"""Notch lists and veto lists: files of intervals in frequency and in time that are left out.

They are read in the layouts that the field's tools write, and given to all baselines or to some.
A list of intervals is an array of shape (interval, 2), whose rows run from low to high.
"""

import csv
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.diagnostics import files as diagnostics
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io import tables
from stochpe.io.columns import MOST_LINES_ABOVE, unit_in_hertz
from stochpe.io.tables import NumberRows, parse_list, plain_title
from stochpe.io.text import PathLike
from stochpe.limits import MAX_INTERVAL_ROWS
from stochpe.log import count
from stochpe.physics.detectors import Baseline, names_baseline, names_detector_of
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import EARLIEST_GPS, around, touching

#: A file, several, or a table of them by baseline.
FileLists = PathLike | Sequence[PathLike] | Mapping[str, PathLike | Sequence[PathLike]] | None

_MAX_BYTES = 100_000_000
_LINE_LIST_COLUMNS = (
    "frequency or spacing",
    "kind",
    "offset",
    "first harmonic",
    "last harmonic",
    "left width",
    "right width",
)
_GATE_COLUMNS = ("time", "half-width", "taper")
#: The detectors record nothing above this, so a larger number is a time or a log's entry.
_HIGHEST_FREQUENCY = 8192.0
#: Notches of up to this many bins are lines, and a comb of them may well take most of a band.
_BINS_OF_A_LINE = 4
#: No GPS time is above this, unless it stands for "for ever" or is in milliseconds.
_LATEST_GPS = 1e10
#: A gate is a few seconds long. Larger numbers after a time are something else.
_LONGEST_GATE = 64.0

_NO_TITLE_OF_GATES = re.compile(r"freq|snr|(?<!half.)dur|length|cat|flag|amp|signif")
_TITLES_OF_INTERVALS = re.compile(r"(low|min|start|begin).*(high|max|end|stop)", re.IGNORECASE)
_TITLES_OF_EDGES = (
    r"((f|freq\w*|gps|t)[ _]?)?(low|min|start|begin)([ _]?(f|freq\w*|gps|time))?",
    r"((f|freq\w*|gps|t)[ _]?)?(high|max|end|stop)([ _]?(f|freq\w*|gps|time))?",
)
_TITLE_OF_ROW_NUMBERS = re.compile(r"|index|id|n|no\.?|num\w*|seg\w*")


@dataclass
class Exclusions:
    """A baseline's notches in Hz and vetoes in GPS seconds, and what their files left to say."""

    notches: Floats = field(default_factory=lambda: np.empty((0, 2)))
    vetoes: Floats = field(default_factory=lambda: np.empty((0, 2)))
    remarks: Remarks = field(default_factory=Remarks)


def by_baseline(
    baselines: Sequence[Baseline], notch: Sequence[str], veto: Sequence[str] = ()
) -> dict[str, Exclusions]:
    """Gather each baseline's intervals from items "PATH", "H1L1=PATH" or "H1=PATH"."""
    exclusions = {baseline.name: Exclusions() for baseline in baselines}

    def each_use(
        items: Sequence[str], read: Callable[[str, Remarks], Floats]
    ) -> Iterator[tuple[Exclusions, Floats]]:
        """Read each file once, and yield its intervals for each baseline that it is given for."""
        for target, path in map(split_item, items):
            names = _baselines_meant(target, path, baselines)
            remarks = Remarks()
            intervals = read(path, remarks)
            for name in names:
                exclusions[name].remarks.add(remarks)
                yield exclusions[name], intervals

    for excluded, notches in each_use(notch, read_notches):
        excluded.notches = np.concatenate([excluded.notches, notches])
    for excluded, vetoes in each_use(veto, read_vetoes):
        excluded.vetoes = np.concatenate([excluded.vetoes, vetoes])
    return exclusions


def _baselines_meant(target: str, path: str, baselines: Sequence[Baseline]) -> set[str]:
    """Return the names of the baselines that a baseline's or a detector's name, or none, means."""
    names = {
        baseline.name
        for baseline in baselines
        if not target or names_baseline(target, baseline) or names_detector_of(target, baseline)
    }
    if not names:
        known = dict.fromkeys(baseline.name for baseline in baselines)
        raise StochpeError(
            f"{path} is given for '{target}', but the data's baselines are {', '.join(known)}. "
            "Name one of them or of their detectors."
        )
    return names


def as_file_list(files: FileLists) -> list[str]:
    """Return a path, a list of them, or a table of them by baseline, as "[BASELINE=]PATH" items."""
    if files is None:
        return []
    if isinstance(files, Mapping):
        return [f"{name}={file}" for name, paths in files.items() for file in as_file_list(paths)]
    if isinstance(files, str | os.PathLike):
        return [os.fspath(files)]
    if isinstance(files, list | tuple):
        return [file for entry in files for file in as_file_list(entry)]
    raise StochpeError(f"Expected a file or a list of files, not {files!r:.60}.")


def split_item(item: str) -> tuple[str, str]:
    """Split "NAME=PATH", or return an empty name for a plain path, which may hold an "=" too."""
    name, _, path = item.partition("=")
    is_plain_path = not path or os.sep in name or os.path.exists(item)
    return ("", item) if is_plain_path else (name, path)


def notched_bins(grid: Grid, notches: Floats) -> Bools:
    """Say which bins, [f − Δf/2, f + Δf/2], touch a notch."""
    return touching(around(grid.frequencies, grid.step), notches)


def about_notches(grid: Grid, notches: Floats) -> list[Caveat]:
    """Warn if notches that are wider than lines take most of an input's bins."""
    widths = notches[:, 1] - notches[:, 0]
    wide = notches[widths > _BINS_OF_A_LINE * grid.step]
    return diagnostics.about_wide_notches(grid, notched_bins(grid, wide))


# Notch lists


def read_notches(path: str, remarks: Remarks | None = None) -> Floats:
    """Read rows of "low, high, description" or "[low, high] Hz", or a list of lines and combs."""
    remarks = remarks or Remarks()
    text = _list_text(path, "notch list", "low, high")
    if _is_empty(text):
        return _no_intervals(text, f"{path} lists no notch, so it removes nothing", remarks)

    first_row = tables.first_row(text)
    if len(first_row) >= len(_LINE_LIST_COLUMNS) and first_row[1] in (0, 1, 2):
        notches = _lines_and_combs(parse_list(text, path, _LINE_LIST_COLUMNS, MAX_INTERVAL_ROWS))
        remarks.assume(f"{path} lists lines and combs: {count(len(notches), 'frequency range')}")
        return notches

    table = parse_list(text, path, ("low", "high"), MAX_INTERVAL_ROWS)
    low, high = table.values.T
    if low[0] in (0, 1) and (np.diff(low) == 1).all() and len(first_row) > 2:
        raise StochpeError(
            f"{path}: its first column seems to number the rows. Remove that column."
        )
    table.require(
        np.isfinite(low), "an interval runs from low to high, and low must be a finite frequency."
    )
    high_is_width = (high >= 0) & (high < low / 2)
    table.require(
        ~high_is_width,
        "an interval runs from low to high, but column 2 looks like a width. Export each notch's "
        "two edges.",
    )
    notches = _intervals(table)
    if further := _further_intervals(table, 0.0, _HIGHEST_FREQUENCY):
        line, first, last = further[0]
        raise StochpeError(
            f"{path}, line {line}: {first:.12g} to {last:.12g} may be a second notch. Give it a "
            "row of its own, or put # before it if it is none."
        )
    remarks.note(_about_further_numbers(table, "notched"))
    return notches * _unit_of_edges(text, path)


def _lines_and_combs(table: NumberRows) -> Floats:
    """Expand the continuous-wave searches' layout into one notch for each line or tooth.

    Kind 0 is a line. Kinds 1 and 2 are combs with teeth at offset + n × spacing, and in kind 2 the
    widths grow with n.
    """
    table.require(np.isfinite(table.values).all(axis=1), "the values must be finite.")
    spacing, kind, offset, first, last, left, right = table.values.T
    table.require(np.isin(kind, (0, 1, 2)), "the kind must be 0 for a line, or 1 or 2 for a comb.")
    table.require((spacing > 0) & (left >= 0) & (right >= 0), "spacing and widths are positive.")
    first = np.where(kind == 0, 1, first)
    last = np.where(kind == 0, 1, last)
    table.require(
        (first % 1 == 0) & (last % 1 == 0) & (first >= 0) & (first <= last),
        "a comb's harmonics are whole numbers, from first to last.",
    )
    teeth = last - first + 1
    table.require(
        np.cumsum(teeth) <= MAX_INTERVAL_ROWS,
        f"the combs pass the limit of {MAX_INTERVAL_ROWS:,} notches. Cut them to the band.",
    )

    teeth_before = np.cumsum(teeth) - teeth
    row = np.repeat(np.arange(teeth.size), teeth.astype(int))  # of each tooth
    harmonic = first[row] + np.arange(row.size) - teeth_before[row]
    centre = offset[row] + harmonic * spacing[row]
    growth = np.where(kind[row] == 2, harmonic, 1)
    return np.stack([centre - growth * left[row], centre + growth * right[row]], axis=-1)


def _unit_of_edges(text: str, path: str) -> float:
    """Return the unit in Hz that a notch list's titles give its two edges."""
    for line in reversed(tables.lines_above(text)):
        titles = tables.split_titles(line, r"[,;|\s]+")
        if len(titles) > 1 and _TITLES_OF_INTERVALS.search(" ".join(titles[:2])):
            return unit_in_hertz(titles[1], path)
    return 1.0


# Veto lists


def read_vetoes(path: str, remarks: Remarks | None = None) -> Floats:
    """Read rows of GPS "start end", segwizard's "index start end duration", or gates."""
    remarks = remarks or Remarks()
    text = _list_text(path, "veto list", "GPS start, end")
    if _is_empty(text):
        return _no_intervals(text, f"{path} lists no interval, so it vetoes nothing", remarks)

    first_row = tables.first_row(text)
    if len(first_row) == 3 and first_row[0] > EARLIEST_GPS and max(first_row[1:]) <= _LONGEST_GATE:
        return _read_gates(text, path, remarks)

    is_indexed = len(first_row) > 2 and first_row[0] < EARLIEST_GPS < first_row[2]
    columns = ("index", "start", "end") if is_indexed else ("start", "end")
    table = parse_list(text, path, columns, MAX_INTERVAL_ROWS)
    _check_gps_times(table, remarks)
    vetoes = _intervals(table)
    further = [(first, last) for _, first, last in _further_intervals(table, EARLIEST_GPS, np.inf)]
    if further:
        remarks.assume(f"{path} has rows with several intervals, which are all vetoed")
        vetoes = np.concatenate([vetoes, further])
    remarks.note(_about_further_numbers(table, "vetoed", used=further))
    return vetoes


def _check_gps_times(table: NumberRows, remarks: Remarks) -> None:
    width = table.values.shape[1]
    start, end = table.values[:, -2:].T
    end_is_width = (start > EARLIEST_GPS) & (end < EARLIEST_GPS)
    table.require(
        ~end_is_width,
        f"column {width} is no GPS time, but a width or the like. Export each interval's start "
        "and end, in GPS seconds.",
    )
    table.require(
        (end > EARLIEST_GPS) & ~(start > _LATEST_GPS), "these are not GPS times. Convert them."
    )
    # One interval may reach back to the beginning of time. More than one cannot be meant to.
    early = (start > 0) & (start < EARLIEST_GPS)
    table.require(
        np.cumsum(early) < 2,
        f"column {width - 1} is no GPS time. Export each interval's start and end.",
    )
    if early.any():
        line = table.lines[early][0]
        remarks.note([diagnostics.veto_from_no_gps_time(table.path, line, start[early][0])])


def _read_gates(text: str, path: str, remarks: Remarks) -> Floats:
    """Return the interval that each gate touches, with its tapers."""
    titles = [plain_title(title) for title in next(tables.title_rows(text, 3), [])]
    if any(_NO_TITLE_OF_GATES.search(title) for title in titles[1:]):
        raise StochpeError(
            f"{path} has the columns {', '.join(titles)}, so it lists neither intervals nor "
            "gates. Export each interval's start and end, in GPS seconds."
        )
    remarks.assume(f"{path} lists gates: a time, then the half-width and the taper around it")

    table = parse_list(text, path, _GATE_COLUMNS, MAX_INTERVAL_ROWS)
    time, half_width, taper = table.values.T
    lengths = table.values[:, 1:]
    is_gps = (time > EARLIEST_GPS) & (time < _LATEST_GPS)
    is_brief = ((lengths >= 0) & (lengths <= _LONGEST_GATE)).all(axis=1)
    has_no_more = np.array([not numbers for numbers in table.further])
    table.require(
        is_gps & is_brief & has_no_more,
        "each row of a list of gates must be a GPS time in seconds, a half-width and a taper, of "
        f"up to {_LONGEST_GATE:g} s. Otherwise export each interval's start and end.",
    )
    return around(time, 2 * (half_width + taper))


# Both kinds of list


def _list_text(path: str, what: str, expected: str) -> str:
    text = _edges_first(tables.table_text(path, what, _MAX_BYTES))
    tables.refuse_other_forms(text, path, expected)
    return text


def _edges_first(text: str) -> str:
    """Move the columns that are titled as an interval's edges to the front, line for line."""
    lines = text.split("\n")
    for number, line in enumerate(lines[:MOST_LINES_ABOVE], start=1):
        separator = next((mark for mark in "\t;|," if mark in line), None)
        titles = _cells(line.lstrip("#% "), separator)
        names = [plain_title(title) for title in titles]
        edges = [
            column
            for pattern in _TITLES_OF_EDGES
            for column, name in enumerate(names)
            if re.fullmatch(pattern, name)
        ]
        if len(edges) == 2:
            title_line = number
            break
    else:
        return text

    content = dict(tables.content_lines(text))
    rows = {
        number: _cells(row, separator) for number, row in content.items() if number > title_line
    }
    if edges == [0, 1] or any(len(cells) != len(titles) for cells in rows.values()):
        return text
    # A comment such as "# Notches: low high" has as many words as three columns have titles.
    may_be_prose = separator is None or title_line not in content
    is_numbered = _TITLE_OF_ROW_NUMBERS.fullmatch(names[0])
    if may_be_prose and not is_numbered and all(map(_begins_with_edges, rows.values())):
        return text

    notes = [
        column for column, name in enumerate(names) if not _TITLE_OF_ROW_NUMBERS.fullmatch(name)
    ]
    order = list(dict.fromkeys(edges + notes))
    for number, cells in {title_line: titles, **rows}.items():
        lines[number - 1] = "\t".join(cells[column] for column in order)
    return "\n".join(lines)


def _cells(line: str, separator: str | None) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
    return [cell.strip() for cell in cells]


def _begins_with_edges(cells: list[str]) -> bool:
    try:
        return float(cells[0]) <= float(cells[1])
    except ValueError:
        return False


def _is_empty(text: str) -> bool:
    """Say whether a list has nothing but comments and, at most, its columns' titles."""
    lines = [line for _, line in tables.content_lines(text)]
    if len(lines) != 1:
        return not lines
    has_data = re.search(r"[\d<{]", lines[0])  # numbers, XML or JSON
    return bool(_TITLES_OF_INTERVALS.search(lines[0])) and not has_data


def _no_intervals(text: str, consequence: str, remarks: Remarks) -> Floats:
    remarks.assume(consequence)
    remarks.note(diagnostics.about_empty_list(text, consequence))
    return np.empty((0, 2))


def _intervals(table: NumberRows) -> Floats:
    """Return the last two of a list's leading columns."""
    intervals = table.values[:, -2:]
    low, high = intervals.T
    table.require((low >= 0) & (low <= high), "an interval runs from low to high. Correct it.")
    return intervals


def _unexplained(table: NumberRows) -> Iterator[tuple[int, float, float, list[float]]]:
    """Yield each row's line, edges and further numbers, less any that is its length or half."""
    for line, values, further in zip(table.lines, table.values, table.further, strict=True):
        low, high = values[-2:].tolist()
        length = high - low
        rounding = min(1.0, 0.5 * length) if low > EARLIEST_GPS else 0.01 * length
        unexplained = [
            number
            for number in further
            if not min(abs(number - length), abs(2 * number - length)) <= rounding
        ]
        if unexplained:
            yield int(line), low, high, unexplained


def _further_intervals(
    table: NumberRows, lowest: float, highest: float
) -> list[tuple[int, float, float]]:
    """Return each rising pair of further numbers that reaches beyond its row's own interval.

    Each comes after its line. Only numbers from `lowest` to `highest` count, and each only once.
    """
    intervals = []
    for line, low, high, numbers in _unexplained(table):
        next_unused = 0
        for place, (first, last) in enumerate(pairwise(numbers)):
            is_interval = lowest < first < last <= highest
            is_within_row = low <= first < last <= high
            if place >= next_unused and is_interval and not is_within_row:
                intervals.append((line, first, last))
                next_unused = place + 2
    return intervals


def _about_further_numbers(
    table: NumberRows, fate: str, used: Sequence[tuple[float, float]] = ()
) -> list[Caveat]:
    """Warn of the first number that might be a flag, a category or a width, and so choose rows.

    One within its row's interval is harmless, and so are the edges of intervals that were `used`.
    """
    used_edges = {edge for interval in used for edge in interval}
    for line, low, high, numbers in _unexplained(table):
        for number in numbers:
            if not low <= number <= high and number not in used_edges:
                return [diagnostics.unread_number(table.path, line, number, fate)]
    return []
