"""`merge`: adding stores together. The sums over time add, so no segment is read again."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochpe.arrays import Floats
from stochpe.commands import end_of_checks, flags
from stochpe.diagnostics.merging import about_uneven_time
from stochpe.diagnostics.register import Caveat, warn
from stochpe.errors import StochpeError
from stochpe.io.settings import spelling_forgiven
from stochpe.log import logger
from stochpe.physics.grid import Grid
from stochpe.physics.harmonics import mode_count
from stochpe.physics.intervals import union
from stochpe.physics.moments import HighestOrders, Sums, continued_weight_moments
from stochpe.report.repeat import Call
from stochpe.response.overlap import overlap
from stochpe.store.read import (
    Store,
    StoredBaseline,
    caveats_in,
    check_independent,
    groups_of,
    open_stores,
    unreadable_of,
)
from stochpe.store.schema import Injection, Products, Record, frequency_chunks
from stochpe.store.write import write_store


@spelling_forgiven
def merge(stores: flags.Stores, out: flags.OutStore, *, force: flags.Force = False) -> Store:
    """Add stores of different times, bands or baselines into a new one.

    Parameters
    ----------
    stores
        Stores, or their paths. Those that share data are refused. A baseline that is in several
        must have its bins on one grid, and gets a band that spans all of theirs. It gets their
        lowest ℓmax, and full resolution only if all have it.
    out
        Where the new store goes.
    force
        Replace a store that is there.

    Returns
    -------
    Store
        The store at `out`.
    """
    call = Call.of(merge, locals())
    opened = open_stores(stores)
    groups = [group for store in opened for group in groups_of(store)]
    unchecked = check_independent(groups)
    by_name: dict[str, list[StoredBaseline]] = {}
    for group in groups:
        by_name.setdefault(group.record.baseline, []).append(group)

    def products(record: Record, bins: slice) -> Products:
        return _merged_chunk(by_name[record.baseline], record, bins)

    records = [_merged_record(by_name[name], unchecked.get(name, [])) for name in sorted(by_name)]
    end_of_checks()
    write_store(out, records, products, unreadable_of(opened), force, call.zarr_record())
    merged = Store(out)
    warn(caveats_in(merged))
    return merged


def _merged_chunk(groups: Sequence[StoredBaseline], record: Record, bins: slice) -> Products:
    """Add up one chunk of the merged store. Its bins in a gap between the bands get no data."""
    frequency = record.grid.frequencies[bins]
    orders = record.orders_at(bins.start)
    total = Sums.zeros(frequency.size, orders)
    orf = np.zeros((frequency.size, mode_count(record.lmax)), np.complex128)
    in_gap = np.ones(frequency.size, bool)
    for group in groups:
        for own_bins, rows in _pieces(group.record.grid, record.grid, bins):
            part = _read_up_to(group, own_bins, record.lmax, orders)
            total.at(rows).accumulate(part.sums)
            orf[rows] = part.orf
            in_gap[rows] = False
    if in_gap.any():
        orf[in_gap] = overlap(record.pair, frequency[in_gap], record.lmax)
    return Products(frequency, orf, total)


def _pieces(own: Grid, whole: Grid, bins: slice) -> Iterator[tuple[slice, slice]]:
    """Yield what each of a store's chunks has of some merged bins: its own bins, and their rows."""
    first_row = whole.offset_of(own) - bins.start
    for chunk in frequency_chunks(own.count):
        start = max(chunk.start + first_row, 0)
        stop = min(chunk.stop + first_row, bins.stop - bins.start)
        if start < stop:
            yield slice(start - first_row, stop - first_row), slice(start, stop)


def _read_up_to(group: StoredBaseline, bins: slice, lmax: int, orders: int) -> Products:
    """Read some bins of one chunk, with their moments to these orders.

    At full resolution a merged chunk may end at a higher frequency than this one, and so hold more
    orders. No sky has those in these bins, so they need only keep W a covariance.
    """
    held = min(orders, group.record.orders_at(bins.start))
    part = group.read(bins, lmax, HighestOrders.of(held))
    if held == orders:
        return part
    weight_moment = continued_weight_moments(part.sums.weight_moment, 2 * orders)
    sums = part.sums._replace(weight_moment=weight_moment).up_to(HighestOrders.of(orders))
    return part._replace(sums=sums)


class _Range(NamedTuple):
    """A run of bins, and the records of the stores that cover it."""

    grid: Grid
    records: list[Record]


def _merged_record(groups: list[StoredBaseline], doubts: list[Caveat]) -> Record:
    records = [group.record for group in groups]
    first = records[0]
    grid = _merged_grid(groups)
    ranges = _ranges(records, grid)
    lmax = min(record.lmax for record in records)
    full_resolution = all(record.full_resolution for record in records)
    for group, record in zip(groups, records, strict=True):
        if record.lmax > lmax:
            logger.warning("%s of %s is cut to lmax %d.", first.baseline, group.root, lmax)
        if record.full_resolution and not full_resolution:
            logger.warning(
                "%s of %s loses its full resolution, which another store lacks.",
                first.baseline,
                group.root,
            )

    def joined(name: str) -> list:
        return [item for record in records for item in getattr(record, name)]

    caveats = joined("caveats") + doubts + _about_ranges(records, ranges)
    return Record.model_validate(
        dict(first)
        | {
            "grid": grid,
            "lmax": lmax,
            "full_resolution": full_resolution,
            "inputs": joined("inputs"),
            "caveats": list(dict.fromkeys(caveats)),
            "injections": _merged_injections(records),
            "counts": _merged_counts(groups, grid, ranges),
            "observed": union(np.array(joined("observed"))).tolist(),
            "dated": all(record.dated for record in records),
            "fingerprints": sorted(set(joined("fingerprints"))),
            "sidereal_hours": union(np.array(joined("sidereal_hours")), join=0.0).tolist(),
        }
    )


def _merged_grid(groups: Sequence[StoredBaseline]) -> Grid:
    """Return the grid that spans the stores' bands, or refuse bins that do not line up."""
    longest = max(groups, key=lambda group: group.record.grid.count)
    for group in groups:
        if not longest.record.grid.holds(group.record.grid):
            raise StochpeError(
                f"{group.record.baseline} covers {longest.record.grid} in {longest.root}, but "
                f"{group.record.grid} in {group.root}, and those bins are not on one grid. Give "
                "both to a fit, unmerged."
            )
    return Grid.covering([group.record.grid for group in groups])


def _ranges(records: Sequence[Record], grid: Grid) -> list[_Range]:
    """Cut the merged band wherever a store's band starts or ends, and leave out the gaps."""
    spans = [grid.bins_of(record.grid) for record in records]
    edges = sorted({edge for span in spans for edge in (span.start, span.stop)})
    ranges = []
    for start, stop in pairwise(edges):
        covering = [
            record
            for record, span in zip(records, spans, strict=True)
            if span.start <= start < span.stop
        ]
        if covering:
            ranges.append(_Range(grid.part(slice(start, stop)), covering))
    return ranges


def _about_ranges(records: Sequence[Record], ranges: Sequence[_Range]) -> list[Caveat]:
    dated = all(record.dated for record in records)
    if dated and (live_time := _seconds(records)):
        shares = [_seconds(covered.records) / live_time for covered in ranges]
    else:
        most = max(len(covered.records) for covered in ranges)
        shares = [len(covered.records) / most for covered in ranges]
    bands = [(covered.grid.start, covered.grid.end) for covered in ranges]
    return about_uneven_time(bands, shares, dated)


def _seconds(records: Sequence[Record]) -> float:
    """Return the time in which any of these has data."""
    observed = [interval for record in records for interval in record.observed]
    return float(np.diff(union(np.array(observed))).sum())


def _merged_counts(
    groups: Sequence[StoredBaseline], grid: Grid, ranges: Sequence[_Range]
) -> dict[str, int]:
    """Cells add. A segment counts once, in however many bands it is, and so does a bin."""
    records = [group.record for group in groups]
    counts: Counter[str] = Counter()
    for record in records:
        counts.update(record.counts)
    is_dated = all(record.dated for record in records)
    new_shares = _shares_of_new_time(records)
    for key in [key for key in counts if key.endswith("segments")]:
        if is_dated:
            each = [record.counts.get(key, 0) for record in records]
            counts[key] = round(float(np.dot(new_shares, each)))
        else:  # stores of different bands may be of one time, so take the most that any bin has
            counts[key] = max(
                sum(record.counts.get(key, 0) for record in covered.records) for covered in ranges
            )

    cells = np.zeros(grid.count, np.int64)
    notched: dict[tuple[int, int], list[int]] = {}
    for group in groups:
        bins = grid.bins_of(group.record.grid)
        cells[bins] += group.read_one("cell_count")
        notched.setdefault((bins.start, bins.stop), []).append(group.record.counts["notched_bins"])
    counts["bins_without_data"] = int(np.sum(cells == 0))
    # A store does not say which of its bins were notched, but none that has data is.
    in_gaps = grid.count - sum(covered.grid.count for covered in ranges)
    most_notched = counts["bins_without_data"] - in_gaps
    counts["notched_bins"] = min(sum(map(min, notched.values())), most_notched)
    return dict(counts)


def _shares_of_new_time(records: Sequence[Record]) -> Floats:
    """Return the part of each store's time that no earlier one has."""
    shares = np.ones(len(records))
    seen = np.empty((0, 2))
    for number, record in enumerate(records):
        if record.live_time:
            before = np.diff(seen).sum()
            seen = union(np.concatenate([seen, record.observed]))
            shares[number] = (np.diff(seen).sum() - before) / record.live_time
    return shares


def _merged_injections(records: list[Record]) -> list[Injection]:
    """A signal that only some of the stores hold is not the truth about their sum."""

    def signals(record: Record) -> list[tuple[object, bool]]:
        """One that is precessed is the same signal, whichever date each store gave it."""
        return [
            (note["model"] and note["model"] | {"equinox": None}, note["noise_seed"] is None)
            for note in record.injections
        ]

    if all(signals(record) == signals(records[0]) for record in records):
        return records[0].injections
    return [note | {"partial": True} for record in records for note in record.injections]
