"""Writing out the dirty map and the Fisher matrix in full, for other tools."""

from pathlib import Path

import zarr

from stochpe.errors import StochpeError
from stochpe.io import sealed
from stochpe.io.ownership import workspace
from stochpe.io.text import PathLike
from stochpe.io.writing import check_space, discard
from stochpe.limits import check_lmax
from stochpe.log import progress
from stochpe.physics import moments
from stochpe.physics.grid import Band, check_band
from stochpe.physics.harmonics import mode_count, modes
from stochpe.response.overlap import overlap
from stochpe.store import schema, write
from stochpe.store.read import Store, StoredBaseline, groups_of, unreadable_of
from stochpe.store.schema import Record

FORMAT = "stochpe-dense"
_BYTES_AT_ONCE = 2**26


def export(
    store: PathLike,
    out: PathLike,
    *,
    lmax: int | None = None,
    band: Band | None = None,
    force: bool = False,
) -> None:
    """Write `dirty_map(frequency, mode)` and `fisher(frequency, mode, mode2)` to a Zarr directory.

    Each baseline has a group, as in the store. No spectrum is applied. The Fisher matrix takes
    16 (ℓmax + 1)⁴ bytes at each frequency, so `lmax` and `band` can cut it down.
    """
    check_band(band)
    opened = Store(store)
    if opened.path == Path(out).expanduser().resolve():
        raise StochpeError(f"{out} is the store itself, which an export cannot replace.")
    cuts = [(group, _cut(group, lmax, band)) for group in groups_of(opened)]
    records = [record for _, record in cuts]
    with workspace(out, {"command": "export"}, force) as folder:
        discard(root := folder / "output", folder)  # what a dead run left may fill the disk
        check_space(folder, sum(write.bytes_needed(one, schema.DERIVED) for one in records))
        zarr.open_group(root, mode="w", zarr_format=3)
        seal: sealed.Seal = {}
        for group, record in cuts:
            seal |= _export_baseline(group, record, root)
        write.finish(root, write.attributes_of(records), seal, unreadable_of([opened]), FORMAT, 1)


def _cut(group: StoredBaseline, lmax: int | None, band: Band | None) -> Record:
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
    rows = max(_BYTES_AT_ONCE // (16 * mode_count(record.lmax) ** 2), 1)
    rows = min(1 << (rows.bit_length() - 1), schema.FREQUENCIES_PER_CHUNK)
    seal = write.declare(root, record, schema.DERIVED, rows)
    offset, (_, m) = group.record.grid.offset_of(record.grid), modes(record.lmax)
    with progress(f"Exporting {record.baseline}", -(-record.grid.count // rows)) as advance:
        for chunk in schema.frequency_chunks(record.grid.count):
            frequency, orf, sums = group.read(
                slice(offset + chunk.start, offset + chunk.stop), record.lmax
            )
            if record.lmax > group.record.lmax:
                orf = overlap(record.pair, frequency, record.lmax)
            for first in range(0, len(orf), rows):
                some = slice(first, min(first + rows, len(orf)))
                bins = slice(chunk.start + some.start, chunk.start + some.stop)
                dense = {
                    "dirty_map": moments.dirty_map(orf[some], m, sums.data_moment[some]),
                    "fisher": moments.fisher(orf[some], m, orf[some], m, sums.weight_moment[some]),
                }
                for name, values in dense.items():
                    seal |= sealed.write_rows(root, f"{record.baseline}/{name}", bins, values)
                advance()
    return seal
