"""Notch lists and time vetoes: files of intervals, for all baselines or for some."""

import os
from collections.abc import Callable, Sequence

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.errors import StochpeError
from stochpe.files.tables import Table, content_lines, is_number, parse_table, split_fields
from stochpe.files.text import read_text
from stochpe.limits import MAX_INTERVAL_ROWS
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.intervals import around, touching
from stochpe.physics.naming import names_baseline, names_detector_of

_MAX_BYTES = 100_000_000
#: No GPS time of an observing run is below this, and no row number is above it.
_EARLIEST_GPS = 1e8


def read_notches(path: str) -> Floats:
    """Read rows of "low, high, description", or the older "[low, high] Hz  description"."""
    text = read_text(path, "notch list", _MAX_BYTES)
    table = parse_table(text, path, ("low", "high"), MAX_INTERVAL_ROWS, notes=True)
    low = table.values[:, 0]
    if low[0] in (0, 1) and (np.diff(low) == 1).all() and _first_three_numbers(text):
        raise StochpeError(
            f"{path}: its first column seems to number the rows. Remove that column."
        )
    return _intervals(table)


def _first_three_numbers(text: str) -> list[float]:
    """Return those of the first row that begins with three, or nothing."""
    for _, line in content_lines(text):
        fields = split_fields(line)[:3]
        if len(fields) == 3 and all(map(is_number, fields)):
            return [float(field.replace(",", ".")) for field in fields]
    return []


def read_vetoes(path: str) -> Floats:
    """Read rows of GPS "start end", or segwizard's "index start end duration"."""
    text = read_text(path, "veto list", _MAX_BYTES)
    row = _first_three_numbers(text)
    indexed = bool(row) and row[0] < _EARLIEST_GPS < row[2]
    columns = ("index", "start", "end") if indexed else ("start", "end")
    table = parse_table(text, path, columns, MAX_INTERVAL_ROWS, notes=True)
    table.require(table.values[:, -1] > _EARLIEST_GPS, "these are not GPS times. Convert them.")
    return _intervals(table)


def _intervals(table: Table) -> Floats:
    low, high = table.values[:, -2:].T
    table.require((low >= 0) & (low <= high), "an interval runs from low to high. Correct it.")
    return table.values[:, -2:]


def split_item(item: str) -> tuple[str, str]:
    """Split "NAME=PATH", or return an empty name for a plain path."""
    name, _, path = item.partition("=")
    return ("", item) if not path or os.sep in name or os.path.exists(item) else (name, path)


def by_baseline(
    files: Sequence[str], read: Callable[[str], Floats], baselines: Sequence[Baseline]
) -> dict[str, Floats]:
    """Gather each baseline's intervals from items "PATH", "H1L1=PATH" or "H1=PATH"."""
    intervals = {baseline.name: np.empty((0, 2)) for baseline in baselines}
    for item in files:
        name, path = split_item(item)
        chosen = [
            one
            for one in baselines
            if not name or names_baseline(name, one) or names_detector_of(name, one)
        ]
        if not chosen:
            raise StochpeError(
                f"{path} is given for '{name}', but the data's baselines are "
                f"{', '.join(intervals)}. Name one of them or of their detectors."
            )
        rows = read(path)
        for name in {baseline.name for baseline in chosen}:
            intervals[name] = np.concatenate([intervals[name], rows])
    return intervals


def notched_bins(grid: Grid, notches: Floats) -> Bools:
    """Say which bins, [f − Δf/2, f + Δf/2], touch a notch."""
    return touching(around(grid.frequencies, grid.step), notches)
