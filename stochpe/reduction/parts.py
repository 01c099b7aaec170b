"""The tasks of precompute: reduce a part of the segments to its sums, and assemble a chunk.

A part is a rectangle in time and frequency. The split into parts depends on the data alone, never
on the cluster, and their sums are added in a fixed order. That is why any number of workers gives
the same bits. Until then, a part's sums wait on disk in a ZIP file, whose members each have a
checksum.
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
from stochpe.segments.series import SegmentSeries
from stochpe.segments.stream import SegmentReader, Tally, WeightedSegments
from stochpe.store.schema import Products, Record, frequency_chunks
from stochpe.store.write import write_chunk

#: A part is about a second's work on sliceable data, and some ten seconds' on frames.
_SLICED_ROWS = 4096
_WHOLE_ROW_CELLS = 2**24
#: Even a small set of files is shared out, if that leaves each part this many segments.
_WANTED_PARTS = 8
_LEAST_ROWS = 32
_MOST_PARTS = 10_000
_LOST_OR_DAMAGED = (FileNotFoundError, zipfile.BadZipFile, KeyError)


@dataclass(frozen=True)
class JobPart:
    """The segments and bins that one task reduces. The bins are one or all of a store's chunks."""

    baseline: str
    rows: slice
    bins: slice

    @property
    def name(self) -> str:
        return f"{self.baseline}-{self.rows.start}-{self.bins.start}"

    @property
    def bin_count(self) -> int:
        return self.bins.stop - self.bins.start

    def covers(self, chunk: slice) -> bool:
        return self.bins.start <= chunk.start < self.bins.stop


def plan_parts(series: SegmentSeries) -> list[JobPart]:
    rows = series.times.size
    width = series.grid.count
    if any(header.whole_rows for header in series.headers):
        bin_ranges = [slice(0, width)]
        height = min(math.ceil(rows / _WANTED_PARTS), _WHOLE_ROW_CELLS // width)
        height = max(height, _LEAST_ROWS)
    else:
        bin_ranges = frequency_chunks(width)
        height = _SLICED_ROWS
    while math.ceil(rows / height) * len(bin_ranges) > _MOST_PARTS:
        height *= 2
    return [
        JobPart(series.baseline.name, slice(first, min(first + height, rows)), bins)
        for first in range(0, rows, height)
        for bins in bin_ranges
    ]


# The first task: from a part's segments to its sums


def reduce_part(reader: SegmentReader, part: JobPart, record: Record, folder: Path) -> Tally:
    """Sum a part's segments over time, and leave the sums of each chunk in the part's file."""
    tally = Tally()
    blocks = reader.blocks(part.bins, tally)
    sum_chunks = _sum_at_full_resolution if record.full_resolution else _sum_up_to_lmax
    with (
        np.errstate(over="ignore", invalid="ignore"),
        whole_file(part_file(folder, part)) as path,
        zipfile.ZipFile(path, "w") as archive,
    ):
        for first_bin, sums in sum_chunks(blocks, part, record):
            if not all(np.isfinite(array).all() for array in sums):
                raise StochpeError(
                    f"The sums of {part.baseline} overflow between GPS {reader.times[0]:.0f} "
                    f"and {reader.times[-1]:.0f}. Check that the CSD and PSDs there are in "
                    "strain^2/Hz."
                )
            with archive.open(str(first_bin), "w") as member:
                for array in sums:
                    np.lib.format.write_array(member, array)
        archive.writestr("tally", json.dumps(asdict(tally)))
    return tally


def block_sums(block: WeightedSegments, lmax: int) -> Sums:
    """Return a block's sums over time: all that the likelihood needs of it.

        D_m = Σ wC exp(−imφ),    W_k = Σ w exp(ikφ),    Σ w|C|²,    Σ ln v,    the count of cells

    Parameters
    ----------
    block : WeightedSegments
    lmax : int
        The moments go to |m| = ℓmax and k = 2ℓmax.

    Returns
    -------
    Sums, each with frequency as its first axis.
    """
    angle = sidereal_angle(block.times)
    # Where every segment has the same weights, this is one row that stands for them all.
    own_weight = unrepeated(block.own_weight)
    repeats = angle.size // len(own_weight)
    has_weight = own_weight > 0
    # Re conj(C) wC is a sum of products of real parts and of imaginary parts, which alternate.
    products = np.einsum(
        "tf,tf->f", block.csd.view(np.float64), block.weighted_csd.view(np.float64)
    )
    return Sums(
        data_moment=moments.data_moments(angle, block.weighted_csd, lmax),
        weight_moment=moments.weight_moments(angle, unrepeated(block.weight), lmax),
        data_power=products.reshape(-1, 2).sum(axis=1),
        # Overlaps can drive w below zero, and change the determinant only at second order, so it
        # is taken from v. An empty cell adds ln 1.
        log_weight=repeats * np.log(own_weight + ~has_weight).sum(axis=0),
        cell_count=repeats * has_weight.sum(axis=0, dtype=np.int32).astype(np.int64),
    )


def _sum_up_to_lmax(
    blocks: Iterator[WeightedSegments], part: JobPart, record: Record
) -> Iterator[tuple[int, Sums]]:
    """Yield the first bin and the sums of each of a part's chunks."""
    total = Sums.zeros(part.bin_count, record.lmax)
    for block in blocks:
        total.accumulate(block_sums(block, record.lmax))
    for chunk in frequency_chunks(part.bin_count):
        yield part.bins.start + chunk.start, total.at(chunk)


def _sum_at_full_resolution(
    blocks: Iterator[WeightedSegments], part: JobPart, record: Record
) -> Iterator[tuple[int, Sums]]:
    """The same. Here the sums may outweigh the segments, so it is those that wait in memory."""
    most_rows = part.rows.stop - part.rows.start
    times = np.empty(most_rows)
    weight = np.empty((most_rows, part.bin_count))
    weighted_csd = np.empty((most_rows, part.bin_count), np.complex128)
    total = Sums.zeros(part.bin_count, 0)
    filled = 0
    for block in blocks:
        total.accumulate(block_sums(block, 0))
        rows = slice(filled, filled + block.times.size)
        times[rows] = block.times
        weight[rows] = block.weight
        weighted_csd[rows] = block.weighted_csd
        filled = rows.stop

    angle = sidereal_angle(times[:filled])
    for chunk in frequency_chunks(part.bin_count):
        first_bin = part.bins.start + chunk.start
        orders = record.orders_at(first_bin)
        sums = total.at(chunk)._replace(
            data_moment=moments.data_moments(angle, weighted_csd[:filled, chunk], orders),
            weight_moment=moments.weight_moments(angle, weight[:filled, chunk], orders),
        )
        yield first_bin, sums


def part_file(folder: Path, part: JobPart) -> Path:
    return folder / "parts" / f"{part.name}.zip"


def read_tally(folder: Path, part: JobPart) -> Tally | None:
    """Return a part's tally if the part is finished."""
    try:
        with zipfile.ZipFile(part_file(folder, part)) as archive:
            return Tally(**json.loads(archive.read("tally")))
    except _LOST_OR_DAMAGED:
        return None


# The second task: from the parts' sums to a chunk of the store


class ChunkNote(TypedDict):
    """What is kept of a chunk that has been written."""

    seal: Seal
    cells: int
    bins_without_data: int


def assemble_chunk(record: Record, chunk: slice, parts: list[JobPart], folder: Path) -> ChunkNote:
    """Add the parts' sums in their given order, compute the overlap, and write one chunk."""
    total = Sums.zeros(chunk.stop - chunk.start, record.orders_at(chunk.start))
    for part in parts:
        total.accumulate(read_sums(part_file(folder, part), chunk))
    frequency = record.grid.frequencies[chunk]
    products = Products(frequency, overlap(record.pair, frequency, record.lmax), total)
    note: ChunkNote = {
        "seal": write_chunk(folder / "output", record, chunk, products),
        "cells": int(total.cell_count.sum()),
        "bins_without_data": int(np.sum(total.cell_count == 0)),
    }
    write_json(chunk_note_file(folder, record.baseline, chunk), note)
    return note


def chunk_note_file(folder: Path, baseline: str, chunk: slice) -> Path:
    return folder / "parts" / f"{baseline}-chunk-{chunk.start}.json"


def read_sums(path: Path, chunk: slice) -> Sums:
    try:
        with zipfile.ZipFile(path) as archive:
            member = io.BytesIO(archive.read(str(chunk.start)))
    except _LOST_OR_DAMAGED:
        path.unlink(missing_ok=True)
        raise StochpeError(
            f"The finished part {path} was damaged or lost. Give the same command again to redo it."
        ) from None
    return Sums._make(np.lib.format.read_array(member) for _ in Sums._fields)
