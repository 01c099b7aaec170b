"""The two tasks of precompute: reduce a part to its sums, and assemble a chunk of the store.

A part's sums wait on disk in a ZIP file, whose members each have a checksum.
"""

import io
import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from stochpe.arrays import unrepeated
from stochpe.errors import StochpeError
from stochpe.files.writing import whole_file, write_json
from stochpe.physics import moments
from stochpe.physics.detectors import Baseline
from stochpe.physics.grid import Grid
from stochpe.physics.moments import Sums
from stochpe.physics.overlap import overlap
from stochpe.physics.sidereal import sidereal_angle
from stochpe.reduction.plan import Part
from stochpe.segments.stream import Block, Selection, Tally
from stochpe.store.schema import Products, frequency_chunks
from stochpe.store.write import write_chunk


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


def reduce_part(selection: Selection, part: Part, lmax: int, folder: Path) -> Tally:
    total, tally = Sums.zeros(part.bins.stop - part.bins.start, lmax), Tally()
    with np.errstate(over="ignore", invalid="ignore"):
        for block in selection.blocks(part.bins, tally):
            total.accumulate(block_sums(block, lmax))
    if not all(np.isfinite(array).all() for array in total):
        raise StochpeError(
            f"The sums of {part.baseline} overflow between GPS {selection.times[0]:.0f} and "
            f"{selection.times[-1]:.0f}. Check that the CSD and PSDs there are in strain^2/Hz."
        )
    with whole_file(part_file(folder, part)) as path, zipfile.ZipFile(path, "w") as archive:
        for chunk in frequency_chunks(len(total.cell_count)):
            with archive.open(str(part.bins.start + chunk.start), "w") as member:
                for array in total.at(chunk):
                    np.lib.format.write_array(member, array)
        archive.writestr("tally", json.dumps(asdict(tally)))
    return tally


def read_tally(folder: Path, part: Part) -> Tally | None:
    """Return a part's tally if the part is finished."""
    try:
        with zipfile.ZipFile(part_file(folder, part)) as archive:
            return Tally(**json.loads(archive.read("tally")))
    except (FileNotFoundError, zipfile.BadZipFile, KeyError):
        return None


def assemble_chunk(
    baseline: Baseline, grid: Grid, chunk: slice, parts: list[Part], lmax: int, folder: Path
) -> dict[str, Any]:
    """Add the parts' sums in their given order, compute the overlap, and write one chunk."""
    total = Sums.zeros(chunk.stop - chunk.start, lmax)
    for part in parts:
        total.accumulate(_read_sums(part_file(folder, part), chunk))
    frequency = grid.frequencies[chunk]
    products = Products(frequency, overlap(baseline, frequency, lmax), total)
    note = {
        "seal": write_chunk(folder / "output", baseline.name, chunk, products),
        "cells": int(total.cell_count.sum()),
        "bins_without_data": int(np.sum(total.cell_count == 0)),
    }
    write_json(chunk_note(folder, baseline.name, chunk), note)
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
