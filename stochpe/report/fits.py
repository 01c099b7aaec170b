"""The cards of a map's FITS header: what its values mean, its frame, and where it came from."""

import json

import numpy as np

from stochpe.display import as_ascii
from stochpe.physics.dates import year_at
from stochpe.report.tables import Summary

#: A line of a FITS header: a keyword, its value, and perhaps a comment. None is no value.
Card = tuple[str, str | float | None] | tuple[str, str | float | None, str]
#: What a header repeats of each entry of a summary's `data`.
_OF_EACH_BASELINE = (
    "store",
    "baseline",
    "digest",
    "band",
    "bins_notched_here",
    "live_time",
    "injections",
    "assumptions",
)


def frame_cards(summary: Summary, is_j2000: bool) -> list[Card]:
    """Say on which equator and equinox a map is. Unless it `is_j2000`, they are of the data's date.

    A reader takes a header with no frame for ICRS, and FK5 with no equinox for J2000. So undated
    data gets the one frame of the FITS standard that is of date whatever the date is.
    """
    data = summary["data"]
    year = summary.get("equinox")  # that to which a search precessed its targets
    span: list[Card] = []
    if all(entry["mean_gps"] for entry in data):
        live_times = [entry["live_time"] for entry in data]
        mean_gps = np.average([entry["mean_gps"] for entry in data], weights=live_times)
        year = year or year_at(mean_gps)
        span.append(("DATE-BEG", min(entry["utc_span"][0] for entry in data), "UTC"))
        span.append(("DATE-END", max(entry["utc_span"][1] for entry in data), "UTC"))
    if is_j2000:
        return [("RADESYS", "FK5"), ("EQUINOX", 2000.0, "precessed from the data's date"), *span]
    if year is None:
        return [
            ("RADESYS", "GAPPT", "equator and equinox of date, not J2000"),
            ("EQUINOX", None, "that of the data's date, which is not recorded"),
        ]
    return [
        ("RADESYS", "FK5", "mean equator and equinox of date"),
        ("EQUINOX", round(float(year), 3), "the data's mean date, in Julian years"),
        *span,
    ]


def provenance_cards(summary: Summary) -> list[Card]:
    """Return a result's notices and warnings, and what its data was."""
    cards: list[Card] = [("DIGEST", summary["data_digest"], "of the data")]
    if summary["data_notices"]:
        cards.append(("NOTICE", as_ascii(" ".join(summary["data_notices"]))))
    cards.append(("NWARN", len(summary["warnings"])))
    for number, text in enumerate(summary["warnings"], start=1):
        cards.append((f"WARN{number}", as_ascii(text)))
    for number, entry in enumerate(summary["data"], start=1):
        cards.append((f"DATA{number}", json.dumps({key: entry[key] for key in _OF_EACH_BASELINE})))
    return cards
