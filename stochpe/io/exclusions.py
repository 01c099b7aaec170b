"""Reading notch lists and veto lists, in the layouts that the field's tools write.

Notch lists and time vetoes: files of intervals, for all baselines or for some.
"""

import csv
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.diagnostics import files as diagnostics
from stochpe.diagnostics.files import about_vetoes as about_vetoes
from stochpe.diagnostics.register import Caveat, Remarks
from stochpe.errors import StochpeError
from stochpe.io.columns import unit_in_hertz
from stochpe.io.tables import (
    Table,
    content_lines,
    first_row,
    lines_above,
    parse_list,
    plain_title,
    refuse_other_forms,
    split_titles,
    table_text,
    title_rows,
)
from stochpe.io.text import PathLike
from stochpe.limits import MAX_INTERVAL_ROWS
from stochpe.log import count
from stochpe.physics.detectors import Baseline, names_baseline, names_detector_of
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import EARLIEST_GPS, around, touching

_MAX_BYTES = 100_000_000
_LINE_LIST = (
    *("frequency or spacing", "kind", "offset", "first harmonic", "last harmonic"),
    *("left width", "right width"),
)
_GATE = ("time", "half-width", "taper")
#: No GPS time is above this, unless it stands for "for ever" or is in milliseconds.
_LATEST_GPS = 1e10
#: A gate is a few seconds long. Larger numbers after a time are something else.
_LONGEST_GATE = 64.0
_NO_TITLE_OF_GATES = re.compile(r"freq|snr|(?<!half.)dur|length|cat|flag|amp|signif")
#: The detectors record nothing above this, so a larger number is a time or a log's entry.
_HIGHEST_FREQUENCY = 8192.0
_TITLE_OF_INTERVALS = re.compile(r"(low|min|start|begin).*(high|max|end|stop)", re.IGNORECASE)
_EDGES = (
    r"((f|freq\w*|gps|t)[ _]?)?(low|min|start|begin)([ _]?(f|freq\w*|gps|time))?",
    r"((f|freq\w*|gps|t)[ _]?)?(high|max|end|stop)([ _]?(f|freq\w*|gps|time))?",
)
_MOST_LINES_ABOVE = 100
_NUMBERS_THE_ROWS = re.compile(r"|index|id|n|no\.?|num\w*|seg\w*")


def read_notches(path: str, remarks: Remarks | None = None) -> Floats:
    """Read rows of "low, high, description" or "[low, high] Hz", or a list of lines and combs."""
    remarks = remarks or Remarks()
    text = _edges_first(table_text(path, "notch list", _MAX_BYTES))
    refuse_other_forms(text, path, ("low", "high"))
    if _is_empty(text):
        _note_empty(text, f"{path} lists no notch, so it removes nothing", remarks)
        return np.empty((0, 2))
    row = first_row(text)
    if len(row) >= len(_LINE_LIST) and row[1] in (0, 1, 2):
        notches = _teeth(parse_list(text, path, _LINE_LIST, MAX_INTERVAL_ROWS))
        remarks.assume(f"{path} lists lines and combs: {count(len(notches), 'frequency range')}")
        return notches

    table = parse_list(text, path, ("low", "high"), MAX_INTERVAL_ROWS)
    low, high = table.values.T
    if low[0] in (0, 1) and (np.diff(low) == 1).all() and len(row) > 2:
        raise StochpeError(
            f"{path}: its first column seems to number the rows. Remove that column."
        )
    table.require(
        ~((high >= 0) & (high < low / 2)),
        "an interval runs from low to high, but column 2 looks like a width. Export each notch's "
        "two edges.",
    )
    notches = _intervals(table)
    for line, first, last in _further_intervals(table, 0.0, _HIGHEST_FREQUENCY):
        raise StochpeError(
            f"{path}, line {line}: {first:.12g} to {last:.12g} may be a second notch. Give it a "
            "row of its own, or put # before it if it is none."
        )
    _doubt_other_columns(table, notches, "notched", remarks)
    return notches * _unit_of_edges(text, path)


def _edges_first(text: str) -> str:
    """Move the columns that are titled as an interval's edges to the front, line for line."""
    lines = text.split("\n")
    rows = dict(content_lines(text))
    for place, line in enumerate(lines[:_MOST_LINES_ABOVE]):
        separator = next((mark for mark in "\t;|," if mark in line), None)
        titles = _cells(line.lstrip("#% "), separator)
        names = list(map(plain_title, titles))
        edges = [n for edge in _EDGES for n, name in enumerate(names) if re.fullmatch(edge, name)]
        if len(edges) != 2:
            continue
        below = {
            number: _cells(row, separator) for number, row in rows.items() if number > place + 1
        }
        if edges == [0, 1] or any(len(cells) != len(titles) for cells in below.values()):
            return text
        # A comment such as "# Notches: low high" has as many words as three columns have titles.
        may_be_prose = separator is None or place + 1 not in rows
        is_numbered = _NUMBERS_THE_ROWS.fullmatch(names[0])
        if may_be_prose and not is_numbered and all(map(_begins_with_edges, below.values())):
            return text
        notes = [n for n, name in enumerate(names) if not _NUMBERS_THE_ROWS.fullmatch(name)]
        order = list(dict.fromkeys(edges + notes))
        for number, cells in {place + 1: titles, **below}.items():
            lines[number - 1] = "\t".join(cells[n] for n in order)
        return "\n".join(lines)
    return text


def _begins_with_edges(cells: list[str]) -> bool:
    try:
        return float(cells[0]) <= float(cells[1])
    except ValueError:
        return False


def _cells(line: str, separator: str | None) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator)) if separator else line.split()
    return [cell.strip() for cell in cells]


def _unit_of_edges(text: str, path: str) -> float:
    """Return the unit in Hz that a notch list's titles give its two edges."""
    for line in reversed(lines_above(text)):
        titles = split_titles(line, r"[,;|\s]+")
        if len(titles) > 1 and _TITLE_OF_INTERVALS.search(" ".join(titles[:2])):
            return unit_in_hertz(titles[1], path)
    return 1.0


def read_vetoes(path: str, remarks: Remarks | None = None) -> Floats:
    """Read rows of GPS "start end", segwizard's "index start end duration", or gates."""
    remarks = remarks or Remarks()
    text = _edges_first(table_text(path, "veto list", _MAX_BYTES))
    refuse_other_forms(text, path, ("GPS start", "end"))
    if _is_empty(text):
        _note_empty(text, f"{path} lists no interval, so it vetoes nothing", remarks)
        return np.empty((0, 2))
    row = first_row(text)
    if len(row) == 3 and row[0] > EARLIEST_GPS and max(row[1:]) <= _LONGEST_GATE:
        titles = [plain_title(title) for title in next(title_rows(text, 3), [])]
        if any(map(_NO_TITLE_OF_GATES.search, titles[1:])):
            raise StochpeError(
                f"{path} has the columns {', '.join(titles)}, so it lists neither intervals nor "
                "gates. Export each interval's start and end, in GPS seconds."
            )
        remarks.assume(f"{path} lists gates: a time, then the half-width and the taper around it")
        return _gates(parse_list(text, path, _GATE, MAX_INTERVAL_ROWS))

    indexed = len(row) > 2 and row[0] < EARLIEST_GPS < row[2]
    columns = ("index", "start", "end") if indexed else ("start", "end")
    table = parse_list(text, path, columns, MAX_INTERVAL_ROWS)
    start, end = table.values[:, -2:].T
    table.require(
        ~((start > EARLIEST_GPS) & (end < EARLIEST_GPS)),
        f"column {len(columns)} is no GPS time, but a width or the like. Export each interval's "
        "start and end, in GPS seconds.",
    )
    table.require(
        (end > EARLIEST_GPS) & ~(start > _LATEST_GPS), "these are not GPS times. Convert them."
    )
    # One interval may reach back to the beginning of time. More than one cannot be meant to.
    early = (start > 0) & (start < EARLIEST_GPS)
    table.require(
        np.cumsum(early) < 2,
        f"column {len(columns) - 1} is no GPS time. Export each interval's start and end.",
    )
    if early.any():
        remarks.note(
            [diagnostics.veto_from_no_gps_time(path, table.lines[early][0], start[early][0])]
        )
    vetoes = _intervals(table)
    if further := [pair for _, *pair in _further_intervals(table, EARLIEST_GPS, np.inf)]:
        remarks.assume(f"{path} has rows with several intervals, which are all vetoed")
        vetoes = np.concatenate([vetoes, further])
    _doubt_other_columns(table, vetoes, "vetoed", remarks)
    return vetoes


def _is_empty(text: str) -> bool:
    """Say whether a list has nothing but comments and, at most, its columns' titles."""
    lines = [line for _, line in content_lines(text)]
    return not lines or (
        len(lines) == 1
        and bool(_TITLE_OF_INTERVALS.search(lines[0]))
        and not re.search(r"[\d<{]", lines[0])
    )


def _note_empty(text: str, note: str, remarks: Remarks) -> None:
    remarks.assume(note)
    remarks.note(diagnostics.about_empty_list(text, note))


def _intervals(table: Table) -> Floats:
    low, high = table.values[:, -2:].T
    table.require((low >= 0) & (low <= high), "an interval runs from low to high. Correct it.")
    return table.values[:, -2:]


def _teeth(table: Table) -> Floats:
    """Expand the continuous-wave searches' layout.

    Kind 0 is a line. Kinds 1 and 2 are combs with teeth at offset + n × spacing, and in kind 2 the
    widths grow with n.
    """
    table.require(np.isfinite(table.values).all(axis=1), "the values must be finite.")
    spacing, kind, offset, first, last, left, right = table.values.T
    table.require(np.isin(kind, (0, 1, 2)), "the kind must be 0 for a line, or 1 or 2 for a comb.")
    table.require((spacing > 0) & (left >= 0) & (right >= 0), "spacing and widths are positive.")
    first, last = np.where(kind == 0, 1, [first, last])
    table.require(
        (first % 1 == 0) & (last % 1 == 0) & (first >= 0) & (first <= last),
        "a comb's harmonics are whole numbers, from first to last.",
    )
    teeth = last - first + 1
    table.require(
        np.cumsum(teeth) <= MAX_INTERVAL_ROWS,
        f"the combs pass the limit of {MAX_INTERVAL_ROWS:,} notches. Cut them to the band.",
    )
    row = np.repeat(np.arange(teeth.size), teeth.astype(int))
    harmonic = first[row] + np.arange(row.size) - (np.cumsum(teeth) - teeth)[row]
    centre, growth = offset[row] + harmonic * spacing[row], np.where(kind[row] == 2, harmonic, 1)
    return np.stack([centre - growth * left[row], centre + growth * right[row]], axis=-1)


def _gates(table: Table) -> Floats:
    time, half_width, taper = table.values.T
    table.require(
        (time > EARLIEST_GPS)
        & (time < _LATEST_GPS)
        & np.array([not numbers for numbers in table.further])
        & ((table.values[:, 1:] >= 0) & (table.values[:, 1:] <= _LONGEST_GATE)).all(axis=1),
        "each row of a list of gates must be a GPS time in seconds, a half-width and a taper, of "
        f"up to {_LONGEST_GATE:g} s. Otherwise export each interval's start and end.",
    )
    return around(time, 2 * (half_width + taper))


def _unexplained(table: Table) -> Iterator[tuple[int, Floats, list[float]]]:
    """Yield each row's line, interval and further numbers, less any that is just its length."""
    for line, values, numbers in zip(table.lines, table.values, table.further, strict=True):
        low, high = values[-2:].tolist()
        length = high - low
        rounding = min(1.0, 0.5 * length) if low > EARLIEST_GPS else 0.01 * length
        if left := [
            one for one in numbers if not min(abs(one - length), abs(2 * one - length)) <= rounding
        ]:
            yield int(line), values[-2:], left


def _further_intervals(
    table: Table, lowest: float, highest: float
) -> Iterator[tuple[int, float, float]]:
    """Yield each rising pair of further numbers that reaches beyond its row's own interval."""
    for line, (low, high), numbers in _unexplained(table):
        taken = -1
        for place, (first, last) in enumerate(pairwise(numbers)):
            if (
                place > taken
                and lowest < first < last <= highest
                and not low <= first < last <= high
            ):
                taken = place + 1
                yield line, first, last


def _doubt_other_columns(table: Table, intervals: Floats, fate: str, remarks: Remarks) -> None:
    """Warn of numbers that might be a flag, a category or a width, and so choose other rows."""
    edges = set(intervals[len(table.values) :].ravel().tolist())
    for line, (low, high), numbers in _unexplained(table):
        if others := [one for one in numbers if not low <= one <= high and one not in edges]:
            remarks.note([diagnostics.unread_number(table.path, line, others[0], fate)])
            return


#: A comb of lines that are each narrower than this may well take more.
_BINS_OF_A_LINE = 4


@dataclass
class Exclusions:
    """A baseline's notches in Hz and vetoes in GPS seconds, and what their files left to say."""

    notches: Floats = field(default_factory=lambda: np.empty((0, 2)))
    vetoes: Floats = field(default_factory=lambda: np.empty((0, 2)))
    remarks: Remarks = field(default_factory=Remarks)


#: A file, several, or a table of them by baseline.
FileLists = PathLike | Sequence[PathLike] | Mapping[str, PathLike | Sequence[PathLike]] | None


def as_file_list(files: FileLists) -> list[str]:
    """Return a path, a list of them, or a table of them by baseline, as "[BASELINE=]PATH" items."""
    if isinstance(files, Mapping):
        return [f"{name}={file}" for name, some in files.items() for file in as_file_list(some)]
    if isinstance(files, str | os.PathLike):
        return [os.fspath(files)]
    if files is None or isinstance(files, list | tuple):
        return [file for some in files or () for file in as_file_list(some)]
    raise StochpeError(f"Expected a file or a list of files, not {files!r:.60}.")


def split_item(item: str) -> tuple[str, str]:
    """Split "NAME=PATH", or return an empty name for a plain path."""
    name, _, path = item.partition("=")
    return ("", item) if not path or os.sep in name or os.path.exists(item) else (name, path)


def by_baseline(
    baselines: Sequence[Baseline], notch: Sequence[str], veto: Sequence[str] = ()
) -> dict[str, Exclusions]:
    """Gather each baseline's intervals from items "PATH", "H1L1=PATH" or "H1=PATH"."""
    found = {baseline.name: Exclusions() for baseline in baselines}
    for items, read, kind in [(notch, read_notches, "notches"), (veto, read_vetoes, "vetoes")]:
        for name, path in map(split_item, items):
            chosen = {
                one.name
                for one in baselines
                if not name or names_baseline(name, one) or names_detector_of(name, one)
            }
            if not chosen:
                raise StochpeError(
                    f"{path} is given for '{name}', but the data's baselines are "
                    f"{', '.join(found)}. Name one of them or of their detectors."
                )
            rows = read(path, remarks := Remarks())
            for own in map(found.__getitem__, chosen):
                setattr(own, kind, np.concatenate([getattr(own, kind), rows]))
                own.remarks.add(remarks)
    return found


def notched_bins(grid: Grid, notches: Floats) -> Bools:
    """Say which bins, [f − Δf/2, f + Δf/2], touch a notch."""
    return touching(around(grid.frequencies, grid.step), notches)


def about_notches(grid: Grid, notches: Floats) -> list[Caveat]:
    """Warn of notches that take most of an input's bins, as a list of bands to keep would."""
    wide = notches[notches[:, 1] - notches[:, 0] > _BINS_OF_A_LINE * grid.step]
    return diagnostics.about_wide_notches(grid, notched_bins(grid, wide))
