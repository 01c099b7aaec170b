"""Sets of intervals of time or frequency, as (n_interval, 2) arrays of starts and ends."""

import numpy as np

from stochpe.arrays import Bools, Floats

#: GPS times that differ by less than this many seconds are the same.
SAME_TIME = 1e-3
#: No GPS time of an observing run is below this, and no row number or duration is above it.
EARLIEST_GPS = 1e8


def around(middle: Floats, length: Floats | float) -> Floats:
    """Return the intervals that have these middles and lengths."""
    return np.stack([middle - length / 2, middle + length / 2], axis=-1)


def union(intervals: Floats, join: float = SAME_TIME) -> Floats:
    """Return sorted intervals that cover the same points, joined where closer than `join`."""
    intervals = np.asarray(intervals, dtype=np.float64).reshape(-1, 2)
    if not len(intervals):
        return intervals
    start, end = intervals[np.argsort(intervals[:, 0])].T
    latest_end = np.maximum.accumulate(end)
    gap_follows = start[1:] > latest_end[:-1] + join
    is_first = np.append(True, gap_follows)
    is_last = np.append(gap_follows, True)
    return np.stack([start[is_first], latest_end[is_last]], axis=-1)


def touching(intervals: Floats, others: Floats) -> Bools:
    """Say which of `intervals` share a point, if only an edge, with any of `others`."""
    start, end = union(others, join=0.0).T
    ended_before = np.searchsorted(end, intervals[:, 0], side="left")
    started_by_its_end = np.searchsorted(start, intervals[:, 1], side="right")
    return ended_before < started_by_its_end


def overlapping(times: Floats, others: Floats) -> Bools:
    """Say which intervals of time share more than an edge with any of `others`."""
    return touching(times + np.array([SAME_TIME, -SAME_TIME]), others)
