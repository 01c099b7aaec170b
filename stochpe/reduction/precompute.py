"""Reducing segments to a store: plan the parts, reduce each, assemble the chunks, finish."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.errors import StochpeError
from stochpe.io.sealed import Seal
from stochpe.io.text import PathLike
from stochpe.io.writing import check_space, discard
from stochpe.limits import check_lmax, check_orders
from stochpe.log import logger
from stochpe.physics.moments import Sums
from stochpe.reduction import job as jobs
from stochpe.reduction import records
from stochpe.reduction.parts import (
    ChunkNote,
    JobPart,
    assemble_chunk,
    chunk_note_file,
    plan_parts,
    read_tally,
    reduce_part,
)
from stochpe.reduction.tasks import run_tasks
from stochpe.response.overlap import sidereal_orders
from stochpe.segments.inputs import Inputs, OpenedInputs, open_inputs
from stochpe.segments.series import SegmentSeries
from stochpe.segments.source import InputOptions
from stochpe.segments.stream import Tally
from stochpe.store import schema, write
from stochpe.store.schema import Record


def open_for_precompute(
    inputs: Inputs, out: PathLike, lmax: int, full_resolution: bool, options: InputOptions
) -> tuple[OpenedInputs, dict[str, Any]]:
    """Make the checks that need no cluster, and return the inputs and the job's identity."""
    check_lmax(lmax)
    opened = open_inputs(inputs, options)
    jobs.check_output(opened, out)
    for series in opened.series:
        header = series.headers[0]
        if header.kind == "isotropic" and (lmax > 0 or full_resolution):
            flags = "--lmax 0, and no --full-resolution" if full_resolution else "--lmax 0"
            raise StochpeError(
                f"{header.label} is an isotropic spectrum, which holds nothing above l = 0. "
                f"Give {flags}."
            )
        if full_resolution:
            check_orders(sidereal_orders(series.baseline, series.grid.end), series.baseline.name)
    jobs.announce(opened)
    identity = jobs.identify(
        "precompute", opened, options, lmax=int(lmax), full_resolution=bool(full_resolution)
    )
    return opened, identity


class Reduction:
    """One store in the making: its parts and chunks, and which of them are done.

    It takes up whatever an earlier attempt left in `folder`. Call `reduce`, `assemble` and `finish`
    in turn, after which the store is at `root`.
    """

    def __init__(
        self,
        opened: OpenedInputs,
        lmax: int,
        full_resolution: bool,
        folder: Path,
        skip_unreadable: bool,
    ) -> None:
        self.opened = opened
        self.folder = folder
        self.root = folder / "output"
        self.parts = [part for series in opened.series for part in plan_parts(series)]
        self._series = {series.baseline.name: series for series in opened.series}
        self._bare_records = {
            name: records.bare_record(series, lmax, full_resolution)
            for name, series in self._series.items()
        }
        #: Each chunk's baseline and bins, by the file of its note.
        self._chunks = {
            chunk_note_file(folder, name, bins): (name, bins)
            for name, series in self._series.items()
            for bins in schema.frequency_chunks(series.grid.count)
        }
        #: Those of the parts that are done, by their names.
        self._tallies = self._earlier_tallies(skip_unreadable)
        #: Those of the chunks that are written, by their files.
        self._notes = self._earlier_notes()
        check_space(folder, self._bytes_to_come())
        self._seal = jobs.declare_once(folder, self._declare)
        jobs.begin(folder, len(self._tallies), len(self.parts), len(self._chunks))

    def reduce(self, client: Any) -> None:
        """Sum the segments of each part that is not yet done."""
        to_do = [part for part in self.parts if part.name not in self._tallies]
        tasks = map(self._reduce_task, to_do)
        tallies = run_tasks(client, "Reducing segments", tasks, len(to_do), len(self._tallies))
        for part, tally in zip(to_do, tallies, strict=True):
            self._tallies[part.name] = tally

    def assemble(self, client: Any) -> None:
        """Write each chunk of the store that is not yet written."""
        to_do = [path for path in self._chunks if path not in self._notes]
        tasks = (self._assemble_task(*self._chunks[path]) for path in to_do)
        notes = run_tasks(client, "Writing the store", tasks, len(to_do), len(self._notes))
        self._notes.update(zip(to_do, notes, strict=True))

    def finish(self, drop_empty: bool = False) -> list[Record]:
        """Seal the store, and return its baselines. One with no data is refused, or dropped."""
        unreadable = dict(self.opened.unreadable)
        for part in self.parts:
            unreadable |= self._tallies[part.name].unreadable
        for path in self._chunks:
            self._seal |= self._notes[path]["seal"]

        finished = []
        for record in [self._full_record(series) for series in self.opened.series]:
            if drop_empty and not record.counts["cells"]:
                self._drop(record)
            else:
                finished.append(record)
        records.report(finished, unreadable)
        if finished:
            write.finish_store(self.root, finished, self._seal, unreadable)
        return finished

    def _earlier_tallies(self, skip_unreadable: bool) -> dict[str, Tally]:
        """A part that skipped a file is done only if this attempt may skip files too."""
        tallies = {}
        for part in self.parts:
            tally = read_tally(self.folder, part)
            if tally is not None and (skip_unreadable or not tally.unreadable):
                tallies[part.name] = tally
        return tallies

    def _earlier_notes(self) -> dict[Path, ChunkNote]:
        """If any part must be done again, so must every chunk."""
        notes = {}
        for path in self._chunks:
            if len(self._tallies) < len(self.parts):
                path.unlink(missing_ok=True)
            elif note := jobs.read_note(path, self.root):
                notes[path] = note
        return notes

    def _bytes_to_come(self) -> int:
        """Return the space that the chunks and the parts which are not done will take."""
        store_bytes = sum(map(write.bytes_needed, self._bare_records.values()))
        total = int(store_bytes * (1 - len(self._notes) / len(self._chunks)))

        bytes_of_sums = {}
        for name, bins in self._chunks.values():
            one_bin = Sums.zeros(1, self._bare_records[name].orders_at(bins.start))
            bytes_per_bin = sum(array.nbytes for array in one_bin)
            bytes_of_sums[name, bins.start] = (bins.stop - bins.start) * bytes_per_bin
        for part in self.parts:
            if part.name not in self._tallies:
                starts = range(part.bins.start, part.bins.stop, schema.FREQUENCIES_PER_CHUNK)
                total += sum(bytes_of_sums[part.baseline, start] for start in starts)
        return total

    def _declare(self, root: Path) -> Seal:
        self._notes.clear()  # any chunks that were written are gone
        seal: Seal = {}
        for record in self._bare_records.values():
            seal |= write.declare(root, record)
        return seal

    def _reduce_task(self, part: JobPart) -> Callable[[], Tally]:
        reader = self._series[part.baseline].select(np.arange(part.rows.start, part.rows.stop))
        return partial(reduce_part, reader, part, self._bare_records[part.baseline], self.folder)

    def _assemble_task(self, baseline: str, bins: slice) -> Callable[[], ChunkNote]:
        parts = [part for part in self.parts if part.baseline == baseline and part.covers(bins)]
        return partial(assemble_chunk, self._bare_records[baseline], bins, parts, self.folder)

    def _full_record(self, series: SegmentSeries) -> Record:
        baseline = series.baseline.name
        parts = [part for part in self.parts if part.baseline == baseline]
        tallies = [self._tallies[part.name] for part in parts]
        reads_per_segment = sum(part.rows.start == 0 for part in parts)
        notes = [self._notes[path] for path, (name, _) in self._chunks.items() if name == baseline]
        totals = {
            "cells": sum(note["cells"] for note in notes),
            "bins_without_data": sum(note["bins_without_data"] for note in notes),
        }
        bare = self._bare_records[baseline]
        return records.full_record(series, tallies, reads_per_segment, totals, bare)

    def _drop(self, record: Record) -> None:
        discard(self.root / record.baseline, self.folder)
        prefix = f"{record.baseline}/"
        self._seal = {key: stamp for key, stamp in self._seal.items() if not key.startswith(prefix)}
        reasons = "; ".join(records.left_out(record.counts))
        logger.warning("%s has no %s: %s.", self.folder.name, record.baseline, reasons)
