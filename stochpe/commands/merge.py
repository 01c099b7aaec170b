"""`merge`: adding stores together. The sums over time add, so no segment is read again."""

from collections import Counter

import numpy as np

from stochpe.commands import end_of_checks, flags
from stochpe.diagnostics.register import Caveat, warn
from stochpe.errors import StochpeError
from stochpe.io.settings import spelling_forgiven
from stochpe.log import logger
from stochpe.physics.intervals import union
from stochpe.physics.moments import HighestOrders, Sums
from stochpe.store.read import (
    Store,
    StoredBaseline,
    caveats_in,
    check_independent,
    groups_of,
    open_stores,
    unreadable_of,
)
from stochpe.store.schema import Injection, Products, Record
from stochpe.store.write import write_store


@spelling_forgiven
def merge(stores: flags.Stores, out: flags.OutStore, *, force: flags.Force = False) -> Store:
    """Add stores of different times or baselines into a new one.

    Parameters
    ----------
    stores
        Stores, or their paths. Those that share data are refused. A baseline that is in several
        must have the same frequencies in each. It gets their lowest ℓmax, and full resolution only
        if all have it.
    out
        Where the new store goes.
    force
        Replace a store that is there.

    Returns
    -------
    Store
        The store at `out`.
    """
    opened = open_stores(stores)
    groups = [group for store in opened for group in groups_of(store)]
    unchecked = check_independent(groups)
    by_name: dict[str, list[StoredBaseline]] = {}
    for group in groups:
        by_name.setdefault(group.record.baseline, []).append(group)

    def products(record: Record, bins: slice) -> Products:
        orders = record.orders_at(bins.start)
        total = Sums.zeros(bins.stop - bins.start, orders)
        for group in by_name[record.baseline]:
            part = group.read(bins, record.lmax, HighestOrders.of(orders))
            total.accumulate(part.sums)
        return part._replace(sums=total)

    records = [_merged_record(by_name[name], unchecked.get(name, [])) for name in sorted(by_name)]
    end_of_checks()
    write_store(out, records, products, unreadable_of(opened), force)
    merged = Store(out)
    warn(caveats_in(merged))
    return merged


def _merged_record(groups: list[StoredBaseline], doubts: list[Caveat]) -> Record:
    records = [group.record for group in groups]
    first = records[0]
    lmax = min(record.lmax for record in records)
    full_resolution = all(record.full_resolution for record in records)
    counts: Counter[str] = Counter()
    for group, record in zip(groups, records, strict=True):
        if not record.grid.matches(first.grid):
            raise StochpeError(
                f"{first.baseline} covers {first.grid} in {groups[0].root}, but {record.grid} in "
                f"{group.root}. Remake them with one --band, or give both to a fit, unmerged."
            )
        if record.lmax > lmax:
            logger.warning("%s of %s is cut to lmax %d.", first.baseline, group.root, lmax)
        if record.full_resolution and not full_resolution:
            logger.warning(
                "%s of %s loses its full resolution, which another store lacks.",
                first.baseline,
                group.root,
            )
        counts.update(record.counts)
    # Bins do not add as segments do: one is without data only if it is so in every store.
    cells = sum(group.read_one("cell_count") for group in groups)
    counts["bins_without_data"] = int(np.sum(cells == 0))
    counts["notched_bins"] = min(record.counts["notched_bins"] for record in records)

    def joined(name: str) -> list:
        return [item for record in records for item in getattr(record, name)]

    return Record.model_validate(
        dict(first)
        | {
            "lmax": lmax,
            "full_resolution": full_resolution,
            "inputs": joined("inputs"),
            "caveats": list(dict.fromkeys(joined("caveats") + doubts)),
            "injections": _merged_injections(records),
            "counts": dict(counts),
            "observed": union(np.array(joined("observed"))).tolist(),
            "dated": all(record.dated for record in records),
            "fingerprints": sorted(joined("fingerprints")),
            "sidereal_hours": union(np.array(joined("sidereal_hours")), join=0.0).tolist(),
        }
    )


def _merged_injections(records: list[Record]) -> list[Injection]:
    """A signal that only some of the stores hold is not the truth about their sum."""

    def signals(record: Record) -> list[tuple[object, bool]]:
        return [(note["model"], note["noise_seed"] is None) for note in record.injections]

    if all(signals(record) == signals(records[0]) for record in records):
        return records[0].injections
    return [note | {"partial": True} for record in records for note in record.injections]
