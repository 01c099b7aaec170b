"""Writing segments in the segment layout: as they are for `simulate`, or summed for `fold`."""

from collections.abc import Callable, Mapping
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
from stochpe.segments.inputs import OpenedInputs
from stochpe.segments.series import SegmentSeries
from stochpe.segments.stream import SegmentReader, Tally
from stochpe.store import schema, write

#: A sidereal bin is at least a second long.
MOST_SIDEREAL_BINS = 86164
#: A task holds its rows of the output in memory: a complex CSD and a real weight for each cell.
_CELLS_PER_TASK = 2**21
_BYTES_PER_CELL = 24
#: The fields of a baseline's record that the segment layout keeps.
_RECORDED = {"baseline", "detectors", "inputs", "caveats", "counts", "observed"}


@dataclass(frozen=True, eq=False)
class OutputRows:
    """The rows of one baseline's output, and the row to which each segment goes."""

    series: SegmentSeries
    folded: bool
    #: Each row's length in seconds, and its time.
    duration: float
    times: Floats
    row_of_segment: Ints
    #: The most rows that one task should write.
    most_per_task: int

    @property
    def rows_per_task(self) -> int:
        """It is also the height of a chunk, so that no two tasks share a file."""
        return max(min(self.most_per_task, _CELLS_PER_TASK // self.series.grid.count), 1)

    def task_rows(self, folder: Path) -> dict[Path, slice]:
        """Return each task's rows, by the file of its note."""
        name = self.series.baseline.name
        count = self.times.size
        height = self.rows_per_task
        return {
            folder / "parts" / f"{name}-{start}.json": slice(start, min(start + height, count))
            for start in range(0, count, height)
        }


class _RowsNote(TypedDict):
    """What is kept of some rows that have been written."""

    seal: sealed.Seal
    tally: dict[str, Any]
    cells: int


def unchanged_rows(series: SegmentSeries) -> OutputRows:
    """Give each segment a row of its own."""
    header = series.headers[0]
    return OutputRows(
        series=series,
        folded=header.kind == "folded",
        duration=header.duration,
        times=series.times,
        row_of_segment=np.arange(series.times.size),
        most_per_task=512,
    )


def folded_rows(series: SegmentSeries, bins: int | None) -> OutputRows:
    """Give each of so many sidereal bins a row. By default a bin is half a segment long."""
    for header in series.headers:
        if header.kind != "unfolded":
            raise StochpeError(f"{header.label} is {header.kind} already. Give it to precompute.")
    bins = bins or int(
        np.clip(round(2 * SIDEREAL_DAY / series.durations.min()), 1, MOST_SIDEREAL_BINS)
    )
    times, row_of_segment = fold_times(series.times, bins)
    return OutputRows(
        series=series,
        folded=True,
        duration=SIDEREAL_DAY / bins,
        times=times,
        row_of_segment=row_of_segment,
        most_per_task=32,
    )


def write_segments(
    opened: OpenedInputs,
    outputs: list[OutputRows],
    job: dict[str, Any],
    call: Mapping[str, object],
    out: PathLike,
    workers: int | None,
    scheduler: Any,
    force: bool,
) -> None:
    """Write each baseline's rows on a cluster, or those that an earlier attempt at `job` left."""
    jobs.check_output(opened, out)
    jobs.announce(opened)
    with workspace(out, job, force, call) as folder:
        root = folder / "output"
        seal = jobs.declare_once(folder, partial(_declare, outputs))
        notes: dict[Path, _RowsNote] = {}
        to_do: dict[Path, tuple[OutputRows, slice]] = {}
        cells_to_come = 0
        for output in outputs:
            for path, rows in output.task_rows(folder).items():
                note = jobs.read_note(path, root)
                # Rows that skipped a file are done only if this attempt may skip files too.
                may_skip = output.series.options.skip_unreadable
                if note and (may_skip or not note["tally"]["unreadable"]):
                    notes[path] = note
                else:
                    to_do[path] = (output, rows)
                    cells_to_come += output.series.grid.count * (rows.stop - rows.start)
        check_space(folder, _BYTES_PER_CELL * cells_to_come)
        jobs.begin(folder, len(notes), len(notes) + len(to_do))

        with connect(workers, scheduler, len(to_do)) as client:
            tasks = (_task(output, rows, root, path) for path, (output, rows) in to_do.items())
            written = run_tasks(client, "Writing segments", tasks, len(to_do), len(notes))
        notes.update(zip(to_do, written, strict=True))
        jobs.check_unchanged(opened, job)

        notes_of = {
            output: [notes[path] for path in output.task_rows(folder)] for output in outputs
        }
        _finish(root, notes_of, seal, opened.unreadable)
    logger.info("Wrote %s", out)


def _declare(outputs: list[OutputRows], root: Path) -> sealed.Seal:
    seal: sealed.Seal = {}
    for output in outputs:
        name = output.series.baseline.name
        grid = output.series.grid
        group = zarr.open_group(root, mode="r+", zarr_format=3).create_group(name)
        sizes = {"time": output.times.size, "frequency": grid.count}
        chunks = {"time": output.rows_per_task, "frequency": schema.FREQUENCIES_PER_CHUNK}
        sealed.create_array(group, "csd", sizes, chunks, "complex128", {"units": "1/Hz"})
        sealed.create_array(group, "weight", sizes, chunks, "float64", {"units": "Hz^2"})
        for axis, values, units in [
            ("time", output.times, "s"),
            ("frequency", grid.frequencies, "Hz"),
        ]:
            sealed.create_array(group, axis, {axis: values.size}, {}, "float64", {"units": units})
            seal |= sealed.write_rows(root, f"{name}/{axis}", slice(None), values)
    return seal


def _task(output: OutputRows, rows: slice, root: Path, note_path: Path) -> Callable[[], _RowsNote]:
    in_rows = (output.row_of_segment >= rows.start) & (output.row_of_segment < rows.stop)
    reader = output.series.select(np.flatnonzero(in_rows))
    row_of_segment = output.row_of_segment[reader.numbers]
    folds = bool(output.folded and output.series.unfolded.any())
    return partial(_write_rows, reader, row_of_segment, folds, rows, root, note_path)


def _write_rows(
    reader: SegmentReader,
    row_of_segment: Ints,
    folds: bool,
    rows: slice,
    root: Path,
    note_path: Path,
) -> _RowsNote:
    """Write some rows. If it `folds`, each has the weight Σ w and the CSD Σ wC / Σ w."""
    shape = (rows.stop - rows.start, reader.grid.count)
    csd = np.zeros(shape, np.complex128)
    weight = np.zeros(shape)
    tally = Tally()
    cells = 0
    for block in reader.blocks(slice(0, reader.grid.count), tally):
        places = np.searchsorted(reader.numbers, block.numbers)
        targets = row_of_segment[places] - rows.start
        cells += int(np.count_nonzero(block.own_weight))
        if folds:
            for segment, target in enumerate(targets):  # several may have one target
                csd[target] += block.weighted_csd[segment]
                weight[target] += block.weight[segment]
        else:
            csd[targets] = block.csd
            weight[targets] = block.weight
    if folds:
        csd = np.divide(csd, weight, out=np.zeros_like(csd), where=weight != 0)

    name = reader.baseline.name
    seal = sealed.write_rows(root, f"{name}/csd", rows, csd)
    seal |= sealed.write_rows(root, f"{name}/weight", rows, weight)
    note: _RowsNote = {"seal": seal, "tally": asdict(tally), "cells": cells}
    write_json(note_path, note)
    return note


def _finish(
    root: Path,
    notes_of: dict[OutputRows, list[_RowsNote]],
    seal: sealed.Seal,
    unreadable: dict[str, str],
) -> None:
    seal = dict(seal)
    unreadable = dict(unreadable)
    finished = []
    groups = {}
    for output, notes in notes_of.items():
        for note in notes:
            seal |= note["seal"]
            unreadable |= note["tally"]["unreadable"]
        tallies = [Tally(**note["tally"]) for note in notes]
        totals = {"cells": sum(note["cells"] for note in notes)}
        record = records.full_record(output.series, tallies, 1, totals)
        finished.append(record)
        groups[record.baseline] = record.model_dump(mode="json", include=_RECORDED) | {
            "segment_duration": output.duration,
            "folded": output.folded,
        }
    records.report(finished, unreadable)
    write.finish(root, groups, seal, unreadable, dataset.FORMAT, dataset.FORMAT_VERSION)
