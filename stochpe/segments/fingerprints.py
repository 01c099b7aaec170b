"""Recognising repeated data that carries no dates, such as folded data from other tools."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from stochpe.errors import StochpeError, UnreadableError
from stochpe.segments.source import Source

_SAMPLED_BINS = 256


def fingerprints(sources: Sequence[Source]) -> list[tuple[str, str]]:
    """Return a digest of each segment, with its file.

    It is taken from the real part of the CSD in the middle of the input's own band, so it is the
    same in every container, for either order of the detectors, and whatever is masked later.
    """
    found = []
    for source in sources:
        count = source.header.grid.count
        bins = slice(max(count - _SAMPLED_BINS, 0) // 2, min((count + _SAMPLED_BINS) // 2, count))
        with suppress(UnreadableError):  # the reduction reports it
            for segments in source.read(np.arange(source.times.size), bins):
                for row in np.nan_to_num(segments.csd.real, posinf=0, neginf=0):
                    # An empty or constant row says nothing about where it came from.
                    if np.unique(row).size > min(3, count - 1):
                        digest = hashlib.blake2b(row.tobytes(), digest_size=8).hexdigest()
                        found.append((digest, source.path or source.header.label))
    return found


def distinct(found: Sequence[tuple[str, str]]) -> list[str]:
    """Return the digests in order, or refuse if two files share one."""
    owners: dict[str, str] = {}
    for digest, path in found:
        if digest in owners:
            where = (
                f"{path} holds" if owners[digest] == path else f"{owners[digest]} and {path} hold"
            )
            raise StochpeError(
                f"{where} the same data twice, so it would count twice. Give only one copy."
            )
        owners[digest] = path
    return sorted(owners)
