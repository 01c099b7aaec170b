"""How a baseline's segments are split into parts.

The split depends on the data alone, never on the cluster, and parts are added in a fixed order.
That is why any number of workers gives the same bits.
"""

import math
from dataclasses import dataclass

from stochpe.segments.series import Series
from stochpe.store.schema import frequency_chunks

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
