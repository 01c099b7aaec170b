"""Warnings about a store that is merged from others."""

from collections.abc import Sequence

from stochpe.diagnostics.register import Caveat, WarningKind
from stochpe.physics.grid import Band

#: A part of the band that has more than this share of the data has as good as all of it.
_NEARLY_ALL = 0.95

UNEVEN_LIVE_TIME = WarningKind(
    "uneven-live-time",
    "A [merged](store.md#merging-and-data-given-twice) store has less of its live time in some "
    "parts of its band. Quote the time for each part, and fit shot noise on the unmerged stores.",
)


def about_uneven_time(bands: Sequence[Band], shares: Sequence[float], dated: bool) -> list[Caveat]:
    """Warn of the parts of a band that only some of the merged data covers.

    `shares` has each part's share of the live time or, if the data is not `dated`, of the stores.
    """
    lacking = [
        (share, band) for share, band in zip(shares, bands, strict=True) if share < _NEARLY_ALL
    ]
    if not lacking:
        return []
    share, (low, high) = min(lacking)
    whole = "its live time" if dated else "the stores that other bins have"
    others = ", and other ranges lack some too" if lacking[1:] else ""
    return [
        UNEVEN_LIVE_TIME(
            f"It is merged from stores with different bands: {low:g} to {high:g} Hz has only "
            f"{share:.0%} of {whole}{others}. Estimates, fits and maps allow for that exactly. But "
            "the live time that is stated is the whole, and shot noise and the test for a strong "
            "signal take it for every bin. For those, give the stores unmerged."
        )
    ]
