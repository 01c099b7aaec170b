"""Writing segments in the segment layout: as they are for `simulate`, or summed for `fold`."""

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import zarr

from stochpe.arrays import Floats, Ints
from stochpe.errors import StochpeError
from stochpe.io import sealed
from stochpe.io.ownership import workspace
from stochpe.io.text import PathLike
from stochpe.io.writing import check_space, write_json
from stochpe.log import logger
from stochpe.physics.sidereal import SIDEREAL_DAY, fold_times
from stochpe.reduction import job as jobs
from stochpe.reduction import records
from stochpe.reduction.cluster import connect
from stochpe.reduction.tasks import run_tasks
from stochpe.segments.formats import dataset
from stochpe.segments.inputs import Catalogue
from stochpe.segments.series import Series
from stochpe.segments.stream import Selection, Tally
from stochpe.store import schema, write

_MOST_BINS = 86164
#: A task holds its rows of the output in memory, at 24 bytes a cell.
_CELLS_PER_TASK = 2**21


@dataclass(frozen=True, eq=False)
class _Layout:
    """The rows of one baseline's output, and the row to which each segment goes."""

    series: Series
    folded: bool
    duration: float
    times: Floats
    target: Ints
    height: int

    def row_ranges(self) -> list[slice]:
        starts = range(0, self.times.size, self.height)
        return [slice(start, min(start + self.height, self.times.size)) for start in starts]


class _Note(TypedDict):
    """What is kept of some rows that have been written."""

    seal: sealed.Seal
    tally: dict[str, Any]
    cells: int


def _height(series: Series, most: int) -> int:
    return max(min(most, _CELLS_PER_TASK // series.grid.count), 1)


def _as_it_is(series: Series) -> _Layout:
    header, rows = series.headers[0], np.arange(series.times.size)
    folded = header.kind == "folded"
    return _Layout(series, folded, header.duration, series.times, rows, _height(series, 512))


def _folded(series: Series, bins: int | None) -> _Layout:
    for header in series.headers:
        if header.kind != "unfolded":
            raise StochpeError(f"{header.label} is {header.kind} already. Give it to precompute.")
    bins = bins or int(np.clip(round(2 * SIDEREAL_DAY / series.durations.min()), 1, _MOST_BINS))
    times, target = fold_times(series.times, bins)
    return _Layout(series, True, SIDEREAL_DAY / bins, times, target, _height(series, 32))


def _rewrite(
    catalogue: Catalogue,
    layouts: list[_Layout],
    job: dict[str, Any],
    out: PathLike,
    workers: int | None,
    scheduler: Any,
    force: bool,
) -> None:
    jobs.check_output(catalogue, out)
    jobs.announce(catalogue)
    with workspace(out, job, force) as folder:
        root = folder / "output"
        seal = jobs.declare_once(folder, partial(_declare, layouts))
        pieces = {
            folder / "parts" / f"{layout.series.baseline.name}-{rows.start}.json": (layout, rows)
            for layout in layouts
            for rows in layout.row_ranges()
        }
        notes = {
            path: note
            for path, (layout, _) in pieces.items()
            if (note := jobs.read_note(path, root))
            and (layout.series.options.skip_unreadable or not note["tally"]["unreadable"])
        }
        to_do = {path: piece for path, piece in pieces.items() if path not in notes}
        cells = sum(
            one.series.grid.count * (rows.stop - rows.start) for one, rows in to_do.values()
        )
        check_space(folder, 24 * cells)
        jobs.begin(folder, len(notes), len(pieces))
        with connect(workers, scheduler, len(to_do)) as client:
            tasks = (_task(layout, rows, root, path) for path, (layout, rows) in to_do.items())
            written = run_tasks(client, "Writing segments", tasks, len(to_do), len(notes))
        notes |= dict(zip(to_do, written, strict=True))
        jobs.check_unchanged(catalogue, job)

        by_layout = {one: [notes[p] for p in pieces if pieces[p][0] is one] for one in layouts}
        _finish(root, by_layout, seal, catalogue.unreadable)
    logger.info("Wrote %s", out)


def _declare(layouts: list[_Layout], root: Path) -> sealed.Seal:
    seal: sealed.Seal = {}
    for layout in layouts:
        name, grid = layout.series.baseline.name, layout.series.grid
        group = zarr.open_group(root, mode="r+", zarr_format=3).create_group(name)
        sizes = {"time": layout.times.size, "frequency": grid.count}
        chunks = {"time": layout.height, "frequency": schema.FREQUENCIES_PER_CHUNK}
        sealed.create_array(group, "csd", sizes, chunks, "complex128", {"units": "1/Hz"})
        sealed.create_array(group, "weight", sizes, chunks, "float64", {"units": "Hz^2"})
        for axis, values, units in [
            ("time", layout.times, "s"),
            ("frequency", grid.frequencies, "Hz"),
        ]:
            sealed.create_array(group, axis, {axis: values.size}, {}, "float64", {"units": units})
            seal |= sealed.write_rows(root, f"{name}/{axis}", slice(None), values)
    return seal


def _task(layout: _Layout, rows: slice, root: Path, note: Path) -> Callable[[], _Note]:
    chosen = np.flatnonzero((layout.target >= rows.start) & (layout.target < rows.stop))
    selection = layout.series.select(chosen)
    summed = bool(layout.folded and layout.series.unfolded.any())
    return partial(_write_rows, selection, layout.target[selection.index], summed, rows, root, note)


def _write_rows(
    selection: Selection, target: Ints, summed: bool, rows: slice, root: Path, note_path: Path
) -> _Note:
    shape = (rows.stop - rows.start, selection.grid.count)
    csd, weight = np.zeros(shape, np.complex128), np.zeros(shape)
    tally, cells = Tally(), 0
    for block in selection.blocks(slice(0, shape[1]), tally):
        into = target[np.searchsorted(selection.index, block.number)] - rows.start
        cells += int(np.count_nonzero(block.own_weight))
        if not summed:
            csd[into], weight[into] = block.csd, block.weight
            continue
        for row, weighted_csd, segment_weight in zip(
            into, block.weighted_csd, block.weight, strict=True
        ):
            csd[row] += weighted_csd
            weight[row] += segment_weight
    if summed:
        csd = np.divide(csd, weight, out=np.zeros_like(csd), where=weight != 0)

    name = selection.baseline.name
    seal = sealed.write_rows(root, f"{name}/csd", rows, csd)
    seal |= sealed.write_rows(root, f"{name}/weight", rows, weight)
    note: _Note = {"seal": seal, "tally": asdict(tally), "cells": cells}
    write_json(note_path, note)
    return note


def _finish(
    root: Path, notes: dict[_Layout, list[_Note]], seal: sealed.Seal, unreadable: dict[str, str]
) -> None:
    finished, groups = [], {}
    for layout, own_notes in notes.items():
        tallies = [Tally(**note["tally"]) for note in own_notes]
        totals = Counter(cells=sum(note["cells"] for note in own_notes))
        finished.append(record := records.full_record(layout.series, tallies, 1, totals))
        kept = {"baseline", "detectors", "inputs", "caveats", "counts", "observed"}
        groups[record.baseline] = record.model_dump(mode="json", include=kept) | {
            "segment_duration": layout.duration,
            "folded": layout.folded,
        }
        for note, tally in zip(own_notes, tallies, strict=True):
            seal, unreadable = seal | note["seal"], unreadable | tally.unreadable
    records.report(finished, unreadable)
    write.finish(root, groups, seal, unreadable, dataset.FORMAT, dataset.FORMAT_VERSION)
