"""`export`: writing out the dirty map and the Fisher matrix in full, for other tools."""

import math
from pathlib import Path
from typing import Annotated

import zarr

from stochpe.commands import end_of_checks, flags
from stochpe.errors import StochpeError
from stochpe.io import sealed
from stochpe.io.ownership import workspace
from stochpe.io.settings import spelling_forgiven
from stochpe.io.writing import check_space
from stochpe.limits import check_lmax
from stochpe.log import progress
from stochpe.options import Flag
from stochpe.physics import moments
from stochpe.physics.grid import Band, check_band
from stochpe.physics.harmonics import mode_count, modes
from stochpe.report.repeat import Call
from stochpe.response.overlap import overlap
from stochpe.store import schema, write
from stochpe.store.read import Store, StoredBaseline, groups_of, unreadable_of
from stochpe.store.schema import Record

FORMAT = "stochpe-dense"
_BYTES_AT_ONCE = 2**26


@spelling_forgiven
def export(
    store: flags.Store,
    out: flags.OutZarr,
    *,
    lmax: Annotated[
        int | None, Flag("N", "The highest l of the dense arrays. [default: the store's]")
    ] = None,
    band: flags.Band = None,
    force: flags.Force = False,
) -> None:
    """Write `dirty_map(frequency, mode)` and `fisher(frequency, mode, mode2)` to a Zarr directory.

    Each baseline has a group, as in the store. No spectrum is applied.

    Parameters
    ----------
    store
        A store, or its path.
    out
        The Zarr directory to write.
    lmax, band
        By default the store's. The Fisher matrix takes 16 (ℓmax + 1)⁴ bytes at each frequency, so
        these can cut it down. The band is in Hz.
    force
        Replace an output that is there.
    """
    call = Call.of(export, locals())
    check_band(band)
    opened = Store(store)
    if opened.path == Path(out).expanduser().resolve():
        raise StochpeError(f"{out} is the store itself, which an export cannot replace.")
    groups = groups_of(opened)
    records = [_cut_record(group, lmax, band) for group in groups]
    end_of_checks()

    with workspace(out, {"command": "export"}, force, call.zarr_record()) as folder:
        root = folder / "output"
        check_space(folder, sum(write.bytes_needed(record, schema.DERIVED) for record in records))
        zarr.open_group(root, mode="w", zarr_format=3)
        seal: sealed.Seal = {}
        for group, record in zip(groups, records, strict=True):
            seal |= _export_baseline(group, record, root)
        write.finish(root, write.attributes_of(records), seal, unreadable_of([opened]), FORMAT, 1)


def _cut_record(group: StoredBaseline, lmax: int | None, band: Band | None) -> Record:
    record = group.record
    lmax = record.lmax if lmax is None else lmax
    check_lmax(lmax)
    if not record.serves(lmax) or not group.covers(band):
        raise StochpeError(
            f"{record.baseline} in {group.root} has lmax {record.lmax} and covers {record.grid}. "
            "Ask for an lmax and a band within those."
        )
    grid = record.grid.part(record.grid.bins_in(band))
    return record.model_copy(update={"lmax": lmax, "grid": grid, "full_resolution": False})


def _export_baseline(group: StoredBaseline, record: Record, root: Path) -> sealed.Seal:
    rows = _rows_at_once(record.lmax)
    seal = write.declare(root, record, schema.DERIVED, rows)
    offset = group.record.grid.offset_of(record.grid)
    _, m = modes(record.lmax)
    with progress(f"Exporting {record.baseline}", math.ceil(record.grid.count / rows)) as advance:
        for chunk in schema.frequency_chunks(record.grid.count):
            stored_bins = slice(offset + chunk.start, offset + chunk.stop)
            frequency, orf, sums = group.read(stored_bins, record.lmax)
            if record.lmax > group.record.lmax:
                orf = overlap(record.pair, frequency, record.lmax)
            for first in range(0, len(orf), rows):
                part = slice(first, min(first + rows, len(orf)))
                bins = slice(chunk.start + part.start, chunk.start + part.stop)
                dense = {
                    "dirty_map": moments.dirty_map(orf[part], m, sums.data_moment[part]),
                    "fisher": moments.fisher(orf[part], m, orf[part], m, sums.weight_moment[part]),
                }
                for name, values in dense.items():
                    seal |= sealed.write_rows(root, f"{record.baseline}/{name}", bins, values)
                advance()
    return seal


def _rows_at_once(lmax: int) -> int:
    """Return how many Fisher matrices to hold: a power of 2, so that it divides a chunk."""
    most = max(_BYTES_AT_ONCE // (16 * mode_count(lmax) ** 2), 1)
    power_of_two = 1 << (most.bit_length() - 1)
    return min(power_of_two, schema.FREQUENCIES_PER_CHUNK)
