"""Recognising repeated data that carries no dates, such as folded data from other tools."""

import hashlib
from collections.abc import Sequence

import numpy as np

from stochpe.arrays import Complexes, Floats
from stochpe.errors import UnusableError

#: A digest is of the first few values with data, among this many bins.
_VALUES, BINS_SEARCHED = 16, 2048


def fingerprints(csd: Complexes, offset: int) -> list[str]:
    """Return digests of segments that were read from the start of their input's own band.

    They are taken from the real part of the CSD, so they are the same in every container, for
    either order of the detectors, and whatever is notched later. One is from that start, which
    other stores can match, and one from `offset`, the start of the band in use, which a cropped
    copy can.
    """
    found = []
    for row in csd.real:
        digests = {_digest(row[start : start + BINS_SEARCHED]) for start in {0, offset}}
        found += sorted(digests - {""})
    return found


def _digest(row: Floats) -> str:
    """An empty or constant row says nothing about where it came from, and gets none."""
    values = row[(row != 0) & np.isfinite(row)][:_VALUES]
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
            raise UnusableError(
                f"{where} the same data twice, so it would count twice. Give one form of it, "
                "with a pattern such as 'FOLDER/*.hdf5' if need be."
            )
        owners[digest] = path
    return sorted(owners)
