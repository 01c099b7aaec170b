"""Recognising repeated data that carries no dates, such as folded data from other tools."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from stochpe.arrays import Floats
from stochpe.errors import StochpeError, UnreadableError
from stochpe.physics.grid import Grid
from stochpe.segments.source import Source

#: A digest is of the first few values with data, among this many bins.
_VALUES, _BINS_SEARCHED = 16, 2048


def fingerprints(sources: Sequence[Source], grid: Grid) -> list[tuple[str, str]]:
    """Return digests of each segment, with its file.

    They are taken from the real part of the CSD, so they are the same in every container, for
    either order of the detectors, and whatever is notched later. One is from the start of the
    input's own band, which other stores can match, and one from that of `grid`, which a cropped
    copy can.
    """
    found = []
    for source in sources:
        offset, name = source.header.grid.offset_of(grid), source.path or source.header.label
        bins = slice(0, min(offset + _BINS_SEARCHED, source.header.grid.count))
        with suppress(UnreadableError):  # the reduction reports it
            for segments in source.read(np.arange(source.times.size), bins):
                for row in np.nan_to_num(segments.csd.real, posinf=0, neginf=0):
                    digests = {_digest(row[start:][:_BINS_SEARCHED]) for start in (0, offset)}
                    found += [(digest, name) for digest in sorted(digests - {""})]
    return found


def _digest(row: Floats) -> str:
    """An empty or constant row says nothing about where it came from, and gets none."""
    values = row[row != 0][:_VALUES]
    return (
        hashlib.blake2b(values.tobytes(), digest_size=8).hexdigest()
        if np.unique(values).size > 1
        else ""
    )


def distinct(found: Sequence[tuple[str, str]]) -> list[str]:
    """Return the digests in order, or refuse if two files share one."""
    owners: dict[str, str] = {}
    for digest, path in found:
        if digest in owners:
            where = (
                f"{path} holds" if owners[digest] == path else f"{owners[digest]} and {path} hold"
            )
            raise StochpeError(
                f"{where} the same data twice, so it would count twice. Give one form of it, "
                "with a pattern such as 'FOLDER/*.hdf5' if need be."
            )
        owners[digest] = path
    return sorted(owners)
