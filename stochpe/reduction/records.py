"""The record of what went into a baseline, and the report of what was left out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stochpe.arrays import Bools, Floats
from stochpe.diagnostics.inputs import about_skipped, about_weights
from stochpe.diagnostics.register import warn
from stochpe.errors import UnusableError
from stochpe.log import count, logger
from stochpe.physics.intervals import around, union
from stochpe.physics.sidereal import GWFOLDING_FORMATS, SIDEREAL_DAY, sidereal_angle
from stochpe.segments.series import SegmentSeries
from stochpe.segments.source import Header
from stochpe.segments.stream import Tally, distinct_fingerprints
from stochpe.store.schema import InputRecord, Record, named_caveats

#: Each count of something left out: what it counts, and why.
_LEFT_OUT = {
    "rejected_segments": ("segment", "rejected by pygwb"),
    "vetoed_segments": ("segment", "vetoed"),
    "nonstationary_segments": ("segment", "not stationary"),
    "empty_segments": ("segment", "empty or unreadable"),
    "notched_bins": ("bin", "notched"),
    "empty_cells": ("cell", "empty or not finite"),
}


def bare_record(series: SegmentSeries, lmax: int = 0, full_resolution: bool = False) -> Record:
    """Return what is known before any segment is read, which is enough to lay out a store."""
    return Record(
        baseline=series.baseline.name,
        detectors=(series.baseline.first, series.baseline.second),
        lmax=lmax,
        grid=series.grid,
        full_resolution=full_resolution,
    )


def full_record(
    series: SegmentSeries,
    tallies: Sequence[Tally],
    reads_per_segment: int,
    totals: Mapping[str, int],
    bare: Record | None = None,
) -> Record:
    """Describe a series after reading it, each segment in so many separate ranges of bins.

    `totals` has the number of `cells` with weight and of `bins_without_data`, if they were counted.
    """
    # A segment was used unless every read of it found nothing.
    unused = np.array([number for tally in tallies for number in tally.unused], dtype=np.int64)
    used = np.bincount(unused, minlength=series.times.size) < reads_per_segment
    nonstationary = sum(len(tally.nonstationary) for tally in tallies)
    rejected = sum(header.details.get("rejected_by_pygwb", 0) for header in series.headers)
    counts = {
        "segments": int(used.sum()),
        "rejected_segments": rejected,
        "vetoed_segments": series.vetoed.size,
        "notched_bins": int(series.notched.sum()),
    }
    if totals:
        counts |= {
            "nonstationary_segments": nonstationary,
            "empty_segments": int(np.sum(~used)) - nonstationary,
            "empty_cells": int(used.sum() * np.sum(~series.notched)) - totals["cells"],
            "negative_weight_cells": sum(tally.negative_cells for tally in tallies),
            **totals,
        }
    fingerprints = [fingerprint for tally in tallies for fingerprint in tally.fingerprints]
    fields = {
        "inputs": _inputs(series),
        "caveats": series.caveats + about_weights(counts),
        "counts": counts,
        "observed": series.observed(used).tolist(),
        "dated": all(header.dated for header in series.headers),
        "fingerprints": distinct_fingerprints(fingerprints),
        "sidereal_hours": _sidereal_hours(series, used).tolist(),
    }
    return Record.model_validate(dict(bare or bare_record(series)) | fields)


def _inputs(series: SegmentSeries) -> list[InputRecord]:
    """Return one entry for each header."""
    files: dict[Header, set[str]] = {header: set() for header in series.headers}
    segments: Counter[Header] = Counter()
    kept_of_each = np.bincount(series.source_index, minlength=len(series.sources))
    for source, kept in zip(series.sources, kept_of_each, strict=True):
        files[source.header].add(source.path)
        segments[source.header] += int(kept)
    settings = series.options.model_dump(mode="json", exclude_defaults=True)
    return [
        {
            "path": header.label,
            "format": header.format,
            "kind": header.kind,
            "baseline": header.baseline.name,
            "files": len(files[header] - {""}),
            "segments": segments[header],
            "segment_duration": header.duration,
            "overlap_correlation": header.correlation,
            "assumptions": [*header.assumptions, *series.remarks.assumptions],
            "details": _details(series, header),
            "settings": settings,
        }
        for header in series.headers
    ]


def _details(series: SegmentSeries, header: Header) -> dict[str, Any]:
    details = dict(header.details)
    if header.format in GWFOLDING_FORMATS:
        details["stamp_drift"] = series.drift.get(header, 0.0)
    return details


def _sidereal_hours(series: SegmentSeries, used: Bools) -> Floats:
    """Return the intervals of the sidereal day that have data, as (interval, 2) within 0 to 24."""
    if series.headers[0].kind == "isotropic":
        return np.empty((0, 2))
    middle = sidereal_angle(series.times[used]) * (12 / np.pi)
    lengths = series.durations[used] * (24 / SIDEREAL_DAY)
    # A folded bin's time need not be its middle, which leaves slivers between neighbours.
    join = 1e-4 if series.unfolded.all() else 0.9 * lengths.min(initial=24.0)
    hours = union(around(middle, lengths), join)
    # An interval that crosses midnight becomes two.
    wrapped = np.clip(np.concatenate([hours - 24, hours, hours + 24]), 0, 24)
    return union(wrapped[wrapped[:, 1] > wrapped[:, 0]], join=0.0)


def left_out(counts: Mapping[str, int]) -> list[str]:
    """Return a phrase for each count of something left out, such as "3 segments vetoed"."""
    return [
        f"{count(counts[key], noun)} {why}"
        for key, (noun, why) in _LEFT_OUT.items()
        if counts.get(key)
    ]


def report(records: Sequence[Record], unreadable: Mapping[str, str]) -> None:
    """Tell the user what is doubtful or was left out, and refuse if nothing is left."""
    warn([*named_caveats(records), *about_skipped(unreadable)])
    for record in records:
        reasons = left_out(record.counts)
        if reasons:
            logger.info("%s: left out %s", record.baseline, "; ".join(reasons))
        if not record.counts["cells"]:
            raise UnusableError(
                f"Nothing of {record.baseline} is left: {'; '.join(reasons)}. "
                "Check the band, the notches and the cuts."
            )
