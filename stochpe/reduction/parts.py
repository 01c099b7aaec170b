"""How a baseline's segments are split into parts.

The split depends on the data alone, never on the cluster, and parts are added in a fixed order.
That is why any number of workers gives the same bits.

The two tasks of precompute: reduce a part to its sums, and assemble a chunk of the store.

A part's sums wait on disk in a ZIP file, whose members each have a checksum.
"""

import io
import json
import math
import zipfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypedDict

import numpy as np

from stochpe.arrays import unrepeated
from stochpe.errors import StochpeError
from stochpe.io.sealed import Seal
from stochpe.io.writing import whole_file, write_json
from stochpe.physics import moments
from stochpe.physics.moments import Sums
from stochpe.physics.sidereal import sidereal_angle
from stochpe.response.overlap import overlap
from stochpe.segments.series import Series
from stochpe.segments.stream import Block, Selection, Tally
from stochpe.store.schema import Products, Record, frequency_chunks
from stochpe.store.write import write_chunk

#: A part is about a second's work on sliceable data, and some ten seconds' on frames.
_SLICED_ROWS = 4096
_WHOLE_ROW_CELLS = 2**24
#: Even a small set of files is shared out, if that leaves each part this many segments.
_WANTED_PARTS, _LEAST_ROWS = 8, 32
_MOST_PARTS = 10_000


@dataclass(frozen=True)
class Part:
    """A rectangle of a series. Its bins are one or all of the store's chunks."""

    baseline: str
    rows: slice
    bins: slice

    @property
    def name(self) -> str:
        return f"{self.baseline}-{self.rows.start}-{self.bins.start}"

    def covers(self, chunk: slice) -> bool:
        return self.bins.start <= chunk.start < self.bins.stop


def plan_parts(series: Series) -> list[Part]:
    rows, width = series.times.size, series.grid.count
    if any(header.whole_rows for header in series.headers):
        bands = [slice(0, width)]
        height = max(min(math.ceil(rows / _WANTED_PARTS), _WHOLE_ROW_CELLS // width), _LEAST_ROWS)
    else:
        bands, height = frequency_chunks(width), _SLICED_ROWS
    while math.ceil(rows / height) * len(bands) > _MOST_PARTS:
        height *= 2
    return [
        Part(series.baseline.name, slice(first, min(first + height, rows)), bins)
        for first in range(0, rows, height)
        for bins in bands
    ]


class ChunkNote(TypedDict):
    """What is kept of a chunk that has been written."""

    seal: Seal
    cells: int
    bins_without_data: int


def block_sums(block: Block, lmax: int) -> Sums:
    angle, own = sidereal_angle(block.times), unrepeated(block.own_weight)
    has_weight, repeats = own > 0, angle.size // len(own)
    csd, weighted = (array.view(np.float64) for array in (block.csd, block.weighted_csd))
    return Sums(
        data_moment=moments.data_moments(angle, block.weighted_csd, lmax),
        weight_moment=moments.weight_moments(angle, unrepeated(block.weight), lmax),
        data_power=np.einsum("tf,tf->f", csd, weighted).reshape(-1, 2).sum(axis=1),
        # Overlaps can drive w below zero, and change the determinant only at second order.
        log_weight=repeats * np.log(own + ~has_weight).sum(axis=0),
        cell_count=repeats * has_weight.sum(axis=0, dtype=np.int32).astype(np.int64),
    )


def part_file(folder: Path, part: Part) -> Path:
    return folder / "parts" / f"{part.name}.zip"


def chunk_note(folder: Path, baseline: str, chunk: slice) -> Path:
    return folder / "parts" / f"{baseline}-chunk-{chunk.start}.json"


def reduce_part(selection: Selection, part: Part, record: Record, folder: Path) -> Tally:
    tally = Tally()
    chunks = (_at_full_resolution if record.full_resolution else _up_to_lmax)(
        selection.blocks(part.bins, tally), part, record
    )
    with (
        np.errstate(over="ignore", invalid="ignore"),
        whole_file(part_file(folder, part)) as path,
        zipfile.ZipFile(path, "w") as archive,
    ):
        for chunk, sums in chunks:
            if not all(np.isfinite(array).all() for array in sums):
                raise StochpeError(
                    f"The sums of {part.baseline} overflow between GPS {selection.times[0]:.0f} "
                    f"and {selection.times[-1]:.0f}. Check that the CSD and PSDs there are in "
                    "strain^2/Hz."
                )
            with archive.open(str(part.bins.start + chunk.start), "w") as member:
                for array in sums:
                    np.lib.format.write_array(member, array)
        archive.writestr("tally", json.dumps(asdict(tally)))
    return tally


def _up_to_lmax(
    blocks: Iterator[Block], part: Part, record: Record
) -> Iterator[tuple[slice, Sums]]:
    """Yield the sums of each of a part's chunks."""
    total = Sums.zeros(width := part.bins.stop - part.bins.start, record.lmax)
    for block in blocks:
        total.accumulate(block_sums(block, record.lmax))
    for chunk in frequency_chunks(width):
        yield chunk, total.at(chunk)


def _at_full_resolution(
    blocks: Iterator[Block], part: Part, record: Record
) -> Iterator[tuple[slice, Sums]]:
    """The same. Here the sums may outweigh the segments, so it is those that wait in memory."""
    shape = (part.rows.stop - part.rows.start, width := part.bins.stop - part.bins.start)
    times, weight, weighted_csd = np.empty(shape[0]), np.empty(shape), np.empty(shape, complex)
    total, count = Sums.zeros(width, 0), 0
    for block in blocks:
        total.accumulate(block_sums(block, 0))
        rows = slice(count, count := count + block.times.size)
        times[rows], weight[rows], weighted_csd[rows] = (
            block.times,
            block.weight,
            block.weighted_csd,
        )
    angle = sidereal_angle(times[:count])
    for chunk in frequency_chunks(width):
        orders = record.orders_at(part.bins.start + chunk.start)
        sums = total.at(chunk)._replace(
            data_moment=moments.data_moments(angle, weighted_csd[:count, chunk], orders),
            weight_moment=moments.weight_moments(angle, weight[:count, chunk], orders),
        )
        yield chunk, sums


def read_tally(folder: Path, part: Part) -> Tally | None:
    """Return a part's tally if the part is finished."""
    try:
        with zipfile.ZipFile(part_file(folder, part)) as archive:
            return Tally(**json.loads(archive.read("tally")))
    except (FileNotFoundError, zipfile.BadZipFile, KeyError):
        return None


def assemble_chunk(record: Record, chunk: slice, parts: list[Part], folder: Path) -> ChunkNote:
    """Add the parts' sums in their given order, compute the overlap, and write one chunk."""
    total = Sums.zeros(chunk.stop - chunk.start, record.orders_at(chunk.start))
    for part in parts:
        total.accumulate(_read_sums(part_file(folder, part), chunk))
    frequency = record.grid.frequencies[chunk]
    products = Products(frequency, overlap(record.pair, frequency, record.lmax), total)
    note: ChunkNote = {
        "seal": write_chunk(folder / "output", record, chunk, products),
        "cells": int(total.cell_count.sum()),
        "bins_without_data": int(np.sum(total.cell_count == 0)),
    }
    write_json(chunk_note(folder, record.baseline, chunk), note)
    return note


def _read_sums(path: Path, chunk: slice) -> Sums:
    try:
        with zipfile.ZipFile(path) as archive:
            member = io.BytesIO(archive.read(str(chunk.start)))
    except (FileNotFoundError, zipfile.BadZipFile, KeyError):
        path.unlink(missing_ok=True)
        raise StochpeError(
            f"The finished part {path} was damaged or lost. Give the same command again to redo it."
        ) from None
    return Sums._make(np.lib.format.read_array(member) for _ in Sums._fields)
