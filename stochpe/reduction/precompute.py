"""Reducing segments to a store: plan the parts, reduce each, assemble the chunks, finish."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.errors import StochpeError
from stochpe.io.text import PathLike
from stochpe.io.writing import check_space, discard
from stochpe.limits import check_lmax, check_orders
from stochpe.log import logger
from stochpe.physics.moments import Sums
from stochpe.reduction import job as jobs
from stochpe.reduction import records
from stochpe.reduction.parts import (
    ChunkNote,
    Part,
    assemble_chunk,
    chunk_note,
    plan_parts,
    read_tally,
    reduce_part,
)
from stochpe.reduction.tasks import run_tasks
from stochpe.response.overlap import sidereal_orders
from stochpe.segments.inputs import Catalogue, Inputs, open_inputs
from stochpe.segments.series import Series
from stochpe.segments.source import InputOptions
from stochpe.segments.stream import Tally
from stochpe.store import schema, write
from stochpe.store.schema import Record


def open_for_precompute(
    inputs: Inputs, out: PathLike, lmax: int, full_resolution: bool, options: InputOptions
) -> tuple[Catalogue, dict[str, Any]]:
    """Make the checks that need no cluster, and return the inputs and the job's identity."""
    check_lmax(lmax)
    catalogue = open_inputs(inputs, options)
    jobs.check_output(catalogue, out)
    for series in catalogue.series:
        if (lmax > 0 or full_resolution) and series.headers[0].kind == "isotropic":
            raise StochpeError(
                f"{series.headers[0].label} is an isotropic spectrum, which holds nothing above "
                "l = 0. Give --lmax 0" + ", and no --full-resolution" * bool(full_resolution) + "."
            )
        if full_resolution:
            check_orders(sidereal_orders(series.baseline, series.grid.end), series.baseline.name)
    jobs.announce(catalogue)
    sizes = {"lmax": int(lmax), "full_resolution": bool(full_resolution)}
    return catalogue, jobs.identify("precompute", catalogue, options, **sizes)


class Run:
    """A job's parts and chunks, and which of them are done."""

    def __init__(
        self,
        catalogue: Catalogue,
        lmax: int,
        full_resolution: bool,
        folder: Path,
        skip_unreadable: bool,
    ) -> None:
        self.catalogue, self.folder = catalogue, folder
        self.root = folder / "output"
        self.series = {series.baseline.name: series for series in catalogue.series}
        self.bare = {
            name: records.bare_record(series, lmax, full_resolution)
            for name, series in self.series.items()
        }
        self.parts = [part for series in catalogue.series for part in plan_parts(series)]
        self.chunks = [
            (series, chunk)
            for series in catalogue.series
            for chunk in schema.frequency_chunks(series.grid.count)
        ]
        self.tallies: dict[str, Tally] = {
            part.name: tally
            for part in self.parts
            if (tally := read_tally(folder, part)) and (skip_unreadable or not tally.unreadable)
        }
        self.notes: dict[Path, ChunkNote] = {}
        for path in (self._note_path(series, chunk) for series, chunk in self.chunks):
            if len(self.tallies) < len(self.parts):
                path.unlink(missing_ok=True)
            elif note := jobs.read_note(path, self.root):
                self.notes[path] = note
        check_space(folder, self._bytes_to_come())
        self.seal = jobs.declare_once(folder, self._declare)
        jobs.begin(folder, len(self.tallies), len(self.parts), len(self.chunks))

    def reduce(self, client: Any) -> None:
        to_do = [part for part in self.parts if part.name not in self.tallies]
        tasks = map(self._reduce_task, to_do)
        tallies = run_tasks(client, "Reducing segments", tasks, len(to_do), len(self.tallies))
        self.tallies |= {part.name: tally for part, tally in zip(to_do, tallies, strict=True)}

    def assemble(self, client: Any) -> None:
        to_do = [one for one in self.chunks if self._note_path(*one) not in self.notes]
        tasks = (self._assemble_task(*one) for one in to_do)
        notes = run_tasks(client, "Writing the store", tasks, len(to_do), len(self.notes))
        self.notes |= {self._note_path(*one): note for one, note in zip(to_do, notes, strict=True)}

    def finish(self, drop_empty: bool = False) -> list[Record]:
        """Seal the store, and return its baselines. One with no data is refused, or dropped."""
        unreadable = dict(self.catalogue.unreadable)
        finished = []
        for series in self.catalogue.series:
            parts = self._parts_of(series)
            tallies = [self.tallies[part.name] for part in parts]
            unreadable |= {path: cause for one in tallies for path, cause in one.unreadable.items()}
            totals: Counter[str] = Counter()
            for chunk in schema.frequency_chunks(series.grid.count):
                note = self.notes[self._note_path(series, chunk)]
                self.seal |= note["seal"]
                totals.update(cells=note["cells"], bins_without_data=note["bins_without_data"])
            bands = sum(part.rows.start == 0 for part in parts)
            bare = self.bare[series.baseline.name]
            finished.append(records.full_record(series, tallies, bands, totals, bare))
        for empty in [one for one in finished if drop_empty and not one.counts["cells"]]:
            finished.remove(empty)
            self._drop(empty)
        records.report(finished, unreadable)
        if finished:
            write.finish_store(self.root, finished, self.seal, unreadable)
        return finished

    def _drop(self, record: Record) -> None:
        discard(self.root / record.baseline, self.folder)
        own = f"{record.baseline}/"
        self.seal = {key: stamp for key, stamp in self.seal.items() if not key.startswith(own)}
        reasons = "; ".join(records.left_out(record.counts))
        logger.warning("%s has no %s: %s.", self.folder.name, record.baseline, reasons)

    def _reduce_task(self, part: Part) -> Callable[[], Tally]:
        selection = self.series[part.baseline].select(np.arange(part.rows.start, part.rows.stop))
        return partial(reduce_part, selection, part, self.bare[part.baseline], self.folder)

    def _assemble_task(self, series: Series, chunk: slice) -> Callable[[], ChunkNote]:
        parts = [part for part in self._parts_of(series) if part.covers(chunk)]
        record = self.bare[series.baseline.name]
        return partial(assemble_chunk, record, chunk, parts, self.folder)

    def _parts_of(self, series: Series) -> list[Part]:
        return [part for part in self.parts if part.baseline == series.baseline.name]

    def _note_path(self, series: Series, chunk: slice) -> Path:
        return chunk_note(self.folder, series.baseline.name, chunk)

    def _declare(self, root: Path) -> dict[str, str]:
        self.notes.clear()
        bare = self.bare.values()
        return {key: stamp for record in bare for key, stamp in write.declare(root, record).items()}

    def _bytes_to_come(self) -> int:
        store = sum(map(write.bytes_needed, self.bare.values()))
        sums = {
            (name, chunk.start): (chunk.stop - chunk.start)
            * sum(array.nbytes for array in Sums.zeros(1, record.orders_at(chunk.start)))
            for name, record in self.bare.items()
            for chunk in schema.frequency_chunks(record.grid.count)
        }
        parts = sum(
            sums[part.baseline, start]
            for part in self.parts
            if part.name not in self.tallies
            for start in range(part.bins.start, part.bins.stop, schema.FREQUENCIES_PER_CHUNK)
        )
        return int(store * (1 - len(self.notes) / len(self.chunks))) + parts
